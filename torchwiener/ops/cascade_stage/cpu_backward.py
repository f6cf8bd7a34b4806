"""The gradient of the fused cascade stage. Each block is solved again, then differentiated."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchwiener.ops.cascade_stage.cpu import Problem, solve_channel
from torchwiener.ops.cascade_stage.cpu_dct import to_cosines, to_pixels
from torchwiener.ops.cascade_stage.cpu_network import group_outputs, network_backward
from torchwiener.ops.cascade_stage.reference import (
    ENERGIES,
    FLOOR,
    LIKENESS,
    MEAN_SIGNAL,
    MEAN_TRUST,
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
from torchwiener.ops.cpu_primitives.bands import Band, lane_spacing
from torchwiener.ops.cpu_primitives.householder import ROWS
from torchwiener.ops.cpu_primitives.lanes import flat_planes, from_blocks
from torchwiener.ops.cpu_primitives.patches import gather, load_block, scatter
from torchwiener.ops.cpu_primitives.products import SET, SUBTRACT, dot, fill, matmul, scale, sum_of
from torchwiener.ops.cpu_primitives.tridiagonal import solve_rows
from torchwiener.ops.simd.compiling import kernel, step
from torchwiener.ops.simd.tables import vectors
from torchwiener.ops.simd.threads import Scratch, run_tasks
from torchwiener.ops.simd.vectors import LANES, full, reciprocal

_PLANES, _SUMMED = ("noisy", "pilot"), (*PER_IMAGE, *WEIGHTS)


def compute_gradients(
    model: StageModel, matches: Tensor, sizes: list[int], gradient: Tensor
) -> list[Tensor]:
    problem = Problem(model, matches, sizes)
    channels, dtype, incoming = model.noisy.shape[1], problem.dtype, flat_planes(gradient)
    of_noise = np.zeros_like(problem.noise)
    totals = {name: np.zeros(getattr(model, name).shape, dtype) for name in _SUMMED}
    spaces: Scratch[list[Any]] = Scratch(
        lambda: [problem.place(), *map(problem.allocate, [True] * (1 + min(channels, 2)))]
    )
    lane_sum = np.ones(LANES, dtype)

    def shares(band: Band) -> dict[str, np.ndarray]:
        """What this band adds to."""
        return {name: totals[name][band.image if name in PER_IMAGE else ...] for name in _SUMMED}

    def run(band: Band) -> tuple[Band, dict[str, Any], dict[str, np.ndarray]]:
        planes: dict[str, Any] = {name: band.blank(channels, dtype) for name in _PLANES}
        tables = {name: vectors(dtype, *total.shape) for name, total in shares(band).items()}
        named: dict[str, Any] = {**planes, **tables, "noise": band.blocks_of(of_noise)}
        sums = StageModel(**named)
        of_leading = vectors(dtype, *[problem.grid.num_patches] * 2)
        with spaces.lend() as (place, back, *states):
            scratch = states[0], states[-1], back, of_leading
            _differentiate_band(band.of(incoming), sums, *problem.task(band, place), *scratch)
        return band, planes, {name: table.array @ lane_sum for name, table in tables.items()}

    totals |= {name: np.zeros(model.noisy.shape, dtype) for name in _PLANES}
    for band, planes, summed in run_tasks(run, problem.bands()):
        for name, plane in planes.items():
            band.add(plane, totals[name])
        for name, total in shares(band).items():
            total += summed[name]
    noise = from_blocks(of_noise, lane_spacing(problem.grid), matches.shape[1])
    return list(StageModel(noise=noise, **{n: torch.from_numpy(x) for n, x in totals.items()}))


@kernel
def _differentiate_band(
    incoming: Any,
    sums: Any,
    model: Any,
    place: Any,
    first: Any,
    other: Any,
    back: Any,
    of_leading: Any,
) -> None:
    channels = model.noisy.shape[0]
    for block in range(model.noise.shape[1]):
        load_block(place.positions, place.live, place.matches, block, place.spacing, place.origin)
        fill(of_leading.flat, full(incoming, 0))
        # The first channel is solved first and differentiated last, as the others use its A.
        for turn in range(channels + 1):
            c = turn % channels
            state = other if c else first
            if turn < channels:
                solve_channel(c, block, model, place, state, first.similarity)
            if turn > 0:
                _aggregation_backward(
                    incoming[c], incoming[channels + c], model, place, state, back, sums
                )
                _solve_backward(place, state, back)
                _similarity_backward(c, first.similarity, of_leading, state, back)
                _likeness_backward(place.spare, state, back)
                network_backward(c, place.size, model, state, back, sums)
                _measure_backward(c, block, model, state, back, sums)
                for m in range(state.weights.shape[0]):
                    for planes, group in ((sums.noisy, back.noisy), (sums.pilot, back.pilot)):
                        to_pixels(place.patch, group.T[m], place.size)
                        scatter(
                            place.patch, planes[c], place.positions[m], 0, place.size, place.width
                        )


@step
def _aggregation_backward(
    of_sums: Any, of_weights: Any, model: Any, place: Any, state: Any, back: Any, sums: Any
) -> None:
    """To the noise's coefficients, the window, the weights, and A's diagonal."""
    patch, of_patch, of_group = place.patch, back.precision, group_outputs(back.signals)
    of_group[WEIGHT] = 0
    for m in range(state.weights.shape[0]):
        gather(of_patch, of_weights, place.positions[m], 0, 1, place.width)
        weight, of_weight = state.weights[m], of_patch[0]
        gather(of_patch, of_sums, place.positions[m], 0, place.size, place.width)
        to_pixels(patch, state.noise.T[m], place.size)
        for k in range(patch.shape[0]):
            product = of_patch[k] * patch[k]
            of_weight += product * model.window[k]
            sums.window[k] += product * weight
            of_patch[k] *= weight * model.window[k]
        to_cosines(back.noise.T[m], of_patch, place.size)
        of_logarithm = of_weight * weight
        of_group[WEIGHT] += of_logarithm
        sums.ranks[m] += of_logarithm
        sums.tilt[0] += of_logarithm * math.log(state.similarity[m, m])
        fill(back.similarity[m], full(patch, 0))
        back.similarity[m, m] = of_logarithm * model.tilt[0] / state.similarity[m, m]


@step
def _solve_backward(place: Any, state: Any, back: Any) -> None:
    """To the deviations, the means, A, and all outputs but the likeness."""
    size, count = state.noisy.shape
    outputs, gains, of_outputs, spare = state.outputs, state.gains, back.outputs, place.spare
    for k in range(size):
        of_noise, pilot, solution, of_pilot = (
            back.noise[k],
            state.pilot[k],
            state.solution[k],
            back.pilot[k],
        )
        kept = reciprocal(1 + gains[MEAN_SIGNAL, k])
        back.noisy_mean[k] = of_side = sum_of(of_noise) * kept
        back.pilot_mean[k] = -of_side * outputs[MEAN_TRUST, k]
        of_outputs[MEAN_TRUST, k] = -of_side * state.pilot_mean[k]
        side = state.noisy_mean[k] - outputs[MEAN_TRUST, k] * state.pilot_mean[k]
        of_outputs[MEAN_SIGNAL, k] = -of_side * side * kept * gains[MEAN_SIGNAL, k]
        sparsity, of_sparsity = gains[SPARSITY, k], full(gains, 0)
        for m in range(count):
            gate = reciprocal(1 + sparsity * pilot[m] * pilot[m])
            of_noise[m] = of_solution = of_noise[m] * gate
            slope = -of_solution * solution[m] * (gate * sparsity * pilot[m])
            of_sparsity += slope * pilot[m]
            of_pilot[m] = 2 * slope
        of_outputs[SPARSITY, k] = of_sparsity
    _solve_again(back.noisy, back.noise, place, state)
    for k in range(size):
        adjoint, noisy, pilot, of_pilot = (
            back.noisy[k],
            state.noisy[k],
            state.pilot[k],
            back.pilot[k],
        )
        trust, signal, solution = outputs[TRUST, k], gains[SIGNAL, k], state.solution[k]
        of_trust = of_signal = full(gains, 0)
        for m in range(count):
            of_trust -= adjoint[m] * pilot[m]
            of_signal -= adjoint[m] * (noisy[m] - trust * pilot[m] - solution[m])  # s A x = z - x
            of_pilot[m] -= trust * adjoint[m]
            spare[k, m] = signal * adjoint[m]
        of_outputs[TRUST, k], of_outputs[SIGNAL, k] = of_trust, of_signal
    matmul(back.similarity, spare.T, state.solution, SUBTRACT)


@step
def _solve_again(out: Any, sides: Any, place: Any, state: Any) -> None:
    (size, count), rows = sides.shape, state.reflections.rows
    for first in range(0, size, ROWS):
        for r in range(ROWS):
            k = min(first + r, size - 1)
            place.shifts[r] = shift = reciprocal(state.gains[SIGNAL, k])
            scale(rows.T[r], sides[k], shift)
        solve_rows(state.reflections, place.shifts, place.multipliers)
        for k in range(first, min(first + ROWS, size)):
            for m in range(count):
                out[k, m] = rows[m, k - first]


@step
def _similarity_backward(c: int, leading: Any, of_leading: Any, state: Any, back: Any) -> None:
    """To the ridge, the sharing, and the Gram matrix before it is normalised, symmetrised."""
    count, of_group = leading.shape[0], group_outputs(back.signals)
    normaliser, ridge, sharing = state.scalars[0], state.scalars[1], state.scalars[2]
    of_sharing = along = trace = full(leading, 0)
    for i in range(count):
        for j in range(i, count):
            gradient = back.similarity[i, j]
            if j > i:
                gradient += back.similarity[j, i]
            if c:
                of_sharing += gradient * (leading[i, j] - state.similarity[i, j])
                of_leading[i, j] += sharing * gradient
                gradient *= 1 - sharing
            else:
                gradient += of_leading[i, j]
            along += gradient * state.gram[i, j]
            back.gram[i, j] = back.gram[j, i] = gradient * normaliser
            if j == i:
                trace += gradient
    for i in range(count):
        back.gram[i, i] = 2 * (back.gram[i, i] - along * normaliser * (1 / count))
    of_group[SHARING], of_group[RIDGE] = of_sharing * sharing, trace * ridge


@step
def _likeness_backward(spare: Any, state: Any, back: Any) -> None:
    """From the Gram matrix to the pilot; then from all the gains to the energies."""
    size, count = state.pilot.shape
    matmul(spare, state.pilot, back.gram, SET)
    fill(back.energies.flat, full(spare, 0))
    of_outputs = back.outputs
    for k in range(size):
        emphasis, pushed, of_pilot = state.gains[LIKENESS, k], spare[k], back.pilot[k]
        of_outputs[LIKENESS, k] = 0.5 * emphasis * dot(pushed, state.pilot[k])
        for m in range(count):
            of_pilot[m] += emphasis * pushed[m]
        # Of the precision's logarithm.
        back.precision[k] = of_outputs[LIKENESS, k] + of_outputs[SPARSITY, k]
        of_spread = of_outputs[SIGNAL, k] - 0.5 * of_outputs[LIKENESS, k]
        for energy, gradient in (
            (PILOT_SPREAD, of_spread),
            (PILOT_MEAN, of_outputs[MEAN_SIGNAL, k]),
        ):
            back.energies[energy, k] = gradient * reciprocal(state.energies[energy, k] + FLOOR)


@step
def _measure_backward(c: int, block: int, model: Any, state: Any, back: Any, sums: Any) -> None:
    """From the energies, deviations and means to the coefficients, and to the noise's variance."""
    size, count = state.pilot.shape
    of_level = full(state.pilot, 0)
    for k in range(size):
        of_energy, of_precision = back.energies.T[k], back.precision[k]
        for i in range(ENERGIES):
            of_precision += of_energy[i] * state.energies[i, k]
        of_level -= of_precision
        sums.precision[c, k] += of_precision * (1 / model.precision[c, k])

        for_mean, for_spread = state.precision[k] * (2 * count), state.precision[k] * (2 / count)
        noisy_mean, pilot_mean = state.noisy_mean[k], state.pilot_mean[k]
        of_gap = of_energy[4] * (noisy_mean - pilot_mean)
        of_noisy_mean = back.noisy_mean[k] + for_mean * (of_energy[1] * noisy_mean + of_gap)
        of_pilot_mean = back.pilot_mean[k] + for_mean * (of_energy[0] * pilot_mean - of_gap)
        if k == 0:
            of_pilot_mean = -of_noisy_mean
        noisy, pilot, of_noisy, of_pilot = (
            state.noisy[k],
            state.pilot[k],
            back.noisy[k],
            back.pilot[k],
        )
        noisy_shift = (of_noisy_mean - sum_of(of_noisy)) * (1 / count)
        pilot_shift = (of_pilot_mean - sum_of(of_pilot)) * (1 / count)
        by_pilot, by_noisy = for_spread * of_energy[2], for_spread * of_energy[3]
        by_gap = for_spread * of_energy[5]
        for m in range(count):
            gap = by_gap * (noisy[m] - pilot[m])
            of_noisy[m] += by_noisy * noisy[m] + gap + noisy_shift
            of_pilot[m] += by_pilot * pilot[m] - gap + pilot_shift
    sums.noise[c, block] = of_level / model.noise[c, block]
