"""The solves in products and sums alone, as ONNX has no Cholesky factor and no ``eigh``."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.ops.cosine import cosine_basis

_TINY = 1e-30


def tridiagonal_solve(
    similarity: Tensor, scales: Tensor, shift: Tensor | float, sides: Tensor
) -> Tensor:
    """Solve ``A X diag(scales) + shift X = G``, for A ``(..., M, M)`` and G ``(..., M, K)``.

    One tridiagonal form of A serves all K columns. ``scales`` and ``shift`` broadcast to a row.
    """
    if sides.shape[-2] == 1:
        return sides / (similarity * scales + shift)
    basis, diagonal, beside = _tridiagonal_form(similarity)
    rows = list((basis.mT @ sides).split(1, -2))
    pivot, ratios = diagonal[0] * scales + shift, []
    for index, entry in enumerate(beside):
        coupling = entry * scales
        ratios.append(coupling / pivot)
        rows[index + 1] = rows[index + 1] - ratios[-1] * rows[index]
        rows[index] = rows[index] / pivot
        pivot = diagonal[index + 1] * scales + shift - ratios[-1] * coupling
    rows[-1] = rows[-1] / pivot
    for index in reversed(range(len(beside))):
        rows[index] = rows[index] - ratios[index] * rows[index + 1]
    return basis @ torch.cat(rows, -2)


def _tridiagonal_form(matrix: Tensor) -> tuple[Tensor, list[Tensor], list[Tensor]]:
    """Q, and the two diagonals of ``Qᵀ matrix Q``, by Householder's reflections."""
    size = matrix.shape[-1]
    identity = basis = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    diagonal, beside = [], []
    for left in range(size - 1, 0, -1):
        top, below = matrix.split([1, left], -2)
        corner, row = top.split([1, left], -1)
        matrix = below[..., 1:]
        length = (row @ row.mT + _TINY).sqrt()
        entry = torch.where(row[..., :1] < 0, length, -length)
        normal = row - entry * identity[:1, :left]
        scaled = normal * (2 / (normal @ normal.mT))
        reflection = identity[:left, :left] - normal.mT @ scaled
        matrix = reflection @ matrix @ reflection
        basis = basis @ (
            identity - F.pad(normal, (size - left, 0)).mT @ F.pad(scaled, (size - left, 0))
        )
        diagonal.append(corner)
        beside.append(entry)
    return basis, [*diagonal, matrix], beside


def jacobi_eigenbasis(correlation: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and vectors of a patch's correlation ``(B, K, K)``, in no order.

    The cosines nearly are its eigenvectors. Each step turns all pairs at once by Jacobi's angles.
    """
    pixels = correlation.shape[-1]
    basis = torch.kron(*[cosine_basis(round(pixels**0.5), correlation.float())] * 2).mT.double()
    identity = torch.eye(pixels, dtype=basis.dtype, device=basis.device)
    for _ in range(6 + pixels // 25):
        turned = basis.mT @ correlation @ basis
        values = (turned * identity).sum(-1, keepdim=True)
        gaps = values.mT - values
        roots = (gaps.square() + 4 * turned.square() + _TINY).sqrt()
        tangents = (2 * turned / (gaps + torch.where(gaps < 0, -roots, roots))).triu(1)
        tangents = tangents - tangents.mT
        # Turns that share a vector must stay small together.
        load = tangents.abs().sum(-1, keepdim=True).clamp_min(1)
        basis = basis + basis @ (tangents / torch.maximum(load, load.mT))
        for _ in range(4):  # Newton and Schulz's steps back to an orthogonal matrix
            basis = basis @ (1.5 * identity - 0.5 * basis.mT @ basis)
    return (correlation @ basis * basis).sum(-2), basis
