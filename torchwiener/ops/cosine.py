"""The discrete cosine basis."""

import math

import torch
from torch import Tensor

from torchwiener.core.constants import constant
from torchwiener.core.tracing import is_host_bound

_MAX_UNROLLED_CHANNELS = 4


@constant
def cosine_basis(size: int, like: Tensor) -> Tensor:
    """The orthonormal DCT-II, a basis vector in each row."""
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    basis = torch.cos(math.pi / size * index.unsqueeze(1) * (index + 0.5))
    return basis / basis.norm(dim=1, keepdim=True)


def mix_channels(matrix: Tensor, planes: Tensor) -> Tensor:
    """``(C, C)`` or ``(B, C, C)`` times each pixel of ``(B, C, ...)``."""
    pixels = planes.flatten(2)
    if not planes.is_cuda or planes.shape[1] > _MAX_UNROLLED_CHANNELS or is_host_bound(planes):
        return (matrix @ pixels).reshape(planes.shape)
    # A GPU's matmul tiles are far larger than C x C, whereas these steps run at memory bandwidth.
    mixed = matrix[..., :1] * pixels[:, :1]
    for channel in range(1, planes.shape[1]):
        mixed = torch.addcmul(mixed, matrix[..., channel, None], pixels[:, channel, None])
    return mixed.reshape(planes.shape)


@constant
def patch_cosines(size: int, like: Tensor) -> Tensor:
    """The same for a flat square patch, ``(K, K)``."""
    return torch.kron(*[cosine_basis(size, like)] * 2)
