"""Reduce a symmetric matrix to ``Q T Q^T``, with T tridiagonal and Q a product of reflections."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchwiener.ops.cpu_primitives.products import dot, fill
from torchwiener.ops.simd.compiling import inlined, step
from torchwiener.ops.simd.tables import part, run_from, staggered, vectors
from torchwiener.ops.simd.vectors import full, where

TINY = 1e-30
ROWS = 4  # reflected together, which hides a multiply-add's latency


class Reflections(NamedTuple):
    """Reflection k is ``I - v v^T``, with v in row k + 1 of the normals. The end rows are zero."""

    normals: Any
    overlaps: Any  # of each odd row of the normals with the next
    diagonal: Any  # of T, (M,)
    beside: Any  # T[i, i + 1]
    work: Any  # what is left of the matrix, at an even size
    products: Any  # of that with the last two normals
    rows: Any  # what `times_q` and `times_q_transposed` change, (M, ROWS)

    @classmethod
    def allocate(cls, dtype: np.dtype, size: int) -> "Reflections":
        table, even = partial(vectors, dtype), size + size % 2
        return cls(
            normals=staggered(dtype, size, even),
            overlaps=table(size),
            diagonal=table(size),
            beside=table(size),
            work=staggered(dtype, even, even),
            products=table(2, even),
            rows=table(size, ROWS),
        )


@step
def tridiagonalise(matrix: Any, to: Any) -> None:
    """Reads the upper triangle. Each reflection is applied in the pass that prepares the next."""
    size, work = matrix.shape[0], to.work
    for i in range(size):
        source, target = run_from(matrix[i], 0), run_from(work[i], 0)
        for j in range(i, size):
            target[j] = source[j]
    fill(to.products[0], full(matrix, 0))
    for k in range(size):
        last = min(k, max(size - 2, 0))
        v, pushed = run_from(to.normals[last], 0), run_from(to.products[last % 2], 0)
        row, v_k, pushed_k = run_from(work[k], 0), v[k], pushed[k]
        to.diagonal[k] = row[k] - 2 * v_k * pushed_k
        if k == size - 2:
            to.beside[k] = row[k + 1] - v_k * pushed[k + 1] - pushed_k * v[k + 1]
        if k >= size - 2:
            continue
        normal, product = run_from(to.normals[k + 1], 0), run_from(to.products[1 - k % 2], 0)
        even = odd = full(matrix, 0)
        for j in range(k + 1, size):
            normal[j] = entry = row[j] - v_k * pushed[j] - pushed_k * v[j]
            even, odd = odd, even + entry * entry
        squared, lead = even + odd, normal[k + 1]
        length = where(lead < 0, -math.sqrt(squared), math.sqrt(squared))
        factor = where(squared > TINY, 1 / math.sqrt(squared + length * lead), 0)
        to.beside[k], normal[k + 1] = -length, lead + length
        for j in range(k, normal.shape[0]):
            normal[j] *= factor
            product[j] = 0
        for i in range((k + 1) // 2 * 2, size, 2):
            _update_and_multiply(i, work, v, pushed, normal, product)
        half = 0.5 * dot(part(product, k + 1, size), part(normal, k + 1, size))
        for j in range(k + 1, size):
            product[j] -= half * normal[j]
    for r in range(1, size - 1, 2):
        to.overlaps[r] = dot(part(to.normals[r], r, size), part(to.normals[r + 1], r, size))


@inlined
def _update_and_multiply(i: int, work: Any, v: Any, pushed: Any, normal: Any, product: Any) -> None:
    """In rows i and i + 1: subtract ``v pushed^T + pushed v^T``, and add to ``work @ normal``."""
    upper, lower = run_from(work[i], i), run_from(work[i + 1], i)
    v, pushed = run_from(v, i), run_from(pushed, i)
    normal, product = run_from(normal, i), run_from(product, i)
    v0, v1, p0, p1, n0, n1 = v[0], v[1], pushed[0], pushed[1], normal[0], normal[1]
    upper[0] = a = upper[0] - 2 * v0 * p0
    upper[1] = b = upper[1] - v0 * p1 - p0 * v1
    lower[1] = c = lower[1] - 2 * v1 * p1
    of_upper, of_lower = product[0] + a * n0 + b * n1, product[1] + b * n0 + c * n1
    for j in range(2, upper.shape[0]):
        v_j, p_j, n_j = v[j], pushed[j], normal[j]
        a, b = upper[j] - v0 * p_j - p0 * v_j, lower[j] - v1 * p_j - p1 * v_j
        upper[j], lower[j] = a, b
        of_upper += a * n_j
        of_lower += b * n_j
        product[j] = product[j] + a * n0 + b * n1
    product[0], product[1] = of_upper, of_lower


# A pass over the rows applies one pair of reflections and measures the next, which halves the
# stores. Pair r, an odd number, has the normals r and r + 1.


@inlined
def times_q(of: Any) -> None:
    """Replace each of the rows x by ``x Q``."""
    rows, normals, last = of.rows, of.normals, (of.rows.shape[0] - 3) | 1
    if last > 0:
        pair = normals[1], normals[2]
        shares = _shares(_measure(rows, 1, pair), of.overlaps[1])
        for r in range(3, last + 1, 2):
            pair, before = (normals[r], normals[r + 1]), pair
            shares = _shares(_reflect(rows, r - 2, shares, before, pair), of.overlaps[r])
        _subtract(rows, last, shares, pair)


@inlined
def times_q_transposed(of: Any, used: int) -> None:
    """Replace each of the rows x by ``x Q^T``. They are zero past their first ``used`` entries."""
    rows, normals, last = of.rows, of.normals, min(used - 2, of.rows.shape[0] - 3) | 1
    if last > 0:
        pair = normals[last + 1], normals[last]
        shares = _shares(_measure(rows, last, pair), of.overlaps[last])
        for r in range(last - 2, 0, -2):
            pair, before = (normals[r + 1], normals[r]), pair
            shares = _shares(_reflect(rows, r, shares, before, pair), of.overlaps[r])
        _subtract(rows, 1, shares, pair)


@inlined
def _shares(products: Any, overlap: Any) -> Any:
    """The second reflection meets the rows as the first has left them."""
    first, second = products
    return first, _add_scaled(second, first, -overlap)


@inlined
def _reflect(rows: Any, start: int, shares: Any, pair: Any, following: Any) -> Any:
    """`_subtract` one pair, and `_measure` the following one."""
    first = second = _zeros(rows)
    for j in range(start, rows.shape[0]):
        x = _subtract_at(rows, j, shares, pair)
        first = _add_scaled(first, x, run_from(following[0], 0)[j])
        second = _add_scaled(second, x, run_from(following[1], 0)[j])
    return first, second


@inlined
def _measure(rows: Any, start: int, pair: Any) -> Any:
    """The rows' products with each of two normals."""
    first = second = _zeros(rows)
    for j in range(start, rows.shape[0]):
        first = _add_scaled(first, _entries(rows, j), run_from(pair[0], 0)[j])
        second = _add_scaled(second, _entries(rows, j), run_from(pair[1], 0)[j])
    return first, second


@inlined
def _subtract(rows: Any, start: int, shares: Any, pair: Any) -> None:
    for j in range(start, rows.shape[0]):
        _subtract_at(rows, j, shares, pair)


@inlined
def _subtract_at(rows: Any, j: int, shares: Any, pair: Any) -> Any:
    x = _add_scaled(_entries(rows, j), shares[0], -run_from(pair[0], 0)[j])
    x = _add_scaled(x, shares[1], -run_from(pair[1], 0)[j])
    out = run_from(rows.flat, ROWS * j)
    out[0], out[1], out[2], out[3] = x
    return x


@inlined
def _entries(rows: Any, j: int) -> Any:
    x = run_from(rows.flat, ROWS * j)
    return x[0], x[1], x[2], x[3]


@inlined
def _zeros(like: Any) -> Any:
    zero = full(like, 0)
    return zero, zero, zero, zero


@inlined
def _add_scaled(a: Any, b: Any, factor: Any) -> Any:
    return a[0] + b[0] * factor, a[1] + b[1] * factor, a[2] + b[2] * factor, a[3] + b[3] * factor


@step
def form_q(out: Any, of: Any) -> None:
    size = out.shape[0]
    for first in range(0, size, ROWS):
        columns = min(ROWS, size - first)
        fill(of.rows.flat, full(out, 0))
        for r in range(columns):
            of.rows[first + r, r] = 1
        times_q_transposed(of, first + columns)
        for i in range(size):
            for r in range(columns):
                out[i, first + r] = of.rows[i, r]
