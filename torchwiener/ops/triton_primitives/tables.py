"""Intermediate tables, through which the kernels of one operator pass per-group values.

A *block* is one channel of ``LANES`` consecutive groups of one image. Blocks are ordered by image,
then by group, then by channel. A table is float32 ``(blocks, rows, LANES)``, so a warp accesses one
row of a block in one transaction, at an offset that is a compile-time constant.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from torchwiener.ops.triton_primitives.launch import WARP_SIZE, ceil_div

LANES = tl.constexpr(WARP_SIZE)
MAX_WORKSPACE_VALUES = 2**27  # 512 MiB for all tables of a chunk
# A solve's thread takes two coefficients of one group, which share the loads of its factors.
SOLVE_WARPS = 2
_SOLVE_WARPS = tl.constexpr(SOLVE_WARPS)


class Chunk(NamedTuple):
    """Consecutive blocks that are processed together, with all channels of their groups."""

    first_block: int
    block_count: int


def split_blocks(matches: Tensor, channels: int, rows_per_block: int) -> list[Chunk]:
    """Split all blocks into chunks whose tables fit the workspace. The first is the largest."""
    batch_size, group_count, _ = matches.shape
    total = batch_size * ceil_div(group_count, WARP_SIZE) * channels
    size = max(MAX_WORKSPACE_VALUES // (rows_per_block * WARP_SIZE * channels), 1) * channels
    return [Chunk(first, min(size, total - first)) for first in range(0, total, size)]


def allocate_table(template: Tensor, block_count: int, row_count: int) -> Tensor:
    return template.new_empty((block_count, row_count, WARP_SIZE))


@triton.jit
def locate_groups(
    block: tl.tensor, lanes: tl.tensor, channels: tl.tensor, group_count: tl.tensor
) -> tl.tuple:
    """Return the image, channel, groups and lane mask of a block, counted over all chunks.

    Lanes past the image's last group repeat that group, and are False in the mask.
    """
    blocks_per_image = tl.cdiv(group_count, LANES)
    groups = block // channels % blocks_per_image * LANES + lanes
    image = block // channels // blocks_per_image
    return image, block % channels, tl.minimum(groups, group_count - 1), groups < group_count


@triton.jit
def get_match_ptrs(
    matches_ptr: tl.tensor,
    image: tl.tensor,
    groups: tl.tensor,
    group_count: tl.tensor,
    NUM_PATCHES: tl.constexpr,
) -> tl.tensor:
    """Return pointers to each group's first position in ``matches`` ``(B, G, M)``."""
    return matches_ptr + (image * group_count + groups).to(tl.int64) * NUM_PATCHES


def count_solve_programs(block_count: int, coefficient_count: int) -> int:
    return block_count * ceil_div(coefficient_count, 2 * SOLVE_WARPS)


@triton.jit
def locate_coefficients(K: tl.constexpr) -> tl.tuple:
    """Return a solve program's block, lanes, coefficients, and first coefficient.

    The lanes are ``(1, threads)``, and the coefficients ``(2, threads)``; past K, the last repeats.
    """
    PROGRAMS_PER_BLOCK: tl.constexpr = (K + 2 * _SOLVE_WARPS - 1) // (2 * _SOLVE_WARPS)
    thread = tl.arange(0, _SOLVE_WARPS * LANES)[None, :]
    first = tl.program_id(0) % PROGRAMS_PER_BLOCK * (2 * _SOLVE_WARPS)
    k = first + tl.arange(0, 2)[:, None] * _SOLVE_WARPS + thread // LANES
    return tl.program_id(0) // PROGRAMS_PER_BLOCK, thread % LANES, tl.minimum(k, K - 1), first
