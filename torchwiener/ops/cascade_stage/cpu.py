"""The fused form of ops/cascade_stage/reference.py. Coefficients are held as (K, M)."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchwiener.ops.cascade_stage.cpu_dct import to_cosines, to_pixels
from torchwiener.ops.cascade_stage.cpu_network import group_outputs, run_network
from torchwiener.ops.cascade_stage.reference import (
    FEATURES,
    FLOOR,
    GROUP_OUTPUTS,
    LEAST_RIDGE,
    LIKENESS,
    MEAN_SIGNAL,
    MEAN_TRUST,
    MEASURED,
    OUTPUTS,
    PER_IMAGE,
    PILOT_MEAN,
    PILOT_SPREAD,
    RIDGE,
    SHARING,
    SIGNAL,
    SPARSITY,
    TRUST,
    WEIGHT,
    WEIGHTS,
    StageModel,
)
from torchwiener.ops.cpu_primitives.bands import Band, bands, lane_spacing
from torchwiener.ops.cpu_primitives.householder import ROWS, Reflections, tridiagonalise
from torchwiener.ops.cpu_primitives.lanes import by_image, flat_planes, in_blocks
from torchwiener.ops.cpu_primitives.patches import gather, load_block, scatter
from torchwiener.ops.cpu_primitives.products import COLUMNS, SET, matmul, scale, sum_of
from torchwiener.ops.cpu_primitives.tridiagonal import solve_rows
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.simd.compiling import inlined, kernel, step
from torchwiener.ops.simd.records import Record
from torchwiener.ops.simd.tables import Table, part, run_from, staggered, vectors
from torchwiener.ops.simd.threads import Scratch, run_tasks
from torchwiener.ops.simd.vectors import LANES, full, reciprocal


class _Place(NamedTuple):
    """Where a task's groups lie, and the scratch space for moving their patches."""

    matches: Any
    spacing: int
    origin: int
    width: int
    size: int
    positions: Any
    live: Any
    patch: Any
    spare: Any  # (K, M)
    shifts: Any  # (ROWS,)
    multipliers: Any  # (M, ROWS)


class State(NamedTuple):
    """One channel's block of groups. Backward holds the gradients in a second one."""

    reflections: Any
    noisy: Any  # deviations from the mean patch, (K, M)
    pilot: Any
    solution: Any
    noise: Any
    noisy_mean: Any  # (K,)
    pilot_mean: Any
    precision: Any
    energies: Any
    signals: Any
    context: Any
    hidden: Any
    outputs: Any
    gains: Any  # what the outputs make of the energies, (OUTPUTS, K)
    gram: Any  # at unit mean diagonal, (M, M); only its upper triangle is filled
    similarity: Any  # likewise
    weights: Any  # (M,)
    scalars: Any  # the Gram matrix's normaliser, the ridge, and the first channel's share


class Problem:
    """An operator's arguments, in the form that the forward and backward kernels take."""

    def __init__(self, model: StageModel, matches: Tensor, sizes: list[int]) -> None:
        self.grid, self.matches = PatchGrid(*sizes), matches.contiguous().numpy()
        self.noisy, self.pilot = flat_planes(model.noisy), flat_planes(model.pilot)
        self.noise, self.dtype = in_blocks(model.noise, lane_spacing(self.grid)), self.noisy.dtype
        self.per_image = by_image({name: getattr(model, name) for name in PER_IMAGE}, self.dtype)
        self.weights = {name: Table(getattr(model, name).contiguous().numpy()) for name in WEIGHTS}
        self.units = len(model.to_context), len(model.to_hidden)

    def bands(self) -> list[Band]:
        return bands(self.matches, self.grid, 2048)

    def task(self, band: Band, place: _Place) -> tuple[StageModel, _Place]:
        tables: dict[str, Any] = {
            "noisy": band.of(self.noisy),
            "pilot": band.of(self.pilot),
            "noise": band.blocks_of(self.noise),
            **self.per_image[band.image],
            **self.weights,
        }
        matches = Table(self.matches[band.image, band.groups])
        return StageModel(**tables), place._replace(matches=matches, origin=band.pixels.start)

    def place(self) -> _Place:
        """For any task."""
        grid, table = self.grid, partial(vectors, self.dtype)
        return _Place(
            matches=None,
            spacing=lane_spacing(grid),
            origin=0,
            width=grid.padded_shape[1],
            size=grid.patch_size,
            positions=Table(np.empty((grid.num_patches, LANES), np.int32)),
            live=table(1),
            patch=table(grid.patch_size**2),
            spare=self.group_table(),
            shifts=table(ROWS),
            multipliers=table(grid.num_patches, ROWS),
        )

    def group_table(self) -> Table:
        return staggered(self.dtype, self.grid.patch_size**2, self.grid.num_patches)

    def allocate(self, for_backward: bool) -> State:
        """Unless backward is to read them, later results take the place of earlier ones."""
        size, count, (context, hidden) = self.grid.patch_size**2, self.grid.num_patches, self.units
        table, square = partial(vectors, self.dtype), partial(staggered, self.dtype, count, count)
        noisy, gram = self.group_table(), square()
        return State(
            reflections=Reflections.allocate(self.dtype, count),
            noisy=noisy,
            pilot=self.group_table(),
            solution=self.group_table() if for_backward else noisy,
            noise=self.group_table() if for_backward else noisy,
            noisy_mean=table(size),
            pilot_mean=table(size),
            precision=table(size),
            energies=table(MEASURED, size),
            signals=table(FEATURES * size + hidden + GROUP_OUTPUTS),
            context=table(context),
            hidden=table(hidden, size),
            outputs=table(OUTPUTS, size),
            gains=table(OUTPUTS, size),
            gram=gram,
            similarity=square() if for_backward else gram,
            weights=table(count),
            scalars=table(3),
        )


def sum_patch_noise(model: StageModel, matches: Tensor, sizes: list[int]) -> Tensor:
    problem = Problem(model, matches, sizes)
    batch, channels, *shape = model.noisy.shape
    kinds = range(min(channels, 2))
    spaces: Scratch[list[Any]] = Scratch(
        lambda: [problem.place(), *(Record(problem.allocate(False)) for _ in kinds)]
    )

    def run(band: Band) -> tuple[Band, Table]:
        sums = band.blank(2 * channels, problem.dtype)
        with spaces.lend() as (place, *states):
            _estimate_band(sums, *problem.task(band, place), states[0], states[-1])
        return band, sums

    total = np.zeros((batch, 2 * channels, *shape), problem.dtype)
    for band, sums in run_tasks(run, problem.bands()):
        band.add(sums, total)
    return torch.from_numpy(total)


@kernel
def _estimate_band(sums: Any, model: Any, place: Any, first: Any, other: Any) -> None:
    channels, patch = model.noisy.shape[0], place.patch
    for block in range(model.noise.shape[1]):
        load_block(place.positions, place.live, place.matches, block, place.spacing, place.origin)
        for c in range(channels):
            state = other if c else first
            solve_channel(c, block, model, place, state, first.similarity)
            for m in range(state.weights.shape[0]):
                to_pixels(patch, state.noise.T[m], place.size)
                weight = state.weights[m]
                for k in range(patch.shape[0]):
                    patch[k] *= weight * model.window[k]
                at = place.positions[m]
                scatter(patch, sums[c], at, 0, place.size, place.width)
                scatter(part(state.weights, m, m + 1), sums[channels + c], at, 0, 1, place.width)


@step
def solve_channel(c: int, block: int, model: Any, place: Any, state: Any, leading: Any) -> None:
    """Fill the state, up to the noise's coefficients and the patches' weights."""
    size, count = state.noisy.shape
    for m in range(count):
        for planes, group in ((model.noisy, state.noisy), (model.pilot, state.pilot)):
            gather(place.patch, planes[c], place.positions[m], 0, place.size, place.width)
            to_cosines(group.T[m], place.patch, place.size)
    per_noise = 1 / model.noise[c, block]
    for k in range(size):
        state.precision[k] = per_noise * model.precision[c, k]
        _measure(k, state)
    run_network(c, place.size, model, state)

    outputs, gains = state.outputs, state.gains
    for k in range(size):
        spread = state.energies[PILOT_SPREAD, k] + FLOOR
        gains[SIGNAL, k] = spread * math.exp(outputs[SIGNAL, k])
        likeness = outputs[LIKENESS, k] - state.signals[PILOT_SPREAD * size + k]
        gains[LIKENESS, k] = state.precision[k] * math.exp(likeness)
        gains[SPARSITY, k] = state.precision[k] * math.exp(outputs[SPARSITY, k])
        mean_energy = state.energies[PILOT_MEAN, k] + FLOOR
        gains[MEAN_SIGNAL, k] = mean_energy * math.exp(outputs[MEAN_SIGNAL, k])
    _find_similarity(c, place.spare, state, leading)
    tridiagonalise(state.similarity, state.reflections)
    for first in range(0, size, ROWS):
        _find_noise(first, place, state)
    weight = group_outputs(state.signals)[WEIGHT]
    for m in range(count):
        own = model.tilt[0] * math.log(state.similarity[m, m])
        state.weights[m] = place.live[0] * math.exp(weight + model.ranks[m] + own)


@inlined
def _find_noise(first: int, place: Any, state: Any) -> None:
    """Solve for ROWS coefficients from this one on."""
    (size, count), outputs, gains = state.noisy.shape, state.outputs, state.gains
    rows = run_from(state.reflections.rows.flat, 0)
    for r in range(ROWS):
        k = min(first + r, size - 1)
        noisy, pilot = run_from(state.noisy[k], 0), run_from(state.pilot[k], 0)
        place.shifts[r] = shift = reciprocal(gains[SIGNAL, k])
        trust = outputs[TRUST, k]
        for m in range(count):
            rows[ROWS * m + r] = (noisy[m] - trust * pilot[m]) * shift
    solve_rows(state.reflections, place.shifts, place.multipliers)
    for k in range(first, min(first + ROWS, size)):
        mean_side = state.noisy_mean[k] - outputs[MEAN_TRUST, k] * state.pilot_mean[k]
        mean_noise = mean_side * reciprocal(1 + gains[MEAN_SIGNAL, k])
        sparsity, pilot = gains[SPARSITY, k], run_from(state.pilot[k], 0)
        solution, noise = run_from(state.solution[k], 0), run_from(state.noise[k], 0)
        for m in range(count):
            solution[m] = solved = rows[ROWS * m + k - first]
            noise[m] = solved * reciprocal(1 + sparsity * pilot[m] * pilot[m]) + mean_noise


@inlined
def _measure(k: int, state: Any) -> None:
    """Split coefficient k into its mean and deviations, and find their energies."""
    noisy, pilot = run_from(state.noisy[k], 0), run_from(state.pilot[k], 0)
    count, energies = noisy.shape[0], state.energies.T[k]
    noisy_mean, pilot_mean = sum_of(noisy) * (1 / count), sum_of(pilot) * (1 / count)
    of_pilot = of_noisy = of_gap = full(noisy, 0)
    for m in range(count):
        noisy[m] = y = noisy[m] - noisy_mean
        pilot[m] = p = pilot[m] - pilot_mean
        of_pilot += p * p
        of_noisy += y * y
        of_gap += (y - p) * (y - p)
    gap = noisy_mean - pilot_mean
    if k == 0:
        noisy_mean, pilot_mean = gap, full(noisy, 0)
    state.noisy_mean[k], state.pilot_mean[k] = noisy_mean, pilot_mean
    for_mean, for_spread = state.precision[k] * count, state.precision[k] * (1 / count)
    energies[0], energies[1] = (
        for_mean * pilot_mean * pilot_mean,
        for_mean * noisy_mean * noisy_mean,
    )
    energies[2], energies[3] = for_spread * of_pilot, for_spread * of_noisy
    energies[4], energies[5] = for_mean * gap * gap, for_spread * of_gap


@inlined
def _find_similarity(c: int, weighted: Any, state: Any, leading: Any) -> None:
    size, count = state.pilot.shape
    gram, similarity, of_group = state.gram, state.similarity, group_outputs(state.signals)
    for k in range(size):
        scale(weighted[k], state.pilot[k], state.gains[LIKENESS, k])
    for start in range(0, count, COLUMNS):
        stop = min(start + COLUMNS, count)
        corner = part(part(gram.T, start, stop).T, 0, stop)
        matmul(corner, weighted.T, part(state.pilot.T, start, stop).T, SET)
    trace = full(gram, 0)
    for i in range(count):
        trace += gram[i, i]
    normaliser, ridge = 1 / (trace * (1 / count) + FLOOR), math.exp(of_group[RIDGE])
    sharing = 1 / (1 + math.exp(-of_group[SHARING])) if c else full(gram, 0)
    state.scalars[0], state.scalars[1], state.scalars[2] = normaliser, ridge, sharing
    for i in range(count):
        for j in range(i, count):
            gram[i, j] = own = gram[i, j] * normaliser
            if i == j:
                own += ridge + LEAST_RIDGE
            if c:
                own += sharing * (leading[i, j] - own)
            similarity[i, j] = own
