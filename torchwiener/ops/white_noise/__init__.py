"""Estimate the variance of white noise from the flattest of a sample of patches."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchwiener.core.constants import constant
from torchwiener.ops.cosine import patch_cosines
from torchwiener.ops.dispatch import select_implementation
from torchwiener.ops.registration import register_kernel
from torchwiener.ops.white_noise import reference
from torchwiener.ops.white_noise.samples import Samples, compute_sample_step, get_frequency_order

PATCH_SIZE = 8


def estimate_white_variance(
    batch: Tensor, valid: Tensor | None, value_range: tuple[Tensor, Tensor], patch_count: int
) -> tuple[Tensor, Tensor]:
    """Return the variance ``(B, C)`` in units of ``unit ** 2``, and ``unit``, which is ``(B,)``.

    About ``patch_count`` patches are sampled. ``value_range`` is as for `Samples.of`.
    """
    if valid is None and select_implementation("white_noise", "auto", [batch]) == "triton":
        rows, columns = batch.shape[2] - PATCH_SIZE + 1, batch.shape[3] - PATCH_SIZE + 1
        if rows > 0 and columns > 0:
            step = compute_sample_step(rows, columns, patch_count)
            return _triton_operator(batch, *value_range, _get_sorted_basis(batch), step)
    samples = Samples.of(batch, valid, value_range, PATCH_SIZE, patch_count)
    return reference.estimate_variance(samples), samples.unit


@constant
def _get_sorted_basis(like: Tensor) -> Tensor:
    """Return the 2-D DCT basis of a flat patch, a vector in each column, by ascending frequency."""
    order = get_frequency_order(PATCH_SIZE, PATCH_SIZE, like)
    return patch_cosines(PATCH_SIZE, like)[order].mT.contiguous()


def _load_triton() -> Callable[..., Any]:
    from torchwiener.ops.white_noise.triton import estimate_variance

    return estimate_variance


_triton_operator = register_kernel(
    "white_noise_triton",
    "(Tensor batch, Tensor low, Tensor high, Tensor basis, SymInt step) -> (Tensor, Tensor)",
    "triton",
    _load_triton,
    lambda batch, *_: (batch.new_empty(batch.shape[:2]), batch.new_empty(batch.shape[0])),
)
