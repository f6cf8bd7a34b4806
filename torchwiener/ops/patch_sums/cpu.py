"""Fused weighted sums of patches, and comparisons between them: a group in each lane."""

import math
from typing import Any

import torch
from torch import Tensor

from torchwiener.ops.cpu_primitives.lanes import (
    block_ranges,
    empty_columns,
    flat_pixels,
    in_lanes,
    without_spare_lanes,
)
from torchwiener.ops.cpu_primitives.patches import gather, scatter
from torchwiener.ops.cpu_primitives.products import fill, scale
from torchwiener.ops.simd.compiling import kernel
from torchwiener.ops.simd.tables import vectors
from torchwiener.ops.simd.threads import run_tasks
from torchwiener.ops.simd.vectors import full


def blend_patches(planes: Tensor, positions: Tensor, weights: Tensor, size: int) -> Tensor:
    out = empty_columns(planes, positions, size**2)
    return _run(_blend, out, planes, positions, size, in_lanes(weights))


def patch_distances(planes: Tensor, positions: Tensor, size: int) -> Tensor:
    out = empty_columns(planes, positions, positions.shape[1])
    return _run(_compare, out, planes, positions, size, in_lanes(out), True)


def patch_products(planes: Tensor, positions: Tensor, patches: Tensor) -> Tensor:
    out, size = empty_columns(planes, positions, positions.shape[1]), math.isqrt(patches.shape[1])
    return _run(_compare, out, planes, positions, size, in_lanes(patches), False)


def spread_patches(patches: Tensor, positions: Tensor, weights: Tensor, shape: list[int]) -> Tensor:
    total, size = flat_pixels(patches.new_zeros(shape)), math.isqrt(patches.shape[1])
    tables = in_lanes(positions), in_lanes(patches), in_lanes(weights)
    _spread(total, *tables, size, shape[-1], vectors(total.array.dtype, size**2))
    return torch.from_numpy(total.array[: math.prod(shape)].reshape(shape))


def _run(work: Any, out: Tensor, planes: Tensor, at: Tensor, size: int, *rest: Any) -> Tensor:
    pixels, tables = flat_pixels(planes), (in_lanes(out), in_lanes(at))

    def run(blocks: tuple[int, int]) -> None:
        scratch = vectors(pixels.array.dtype, 2, size**2)
        work(*tables, pixels, size, planes.shape[-1], *blocks, scratch, *rest)

    list(run_tasks(run, block_ranges(at)))
    return without_spare_lanes(out, at)


@kernel
def _blend(
    out: Any,
    positions: Any,
    pixels: Any,
    size: int,
    width: int,
    first: int,
    last: int,
    scratch: Any,
    weights: Any,
) -> None:
    patch, total = scratch[0], scratch[1]
    for number in range(first, last):
        s, block = divmod(number, out.shape[1])
        fill(total, full(total, 0))
        for m in range(positions.shape[2]):
            gather(patch, pixels, positions[s, block, m], 0, size, width)
            weight = weights[s, block, m]
            for k in range(size * size):
                total[k] += weight * patch[k]
        for k in range(size * size):
            out[s, block, k] = total[k]


@kernel
def _compare(
    out: Any,
    positions: Any,
    pixels: Any,
    size: int,
    width: int,
    first: int,
    last: int,
    scratch: Any,
    patches: Any,
    distances: bool,
) -> None:
    """Squared distances from each group's first patch, or else products with ``patches``."""
    patch, other = scratch[0], scratch[1]
    for number in range(first, last):
        s, block = divmod(number, out.shape[1])
        for m in range(positions.shape[2]):
            gather(patch, pixels, positions[s, block, m], 0, size, width)
            if m == 0:
                for k in range(size * size):
                    other[k] = patch[k] if distances else patches[s, block, k]
            total = full(patch, 0)
            if distances:
                for k in range(size * size):
                    gap = patch[k] - other[k]
                    total += gap * gap
            else:
                for k in range(size * size):
                    total += patch[k] * other[k]
            out[s, block, m] = total


@kernel
def _spread(
    total: Any, positions: Any, patches: Any, weights: Any, size: int, width: int, patch: Any
) -> None:
    for s in range(positions.shape[0]):
        for block in range(positions.shape[1]):
            for m in range(positions.shape[2]):
                scale(patch, patches[s, block], weights[s, block, m])
                scatter(patch, total, positions[s, block, m], 0, size, width)
