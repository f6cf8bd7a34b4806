"""Solve many shifted copies of one symmetric system, through its tridiagonal form.

With ``A = Q T Q^T``, each ``(scale_k A + shift I) x_k = g_k`` costs O(M) in Q's basis.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchwiener.ops.cpu_primitives.householder import (
    ROWS,
    TINY,
    Reflections,
    form_q,
    times_q,
    times_q_transposed,
    tridiagonalise,
)
from torchwiener.ops.cpu_primitives.products import SET, dot, fill, matmul
from torchwiener.ops.simd.compiling import inlined, step
from torchwiener.ops.simd.tables import folded, part, run_from, vectors
from torchwiener.ops.simd.vectors import any_lane, full, reciprocal, where


class Reduction(NamedTuple):
    """Q and the factors written out, for systems that are solved many times."""

    reflections: Any
    rotation: Any  # Q, (M, M)
    diagonal: Any  # of T, (M,)
    beside: Any  # T[i, i + 1]
    product: Any  # spare, (M,)
    multipliers: Any  # of each system's LDL^T, (K, M)
    inverse_pivots: Any

    @classmethod
    def allocate(cls, dtype: np.dtype, size: int, systems: int) -> "Reduction":
        table, reflections = partial(vectors, dtype), Reflections.allocate(dtype, size)
        return cls(
            reflections=reflections,
            rotation=table(size, size),
            diagonal=reflections.diagonal,
            beside=reflections.beside,
            product=table(size),
            multipliers=table(systems, size),
            inverse_pivots=table(systems, size),
        )


@step
def reduce(matrix: Any, to: Any) -> None:
    """Householder reduction of a symmetric matrix, which is left as it was."""
    tridiagonalise(matrix, to.reflections)
    form_q(to.rotation, to.reflections)


@inlined
def rotated_matrix(out: Any, of: Any) -> None:
    """``A Q``, which is ``Q T``."""
    size, columns = out.shape[0], of.rotation.T
    for j in range(size):
        left, right = max(j - 1, 0), min(j + 1, size - 1)
        above = of.beside[left] if j > 0 else full(out, 0)
        below = of.beside[j] if j < right else full(out, 0)
        diagonal, a, b, c = of.diagonal[j], columns[left], columns[j], columns[right]
        for i in range(size):
            out[i, j] = a[i] * above + b[i] * diagonal + c[i] * below


@inlined
def solve_rows(of: Any, shifts: Any, multipliers: Any) -> None:
    """Replace row r of the reflections by ``(A + shifts[r] I)^-1`` times it, for A > 0.

    Nothing is kept, so all of it stays in the first-level cache. ``multipliers`` is spare.
    """
    size, rows, multipliers = of.rows.shape[0], run_from(of.rows.flat, 0), multipliers.flat
    times_q(of)
    zero = beside = full(rows, 0)
    a = b = c = d = zero, zero
    for i in range(size):
        x, out = run_from(rows, ROWS * i), run_from(multipliers, ROWS * i)
        diagonal, above, beside = of.diagonal[i], beside, of.beside[i]
        a = _eliminate(diagonal + shifts[0], above, beside, x[0], a)
        b = _eliminate(diagonal + shifts[1], above, beside, x[1], b)
        c = _eliminate(diagonal + shifts[2], above, beside, x[2], c)
        d = _eliminate(diagonal + shifts[3], above, beside, x[3], d)
        (out[0], x[0]), (out[1], x[1]), (out[2], x[2]), (out[3], x[3]) = a, b, c, d
    for i in range(ROWS * (size - 1) - 1, -1, -1):
        rows[i] -= multipliers[i] * rows[i + ROWS]
    times_q_transposed(of, size)


@inlined
def _eliminate(diagonal: Any, above: Any, beside: Any, side: Any, before: Any) -> Any:
    """One step of the Thomas algorithm: the next multiplier and side."""
    inverse = reciprocal(diagonal - above * before[0])
    return beside * inverse, (side - above * before[1]) * inverse


@inlined
def solve_columns(of: Any, shifts: Any, sides: Any, multipliers: Any) -> None:
    """Replace column k of ``sides`` by ``(T + shifts[k] I)^-1`` times it, for T > 0."""
    size, systems = sides.shape
    shifts, zero = run_from(shifts, 0), full(sides, 0)
    fill(multipliers[0], zero)
    for i in range(size):
        last = max(i - 1, 0)
        x, earlier_x = run_from(sides[i], 0), run_from(sides[last], 0)
        out, earlier = run_from(multipliers[i], 0), run_from(multipliers[last], 0)
        diagonal, above, beside = of.diagonal[i], of.beside[last] if i else zero, of.beside[i]
        for k in range(systems):
            before = earlier[k], earlier_x[k]
            out[k], x[k] = _eliminate(diagonal + shifts[k], above, beside, x[k], before)
    for i in range(size - 2, -1, -1):
        x, later, out = (
            run_from(sides[i], 0),
            run_from(sides[i + 1], 0),
            run_from(multipliers[i], 0),
        )
        for k in range(systems):
            x[k] -= out[k] * later[k]


@step
def factor(of: Any, scales: Any, shift: Any) -> None:
    """LDL^T of ``scales[k] * T + shift * I`` for every k."""
    multipliers, inverse_pivots = of.multipliers, of.inverse_pivots
    for k in range(scales.shape[0]):
        inverse_pivots[k, 0] = reciprocal(max(scales[k] * of.diagonal[0] + shift, TINY))
    for i in range(1, of.diagonal.shape[0]):
        diagonal, beside = of.diagonal[i], of.beside[i - 1]
        for k in range(scales.shape[0]):
            coupling = scales[k] * beside
            multiplier = coupling * inverse_pivots[k, i - 1]
            multipliers[k, i] = multiplier
            pivot = scales[k] * diagonal + shift - multiplier * coupling
            inverse_pivots[k, i] = reciprocal(max(pivot, TINY))


@step
def solve(of: Any, sides: Any) -> None:
    """Replace each row of ``sides`` ``(K, M)`` by its factored system's solution."""
    size = sides.shape[1]
    # One step of every system at a time: the steps of one system wait for each other.
    systems, multipliers, inverse_pivots = sides.shape[0], of.multipliers, of.inverse_pivots
    for i in range(1, size):
        for k in range(systems):
            sides[k, i] -= multipliers[k, i] * sides[k, i - 1]
    for k in range(systems):
        sides[k, size - 1] *= inverse_pivots[k, size - 1]
    for i in range(size - 2, -1, -1):
        for k in range(systems):
            later = multipliers[k, i + 1] * sides[k, i + 1]
            sides[k, i] = sides[k, i] * inverse_pivots[k, i] - later


@step
def shortfall(of: Any, floor: float, tolerance: float) -> Any:
    """How far the least eigenvalue lies under ``floor``, or zero. For a matrix with entries 0-1."""
    size = of.diagonal.shape[0]
    pivot = of.diagonal[0] - floor
    least_pivot = pivot
    for i in range(1, size):
        pivot = of.diagonal[i] - floor - of.beside[i - 1] * of.beside[i - 1] / max(pivot, TINY)
        least_pivot = min(least_pivot, pivot)
    short = least_pivot < TINY
    # Laguerre's method on det(T - x I) rises to the least root from any x below it.
    x = full(pivot, -0.5 * size)
    moving = short
    for _ in range(100):
        if not any_lane(moving):
            break
        inverse = 1 / (of.diagonal[0] - x)
        slope, bend = -inverse, full(x, 0)  # of a pivot in x, over the pivot
        first, second = inverse, inverse * inverse
        for i in range(1, size):
            pull = of.beside[i - 1] * of.beside[i - 1] * inverse
            moving = moving & (inverse > 0)
            inverse = 1 / (of.diagonal[i] - x - pull)
            bend = pull * (bend - 2 * slope * slope) * inverse
            slope = (pull * slope - 1) * inverse
            first -= slope
            second += slope * slope - bend
        spread = math.sqrt(max((size - 1) * (size * second - first * first), 0))
        rise = size / (first + spread)
        moving = moving & (inverse > 0) & (rise > 0)
        x += where(moving, rise, 0)
        moving = moving & (rise > tolerance)
    return where(short, max(floor - x, 0), 0)


@step
def least_eigenvector(of: Any, out: Any, spare: Any, below: float) -> None:
    """By inverse iteration, given a number just ``below`` the eigenvalue. Spoils the factors."""
    size = out.shape[0]
    spare[0] = 1
    factor(of, part(spare, 0, 1), full(out, -below))
    for i in range(size):
        spare[i] = math.sin(1.0 + 2.4 * i * i)  # any start that no symmetry makes orthogonal
    for _ in range(4):
        solve(of, folded(spare, 1, size))
        shrink = 1 / math.sqrt(dot(spare, spare))
        for i in range(size):
            spare[i] *= shrink
    matmul(folded(out, size, 1), of.rotation, folded(spare, size, 1), SET)
