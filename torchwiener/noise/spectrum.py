"""What a noise spectrum means for a patch."""

import math

import torch
from torch import Tensor

from torchwiener.core.cache import cache_by_size
from torchwiener.ops.cosine import cosine_basis

_TOWARDS_LOUDEST = 0.2


def shape_and_level(spectrum: Tensor) -> tuple[Tensor, Tensor]:
    """A spectrum of mean 1, and the standard deviation. No noise at all counts as white."""
    variance = spectrum.mean((1, 2, 3), keepdim=True)
    some = variance > 0
    variance = torch.where(some, variance, 1)
    return torch.where(some, spectrum / variance, 1), variance.sqrt() * some


def white_equivalent(powers: Tensor) -> Tensor:
    """The sigma to give a filter that knows only white noise, for powers along the last axis.

    It is above their root mean, as such a filter leaves the loudest frequencies in.
    """
    mean = powers.mean(-1)
    peakedness = powers.square().mean(-1) / mean.square().clamp_min(1e-30)
    return mean.sqrt() * peakedness**_TOWARDS_LOUDEST


def coefficient_variances(spectrum: Tensor, patch_size: int) -> Tensor:
    """Noise variance of each 2-D DCT-II coefficient of a patch, as ``(B, C, K)``, row by row.

    ``spectrum`` is ``(h, w)``, ``(C, h, w)`` or ``(B, C, h, w)`` on an unshifted FFT grid; axes
    that it lacks come back with size 1. Its inverse transform is the noise's autocovariance up
    to half the grid's size. Pixels further apart are taken as uncorrelated.
    """
    spectrum = spectrum.reshape((1,) * (4 - spectrum.ndim) + tuple(spectrum.shape))
    down, across = (_responses(size, patch_size, spectrum) for size in spectrum.shape[2:])
    variances = (down @ spectrum @ across.mT).flatten(2)
    # A sharp peak on a coarse grid rings between the samples, and may ring below zero.
    return torch.maximum(variances, spectrum.amin((2, 3)).unsqueeze(-1) / 2)


@cache_by_size
def _responses(size: int, patch_size: int, like: Tensor) -> Tensor:
    """The share of each of ``size`` frequencies in each 1-D basis vector: ``(P, size)``."""
    basis = cosine_basis(patch_size, like)
    place = torch.arange(patch_size, device=like.device)
    frequency = torch.arange(size, device=like.device)
    phase = (place.unsqueeze(1) * frequency % size).to(like.dtype) * (2 * math.pi / size)
    waves = torch.stack([phase.cos(), phase.sin()])
    if size >= 2 * patch_size - 1:
        # As a sum of squares, a weak band stays accurate beside a very strong one.
        return (basis @ waves).square().sum(0) / size
    # The lag at exactly half the grid stands for both signs, so each takes half.
    reach = ((size - 2 * (place - place.unsqueeze(1)).abs()).sign() + 1).to(like.dtype) / 2
    pairs = basis.unsqueeze(2) * basis.unsqueeze(1) * reach
    return ((pairs @ waves.unsqueeze(1)) * waves.unsqueeze(1)).sum((0, 2)) / size
