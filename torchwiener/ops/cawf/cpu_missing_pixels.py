"""Leave missing pixels out of a Kronecker solve.

With C the covariance and E the missing pixels' unit vectors, the solution is ``C^-1 (g - E t)``,
for the t that makes it zero at those pixels. A few holes are eliminated one by one, as a low-rank
change of the inverse. Many are left to conjugate gradients on ``E^T C^-1 E``, whose cost hardly
depends on their number.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchwiener.ops.cawf.cpu_parity import from_basis, to_basis
from torchwiener.ops.cpu_primitives.products import (
    SET,
    SUBTRACT,
    dot,
    fill,
    matmul,
    narrow_matmul,
    scale,
    sum_of,
)
from torchwiener.ops.cpu_primitives.tridiagonal import solve
from torchwiener.ops.simd.compiling import inlined, step
from torchwiener.ops.simd.tables import Table, folded, part, vectors
from torchwiener.ops.simd.vectors import LANES, any_lane, full, where

FEW_HOLES = 12  # up to here, eliminating is the faster way
_MOST_STEPS = 1000
# A group of ones has a far smaller solution, so the same share of it is a far smaller error.
_TOLERANCES = 1e-3, 1e-2


class Holes(NamedTuple):
    """Scratch space. U holds R's eigenvectors, and Q makes A tridiagonal."""

    tolerances: Any  # of the residual, relative to the solution: usual, and for a group of ones
    patches: Any  # each hole's unit vector has these two factors, in the bases of Q and U
    pixels: Any
    updates: Any
    shares: Any
    by_pixel: Any  # (3, M, K)
    in_basis: Any  # (K, M)

    @classmethod
    def allocate(cls, dtype: np.dtype, holes: int, count: int, size: int) -> "Holes":
        table = partial(vectors, dtype)
        return cls(
            tolerances=Table(np.array(_TOLERANCES if dtype == np.float32 else (1e-12, 1e-12))),
            patches=table(holes, count),
            pixels=table(holes, size),
            updates=table(holes, size * count),
            shares=table(holes),
            by_pixel=table(3, count, size),
            in_basis=table(size, count),
        )


@inlined
def count_holes(seen: Any) -> int:
    """The most that any lane lacks."""
    lacking, most = seen.flat.shape[0] - sum_of(seen.flat), 0
    while any_lane(lacking > most):
        most += 1
    return most


@step
def eliminate(holes: int, basis: Any, work: Any) -> None:
    """Rows Z such that the inverse without the missing pixels is the whole inverse less Z^T Z."""
    own, unit = work.holes, work.rotated
    size, count = unit.shape
    _list_holes(holes, basis, work)
    for hole in range(holes):
        update = folded(own.updates[hole], size, count)
        for k in range(size):
            for m in range(count):
                update[k, m] = unit[k, m] = own.pixels[hole, k] * own.patches[hole, m]
        _solve_updated(hole, update, work)
        pivot = dot(update.flat, unit.flat)
        scale(update.flat, update.flat, where(pivot > 1e-30, 1 / math.sqrt(pivot), 0))


@inlined
def _list_holes(holes: int, basis: Any, work: Any) -> None:
    """Lanes that lack fewer pixels than the others are filled up with zeros."""
    count, size = work.seen.shape
    own, seen, rotation = work.holes, work.seen.scalars, work.reduction.rotation.scalars
    fill(part(own.pixels, 0, holes).flat, full(seen, 0))
    for lane in range(LANES):
        found = 0
        for m in range(count):
            for k in range(size):
                if seen[m, k, lane] == 0:
                    for i in range(count):
                        own.patches.scalars[found, i, lane] = rotation[m, i, lane]
                    for i in range(size):
                        own.pixels.scalars[found, i, lane] = basis[k, i]
                    found += 1


@inlined
def solve_without(holes: int, sides: Any, tolerance: float, model: Any, work: Any) -> None:
    """Solve in place for ``(K, M)``, without the missing pixels. A few must be eliminated first."""
    if holes == 0:
        solve(work.reduction, sides)
    elif holes <= FEW_HOLES:
        _solve_updated(holes, sides, work)
    else:
        _iterate(sides, tolerance, model, work)


@step
def _solve_updated(holes: int, sides: Any, work: Any) -> None:
    updates, shares = part(work.holes.updates, 0, holes), folded(work.holes.shares, holes, 1)
    column = folded(sides, updates.shape[1], 1)
    matmul(shares, updates, column, SET)
    solve(work.reduction, sides)
    matmul(column, updates.T, shares, SUBTRACT)


@step
def _iterate(sides: Any, tolerance: float, model: Any, work: Any) -> None:
    own, change = work.holes, work.holes.in_basis
    residual, direction, response = own.by_pixel[0].flat, own.by_pixel[1].flat, own.by_pixel[2].flat
    solution, seen, zero = sides.flat, work.seen.flat, full(sides, 0)
    solve(work.reduction, sides)
    _to_pixels(own.by_pixel[0], sides, model, work)
    for i in range(seen.shape[0]):
        direction[i] = residual[i] = residual[i] * (1 - seen[i])
    left, whole = dot(residual, residual), dot(solution, solution)
    for _ in range(_MOST_STEPS):
        moving = left > tolerance**2 * whole + 1e-30
        if not any_lane(moving):
            break
        to_basis(own.by_pixel[2], own.by_pixel[1], zero, model, work.parts[0])
        narrow_matmul(change.T, work.reduction.rotation.T, own.by_pixel[2])
        solve(work.reduction, change)
        _to_pixels(own.by_pixel[2], change, model, work)
        length = where(moving, left / dot(direction, response), 0)
        before, left, whole = left, zero, zero
        for i in range(seen.shape[0]):
            solution[i] = solved = solution[i] - length * change.flat[i]
            residual[i] = rest = residual[i] - length * response[i] * (1 - seen[i])
            left, whole = left + rest * rest, whole + solved * solved
        kept = where(moving, left / before, 0)
        for i in range(seen.shape[0]):
            direction[i] = residual[i] + kept * direction[i]


@inlined
def _to_pixels(out: Any, solution: Any, model: Any, work: Any) -> None:
    narrow_matmul(out, work.reduction.rotation, solution.T)
    from_basis(out, out, model, work.parts[0])
