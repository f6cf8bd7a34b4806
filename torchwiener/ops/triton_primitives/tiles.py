"""Tiles ``(BLOCK, TILE_LANES)`` with one patch of each group in a column, for tensor cores."""

import triton
import triton.language as tl

from torchwiener.ops.triton_primitives.instructions import load
from torchwiener.ops.triton_primitives.launch import WARP_SIZE
from torchwiener.ops.triton_primitives.tables import LANES

TILE_LANES = tl.constexpr(16)  # the smallest size of tl.dot
# Triton keeps both TF32 parts of a resident matrix in shared memory. A larger matrix would exceed
# the 99 KiB of consumer GPUs, so it is read in slices for each product.
MAX_RESIDENT_VALUES, SLICE_COLUMNS = tl.constexpr(64 * 64), tl.constexpr(32)
TILES_PER_BLOCK = WARP_SIZE // TILE_LANES.value


def select_tile_warps(block_size: int) -> int:
    """Return one warp per 16 rows, which leaves each thread 8 values of a tile."""
    return block_size // 16


@triton.jit
def locate_tile() -> tl.tuple:
    """Return this program's block within the chunk, and its lanes ``(TILE_LANES,)``."""
    block, tile = (
        tl.program_id(0) // (LANES // TILE_LANES),
        tl.program_id(0) % (LANES // TILE_LANES),
    )
    return block, tile * TILE_LANES + tl.arange(0, TILE_LANES)


@triton.jit
def matmul(left: tl.tensor, right: tl.tensor, addend: tl.tensor = None) -> tl.tensor:
    """Multiply with about float32's accuracy, in three TF32 products.

    Triton's "tf32x3" takes twice the instructions, to treat infinite operands separately.
    """
    left_high, right_high = _truncate_to_tf32(left), _truncate_to_tf32(right)
    total = tl.dot(left - left_high, right_high, addend, input_precision="tf32")
    total = tl.dot(left_high, right - right_high, total, input_precision="tf32")
    return tl.dot(left_high, right_high, total, input_precision="tf32")


@triton.jit
def _truncate_to_tf32(values: tl.tensor) -> tl.tensor:
    return (values.to(tl.int32, bitcast=True) & -(2**13)).to(tl.float32, bitcast=True)


@triton.jit
def load_matrix(
    matrix_ptr: tl.tensor,
    row_count: tl.tensor,
    column_count: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    BLOCK_ROWS: tl.constexpr,
    BLOCK_COLUMNS: tl.constexpr,
) -> tl.tensor:
    """Load a matrix, padded with zeros."""
    rows, columns = tl.arange(0, BLOCK_ROWS)[:, None], tl.arange(0, BLOCK_COLUMNS)[None, :]
    mask = (rows < row_count) & (columns < column_count)
    return tl.load(matrix_ptr + rows * row_stride + columns * column_stride, mask, other=0.0)


@triton.jit
def prepare_transform(
    matrix_ptr: tl.tensor,
    row_count: tl.tensor,
    column_count: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    BLOCK_ROWS: tl.constexpr,
    BLOCK_COLUMNS: tl.constexpr,
) -> tl.tuple:
    """Return a matrix, or pointers to its first slice, for `apply_transform`."""
    if BLOCK_ROWS * BLOCK_COLUMNS <= MAX_RESIDENT_VALUES:
        matrix = load_matrix(
            matrix_ptr,
            row_count,
            column_count,
            row_stride,
            column_stride,
            BLOCK_ROWS,
            BLOCK_COLUMNS,
        )
        transform = (matrix,)
    else:
        rows, columns = tl.arange(0, BLOCK_ROWS)[:, None], tl.arange(0, SLICE_COLUMNS)[None, :]
        ptrs = matrix_ptr + rows * row_stride + columns * column_stride
        transform = (ptrs, rows < row_count, column_count, column_stride)
    return transform


@triton.jit
def apply_transform(transform: tl.tuple, tile: tl.tensor) -> tl.tensor:
    """Return the product of a matrix from `prepare_transform` and ``tile``."""
    if len(transform) == 1:
        total = matmul(transform[0], tile)
    else:
        ptrs, row_mask, column_count, column_stride = transform
        SLICE_COUNT: tl.constexpr = tile.shape[0] // SLICE_COLUMNS
        slices = tl.reshape(tile, (SLICE_COUNT, SLICE_COLUMNS, tile.shape[1]))
        total = tl.zeros((ptrs.shape[0], tile.shape[1]), tl.float32)
        for first in range(0, column_count, SLICE_COLUMNS):
            mask = row_mask & (first + tl.arange(0, SLICE_COLUMNS) < column_count)[None, :]
            is_selected = (tl.arange(0, SLICE_COUNT) * SLICE_COLUMNS == first)[:, None, None]
            matrix = tl.load(ptrs + first * column_stride, mask, other=0.0)
            total = matmul(matrix, tl.sum(tl.where(is_selected, slices, 0.0), 0), total)
    return total


@triton.jit
def compute_pixel_offsets(width: tl.tensor, SIZE: tl.constexpr, BLOCK: tl.constexpr) -> tl.tensor:
    """Return ``(BLOCK,)`` offsets from a patch's position to its pixels, padded with zeros."""
    pixels = tl.arange(0, BLOCK)
    return tl.where(pixels < SIZE * SIZE, pixels // SIZE * width + pixels % SIZE, 0)


@triton.jit
def gather_patches(plane_ptr: tl.tensor, positions: tl.tensor, offsets: tl.tensor) -> tl.tensor:
    """Load ``(TILE_LANES, BLOCK)``, the transpose of a tile: a warp reads whole patch rows."""
    indices = positions[:, None] + offsets[None, :]
    # Flat, or Triton 3.6 assigns a warp's lanes to different patches.
    return tl.reshape(tl.load(plane_ptr + tl.ravel(indices)), indices.shape)


@triton.jit
def scatter_patches(
    plane_ptr: tl.tensor,
    positions: tl.tensor,
    offsets: tl.tensor,
    patches: tl.tensor,
    lane_mask: tl.tensor,
    PIXEL_COUNT: tl.constexpr,
) -> None:
    """Add ``patches`` ``(TILE_LANES, BLOCK)`` to the plane: the adjoint of `gather_patches`."""
    mask = lane_mask[:, None] & (tl.arange(0, offsets.shape[0]) < PIXEL_COUNT)[None, :]
    ptrs = plane_ptr + tl.ravel(positions[:, None] + offsets[None, :])
    tl.atomic_add(ptrs, tl.ravel(patches), tl.ravel(mask), sem="relaxed")


@triton.jit
def get_tile_ptrs(
    table_ptr: tl.tensor,
    block: tl.tensor,
    lanes: tl.tensor,
    ROW_COUNT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Return pointers to the first ``BLOCK`` rows of a table with ``ROW_COUNT`` rows."""
    block_ptr = tl.multiple_of(table_ptr + block * (ROW_COUNT * LANES), 16)
    return block_ptr + (tl.arange(0, BLOCK)[:, None] * LANES + lanes[None, :])


@triton.jit
def load_tile(tile_ptrs: tl.tensor, index: tl.tensor, ROWS: tl.constexpr) -> tl.tensor:
    """Load the ``index``-th run of ``ROWS`` rows, padded with zeros."""
    mask = (tl.arange(0, tile_ptrs.shape[0]) < ROWS)[:, None]
    return tl.load(tile_ptrs + index * (ROWS * LANES), mask, other=0.0)


@triton.jit
def store_tile(tile_ptrs: tl.tensor, index: tl.tensor, tile: tl.tensor, ROWS: tl.constexpr) -> None:
    mask = (tl.arange(0, tile_ptrs.shape[0]) < ROWS)[:, None]
    tl.store(tile_ptrs + index * (ROWS * LANES), tile, mask)


@triton.jit
def load_column(vector_ptr: tl.tensor, length: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    """Load a vector as ``(BLOCK, 1)``, padded with zeros."""
    rows = tl.arange(0, BLOCK)[:, None]
    return tl.load(vector_ptr + rows, rows < length, other=0.0)


@triton.jit
def mix_patches(
    weight_ptrs: tl.tensor,
    tile_ptrs: tl.tensor,
    COUNT: tl.constexpr,
    ROWS: tl.constexpr,
    STEP: tl.constexpr,
) -> tl.tensor:
    """Sum every ``STEP``-th tile of a table, weighted by ``COUNT`` rows of another table."""
    total = tl.zeros(tile_ptrs.shape, tl.float32)
    for index in tl.range(COUNT, loop_unroll_factor=4):
        total += load(weight_ptrs + index * LANES) * load_tile(tile_ptrs, index * STEP, ROWS)
    return total


@triton.jit
def add_column(vector_ptr: tl.tensor, tile: tl.tensor, length: tl.tensor) -> None:
    """Add the sum of a tile's columns to a vector: the adjoint of `load_column`."""
    rows = tl.arange(0, tile.shape[0])
    tl.atomic_add(vector_ptr + rows, tl.sum(tile, 1), rows < length, sem="relaxed")


@triton.jit
def add_matrix(
    matrix_ptr: tl.tensor,
    values: tl.tensor,
    row_count: tl.tensor,
    column_count: tl.tensor,
    row_stride: tl.tensor,
) -> None:
    """The adjoint of `load_matrix`, for a column stride of 1."""
    rows, columns = tl.arange(0, values.shape[0])[:, None], tl.arange(0, values.shape[1])[None, :]
    mask = (rows < row_count) & (columns < column_count)
    tl.atomic_add(matrix_ptr + rows * row_stride + columns, values, mask, sem="relaxed")
