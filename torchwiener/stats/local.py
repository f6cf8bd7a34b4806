"""The mean and variance of the window about each pixel, and the Wiener gain that they imply.

Variances are built from differences: E[x²] - E[x]² would cancel in bright, quiet areas.
"""

from torch import Tensor

from torchwiener.ops.lee.reference import residual_share, window_moments

__all__ = ["residual_share", "weighted_moments", "window_moments"]


def weighted_moments(padded: Tensor, taps: Tensor) -> tuple[Tensor, Tensor]:
    """`window_moments` with separable weights: ``taps`` sum to 1 over their first axis."""
    mean, variance = padded, padded.new_zeros(()).expand_as(padded)
    for axis in (-1, -2):
        length = padded.shape[axis] - len(taps) + 1
        samples = [
            (tap, mean.narrow(axis, shift, length), variance.narrow(axis, shift, length))
            for shift, tap in enumerate(taps)
        ]
        zero = padded.new_zeros(())
        mean = sum((tap * values for tap, values, _ in samples), zero)
        variance = sum((tap * (v + (m - mean).square()) for tap, m, v in samples), zero)
    return mean, variance
