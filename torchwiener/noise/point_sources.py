"""Tell an image with hot pixels from one with undersampled point sources, such as stars."""

import torch
from torch import Tensor

from torchwiener.ops.hot_pixels import repair_hot_pixels
from torchwiener.ops.hot_pixels.reference import measure_peak_halos

# In sigmas. Above it, the halo of a star of 0.6 pixels FWHM exceeds _MAX_HOT_PIXEL_HALO.
_MIN_UNAMBIGUOUS_EXCESS = 40.0
_MAX_HOT_PIXEL_HALO = 1.0  # in sigmas
_HALO_VARIANCE = 0.5  # of a hot pixel's halo under white noise, in sigmas squared
_MAX_HALO_BIAS = 0.15  # in sigmas; the mean halo that a photograph's texture may contribute
_MIN_Z_SCORE = 2  # of the sum of the halos, to count as evidence of stars


def estimate_min_hot_excess(batch: Tensor, valid: Tensor | None, sigma: Tensor) -> Tensor:
    """Return the excess in sigmas from which a bright pixel may be repaired, as ``(B, 1, 1, 1)``.

    Noise hides the halo of one faint star, but not the mean halo of an image's isolated peaks. The
    result is 0 unless that mean is significantly above 0, its value for hot pixels.
    """
    luminance = batch.detach().mean(1, keepdim=True)
    if valid is not None:
        luminance = luminance.where(valid.all(1, keepdim=True), torch.nan)
    halos = measure_peak_halos(luminance, sigma.detach().mean(1, keepdim=True))
    peak_count = (~halos.isnan()).sum((2, 3), keepdim=True).to(halos.dtype)
    halos = halos.nan_to_num()
    # Texture adds variance symmetrically, so the negative halos measure it and stars do not.
    variance = 2 * halos.clamp_max(0).square().sum((2, 3), keepdim=True)
    variance = variance.maximum(_HALO_VARIANCE * peak_count)
    threshold = _MAX_HALO_BIAS * peak_count + _MIN_Z_SCORE * variance.sqrt()
    has_stars = halos.sum((2, 3), keepdim=True) > threshold
    return _MIN_UNAMBIGUOUS_EXCESS * has_stars.to(halos.dtype)


def restore_point_sources(
    image: Tensor, repaired: Tensor, linear: Tensor, sigma: Tensor, min_excess: Tensor
) -> Tensor:
    """Return ``repaired``, with the values of ``image`` at bright pixels that may be stars.

    ``linear`` is ``image`` before any variance transform, which distorts a peak's ratio to its
    halo. ``sigma`` is in its units, and ``min_excess`` is from `estimate_min_hot_excess`.
    """
    linear, sigma = linear.detach(), sigma.detach()
    is_ambiguous = linear - repair_hot_pixels(linear, sigma) < min_excess * sigma
    # A centred star of 0.6 pixels FWHM has a halo of only 3% of its peak, which the repair ignores.
    is_ambiguous = is_ambiguous | (measure_peak_halos(linear, sigma) > _MAX_HOT_PIXEL_HALO)
    return image.where(is_ambiguous & (min_excess > 0) & (image > repaired), repaired)
