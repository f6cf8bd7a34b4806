"""Solve ``(scale A + shift I) x = b`` for many scales, from one reduction ``A = Q T Q^T``.

T is tridiagonal, and Q a product of Householder reflections ``I - u u^T``. A vector is a tuple of M
tensors, so every step is elementwise and stays in one thread's registers.

The factors are M * M rows of a table, indexed as a matrix: T is on its diagonal and subdiagonal,
and row j has reflector j to the right of the diagonal. ``factor_ptrs`` point to the first row.
"""

import triton
import triton.language as tl

from torchwiener.ops.triton_primitives.instructions import load, reciprocal, store
from torchwiener.ops.triton_primitives.tables import LANES

# Larger matrices run several steps in a loop, which shortens compilation at the cost of some
# arithmetic on zeros.
MAX_UNROLLED_SIZE = tl.constexpr(16)


@triton.jit
def tridiagonalize(lower: tl.tuple, factor_ptrs: tl.tensor) -> None:
    """Store the factors of a symmetric matrix, given as rows ``lower[i]`` of i + 1 entries."""
    SIZE: tl.constexpr = len(lower)
    LOOP_STEPS: tl.constexpr = 4 if SIZE <= MAX_UNROLLED_SIZE else 8
    for first_step in tl.static_range(0, SIZE - 1, LOOP_STEPS):
        # Each step shifts the trailing submatrix to index 0, so that the loop body is the same.
        for step in range(first_step, min(first_step + LOOP_STEPS, SIZE - 1)):
            diagonal_ptrs = factor_ptrs + step * ((SIZE + 1) * LANES)
            store(diagonal_ptrs, lower[0][0])
            reflector, subdiagonal = _compute_reflector(lower)
            store(diagonal_ptrs + SIZE * LANES, subdiagonal)
            # The reflector's zero padding falls on unused entries at the start of the next row.
            for i in tl.static_range(len(reflector)):
                store(diagonal_ptrs + (i + 1) * LANES, reflector[i])
            lower = _reflect_submatrix(lower, reflector)
        lower = lower[: max(SIZE - first_step - LOOP_STEPS, 1)]
    store(factor_ptrs + (SIZE * SIZE - 1) * LANES, lower[0][0])


@triton.jit
def _compute_reflector(lower: tl.tuple) -> tl.tuple:
    """Return u, which maps the first column below the diagonal to (e, 0, ..., 0), and e."""
    sign = tl.where(lower[1][0] < 0, -1.0, 1.0)
    head = tl.abs(lower[1][0]) + 1e-15  # a column of zeros gets a valid reflection too
    norm = head * head
    for i in tl.static_range(2, len(lower)):
        norm = tl.fma(lower[i][0], lower[i][0], norm)
    norm = tl.sqrt(norm)
    scale = tl.rsqrt(norm * (head + norm))
    reflector = (sign * (head + norm) * scale,)
    for i in tl.static_range(2, len(lower)):
        reflector += (lower[i][0] * scale,)
    return reflector, -sign * norm


@triton.jit
def _reflect_submatrix(lower: tl.tuple, reflector: tl.tuple) -> tl.tuple:
    """Reflect the matrix without its first row and column, and append a row of zeros."""
    SIZE: tl.constexpr = len(reflector)
    zero = tl.zeros_like(reflector[0])
    products, quadratic_form = (), zero
    for i in tl.static_range(SIZE):
        product = zero
        for j in tl.static_range(i):
            product = tl.fma(lower[i + 1][j + 1], reflector[j], product)
        for j in tl.static_range(i, SIZE):
            product = tl.fma(lower[j + 1][i + 1], reflector[j], product)
        products += (product,)
        quadratic_form = tl.fma(product, reflector[i], quadratic_form)
    update, reflected, last_row = (), (), (zero,)
    for i in tl.static_range(SIZE):
        update += (0.5 * quadratic_form * reflector[i] - products[i],)
        row = ()
        for j in tl.static_range(i + 1):
            entry = tl.fma(reflector[i], update[j], lower[i + 1][j + 1])
            row += (tl.fma(update[i], reflector[j], entry),)
        reflected += (row,)
        last_row += (zero,)
    return reflected + (last_row,)


@triton.jit
def rotate(vector: tl.tuple, factor_ptrs: tl.tensor, TRANSPOSE: tl.constexpr) -> tl.tuple:
    """Return ``Q^T vector`` if ``TRANSPOSE``, else ``Q vector``."""
    SIZE: tl.constexpr = len(vector)
    LOOP_STEPS: tl.constexpr = 1 if SIZE <= MAX_UNROLLED_SIZE else 4
    LOOP_COUNT: tl.constexpr = (SIZE - 2 + LOOP_STEPS) // LOOP_STEPS
    for loop in tl.static_range(LOOP_COUNT):
        vector = _apply_reflectors(
            vector,
            factor_ptrs,
            (loop if TRANSPOSE else LOOP_COUNT - 1 - loop) * LOOP_STEPS,
            LOOP_STEPS,
            TRANSPOSE,
        )
    return vector


@triton.jit
def _apply_reflectors(
    vector: tl.tuple,
    factor_ptrs: tl.tensor,
    FIRST: tl.constexpr,
    MAX_COUNT: tl.constexpr,
    ASCENDING: tl.constexpr,
) -> tl.tuple:
    SIZE: tl.constexpr = len(vector)
    COUNT: tl.constexpr = min(MAX_COUNT, SIZE - 1 - FIRST)
    tail = vector[FIRST + 1 :]
    for count in range(COUNT):
        step = FIRST + (count if ASCENDING else COUNT - 1 - count)
        row_ptrs = factor_ptrs + step * (SIZE * LANES)
        reflector, reflected, projection = (), (), tl.zeros_like(tail[0])
        for i in tl.static_range(FIRST + 1, SIZE):
            if i < FIRST + COUNT:
                reflector += (tl.where(step < i, load(row_ptrs + i * LANES), 0.0),)
            else:
                reflector += (load(row_ptrs + i * LANES),)
        for i in tl.static_range(len(tail)):
            projection += tail[i] * reflector[i]
        for i in tl.static_range(len(tail)):
            reflected += (tail[i] - projection * reflector[i],)
        tail = reflected
    return vector[: FIRST + 1] + tail


@triton.jit
def load_tridiagonal(factor_ptrs: tl.tensor, SIZE: tl.constexpr) -> tl.tuple:
    """Return T as its diagonal and its subdiagonal."""
    diagonal, subdiagonal = (load(factor_ptrs),), ()
    for i in tl.static_range(1, SIZE):
        diagonal += (load(factor_ptrs + i * (SIZE + 1) * LANES),)
        subdiagonal += (load(factor_ptrs + (i * (SIZE + 1) - 1) * LANES),)
    return diagonal, subdiagonal


@triton.jit
def solve_tridiagonal(
    diagonal: tl.tuple, subdiagonal: tl.tuple, scale: tl.tensor, shift: tl.tensor, rhs: tl.tuple
) -> tl.tuple:
    """Solve the positive definite system ``(scale T + shift I) x = rhs`` by Thomas's algorithm."""
    SIZE: tl.constexpr = len(rhs)
    inverse_pivot = reciprocal(scale * diagonal[0] + shift)
    ratios, eliminated = (), (rhs[0] * inverse_pivot,)
    for i in tl.static_range(1, SIZE):
        coupling = scale * subdiagonal[i - 1]
        ratios += (coupling * inverse_pivot,)
        inverse_pivot = reciprocal(scale * diagonal[i] + shift - ratios[i - 1] * coupling)
        eliminated += ((rhs[i] - coupling * eliminated[i - 1]) * inverse_pivot,)
    solution = (eliminated[SIZE - 1],)
    for i in tl.static_range(SIZE - 2, -1, -1):
        solution = (eliminated[i] - ratios[i] * solution[0],) + solution
    return solution


@triton.jit
def multiply_tridiagonal(diagonal: tl.tuple, subdiagonal: tl.tuple, vector: tl.tuple) -> tl.tuple:
    """Return ``T vector``."""
    product = ()
    for i in tl.static_range(len(vector)):
        entry = diagonal[i] * vector[i]
        if i > 0:
            entry += subdiagonal[i - 1] * vector[i - 1]
        if i < len(subdiagonal):
            entry += subdiagonal[i] * vector[i + 1]
        product += (entry,)
    return product
