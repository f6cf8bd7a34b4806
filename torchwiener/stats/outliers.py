"""Bounds on an image's ordinary values, so that a few wild ones do not set its scale."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchwiener.core.tracing import maybe_any
from torchwiener.ops.image_statistics import compute_image_statistics
from torchwiener.ops.image_statistics.reference import ROBUST_HIGH, ROBUST_LOW, compute_robust_range

# In widths of the ordinary range, beyond its ends:
_BRIGHT, _WILD = 4, 64  # for measuring noise
_FAR = 256  # for filtering


def ordinary_range(batch: Tensor, valid: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The ends of nearly all values of each image: ``(B, 1, 1, 1)``, without gradient.

    The least and the greatest value never count, as a fill value may cover any share of the frame.
    """
    # On a CPU, the operator's pass over all pixels would cost more than it saves.
    if valid is None and batch.is_cuda and batch.shape[0] > 0:
        statistics = compute_image_statistics(batch, robust=True)
        return statistics[ROBUST_LOW], statistics[ROBUST_HIGH]
    return compute_robust_range(batch, valid)


def without_outliers(batch: Tensor, valid: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """An image with no holes, and its mask: very bright values saturate, wild ones are missing."""
    low, high = ordinary_range(batch)
    width = (high - low).where(high > low, torch.inf)
    if not _may_exceed(batch, low - _BRIGHT * width, high + _BRIGHT * width):
        return batch, valid
    wild = (batch < low - _WILD * width) | (batch > high + _WILD * width)
    bounded = batch.clamp(low - _BRIGHT * width, high + _BRIGHT * width)
    return bounded.where(~wild, batch.clamp(low, high)), ~wild if valid is None else valid & ~wild


def _may_exceed(batch: Tensor, floor: Tensor, ceiling: Tensor) -> bool:
    if not batch.is_cpu:  # a wait for the answer takes longer than the clamp
        return True
    least, greatest = batch.amin((1, 2, 3), keepdim=True), batch.amax((1, 2, 3), keepdim=True)
    return maybe_any((least < floor) | (greatest > ceiling))


def exceeds_fence(minimum: float, maximum: float, low: float, high: float, sigma: float) -> bool:
    """Return whether `Fenced` would clamp an image with these extrema and this ordinary range."""
    margin = _FAR * (high - low + sigma)
    return minimum < low - margin or maximum > high + margin


class Fenced(NamedTuple):
    """An image with its wild values cut off, so that they overflow no square and set no scale."""

    image: Tensor
    excess: Tensor | None  # what was cut off, if anything may have been
    margin: Tensor

    @classmethod
    def of(cls, batch: Tensor, low: Tensor, high: Tensor, sigma: Tensor) -> "Fenced":
        """The fences stand so far from the ordinary range that noise is nothing beside them."""
        margin = _FAR * (high - low + sigma.amax((1, 2, 3), keepdim=True)).detach()
        floor, ceiling = low.detach() - margin, high.detach() + margin
        if not _may_exceed(batch, floor, ceiling):
            return cls(batch, None, margin)
        inside = batch.clamp(floor, ceiling)
        return cls(inside, batch - inside, margin)

    def restore(self, filtered: Tensor) -> Tensor:
        """Give back what was cut off, unless the filter has removed that pixel as a fault."""
        if self.excess is None:
            return filtered
        return filtered + self.excess.where((filtered - self.image).abs() <= self.margin / 2, 0)
