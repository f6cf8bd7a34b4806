"""PLOW's work on slabs of patches, without gradients: each cluster's moments, and the estimates."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchwiener.ops.cpu_primitives.lanes import flat_pixels, in_lanes
from torchwiener.ops.cpu_primitives.patches import gather, scatter
from torchwiener.ops.cpu_primitives.products import ADD, COLUMNS, SET, fill, matmul
from torchwiener.ops.plow.reference import MOST_DECAY
from torchwiener.ops.simd.compiling import kernel, step
from torchwiener.ops.simd.tables import Table, part, staggered, vectors
from torchwiener.ops.simd.threads import Scratch, run_tasks
from torchwiener.ops.simd.vectors import LANES, any_lane, full, reciprocal, where

_SHARES = 8  # tasks, each with sums of its own; fixed, so that threads do not change the result


class _Planes(NamedTuple):
    guide: Any
    noisy: Any


class _Slabs(NamedTuple):
    positions: Any  # (S, blocks, M)
    live: Any  # (S, blocks, 1)
    size: int
    width: int


class _Priors(NamedTuple):
    """For each cluster. V holds its covariance's eigenvectors, and D their variances."""

    mean: Any
    variances: Any
    analysis: Any  # V^T
    synthesis: Any  # V D
    diagonal: Any  # (V * V) D


class _Work(NamedTuple):
    """COLUMNS blocks of one slab."""

    patch: Any
    reference: Any
    blend: Any
    distances: Any  # (M,)
    totals: Any  # of the weights, (COLUMNS,)
    estimates: Any  # (K, COLUMNS), like the rest
    coefficients: Any
    shares: Any
    precisions: Any


def slab_powers(
    planes: Tensor, positions: Tensor, live: Tensor, cluster: Tensor, level: Tensor, size: int
) -> Tensor:
    pixels, count, levels = flat_pixels(planes), size**2 + 1, level.flatten().numpy()
    slabs = _Slabs(in_lanes(positions), in_lanes(live), size, planes.shape[-1])
    table = partial(staggered, levels.dtype, count)
    spaces = Scratch(lambda: (table(count), table(slabs.live.array.shape[1])))
    lane_sum = np.ones(LANES, levels.dtype)

    def run(number: int) -> np.ndarray:
        chosen = Table(np.flatnonzero(cluster.numpy() == number))
        with spaces.lend() as (sums, patches):
            _sum_powers(sums, pixels, levels[number], chosen, slabs, patches)
            return sums.array @ lane_sum

    upper = torch.from_numpy(np.stack(list(run_tasks(run, range(len(levels)))))).triu()
    return (upper + upper.triu(1).mT)[:, :-1].contiguous().view(*level.shape[:2], count - 1, count)


@kernel
def _sum_powers(sums: Any, pixels: Any, level: Any, chosen: Any, slabs: Any, patches: Any) -> None:
    """The upper triangle of the products of the patches, each of which is followed by a one."""
    count, blocks = patches.shape
    for i in range(count):
        fill(sums[i], full(sums, 0))
    for turn in range(chosen.shape[0]):
        slab, used = chosen[turn], 0
        while used < blocks and any_lane(slabs.live[slab, used, 0] > 0):
            patch, live = patches.T[used], slabs.live[slab, used, 0]
            gather(patch, pixels, slabs.positions[slab, used, 0], 0, slabs.size, slabs.width)
            for k in range(count - 1):
                patch[k] = (patch[k] - level) * live
            patch[count - 1] = live
            used += 1
        columns = part(patches.T, 0, used)
        for start in range(0, count if used else 0, COLUMNS):
            stop = min(start + COLUMNS, count)
            corner = part(part(sums.T, start, stop).T, 0, stop)
            matmul(corner, columns.T, part(columns.T, start, stop).T, ADD)


def slab_estimates(
    guide: Tensor,
    noisy: Tensor,
    positions: Tensor,
    live: Tensor,
    cluster: Tensor,
    rules: Tensor,
    mean: Tensor,
    basis: Tensor,
    variances: Tensor,
    with_error: bool,
) -> Tensor:
    pixels, planes = mean.shape[2], _Planes(flat_pixels(guide), flat_pixels(noisy))
    dtype, length = planes.guide.array.dtype, len(planes.guide.array)
    slabs = _Slabs(in_lanes(positions), in_lanes(live), math.isqrt(pixels), noisy.shape[-1])
    scaled = basis * variances.mT
    parts = mean[..., 0], variances[..., 0], basis.mT, scaled, scaled * basis
    priors = _Priors(*(Table(each.flatten(0, 1).contiguous().numpy()) for each in parts))
    shapes = [[pixels]] * 3 + [[positions.shape[1]], [COLUMNS]] + [[pixels, COLUMNS]] * 4
    spaces = Scratch(lambda: _Work(*(vectors(dtype, *shape) for shape in shapes)))
    clusters, by_lane = cluster.numpy(), in_lanes(rules)
    # Counted within its plane, so that a plane's sums are the same alone as in a batch.
    plane = clusters // mean.shape[1]
    shares = (np.arange(len(plane)) - np.searchsorted(plane, plane)) % _SHARES

    def run(share: int) -> np.ndarray:
        sums = np.zeros((2 + with_error, length), dtype)
        chosen = Table(np.flatnonzero(shares == share))
        with spaces.lend() as work:
            _estimate(Table(sums), planes, chosen, Table(clusters), slabs, by_lane, priors, work)
        return sums

    total = np.zeros((2 + with_error, noisy.numel()), dtype)
    for sums in run_tasks(run, range(_SHARES)):
        total += sums[:, : noisy.numel()]
    return torch.from_numpy(total.reshape(-1, *noisy.shape))


@kernel
def _estimate(
    sums: Any,
    planes: Any,
    chosen: Any,
    clusters: Any,
    slabs: Any,
    rules: Any,
    priors: Any,
    work: Any,
) -> None:
    pixels, blocks = work.patch.shape[0], slabs.live.shape[1]
    for turn in range(chosen.shape[0]):
        slab = chosen[turn]
        cluster = clusters[slab]
        mean, variances = priors.mean[cluster], priors.variances[cluster]
        for first in range(0, blocks, COLUMNS):
            if not any_lane(slabs.live[slab, first, 0] > 0):
                break
            used = min(COLUMNS, blocks - first)  # the other columns hold earlier, finite values
            for j in range(used):
                at = slabs.positions[slab, first + j]
                work.totals[j] = total = _blend(planes, at, rules[slab, first + j], slabs, work)
                for k in range(pixels):
                    work.estimates[k, j] = work.blend[k] - mean[k] * total
            matmul(work.coefficients, priors.analysis[cluster], work.estimates, SET)
            _damp(work.shares, variances, work.totals)
            for k in range(pixels * COLUMNS):
                work.coefficients.flat[k] *= work.shares.flat[k]
            matmul(work.estimates, priors.synthesis[cluster], work.coefficients, SET)
            matmul(work.precisions, priors.diagonal[cluster], work.shares, SET)
            if sums.shape[0] > 2:
                for j in range(used):
                    work.totals[j] = 1 / rules[slab, first + j, 0]
                _damp(work.shares, variances, work.totals)
                matmul(work.coefficients, priors.diagonal[cluster], work.shares, SET)
            for j in range(used):
                _add_column(sums, j, slab, first + j, mean, slabs, work)


@step
def _blend(planes: Any, positions: Any, rules: Any, slabs: Any, work: Any) -> Any:
    """Sum the noisy patches with their weights. Returns the sum of those."""
    patch, reference, distances = work.patch, work.reference, work.distances
    noise, width, farthest, boosted = rules[0], rules[1], rules[2], rules[3]
    gather(reference, planes.guide, positions[0], 0, slabs.size, slabs.width)
    distances[0], similar = 0, full(noise, 1)
    for m in range(1, distances.shape[0]):
        gather(patch, planes.guide, positions[m], 0, slabs.size, slabs.width)
        even = odd = full(noise, 0)
        for k in range(patch.shape[0]):
            gap = patch[k] - reference[k]
            even, odd = odd, even + gap * gap
        distances[m] = even + odd
        similar += where(distances[m] > farthest, full(noise, 0), 1)
    boost, total = where(boosted > 0, similar, 1) / noise, full(noise, 0)
    fill(work.blend, total)
    for m in range(distances.shape[0]):
        weight = math.exp(-min(distances[m] / width, MOST_DECAY)) * boost
        weight = where(distances[m] > farthest, 0, weight)
        if any_lane(weight > 0):
            gather(patch, planes.noisy, positions[m], 0, slabs.size, slabs.width)
            for k in range(patch.shape[0]):
                work.blend[k] += weight * patch[k]
            total += weight
    return total


@step
def _damp(shares: Any, variances: Any, precisions: Any) -> None:
    for k in range(shares.shape[0]):
        for j in range(COLUMNS):
            shares[k, j] = reciprocal(1 + variances[k] * precisions[j])


@step
def _add_column(sums: Any, j: int, slab: int, block: int, mean: Any, slabs: Any, work: Any) -> None:
    at, live = slabs.positions[slab, block, 0], slabs.live[slab, block, 0]
    precision, patch = work.blend, work.patch
    for k in range(patch.shape[0]):
        precision[k] = where(live > 0, reciprocal(work.precisions[k, j]), 0)
        patch[k] = where(live > 0, (work.estimates[k, j] + mean[k]) * precision[k], 0)
    scatter(precision, sums[0], at, 0, slabs.size, slabs.width)
    scatter(patch, sums[1], at, 0, slabs.size, slabs.width)
    if sums.shape[0] > 2:
        for k in range(patch.shape[0]):
            patch[k] = work.coefficients[k, j] * precision[k]
        scatter(patch, sums[2], at, 0, slabs.size, slabs.width)
