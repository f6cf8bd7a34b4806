"""The Numba kernel of CAWF: gather, solve and scatter, one block of groups at a time."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchwiener.core.cache import TensorCache
from torchwiener.ops.cawf.cpu_missing_pixels import (
    FEW_HOLES,
    Holes,
    count_holes,
    eliminate,
    solve_without,
)
from torchwiener.ops.cawf.cpu_parity import Split, split_basis, to_basis
from torchwiener.ops.cawf.cpu_similarity import find_similarity
from torchwiener.ops.cawf.cpu_unmasked import add_estimates, measure_group, solve_group
from torchwiener.ops.cawf.reference import (
    LEAST_NOISE,
    LEAST_RESPONSE,
    LEAST_SIGNAL,
    GroupModel,
    taper_of,
)
from torchwiener.ops.cawf.similarity import noise_distance
from torchwiener.ops.cpu_primitives.bands import Band, bands, lane_spacing
from torchwiener.ops.cpu_primitives.lanes import by_image, flat_planes, in_blocks
from torchwiener.ops.cpu_primitives.patches import gather, load_block, scatter
from torchwiener.ops.cpu_primitives.products import (
    SET,
    dot,
    fill,
    matmul,
    narrow_matmul,
    scale,
    sum_of,
)
from torchwiener.ops.cpu_primitives.tridiagonal import Reduction, factor, rotated_matrix, solve
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.patches.groups import patch_sums, spread_weights
from torchwiener.ops.simd.compiling import inlined, kernel, step
from torchwiener.ops.simd.records import Record
from torchwiener.ops.simd.tables import Table, folded, part, vectors
from torchwiener.ops.simd.threads import Scratch, run_tasks
from torchwiener.ops.simd.vectors import LANES, full, reciprocal

_EIGENBASES = TensorCache(4)


class _Model(NamedTuple):
    """One task's inputs. U holds R's eigenvectors."""

    planes: Any  # (C, pixels)
    seen: Any  # (1, pixels), or no rows without a mask
    matches: Any  # (G, M)
    noise: Any  # (C, blocks)
    eigenvalues: Any
    per_eigenvalue: Any
    basis: Any  # U
    basis_sums: Any  # U^T 1, which is zero after the first `even` entries
    cross: Any  # U^T P
    cross_squared: Any
    from_parts: Any  # U, for folded patches
    to_parts: Any  # U^T, likewise
    to_estimates: Any  # U^T P over the eigenvalues, likewise
    folding: Any
    window: Any
    even: int
    spacing: int
    origin: int
    width: int
    size: int
    block_size: int  # of the square that is estimated in each patch
    block_shift: int
    alpha: Any  # (blocks,)
    d0: Any
    norm: float
    noise_distance: float
    resolution: float  # of an eigenvalue of A: some tens of rounding errors


class _Work(NamedTuple):
    """Scratch space. N patches of a group are estimated, J pixels in each."""

    positions: Any
    reduction: Any
    live: Any
    group: Any  # (C, M, K)
    seen: Any  # (M, K)
    deviations: Any
    distances: Any  # (M, M)
    similarity: Any  # A
    mixing: Any  # A Q
    rotated: Any  # (K, M)
    solutions: Any  # (2, K, M): for the deviations, and for a group of ones
    mixed: Any  # (K, N)
    estimates: Any  # (2, N, J)
    spare: Any  # (N, J)
    parts: Any  # two tables for folded patches, (M, 2 K + 1)
    holes: Any


class Problem:
    """An operator's arguments, in the form that the forward and backward kernels take."""

    def __init__(
        self,
        model: GroupModel,
        matches: Tensor,
        seen: Tensor | None,
        window: Tensor,
        sizes: list[int],
        aggregating: bool,
        norm: float,
    ) -> None:
        self.model, self.grid, self.norm = model, PatchGrid(*sizes), norm
        self.matches = matches.contiguous().numpy()
        self.planes, self.noise = (
            flat_planes(model.padded),
            in_blocks(model.noise, lane_spacing(self.grid)),
        )
        self.alpha, self.d0 = (self._by_block(value) for value in (model.alpha, model.d0))
        self.dtype = self.planes.dtype
        self.seen = self.planes[:, :0] if seen is None else flat_planes(seen)
        self.window, self.most_missing = Table(window.contiguous().numpy()), 0
        if seen is not None:
            self.most_missing = round(
                float(patch_sums(1 - seen, matches, self.grid.patch_size).max())
            )
        self.outputs = self.grid.num_patches if aggregating else 1
        self.block_size = self.grid.patch_size if aggregating else self.grid.stride

        # An expanded batch axis holds one matrix for all images, which is decomposed once.
        shared = model.correlation.stride(0) == 0 and model.cross.stride(0) == 0
        correlation, cross = (m[:1] if shared else m for m in (model.correlation, model.cross))
        key = aggregating, *((m.shape, m.numpy().tobytes()) for m in (correlation, cross))
        split, spectral = _EIGENBASES.get_or_compute(
            key,
            model.padded,
            lambda: _decompose_correlation(correlation, cross, aggregating, self.dtype),
        )
        batch_size = model.correlation.shape[0]
        self.folding, self.even = split.folding, split.even
        self.basis = split.basis.expand(batch_size, -1, -1)
        self.spectral = spectral * batch_size if shared else spectral

    def _by_block(self, value: Tensor) -> np.ndarray:
        """``(B, 1, blocks, LANES)``. One value for each image is not copied for its groups."""
        value = value.reshape(len(value), 1, -1)
        if value.shape[2] > 1:
            return in_blocks(value, lane_spacing(self.grid))
        lanes = value.unsqueeze(3).repeat(1, 1, 1, LANES)
        return lanes.expand(-1, -1, self.noise.shape[2], -1).numpy()

    def bands(self) -> list[Band]:
        return bands(self.matches, self.grid, 4096 if self.grid.num_patches > 1 else 32768)

    def task(self, band: Band) -> _Model:
        grid, image = self.grid, band.image
        width = grid.padded_shape[1]
        return _Model(
            planes=band.of(self.planes),
            seen=band.of(self.seen),
            matches=Table(self.matches[image, band.groups]),
            noise=band.blocks_of(self.noise),
            **self.spectral[image],
            folding=self.folding,
            window=self.window,
            even=self.even,
            spacing=lane_spacing(grid),
            origin=band.pixels.start,
            width=width,
            size=grid.patch_size,
            block_size=self.block_size,
            block_shift=(grid.patch_size - self.block_size) // 2 * (width + 1),
            alpha=Table(self.alpha[image, 0, band.blocks], True),
            d0=Table(self.d0[image, 0, band.blocks], True),
            norm=self.norm,
            noise_distance=noise_distance(self.norm),
            resolution=8 * float(np.finfo(self.dtype).eps) ** 0.85,
        )

    def allocate(self) -> _Work:
        grid = self.grid
        channels, count, size = self.planes.shape[1], grid.num_patches, grid.patch_size**2
        outputs, pixels, table = self.outputs, self.block_size**2, partial(vectors, self.dtype)
        work = _Work(
            positions=Table(np.empty((count, LANES), np.int32)),
            reduction=Reduction.allocate(self.dtype, count, size),
            live=table(1),
            group=table(channels, count, size),
            seen=table(count, size),
            deviations=table(count, size),
            distances=table(count, count),
            similarity=table(count, count),
            mixing=table(count, count),
            rotated=table(size, count),
            solutions=table(2, size, count),
            mixed=table(size, outputs),
            estimates=table(2, outputs, pixels),
            spare=table(outputs, pixels),
            parts=table(2, count, 2 * size + 1),
            holes=Holes.allocate(self.dtype, self.most_missing, count, size),
        )
        work.seen.array[:] = 1
        return work


def _decompose_correlation(
    correlation: Tensor, cross: Tensor, aggregating: bool, dtype: np.dtype
) -> tuple[Split, list[dict[str, Table]]]:
    """Return R's eigenbasis, and for each image the fields of `_Model` that derive from it."""
    split = split_basis(correlation, *[cross] * aggregating)
    cross = split.basis.mT @ cross
    per_eigenvalue = 1 / split.eigenvalues.clamp_min(float(np.finfo(dtype).eps) ** 2)
    to_estimates = cross[..., split.pixels] if aggregating else cross
    spectral = {
        "eigenvalues": split.eigenvalues,
        "per_eigenvalue": per_eigenvalue,
        "basis": split.basis,
        "basis_sums": split.basis.sum(1),
        "cross": cross,
        "cross_squared": cross.square(),
        "from_parts": split.from_parts,
        "to_parts": split.basis[:, split.pixels].mT,
        "to_estimates": to_estimates * per_eigenvalue.unsqueeze(2),
    }
    return split, by_image(spectral, dtype)


def sum_group_estimates(
    model: GroupModel,
    matches: Tensor,
    seen: Tensor | None,
    sharp_variance: Tensor | None,
    window: Tensor,
    sizes: list[int],
    aggregating: bool,
    norm: float,
) -> Tensor:
    problem = Problem(model, matches, seen, window, sizes, aggregating, norm)
    scratch = Scratch(lambda: Record(problem.allocate()))
    batch, channels, *shape = problem.model.padded.shape
    planes = channels * (1 if sharp_variance is None else 2) + 1
    plain = problem.outputs > 1 and seen is None and sharp_variance is None

    def run(band: Band) -> tuple[Band, Table]:
        sums = band.blank(planes, problem.dtype)
        prior = 0.0 if sharp_variance is None else float(sharp_variance[band.image])
        with scratch.lend() as work:
            if plain:
                _estimate_plain_band(sums, problem.task(band), work)
            else:
                _estimate_band(sums, prior, problem.task(band), work)
        return band, sums

    total = np.zeros((batch, planes, *shape), problem.dtype)
    for band, sums in run_tasks(run, problem.bands()):
        band.add(sums, total)
    result = torch.from_numpy(total)
    # The kernel has counted each estimated square at its first pixel.
    result[:, -1] = spread_weights(result[:, -1], taper_of(window))
    return result


@kernel
def _estimate_band(sums: Any, sharp_variance: float, model: Any, work: Any) -> None:
    channels, estimate = model.planes.shape[0], work.spare.flat
    weighted, response = work.estimates[0].flat, work.estimates[1].flat
    if work.seen.shape[0] == 1 and model.seen.shape[0] == 0 and sharp_variance == 0:
        _estimate_lone_patches(sums, model, work)
        return
    for block in range(model.noise.shape[1]):
        live, _, _, holes = load_groups(block, model, work)
        for c in range(channels):
            mean, _, signal, ratio = solve_channel(c, model.noise[c, block], holes, model, work)
            least = least_response(ratio)
            for i in range(estimate.shape[0]):
                estimate[i] = live * (mean + weighted[i] * reciprocal(max(response[i], least)))
            _add_blocks(sums[c], model, work)
            if sharp_variance > 0:
                prior = sharp_variance * work.similarity[0, 0]
                _predict_error(prior, live * signal, least, holes, model, work)
                _add_blocks(sums[channels + c], model, work)
        _count_estimates(sums[sums.shape[0] - 1], model, work)


@kernel
def _estimate_plain_band(sums: Any, model: Any, work: Any) -> None:
    channels = model.planes.shape[0]
    for block in range(model.noise.shape[1]):
        load_groups(block, model, work)
        for c in range(channels):
            mean, variance = measure_group(work.group[c], model, work)
            _, ratio = _signal(variance, model.noise[c, block])
            solve_group(ratio, model, work)
            add_estimates(sums[c], mean, least_response(ratio), model, work)
        _count_estimates(sums[channels], model, work)


@inlined
def _count_estimates(plane: Any, model: Any, work: Any) -> None:
    for m in range(work.spare.shape[0]):
        scatter(work.live, plane, work.positions[m], model.block_shift, 1, model.width)


@step
def _estimate_lone_patches(sums: Any, model: Any, work: Any) -> None:
    """AWF. With A = 1 each system is one division, and the general steps are mostly overhead."""
    channels, _, size = work.group.shape
    patch, at, estimate = work.deviations[0], work.positions[0], work.spare[0]
    solution, ones = work.solutions[0].flat, part(work.solutions[1].flat, 0, model.even)
    for block in range(model.noise.shape[1]):
        live = load_block(
            work.positions, work.live, model.matches, block, model.spacing, model.origin
        )
        for c in range(channels):
            gather(patch, model.planes[c], at, 0, model.size, model.width)
            mean = sum_of(patch) * (1 / size)
            for k in range(size):
                patch[k] -= mean
            variance = dot(patch, patch) * (1 / max(size - 1, 1))
            _, noise_to_signal = _signal(variance, model.noise[c, block])
            matmul(work.solutions[0], model.basis.T, work.deviations.T, SET)
            for k in range(size):
                inverse = reciprocal(model.eigenvalues[k] + noise_to_signal)
                solution[k] *= inverse
                if k < model.even:
                    ones[k] = model.basis_sums[k] * inverse
            least = least_response(noise_to_signal)
            for j in range(estimate.shape[0]):
                response = max(dot(ones, model.cross.T[j]), least)
                weighted = dot(solution, model.cross.T[j])
                estimate[j] = live * model.window[j] * (mean + weighted / response)
            scatter(estimate, sums[c], at, model.block_shift, model.block_size, model.width)
        scatter(work.live, sums[channels], at, model.block_shift, 1, model.width)


@inlined
def _signal(variance: Any, noise: Any) -> tuple[Any, Any]:
    """The signal's variance, and the noise-to-signal ratio."""
    signal = max(variance - noise, LEAST_SIGNAL * noise)
    return signal, max(noise / signal, LEAST_NOISE)


@inlined
def least_response(noise_to_signal: Any) -> Any:
    return LEAST_RESPONSE * reciprocal(1 + noise_to_signal)


@inlined
def _add_blocks(plane: Any, model: Any, work: Any) -> None:
    for m in range(work.spare.shape[0]):
        at = work.positions[m]
        for i in range(work.spare.shape[1]):
            work.spare[m, i] *= model.window[i]
        scatter(work.spare[m], plane, at, model.block_shift, model.block_size, model.width)


@step
def load_groups(block: int, model: Any, work: Any) -> tuple[Any, Any, Any, int]:
    """What the channels share. Returns live lanes, the distances' unit, A's lift, and holes."""
    channels, count, _ = work.group.shape
    masked = model.seen.shape[0] > 0
    live = load_block(work.positions, work.live, model.matches, block, model.spacing, model.origin)
    for m in range(count):
        for c in range(channels):
            gather(work.group[c, m], model.planes[c], work.positions[m], 0, model.size, model.width)
        if masked:
            gather(work.seen[m], model.seen[0], work.positions[m], 0, model.size, model.width)
    unit = math.sqrt(sum_of(model.noise.T[block]) * (1 / channels)) * model.noise_distance
    lift = find_similarity(block, unit, model, work)
    rotated_matrix(work.mixing, work.reduction)
    return live, unit, lift, count_holes(work.seen) if masked else 0


@step
def solve_channel(c: int, noise: Any, holes: int, model: Any, work: Any) -> tuple[Any, ...]:
    """Fill the solutions and estimates. Returns the mean, pixels less one, signal and ratio."""
    count, size = work.seen.shape
    pixels, seen, deviations = work.group[c].flat, work.seen.flat, work.deviations.flat
    present = sum_of(seen) if holes else full(noise, count * size)
    mean = (dot(pixels, seen) if holes else sum_of(pixels)) / max(present, 1)
    for i in range(count * size):
        deviations[i] = pixels[i] - mean
    rotation, ones = work.reduction.rotation, work.solutions[1]
    # The holes' interpolated values do not change the solution, but it is found sooner from them.
    to_basis(work.rotated.T, work.group[c], mean, model, work.parts[0])
    narrow_matmul(work.solutions[0].T, rotation.T, work.rotated.T)
    for i in range(count * size if holes else 0):
        deviations[i] *= seen[i]
    freedom = max(present - 1, 1)
    signal, noise_to_signal = _signal(dot(deviations, deviations) / freedom, noise)
    factor(work.reduction, model.eigenvalues, noise_to_signal)
    if 0 < holes <= FEW_HOLES:
        eliminate(holes, model.basis, work)

    for m in range(count):
        scale(ones.T[m], model.basis_sums, sum_of(rotation.T[m]))
    for side in range(2):
        solution = part(work.solutions[side], 0, rows_in_use(side, holes, model))
        solve_without(holes, solution, work.holes.tolerances[side], model, work)
        _to_pixels(work.estimates[side], solution, model, work)
    return mean, freedom, signal, noise_to_signal


@inlined
def rows_in_use(side: int, holes: int, model: Any) -> int:
    return model.even if side == 1 and holes == 0 else model.size * model.size


@inlined
def _to_pixels(out: Any, solution: Any, model: Any, work: Any) -> None:
    """``A X P``, from the first rows of a solution in the bases of Q and U."""
    rows = solution.shape[0]
    mixed = part(work.mixed, 0, rows)
    matmul(mixed, solution, part(work.mixing, 0, out.shape[0]).T, SET)
    matmul(out.T, part(model.cross, 0, rows).T, mixed, SET)


@step
def _predict_error(prior: Any, signal: Any, least: Any, holes: int, model: Any, work: Any) -> None:
    """Equation 26, into the spare table."""
    size, count = work.rotated.shape
    for m in range(work.spare.shape[0]):
        for i in range(count):
            fill(work.rotated.T[i], work.mixing[m, i])
        solve(work.reduction, work.rotated)
        for k in range(size):
            work.mixed[k, m] = dot(work.rotated[k], work.mixing[m])
    matmul(work.spare.T, model.cross_squared.T, work.mixed, SET)
    explained, lost = work.spare.flat, work.estimates[0].flat
    if holes > FEW_HOLES:
        eliminate(holes, model.basis, work)
    for hole in range(holes):
        _to_pixels(work.estimates[0], folded(work.holes.updates[hole], size, count), model, work)
        for i in range(explained.shape[0]):
            explained[i] -= lost[i] * lost[i]
    for i in range(explained.shape[0]):
        inverse = 1 / max(work.estimates[1].flat[i], least)
        explained[i] = signal * max(prior + explained[i] * (inverse - 2) * inverse, 0)
