"""Estimate the level of white noise from the noisy image alone."""

from typing import Any

import torch
from torch import Tensor

from torchwiener.core.precision import full_precision
from torchwiener.core.shapes import MOST_COLOURS, as_batch, as_mask, require_finite
from torchwiener.noise.samples import safe_root
from torchwiener.ops.white_noise import PATCH_SIZE, estimate_white_variance
from torchwiener.stats.outliers import ordinary_range

__all__ = ["estimate_sigma"]

_MOST_PATCHES = 8192


def estimate_sigma(
    image: Tensor, *, mask: Tensor | None = None, per_channel: bool = False
) -> Tensor:
    """Estimate the standard deviation of white noise, for each image.

    Up to about 8,000 patches of 8x8, spread over the image, go to the cosine basis. Their low and
    middle frequencies tell which patches are flattest, and the high frequencies of those give the
    variance. White noise is independent between the two, so the choice does not bias the result
    (the principle of Ponomarenko et al., 2007). Saturated and painted-over areas are left out,
    unless they are the paper of a page or a drawing.

    Parameters
    ----------
    image : Tensor
        ``(B, C, H, W)``, ``(C, H, W)`` or ``(H, W)``, floating point.
    mask : Tensor, optional
        False at dead or missing pixels.
    per_channel : bool
        Give each channel's level, instead of their root mean square.

    Returns
    -------
    Tensor
        In the image's units: ``(B,)`` for a batch, else 0-d, with a last axis of C if
        ``per_channel``. Zero for a constant image. It is differentiable.

    See Also
    --------
    estimate_spectrum : for the correlated noise of processed photographs, which this underrates.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> noise = torch.randn(128, 128, generator=torch.Generator().manual_seed(0))
    >>> round(tw.estimate_sigma(torch.linspace(0, 1, 128) + 0.1 * noise).item(), 2)
    0.1
    """
    batch = as_batch(image)
    valid = as_mask(mask, batch)
    require_finite(batch, valid)
    sigma = compute_sigma(batch, valid, per_channel)
    return sigma if image.ndim == 4 else sigma[0]


def compute_sigma(batch: Tensor, valid: Tensor | None, per_channel: bool) -> Tensor:
    """Return `estimate_sigma` of a ``(B, C, H, W)`` batch and mask that are already validated."""
    with full_precision(batch):
        variance, unit = estimate_white_variance(
            batch, valid, ordinary_range(batch, valid), _patch_count(batch, per_channel)
        )
    if per_channel:
        return safe_root(variance) * unit.unsqueeze(1)
    return safe_root(variance.mean(1)) * unit


def _patch_count(batch: Tensor, per_channel: bool) -> Any:
    """Patches that overlap almost wholly add little, and many channels share one count."""
    places = (batch.shape[2] - PATCH_SIZE + 1) * (batch.shape[3] - PATCH_SIZE + 1)
    count = torch.sym_min(torch.sym_max(places / 8, 1600.0), float(_MOST_PATCHES))
    if per_channel or batch.shape[1] <= MOST_COLOURS:
        return count
    return torch.sym_max(count / batch.shape[1], 64.0)
