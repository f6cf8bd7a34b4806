"""The symmetric eigendecomposition in PyTorch operators, which defines the result."""

import torch
from torch import Tensor

from torchwiener.core.precision import host_of


def decompose_symmetric(matrices: Tensor) -> tuple[Tensor, Tensor]:
    # In float32, LAPACK can fail to converge on a matrix with many nearly empty rows.
    values, vectors = torch.linalg.eigh(matrices.to(host_of(matrices)).double())
    return values.to(matrices), vectors.to(matrices)
