"""Estimate a noise spectrum by dividing the image's spectrum into signal and noise bands."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.cache import cache_by_size


def band_division(power: Tensor, blocks: int, ratio: float) -> tuple[Tensor, Tensor]:
    """Which blocks hold only noise, and the mean power at the highest ones.

    ``power`` is ``(B, C, H, W)`` in the layout of ``fft2``. The centred spectrum is cut into
    ``blocks`` x ``blocks``, as evenly as its size allows. A block is noise if its mean log power
    lies in the lowest ``ratio`` per cent of the range of those means.
    """
    height, width = power.shape[-2:]
    rows, columns = (_membership(size, min(blocks, size), power) for size in (height, width))
    # Zero frequency is the image's mean, which must not move the threshold.
    counted = _make_non_dc_mask(power.shape[-2], power.shape[-1], power)
    counts = rows @ counted @ columns.mT
    non_empty, counts = counts > 0, counts.clamp_min(1)

    def block_means(values: Tensor) -> Tensor:
        return rows @ (values * counted) @ columns.mT / counts

    measured = power.detach()
    least = 1e-12 * measured.mean((2, 3), keepdim=True) + torch.finfo(power.dtype).tiny
    level = block_means((measured + least).log())
    lowest = torch.where(non_empty, level, torch.inf).amin((2, 3), keepdim=True)
    highest = torch.where(non_empty, level, -torch.inf).amax((2, 3), keepdim=True)
    quiet = level - lowest <= (highest - lowest) * (ratio / 100)

    means = block_means(power)
    ends = means[..., :1, :] + means[..., -1:, :]
    return quiet, (ends[..., :1] + ends[..., -1:]) / 4


def in_blocks(chosen: Tensor, power: Tensor) -> Tensor:
    """Which frequencies of ``power``, other than zero, lie in the chosen blocks."""
    rows, columns = (_membership(power.shape[i], chosen.shape[i], power) for i in (-2, -1))
    non_dc = _make_non_dc_mask(power.shape[-2], power.shape[-1], power)
    return (rows.mT @ chosen.to(power.dtype) @ columns) * non_dc > 0


@cache_by_size
def _make_non_dc_mask(height: int, width: int, like: Tensor) -> Tensor:
    return F.pad(like.new_ones(height * width - 1), (1, 0)).view(height, width)


@cache_by_size
def _membership(size: int, blocks: int, like: Tensor) -> Tensor:
    """``(blocks, size)``: 1 where a frequency, once centred, falls in a block."""
    centred = (torch.arange(size, device=like.device) + size // 2) % size
    numbers = torch.arange(blocks, device=like.device).unsqueeze(1)
    return (centred * blocks // size == numbers).to(like.dtype)
