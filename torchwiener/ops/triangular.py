"""Solve batches of small triangular systems."""

import torch
from torch import Tensor

# These make a call for each matrix of a batch, so a step for each row is far quicker.
_UNBATCHED = ("mps",)


def solve_lower(factors: Tensor, sides: Tensor, *, transposed: bool = False) -> Tensor:
    """``factors⁻¹ sides``, or ``factors⁻ᵀ sides``, for ``(..., M, M)`` and ``(..., M, S)``."""
    matrix = factors.mT if transposed else factors
    if factors.device.type not in _UNBATCHED:
        return torch.linalg.solve_triangular(matrix, sides, upper=transposed)
    if transposed:
        return _substitute(matrix.flip(-2, -1), sides.flip(-2)).flip(-2)
    return _substitute(matrix, sides)


def inverse_root(matrix: Tensor) -> Tensor:
    """W, for a positive definite ``(..., M, M)`` whose inverse is ``Wᵀ W``."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    if matrix.device.type not in _UNBATCHED:
        return solve_lower(torch.linalg.cholesky_ex(matrix).L, identity)
    # Cholesky's own backward would solve a matrix at a time. This zero has the same derivatives.
    root = solve_lower(torch.linalg.cholesky_ex(matrix.detach()).L, identity)
    change = root @ (matrix - matrix.detach()) @ root.mT
    return root - change @ (root / 2 - 3 / 8 * change @ root)


def _substitute(lower: Tensor, sides: Tensor) -> Tensor:
    rows = []
    for row in range(lower.shape[-1]):
        column = lower[..., row:, row : row + 1]
        rows.append(sides[..., :1, :] / column[..., :1, :])
        sides = torch.addcmul(sides[..., 1:, :], column[..., 1:, :], rows[-1], value=-1)
    return torch.cat(rows, -2)
