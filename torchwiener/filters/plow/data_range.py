"""The grey level, 1 / 255 of the data range, in which PLOW's constants are expressed."""

import torch
from torch import Tensor

from torchwiener.core.pooling import ImageParts
from torchwiener.filters.convention import Inputs

# Range over mean absolute deviation: about the median for 8-bit photographs. Unlike the extrema,
# the deviation is insensitive to outliers, and unlike quantiles it can be pooled over tiles.
_RANGE_PER_DEVIATION = 7
# For images with little contrast. On Train400 and SIDD, 12 to 20 are equally good, and 8 is worse.
_MIN_RANGE_PER_SIGMA = 12


def compute_grey_level(
    inputs: Inputs, data_range: float | None, inferred_range: Tensor | None = None
) -> Tensor:
    """Return the grey level in standard units, as ``(B, 1, 1, 1)`` without gradient.

    If ``data_range`` is None, a tile uses ``inferred_range``, from `infer_pooled_range`.
    """
    if data_range is not None:
        return data_range / 255 / inputs.unit
    if inferred_range is None:
        inferred_range = _convert_to_range(_compute_deviation(inputs, 0.0), inputs.sigma)
    return inferred_range / 255


def infer_pooled_range(parts: ImageParts[Inputs]) -> Tensor:
    """Return the range of a whole image, in the standard units that its parts share."""
    mean = parts.means(lambda inputs: [inputs.image])[0].mean(1, keepdim=True)
    return _convert_to_range(
        *parts.means(lambda inputs: [_compute_deviation(inputs, mean), inputs.sigma])
    )


def _compute_deviation(inputs: Inputs, mean: Tensor | float) -> Tensor:
    """Return ``abs(luminance - mean)``. A whole image in standard units has the mean 0."""
    return (inputs.image.mean(1, keepdim=True) - mean).abs()


def _convert_to_range(deviation: Tensor, sigma: Tensor) -> Tensor:
    deviation, sigma = (x.detach().mean((1, 2, 3), keepdim=True) for x in (deviation, sigma))
    return torch.maximum(_RANGE_PER_DEVIATION * deviation, _MIN_RANGE_PER_SIGMA * sigma)
