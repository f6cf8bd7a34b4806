"""Change between a patch's pixels and the basis of R's eigenvectors, by parity.

If R is the same when mirrored, as it is without a PSF, each eigenvector is even or odd along each
axis. Folding a patch into those four parts leaves a quarter of the work. Any other R has one part.
"""

import math
from functools import cache
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchwiener.ops.cawf.reference import eigenbasis
from torchwiener.ops.cpu_primitives.products import narrow_matmul
from torchwiener.ops.simd.compiling import inlined, step
from torchwiener.ops.simd.tables import Table, part

# What each part takes of a pixel, and of its mirror images across, down, and both.
_SIGNS = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]])


class Folding(NamedTuple):
    """Q pixels stand for the patch. A table of parts has a last column that stays zero."""

    corners: Any  # (Q, 4): each of these pixels, and its mirror images
    places: Any  # (Q, 4): its column in each part; -1 where it lies on the axis of an odd one
    bounds: Any  # (5,), of the parts' columns


class Split(NamedTuple):
    """R's eigenvectors, part by part, starting with the ``even`` ones that have a sum."""

    folding: Folding
    eigenvalues: Tensor  # (B, K)
    basis: Tensor  # U, (B, K, K)
    even: int
    from_parts: Tensor  # block diagonal; turns a folded patch into its coefficients
    pixels: Tensor  # (K,): the pixel that each column of the parts stands for


def split_basis(correlation: Tensor, *others: Tensor) -> Split:
    """Diagonalise R ``(B, K, K)``: in four parts if it and the others are all mirrored."""
    size = math.isqrt(correlation.shape[1])
    mirrored = all(_is_mirrored(each.numpy(), size) for each in (correlation, *others))
    folding, *arrays = _folding(size, mirrored)
    fold, pixels = map(torch.from_numpy, arrays)
    lengths = fold.norm(dim=1, keepdim=True)
    unit = fold / lengths
    folded = unit @ correlation @ unit.T
    eigenvalues, turn = folded.new_empty(folded.shape[:2]), torch.zeros_like(folded)
    for own in starmap(slice, pairwise(folding.bounds.array)):
        eigenvalues[:, own], turn[:, own, own] = eigenbasis(folded[:, own, own])
    # Symmetry makes most eigenvectors orthogonal to a constant, and spares their work.
    has_sum = (unit.sum(1) @ turn).abs() > 1e-11
    order = has_sum.argsort(descending=True, stable=True)
    eigenvalues = eigenvalues.gather(1, order)
    turn, even = turn.take_along_dim(order.unsqueeze(1), 2), int(has_sum.sum(1).max())
    return Split(folding, eigenvalues, unit.T @ turn, even, turn / lengths, pixels)


def _is_mirrored(matrices: np.ndarray, size: int) -> bool:
    square, limit = matrices.reshape(-1, size, size, size, size), 1e-13 * abs(matrices).max()
    return all(abs(np.flip(square, axes) - square).max() <= limit for axes in ((1, 3), (2, 4)))


@cache
def _folding(size: int, mirrored: bool) -> tuple[Folding, np.ndarray, np.ndarray]:
    """With the matrix that folds a patch, and the pixel of each of its rows."""
    half, patch = (size + 1) // 2, np.arange(size * size).reshape(size, size)
    mirrors = [each[:half, :half] for each in (patch, patch[:, ::-1], patch[::-1], np.flip(patch))]
    corners = np.stack(mirrors if mirrored else [patch] * 4, 2).reshape(-1, 4)
    rows = np.einsum("pi,qik->pqk", _SIGNS, np.eye(size * size)[corners])
    used = rows.any(2)
    places = np.where(used, used.cumsum().reshape(used.shape) - 1, -1).T
    folding = Folding(Table(corners), Table(places), Table(np.cumsum([0, *used.sum(1)])))
    return folding, rows[used], corners[used.nonzero()[1], 0]


@step
def to_basis(out: Any, patches: Any, mean: Any, model: Any, parts: Any) -> None:
    """``(patches - mean) @ U``, for ``(M, K)``. The table of ``parts`` is spare."""
    for q in range(model.folding.corners.shape[0]):
        a, b, c, d = corners_of(patches, model.folding, q)
        to = parts_of(parts, model.folding, q)
        for m in range(patches.shape[0]):
            folded = butterfly(a[m] - mean, b[m] - mean, c[m] - mean, d[m] - mean)
            to[0][m], to[1][m], to[2][m], to[3][m] = folded
    matmul_by_part(out, parts, model.from_parts, model.folding.bounds)


@step
def from_basis(out: Any, coefficients: Any, model: Any, parts: Any) -> None:
    """``coefficients @ U.T``, likewise."""
    matmul_by_part(parts, coefficients, model.to_parts, model.folding.bounds)
    for q in range(model.folding.corners.shape[0]):
        a, b, c, d = parts_of(parts, model.folding, q)
        to = corners_of(out, model.folding, q)
        for m in range(out.shape[0]):
            to[0][m], to[1][m], to[2][m], to[3][m] = butterfly(a[m], b[m], c[m], d[m])


@step
def matmul_by_part(out: Any, given: Any, blocks: Any, bounds: Any) -> None:
    """``given @ blocks``, of which only the diagonal blocks are read."""
    for index in range(4):
        start, stop = bounds[index], bounds[index + 1]
        block = part(columns(blocks, start, stop), start, stop)
        narrow_matmul(columns(out, start, stop), columns(given, start, stop), block)


@inlined
def columns(table: Any, start: int, stop: int) -> Any:
    return part(table.T, start, stop).T


@inlined
def corners_of(patches: Any, folding: Any, q: int) -> Any:
    at, pixels = folding.corners[q], patches.T
    return pixels[at[0]], pixels[at[1]], pixels[at[2]], pixels[at[3]]


@inlined
def parts_of(parts: Any, folding: Any, q: int) -> Any:
    at, of, last = folding.places[q], parts.T, parts.shape[1] - 1
    b, c, d = at[1], at[2], at[3]
    return of[at[0]], of[last if b < 0 else b], of[last if c < 0 else c], of[last if d < 0 else d]


@inlined
def butterfly(a: Any, b: Any, c: Any, d: Any) -> Any:
    """From four corners to four parts, or back."""
    return (a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)
