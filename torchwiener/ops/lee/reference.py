"""Lee's filter in PyTorch operators, which define the result.

Variances are built from differences: E[x²] - E[x]² would cancel in bright, quiet areas.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchwiener.core.tracing import is_host_bound
from torchwiener.ops.mappable import in_place

# One reduction reads each pixel size ** 2 times; beyond this size, doubling is always quicker.
_MAX_DIRECT_WINDOW_SIZE = 7
_MAX_DIRECT_CPU_READS = 1 << 15


def shrink_to_mean(image: Tensor, mean: Tensor, variance: Tensor, noise_variance: Tensor) -> Tensor:
    """Apply the scalar Wiener gain that ``variance`` and ``noise_variance`` imply."""
    return torch.lerp(image, mean, residual_share(variance, noise_variance))


def window_moments(padded: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Mean and variance of each whole ``size`` x ``size`` window in the last two axes."""
    if (
        is_host_bound(padded)
        and size <= _MAX_DIRECT_WINDOW_SIZE
        and (not padded.is_cpu or padded.numel() * size**2 <= _MAX_DIRECT_CPU_READS)
    ):
        windows = padded.unfold(-2, size, 1).unfold(-2, size, 1)
        variance, mean = torch.var_mean(windows, (-2, -1), correction=0)  # Welford's algorithm
        return mean, variance
    mean, variance = padded, padded.new_zeros(()).expand_as(padded)
    for axis in (-1, -2):
        single = run = _Run(mean, variance, 1)
        for digit in _binary_digits(size):
            run = _join(run, run, axis)
            if digit:
                run = _join(run, single, axis)
        mean, variance = run.mean, run.variance
    return mean, variance


def residual_share(variance: Tensor, noise_variance: Tensor) -> Tensor:
    """One minus the Wiener gain: the share of an observed variance that noise explains."""
    return noise_variance / torch.maximum(variance, noise_variance)


class _Run(NamedTuple):
    """Moments of the ``length`` samples that start at each position of an axis."""

    mean: Tensor
    variance: Tensor
    length: int


def _join(first: _Run, second: _Run, axis: int) -> _Run:
    """Runs of ``first`` followed by ``second``. Doubling reaches any length in a few steps."""
    length = first.length + second.length
    share, count = second.length / length, first.mean.shape[axis] - second.length
    before, after = first.mean.narrow(axis, 0, count), second.mean.narrow(axis, first.length, count)
    step = after - before
    variance = torch.lerp(
        first.variance.narrow(axis, 0, count),
        second.variance.narrow(axis, first.length, count),
        share,
    )
    variance = in_place(variance, "addcmul", step, step, value=share * (1 - share))
    return _Run(before.add(step, alpha=share), variance, length)


def _binary_digits(size: int) -> list[int]:
    """Those after the leading 1."""
    return [] if size == 1 else [*_binary_digits(size // 2), size % 2]
