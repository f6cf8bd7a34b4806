"""Fused PCA shrinkage: gather a group, diagonalise its covariance, and filter one patch.

Only one vector is filtered, so the eigenvectors are never formed. The QR algorithm's rotations
are applied to that vector as they are found, recorded, and undone after the shrinkage.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchwiener.ops.cpu_primitives.lanes import (
    block_ranges,
    empty_columns,
    flat_pixels,
    in_lanes,
    without_spare_lanes,
)
from torchwiener.ops.cpu_primitives.patches import gather
from torchwiener.ops.cpu_primitives.products import ADD, SET, fill, matmul, scale
from torchwiener.ops.cpu_primitives.tridiagonal import Reduction, reduce
from torchwiener.ops.simd.compiling import kernel, step
from torchwiener.ops.simd.tables import Table, folded, part, vectors
from torchwiener.ops.simd.threads import run_tasks
from torchwiener.ops.simd.vectors import any_lane, full, where

_MOST_SWEEPS = 12  # for one eigenvalue; convergence is cubic, and takes two or three
_AT_ONCE = 25  # patches added to the covariance together
_TINY = 1e-30


class _Scratch(NamedTuple):
    patches: Any  # (_AT_ONCE, K)
    covariance: Any  # (K, K)
    columns: Any  # (3, K): the centre, a patch, and its coefficients
    rotations: Any  # (., 2): cosine and sine
    sweeps: Any  # (K,): how many each eigenvalue took
    tolerance: float


def shrink_in_group_basis(planes: Tensor, positions: Tensor, noise: Tensor, size: int) -> Tensor:
    pixels, count = flat_pixels(planes), size**2
    out, dtype = empty_columns(planes, positions, count), pixels.array.dtype
    tables = in_lanes(out), in_lanes(positions), in_lanes(noise), pixels

    def run(blocks: tuple[int, int]) -> None:
        scratch = _Scratch(
            vectors(dtype, _AT_ONCE, count),
            vectors(dtype, count, count),
            vectors(dtype, 3, count),
            vectors(dtype, _MOST_SWEEPS * count**2 // 2, 2),
            Table(np.zeros(count, np.int64)),
            float(np.finfo(dtype).eps) / 4,
        )
        reduction = Reduction.allocate(dtype, count, 1)
        _shrink(*tables, size, planes.shape[-1], *blocks, scratch, reduction)

    list(run_tasks(run, block_ranges(positions)))
    return without_spare_lanes(out, positions)


@kernel
def _shrink(
    out: Any,
    positions: Any,
    noise: Any,
    pixels: Any,
    size: int,
    width: int,
    first: int,
    last: int,
    scratch: Any,
    reduction: Any,
) -> None:
    count, covariance = size * size, scratch.covariance
    centre, patch, coefficients = scratch.columns[0], scratch.columns[1], scratch.columns[2]
    for number in range(first, last):
        s, block = divmod(number, out.shape[1])
        _moments(pixels, positions[s, block], size, width, scratch)
        # With unit trace, one tolerance serves every group.
        trace = full(centre, _TINY)
        for k in range(count):
            trace += covariance[k, k]
        scale(covariance.flat, covariance.flat, 1 / trace)
        level = noise[s, block, 0] * positions.shape[2] / trace
        reduce(covariance, reduction)

        gather(patch, pixels, positions[s, block, 0], 0, size, width)
        for k in range(count):
            patch[k] -= centre[k]
        matmul(folded(coefficients, count, 1), reduction.rotation.T, folded(patch, count, 1), SET)
        used = _diagonalise(reduction.diagonal, reduction.beside, coefficients, scratch)
        for k in range(count):
            variance = reduction.diagonal[k]
            coefficients[k] *= where(variance > level, 1 - level / variance, 0)
        _rotate_back(coefficients, used, scratch)
        matmul(folded(centre, count, 1), reduction.rotation, folded(coefficients, count, 1), ADD)
        for k in range(count):
            out[s, block, k] = centre[k]


@step
def _moments(pixels: Any, positions: Any, size: int, width: int, scratch: Any) -> None:
    """The group's centre, and the upper triangle of its summed products about that."""
    count, members = size * size, positions.shape[0]
    centre, patch, covariance = scratch.columns[0], scratch.columns[1], scratch.covariance
    fill(centre, full(centre, 0))
    for m in range(members):
        gather(patch, pixels, positions[m], 0, size, width)
        for k in range(count):
            centre[k] += patch[k]
    scale(centre, centre, full(centre, 1 / members))
    fill(covariance.flat, full(centre, 0))
    for start in range(0, members, _AT_ONCE):
        patches = part(scratch.patches, 0, min(_AT_ONCE, members - start))
        for m in range(patches.shape[0]):
            gather(patches[m], pixels, positions[start + m], 0, size, width)
            for k in range(count):
                patches[m, k] -= centre[k]
        for left in range(0, count, 12):
            right = min(left + 12, count)
            block = part(part(covariance, 0, right).T, left, right).T
            matmul(block, part(patches.T, 0, right), part(patches.T, left, right).T, ADD)


@step
def _diagonalise(diagonal: Any, beside: Any, vector: Any, scratch: Any) -> int:
    """QR sweeps with Wilkinson's shift, all lanes in step. Returns the number of rotations."""
    used = 0
    for end in range(diagonal.shape[0] - 1, 0, -1):
        sweeps = 0
        while sweeps < _MOST_SWEEPS and any_lane(abs(beside[end - 1]) > scratch.tolerance):
            half, coupling = (diagonal[end - 1] - diagonal[end]) * 0.5, beside[end - 1]
            root = math.sqrt(half * half + coupling * coupling + _TINY)
            shift = diagonal[end] - coupling * coupling / (half + where(half < 0, -root, root))
            # The shift is explicit: an implicit one would die at a zero beside the diagonal.
            pivot, cosine, sine = diagonal[0] - shift, full(shift, 1), full(shift, 0)
            carried = vector[0]
            for i in range(end):
                coupling = where(abs(beside[i]) > scratch.tolerance, beside[i], 0)
                upper, kept = cosine * coupling, cosine * pivot
                squared = pivot * pivot + coupling * coupling
                length = math.sqrt(squared)
                if i > 0:
                    beside[i - 1] = sine * length
                inverse = where(squared > _TINY, 1 / length, 0)
                cosine, sine = where(squared > _TINY, pivot * inverse, 1), coupling * inverse
                following = diagonal[i + 1] - shift
                pivot = cosine * following - sine * upper
                diagonal[i] = kept + sine * (cosine * upper + sine * following) + shift
                vector[i] = cosine * carried + sine * vector[i + 1]
                carried = cosine * vector[i + 1] - sine * carried
                scratch.rotations[used + i, 0], scratch.rotations[used + i, 1] = cosine, sine
            beside[end - 1], diagonal[end] = sine * pivot, cosine * pivot + shift
            vector[end] = carried
            used, sweeps = used + end, sweeps + 1
        scratch.sweeps[end] = sweeps
    return used


@step
def _rotate_back(vector: Any, used: int, scratch: Any) -> None:
    for end in range(1, vector.shape[0]):
        for _ in range(scratch.sweeps[end]):
            used -= end
            carried = vector[end]
            for i in range(end - 1, -1, -1):
                cosine, sine = scratch.rotations[used + i, 0], scratch.rotations[used + i, 1]
                vector[i + 1] = sine * vector[i] + cosine * carried
                carried = cosine * vector[i] - sine * carried
            vector[0] = carried
