"""Each group's M x M matrix of weighted products between its patches."""

import triton.language as tl
from torch import Tensor

from torchwiener.ops.triton_primitives.launch import Kernel, ceil_div
from torchwiener.ops.triton_primitives.tables import LANES

BLOCK_SIZE = tl.constexpr(8)  # a thread accumulates 8 x 8 entries


def sum_outer_products(
    output: Tensor,
    left: Tensor,
    right: Tensor,
    weights: Tensor | None,
    block_count: int,
    num_patches: int,
) -> None:
    """Set ``output[i, j]`` to the sum over k of ``weights[k] * left[i, k] * right[j, k]``.

    All are tables. If ``left is right``, only the entries with ``j <= i`` are defined.
    """
    sections = ceil_div(num_patches, BLOCK_SIZE.value)
    outer_products_kernel.launch(
        block_count * sections**2,
        1,
        output_ptr=output,
        left_ptr=left,
        right_ptr=right,
        weights_ptr=left if weights is None else weights,
        lower_only=int(left is right),
        NUM_PATCHES=num_patches,
        LENGTH=left.shape[1] // num_patches,
        WEIGHTED=weights is not None,
    )


@Kernel
def outer_products_kernel(
    output_ptr: tl.tensor,
    left_ptr: tl.tensor,
    right_ptr: tl.tensor,
    weights_ptr: tl.tensor,
    lower_only: tl.int32,
    NUM_PATCHES: tl.constexpr,
    LENGTH: tl.constexpr,
    WEIGHTED: tl.constexpr,
) -> None:
    SECTIONS: tl.constexpr = (NUM_PATCHES + BLOCK_SIZE - 1) // BLOCK_SIZE
    block = tl.program_id(0) // (SECTIONS * SECTIONS)
    first_row = tl.program_id(0) // SECTIONS % SECTIONS * BLOCK_SIZE
    first_column = tl.program_id(0) % SECTIONS * BLOCK_SIZE
    if (lower_only != 0) & (first_column > first_row):
        return
    rows, columns = tl.arange(0, BLOCK_SIZE)[:, None, None], tl.arange(0, BLOCK_SIZE)[None, :, None]
    row_mask, column_mask = rows < NUM_PATCHES - first_row, columns < NUM_PATCHES - first_column
    lanes = tl.arange(0, LANES)[None, None, :]
    left_ptrs = left_ptr + ((block * NUM_PATCHES + first_row) * (LENGTH * LANES) + lanes)
    right_ptrs = right_ptr + ((block * NUM_PATCHES + first_column) * (LENGTH * LANES) + lanes)
    total = tl.zeros((BLOCK_SIZE, BLOCK_SIZE, LANES), tl.float32)
    for k in tl.range(LENGTH, loop_unroll_factor=3):
        left = tl.load(left_ptrs + k * LANES + rows * (LENGTH * LANES), row_mask)
        if WEIGHTED:
            left *= tl.load(weights_ptr + block * (LENGTH * LANES) + lanes + k * LANES)
        total += left * tl.load(right_ptrs + k * LANES + columns * (LENGTH * LANES), column_mask)
    first_entry = (block * NUM_PATCHES + first_row) * NUM_PATCHES + first_column
    output_ptrs = output_ptr + (first_entry * LANES + lanes)
    tl.store(output_ptrs + (rows * NUM_PATCHES + columns) * LANES, total, row_mask & column_mask)
