"""Select, for each image, between the white-noise estimate and the full noise estimate."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.shapes import MOST_COLOURS, as_batch, as_mask, require_finite
from torchwiener.core.tracing import is_free, maybe_any
from torchwiener.noise.estimate import LEAST_SIDE, estimate_noise, make_white_noise
from torchwiener.noise.model import Noise
from torchwiener.noise.white import compute_sigma

# Limits on ratios that are 1 for white noise. At sigma 25 / 255, crops of Train400 stay under 1.2
# and 1.12. The validation sets' camera noise exceeds 1.7 in the first ratio, and their photon noise
# 1.3 in the second. Texture under weak white noise can exceed them too, which only costs time.
_MAX_COARSE_RATIO = 1.3
_MAX_RESIDUAL_DEVIATION = 0.15
# The relative change of the variance per standard deviation of intensity. On those crops it is
# under 0.1 with white noise, and over 0.2 with Poisson noise.
_MAX_VARIANCE_SLOPE = 0.12
_RESIDUAL_GAIN = 6  # the 2-norm of outer([1, -2, 1], [1, -2, 1])


def select_noise_estimate(image: Tensor, mask: Tensor | None) -> Tensor | Noise:
    """Return `estimate_sigma` as ``(B,)`` if it describes every image, else a `Noise`.

    In a `Noise`, the images with white noise still have `estimate_sigma`'s level, so no result
    depends on the rest of the batch. Feature maps, which have many channels or few pixels, are
    assumed to have white noise without a test.
    """
    batch = as_batch(image)
    valid = as_mask(mask, batch)
    is_feature_map = batch.shape[1] > MOST_COLOURS
    if not is_feature_map and is_free(*batch.shape[2:]):
        raise NotImplementedError(
            "sigma=None needs a static height and width to export, as estimate_noise depends on "
            "them; pass sigma, or torchwiener.estimate_sigma(image) for white noise"
        )
    require_finite(batch, valid)
    sigma = compute_sigma(batch, valid, per_channel=False)
    if is_feature_map or min(batch.shape[2:]) < LEAST_SIDE:
        return sigma
    level = sigma.reshape(-1, 1, 1, 1)
    is_non_white = _detect_non_white_noise(batch.detach(), valid, level.detach())
    if not maybe_any(is_non_white):
        return sigma
    noise = estimate_noise(image, mask=mask)
    return noise.where(is_non_white, make_white_noise(batch, valid, level))


def _detect_non_white_noise(batch: Tensor, valid: Tensor | None, sigma: Tensor) -> Tensor:
    """Return ``(B, 1, 1, 1)``: whether the noise is correlated, non-uniform or signal-dependent.

    ``sigma`` comes from the highest frequencies of the flattest patches. Correlated noise is
    stronger at half the resolution, and non-uniform noise in the mean over all pixels.
    """
    if valid is not None:
        batch = batch.where(valid, torch.nan)
    coarse = F.avg_pool2d(batch, 2)
    coarse_valid = None if valid is None else ~coarse.isnan()
    coarse_sigma = compute_sigma(coarse, coarse_valid, per_channel=False).view_as(sigma)
    is_uncorrelated = coarse_sigma <= _MAX_COARSE_RATIO / 2 * sigma

    mean = torch.mean if valid is None else torch.nanmean
    power = (batch.diff(n=2, dim=2).diff(n=2, dim=3) / sigma).square()
    gain = mean(power, (2, 3), keepdim=True).sqrt()
    is_uniform = (gain - _RESIDUAL_GAIN).abs() <= _RESIDUAL_GAIN * _MAX_RESIDUAL_DEVIATION

    intensity = (batch[..., 1:-1, 1:-1] - mean(batch, (1, 2, 3), keepdim=True)) / sigma
    covariance = mean(power * intensity, (1, 2, 3), keepdim=True)
    spread = mean(intensity.square(), (1, 2, 3), keepdim=True).sqrt()
    is_additive = covariance.abs() <= _RESIDUAL_GAIN**2 * _MAX_VARIANCE_SLOPE * spread
    return ~(is_uncorrelated & is_uniform.all(1, keepdim=True) & is_additive)
