"""Undo the bias that clipping leaves in the mean of noisy values (Foi, 2009)."""

import torch
from torch import Tensor

from torchwiener.ops.strips import in_strips


def declip(denoised: Tensor, sigma: Tensor, ends: Tensor, clipped: Tensor) -> Tensor:
    """The values whose Gaussian noise, cut off at these ``ends``, has these means.

    Those are ``(B, 2, 1, 1)``, and so is ``clipped``: how surely each end was cut, from 0 to 1.
    """
    return in_strips(_declipped, denoised, sigma, ends, clipped)


def _declipped(denoised: Tensor, sigma: Tensor, ends: Tensor, clipped: Tensor) -> Tensor:
    low, high = ends.chunk(2, 1)
    sigma = torch.maximum(sigma, 1e-6 * (high - low))
    sigma = sigma.where(sigma > 0, 1e-30)
    above, below = _bias((denoised - low) / sigma), _bias((high - denoised) / sigma)
    return denoised + sigma * (clipped[:, 1:] * below - clipped[:, :1] * above)


def _bias(mean: Tensor) -> Tensor:
    """``mean - t``, where ``max(t + N(0, 1), 0)`` has that mean, and t is not negative."""
    mean = mean.clamp(0, 6)
    # A minimax fit, within 0.0005: solving by Newton's method takes five times as long.
    exponent = ((0.66355 - 0.22901 * mean) * mean - 2.86455) * mean + 0.1316
    return torch.minimum(mean, exponent.exp())
