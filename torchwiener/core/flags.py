"""Read several boolean tensors with one device synchronisation."""

import torch
from torch import Tensor

from torchwiener.core.constants import constant
from torchwiener.core.tracing import has_values, unmapped


def read_flags(*flags: Tensor) -> list[bool]:
    """Return `maybe_any` of each tensor: all True under tracing or CUDA graph capture."""
    if not has_values(flags[0]):
        return [True] * len(flags)
    reduced = torch.stack([unmapped(tensor).any() for tensor in flags])
    bitmask = int((reduced * _get_bit_values(len(flags), reduced)).sum())
    return [bool(bitmask >> index & 1) for index in range(len(flags))]


@constant
def _get_bit_values(count: int, like: Tensor) -> Tensor:
    return 2 ** torch.arange(count, device=like.device)
