"""A batched symmetric eigensolver in float64 that does not synchronise with the host.

One program per matrix reduces it to tridiagonal form by Householder reflections. One warp per
eigenvalue then finds it by multisection of Sturm counts, solves for its eigenvector by a twisted
factorisation, and applies the reflections.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchwiener.ops.triton_primitives.launch import Kernel, ceil_div, compute_block_size

# Both are relative to the largest entry of the matrix after its mean diagonal is subtracted.
_MIN_PIVOT = tl.constexpr(2.0**-100)
# Eigenvectors are computed independently, so they are orthogonal only if their eigenvalues differ.
# Adding this times i to diagonal entry i separates repeated eigenvalues by far more than float64's
# rounding error, and changes the matrix by less than float32's.
_DIAGONAL_RAMP = tl.constexpr(2.0**-33)
_SECTIONS = tl.constexpr(32)
_ROUNDS = tl.constexpr(12)  # 5 bits each
_TILE_ROWS = tl.constexpr(32)


def decompose_symmetric(matrices: Tensor) -> tuple[Tensor, Tensor]:
    size = matrices.shape[-1]
    matrix_count, block = matrices.numel() // size**2, compute_block_size(size + 1)
    values, vectors = matrices.new_empty(matrices.shape[:-1]), matrices.new_empty(matrices.shape)
    reflectors = matrices.new_empty(matrix_count, size, block, dtype=torch.float64)
    tridiagonal = matrices.new_empty(matrix_count, 3, block, dtype=torch.float64)
    shared = {
        "reflectors_ptr": reflectors,
        "tridiagonal_ptr": tridiagonal,
        "SIZE": size,
        "BLOCK": block,
    }
    _tridiagonalize.launch(
        matrix_count,
        block // 8,
        matrices_ptr=matrices.contiguous(),
        workspace_ptr=torch.empty_like(reflectors),
        **shared,
    )
    pair_count = 1 if matrices.is_cuda else block // 2  # the interpreter runs programs serially
    _solve_tridiagonal.launch(
        matrix_count * ceil_div(size, pair_count),
        1,
        values_ptr=values,
        vectors_ptr=vectors,
        PAIRS=pair_count,
        **shared,
    )
    return values, vectors


@Kernel
def _tridiagonalize(
    matrices_ptr: tl.tensor,
    workspace_ptr: tl.tensor,
    reflectors_ptr: tl.tensor,
    tridiagonal_ptr: tl.tensor,
    SIZE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Reduce ``(matrix - shift * I) / scale``, with the reflections ``I - v v^T``.

    The rows of ``tridiagonal`` are the diagonal; the off-diagonal, between two zeros; and shift
    and scale. Until the end, the last row is a temporary buffer.
    """
    matrix = tl.program_id(0).to(tl.int64)
    matrices_ptr += matrix * SIZE * SIZE
    workspace_ptr += matrix * SIZE * BLOCK
    reflectors_ptr += matrix * SIZE * BLOCK
    diagonal_ptr = tridiagonal_ptr + matrix * 3 * BLOCK
    off_diagonal_ptr = diagonal_ptr + BLOCK
    buffer_ptr = diagonal_ptr + 2 * BLOCK
    columns = tl.arange(0, BLOCK)
    tile_rows = tl.arange(0, _TILE_ROWS)[:, None]

    diagonal = tl.load(matrices_ptr + columns * (SIZE + 1), columns < SIZE, 0.0)
    shift = tl.sum(diagonal.to(tl.float64)) / SIZE
    magnitudes = tl.zeros((_TILE_ROWS, BLOCK), tl.float64)
    for start in range(0, SIZE, _TILE_ROWS):
        rows = start + tile_rows
        mask = (rows < SIZE) & (columns[None, :] < SIZE)
        lower = tl.maximum(rows, columns[None, :]) * SIZE + tl.minimum(rows, columns[None, :])
        entries = tl.load(matrices_ptr + lower, mask, 0.0).to(tl.float64)
        entries = tl.where(mask & (rows == columns[None, :]), entries - shift, entries)
        tl.store(workspace_ptr + rows * BLOCK + columns[None, :], entries, mask)
        magnitudes = tl.maximum(magnitudes, tl.abs(entries))
    scale = tl.max(tl.max(magnitudes, 0))
    inverse_scale = 1.0 / tl.where(scale > 0, scale, 1.0)
    tl.store(off_diagonal_ptr, 0.0)

    for step in range(SIZE):
        tl.debug_barrier()
        trailing = (columns > step) & (columns < SIZE)
        row_ptr = workspace_ptr + step * BLOCK
        row = tl.load(row_ptr + columns, trailing, 0.0) * inverse_scale
        pivot = tl.load(row_ptr + step) * inverse_scale
        head = tl.load(row_ptr + step + 1, step + 1 < SIZE, 0.0) * inverse_scale
        norm = tl.sqrt(tl.sum(row * row))
        off_diagonal = tl.where(head < 0, norm, -norm)
        length = tl.sqrt(norm * (norm + tl.abs(head)))
        reflector = tl.where(columns == step + 1, row - off_diagonal, row)
        reflector = tl.where(norm > _MIN_PIVOT, reflector / tl.maximum(length, _MIN_PIVOT), 0.0)
        tl.store(diagonal_ptr + step, pivot + step * _DIAGONAL_RAMP)
        tl.store(off_diagonal_ptr + step + 1, off_diagonal)
        tl.store(reflectors_ptr + step * BLOCK + columns, reflector)
        tl.debug_barrier()

        products = tl.zeros((_TILE_ROWS, BLOCK), tl.float64)
        for start in range(step + 1, SIZE, _TILE_ROWS):
            rows = start + tile_rows
            mask = (rows < SIZE) & trailing[None, :]
            entries = tl.load(workspace_ptr + rows * BLOCK + columns[None, :], mask, 0.0)
            products += entries * tl.load(reflectors_ptr + step * BLOCK + rows, rows < SIZE, 0.0)
        update = tl.sum(products, 0)
        update -= 0.5 * tl.sum(update * reflector) * reflector
        tl.store(buffer_ptr + columns, update)
        tl.debug_barrier()

        for start in range(step + 1, SIZE, _TILE_ROWS):
            rows = start + tile_rows
            mask = (rows < SIZE) & trailing[None, :]
            entries_ptr = workspace_ptr + rows * BLOCK + columns[None, :]
            entries = tl.load(entries_ptr, mask, 0.0)
            row_reflector = tl.load(reflectors_ptr + step * BLOCK + rows, rows < SIZE, 0.0)
            entries -= row_reflector * update[None, :]
            entries -= tl.load(buffer_ptr + rows, rows < SIZE, 0.0) * reflector[None, :]
            tl.store(entries_ptr, entries, mask)

    tl.debug_barrier()
    tl.store(buffer_ptr, shift)
    tl.store(buffer_ptr + 1, scale)


@Kernel
def _solve_tridiagonal(
    values_ptr: tl.tensor,
    vectors_ptr: tl.tensor,
    reflectors_ptr: tl.tensor,
    tridiagonal_ptr: tl.tensor,
    SIZE: tl.constexpr,
    BLOCK: tl.constexpr,
    PAIRS: tl.constexpr,
) -> None:
    """Compute ``PAIRS`` eigenpairs of one matrix from `_tridiagonalize`'s outputs."""
    programs_per_matrix: tl.constexpr = (SIZE + PAIRS - 1) // PAIRS
    matrix = (tl.program_id(0) // programs_per_matrix).to(tl.int64)
    ranks = tl.program_id(0) % programs_per_matrix * PAIRS + tl.arange(0, PAIRS)[:, None]
    diagonal_ptr = tridiagonal_ptr + matrix * 3 * BLOCK
    off_diagonal_ptr = diagonal_ptr + BLOCK
    columns = tl.arange(0, BLOCK)[None, :]

    values = _find_eigenvalues(diagonal_ptr, off_diagonal_ptr, ranks, SIZE, BLOCK, PAIRS)
    vectors = _find_eigenvectors(diagonal_ptr, off_diagonal_ptr, values, SIZE, BLOCK, PAIRS)
    for step in range(SIZE):
        reflector = tl.load(reflectors_ptr + (matrix * SIZE + SIZE - 1 - step) * BLOCK + columns)
        vectors -= tl.sum(vectors * reflector, 1, keep_dims=True) * reflector

    values = tl.load(diagonal_ptr + 2 * BLOCK) + tl.load(diagonal_ptr + 2 * BLOCK + 1) * values
    tl.store(values_ptr + matrix * SIZE + ranks, values.to(tl.float32), ranks < SIZE)
    offsets = (matrix * SIZE + columns) * SIZE + ranks
    tl.store(vectors_ptr + offsets, vectors.to(tl.float32), (ranks < SIZE) & (columns < SIZE))


@triton.jit
def _find_eigenvalues(
    diagonal_ptr: tl.tensor,
    off_diagonal_ptr: tl.tensor,
    ranks: tl.tensor,
    SIZE: tl.constexpr,
    BLOCK: tl.constexpr,
    PAIRS: tl.constexpr,
) -> tl.tensor:
    """Return the eigenvalues ``(PAIRS, 1)`` whose indices in ascending order are ``ranks``."""
    indices = tl.arange(0, BLOCK)
    radius = tl.max(tl.abs(tl.load(diagonal_ptr + indices, indices < SIZE, 0.0)))
    radius += 2 * tl.max(tl.abs(tl.load(off_diagonal_ptr + indices, indices < SIZE, 0.0)))
    sections = tl.arange(0, _SECTIONS)[None, :]
    lower = tl.zeros((PAIRS, 1), tl.float64) - radius  # Gershgorin's bound
    width = 2 * radius
    for _ in range(_ROUNDS):
        width /= _SECTIONS
        shifts = lower + width * sections
        pivots = tl.full((PAIRS, _SECTIONS), 1.0, tl.float64)
        negative_count = tl.zeros((PAIRS, _SECTIONS), tl.int32)
        for index in range(SIZE):
            shifted = tl.load(diagonal_ptr + index) - shifts
            pivots = _compute_pivots(shifted, tl.load(off_diagonal_ptr + index), pivots)
            negative_count += (pivots < 0).to(tl.int32)
        lower += width * tl.max(tl.where(negative_count <= ranks, sections, 0), 1, keep_dims=True)
    return lower + 0.5 * width


@triton.jit
def _find_eigenvectors(
    diagonal_ptr: tl.tensor,
    off_diagonal_ptr: tl.tensor,
    values: tl.tensor,
    SIZE: tl.constexpr,
    BLOCK: tl.constexpr,
    PAIRS: tl.constexpr,
) -> tl.tensor:
    """Return the unit eigenvectors ``(PAIRS, BLOCK)`` of the tridiagonal matrix."""
    columns = tl.arange(0, BLOCK)[None, :]
    forward_pivot = tl.full((PAIRS, 1), 1.0, tl.float64)
    backward_pivot = tl.full((PAIRS, 1), 1.0, tl.float64)
    forward = tl.full((PAIRS, BLOCK), 1.0, tl.float64)
    backward = tl.full((PAIRS, BLOCK), 1.0, tl.float64)
    for index in range(SIZE):
        shifted = tl.load(diagonal_ptr + index) - values
        forward_pivot = _compute_pivots(shifted, tl.load(off_diagonal_ptr + index), forward_pivot)
        forward = tl.where(columns == index, forward_pivot, forward)
        shifted = tl.load(diagonal_ptr + SIZE - 1 - index) - values
        coupling = tl.load(off_diagonal_ptr + SIZE - index)
        backward_pivot = _compute_pivots(shifted, coupling, backward_pivot)
        backward = tl.where(columns == SIZE - 1 - index, backward_pivot, backward)

    mask = columns < SIZE
    residuals = forward + backward - (tl.load(diagonal_ptr + columns, mask, 0.0) - values)
    twist = tl.argmin(tl.where(mask, tl.abs(residuals), float("inf")), 1)[:, None]
    upward_ratios = -tl.load(off_diagonal_ptr + columns + 1, mask, 0.0) / forward
    downward_ratios = -tl.load(off_diagonal_ptr + columns, mask, 0.0) / backward
    vectors = tl.cumprod(tl.where(columns < twist, upward_ratios, 1.0), 1, reverse=True)
    vectors *= tl.cumprod(tl.where(columns > twist, downward_ratios, 1.0), 1)
    return vectors / tl.sqrt(tl.sum(vectors * vectors, 1, keep_dims=True))


@triton.jit
def _compute_pivots(
    shifted_diagonal: tl.tensor, off_diagonal: tl.tensor, previous_pivots: tl.tensor
) -> tl.tensor:
    """Return the next pivots of a tridiagonal matrix's LDL^T factorisation."""
    pivots = shifted_diagonal - off_diagonal * off_diagonal / previous_pivots
    return tl.where(tl.abs(pivots) < _MIN_PIVOT, _MIN_PIVOT, pivots)
