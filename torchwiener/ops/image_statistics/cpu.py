"""Image statistics on a CPU. It uses NumPy, so that filters without a kernel never load Numba."""

import numpy as np
import torch
from torch import Tensor

from torchwiener.core.cache import TensorCache
from torchwiener.ops.image_statistics.reference import (
    ROBUST_LOW,
    TRIM_DIVISOR,
    compute_extrema_and_mean,
    compute_sample_indices,
)

_SAMPLE_INDICES = TensorCache(16)


def compute_image_statistics(batch: Tensor, robust: bool) -> Tensor:
    minimum, maximum, mean = compute_extrema_and_mean(batch)
    statistics = torch.stack([minimum, maximum, mean, minimum, maximum])
    if robust:
        indices = _SAMPLE_INDICES.get_or_compute(
            batch.shape[1:], batch, lambda: compute_sample_indices(batch)
        )
        # Sampled in PyTorch: once NumPy has seen the caller's memory, it cannot be resized.
        samples = np.sort(batch[(slice(None), *indices)].numpy())
        ranges = np.array([_select_range(sample) for sample in samples])
        statistics.numpy()[ROBUST_LOW:, :, 0, 0, 0] = ranges.T
    return statistics


def _select_range(ordered: np.ndarray) -> tuple[float, float]:
    finite = ordered[np.isfinite(ordered)]
    if finite.size == 0:
        return np.inf, -np.inf
    minimum, maximum = finite[0], finite[-1]
    inner = finite[finite.searchsorted(minimum, "right") : finite.searchsorted(maximum)]
    rank = inner.size // TRIM_DIVISOR
    if inner.size > 0 and inner[rank] < inner[-1 - rank]:
        return inner[rank], inner[-1 - rank]
    return minimum, maximum
