"""The eigendecomposition of a batch of small symmetric matrices."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchwiener.ops.dispatch import select_implementation
from torchwiener.ops.eigh import reference
from torchwiener.ops.registration import register_kernel

_MAX_TRITON_SIZE = 127  # one program tridiagonalises a matrix, in tiles of up to 128 columns


def decompose_symmetric(matrices: Tensor, backend: str) -> tuple[Tensor, Tensor]:
    """Return ascending eigenvalues ``(..., K)`` and eigenvectors in columns, without gradients.

    Only the lower triangle of ``matrices`` ``(..., K, K)`` is read.
    """
    matrices = matrices.detach()
    implementation = select_implementation("eigh", backend, [matrices])
    if implementation == "triton" and matrices.shape[-1] <= _MAX_TRITON_SIZE:
        return _triton_operator(matrices)
    return reference.decompose_symmetric(matrices)


def _load_triton() -> Callable[..., Any]:
    from torchwiener.ops.eigh.triton import decompose_symmetric

    return decompose_symmetric


_triton_operator = register_kernel(
    "decompose_symmetric_triton",
    "(Tensor matrices) -> (Tensor, Tensor)",
    "triton",
    _load_triton,
    lambda matrices: (matrices.new_empty(matrices.shape[:-1]), matrices.new_empty(matrices.shape)),
)
