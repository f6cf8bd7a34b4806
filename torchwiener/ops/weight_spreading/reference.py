"""A cascade stage's estimate in PyTorch operators, which define the result."""

import torch
from torch import Tensor

from torchwiener.ops.mappable import in_place
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.patches.groups import spread_weights


def crop_sums(sums: Tensor, taper: Tensor, grid: PatchGrid) -> tuple[Tensor, Tensor]:
    """Return, at each pixel, the weighted sum of its patches' noise and the sum of the weights."""
    weighted_noise, weights = sums.chunk(2, 1)
    return grid.crop(weighted_noise), grid.crop(spread_weights(weights, taper))


def subtract_noise(noise: Tensor, carry: Tensor, noisy: Tensor, pilot: Tensor) -> Tensor:
    """Blend ``noisy - noise`` with ``pilot`` by ``carry[0]``, and ``noisy`` by ``carry[1]``."""
    return in_place(torch.lerp(noisy, pilot, carry[0]), "addcmul", noise, carry.sum() - 1)
