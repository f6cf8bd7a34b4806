"""Compute each image's minimum, maximum, mean and robust range."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchwiener.core.tracing import is_captured, is_eager
from torchwiener.ops.dispatch import select_implementation
from torchwiener.ops.image_statistics import cpu, reference
from torchwiener.ops.registration import register_kernel


def compute_image_statistics(batch: Tensor, *, robust: bool, backend: str = "auto") -> Tensor:
    """Return ``(5, B, 1, 1, 1)`` for a non-empty ``(B, C, H, W)``, without gradient.

    The rows are the minimum, maximum and mean, and the two ends of `compute_robust_range`; without
    ``robust``, those ends repeat the minimum and maximum. An image that holds NaN or Inf has a
    non-finite value in one of the first three rows.
    """
    batch = batch.detach()
    if is_eager(batch) or is_captured(batch):  # a compiler fuses the reference
        implementation = select_implementation("image_statistics", backend, [batch])
        if implementation == "cpu":
            return _cpu_operator(batch, robust)
        if implementation == "triton":
            return _triton_operator(batch, reference.build_column_fractions(batch), robust)
    return reference.compute_image_statistics(batch, robust)


def _make_fake_statistics(batch: Tensor, *options: Any) -> Tensor:
    return batch.new_empty(reference.STATISTIC_COUNT, batch.shape[0], 1, 1, 1)


def _load_triton() -> Callable[..., Any]:
    from torchwiener.ops.image_statistics.triton import compute_image_statistics

    return compute_image_statistics


_cpu_operator = register_kernel(
    "image_statistics",
    "(Tensor batch, bool robust) -> Tensor",
    "cpu",
    lambda: cpu.compute_image_statistics,
    _make_fake_statistics,
)
_triton_operator = register_kernel(
    "image_statistics_triton",
    "(Tensor batch, Tensor column_fractions, bool robust) -> Tensor",
    "triton",
    _load_triton,
    _make_fake_statistics,
)
