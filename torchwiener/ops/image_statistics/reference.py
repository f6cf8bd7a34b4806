"""Image statistics in PyTorch operators, which define the result."""

import torch
from torch import Tensor

from torchwiener.core.constants import constant

STATISTIC_COUNT = 5
MINIMUM, MAXIMUM, MEAN, ROBUST_LOW, ROBUST_HIGH = range(STATISTIC_COUNT)
SAMPLE_COUNT = 2048
TRIM_DIVISOR = 200  # the robust range excludes 1 / TRIM_DIVISOR of the samples at each end
_GOLDEN_RATIO = 0.6180339887


def compute_image_statistics(batch: Tensor, robust: bool) -> Tensor:
    minimum, maximum, mean = compute_extrema_and_mean(batch)
    low, high = compute_robust_range(batch) if robust else (minimum, maximum)
    return torch.stack([minimum, maximum, mean, low, high])


def compute_extrema_and_mean(batch: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    axes = (1, 2, 3)
    minimum, maximum = batch.amin(axes, keepdim=True), batch.amax(axes, keepdim=True)
    # The clamp makes the mean of a constant image exact.
    return minimum, maximum, batch.mean(axes, keepdim=True).clamp(minimum, maximum)


@constant
def build_column_fractions(like: Tensor) -> Tensor:
    """Return each sample's column as a fraction of the width: a low-discrepancy sequence."""
    indices = torch.arange(SAMPLE_COUNT, dtype=torch.float32, device=like.device)
    return (indices * _GOLDEN_RATIO).frac()


def compute_sample_indices(batch: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the channel, row and column of each sample."""
    _, channels, height, width = batch.shape
    indices = torch.arange(SAMPLE_COUNT, device=batch.device)
    columns = (build_column_fractions(batch) * width).long().clamp_max(width - 1)
    return indices % channels, indices * height // SAMPLE_COUNT, columns


def compute_robust_range(batch: Tensor, valid: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return a low and a high quantile ``(B, 1, 1, 1)`` of a sample of each image's pixels.

    The sample's minimum and maximum are excluded, as a fill value may cover most of the image.
    """
    index = slice(None), *compute_sample_indices(batch)
    sample = batch.detach()[index]
    usable = sample.isfinite() if valid is None else valid.expand_as(batch)[index]
    minimum = sample.where(usable, torch.inf).amin(1, keepdim=True)
    maximum = sample.where(usable, -torch.inf).amax(1, keepdim=True)
    inner = usable & (sample > minimum) & (sample < maximum)
    ordered, size = sample.where(inner, torch.inf).sort(1).values, inner.sum(1, keepdim=True)
    low = ordered.gather(1, size // TRIM_DIVISOR)
    high = ordered.gather(1, (size - 1 - size // TRIM_DIVISOR).clamp_min(0))
    low, high = low.where(high > low, minimum), high.where(high > low, maximum)
    return low[..., None, None], high[..., None, None]
