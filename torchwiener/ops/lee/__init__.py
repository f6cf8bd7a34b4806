"""Lee's filter as one operator, for inference on a GPU."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchwiener.core.tracing import is_traced
from torchwiener.ops.borders import mirror_pad
from torchwiener.ops.dispatch import Request, select_implementation
from torchwiener.ops.lee import reference
from torchwiener.ops.registration import register_kernel


def apply_lee_filter(
    image: Tensor, sigma: Tensor, variance_scale: Tensor, window_size: int, backend: str = "auto"
) -> Tensor:
    """Filter ``(B, C, H, W)`` with mirrored borders.

    ``sigma`` broadcasts to ``image``, and ``variance_scale`` is ``(1 or B, 1, 1, 1)``.
    """
    inputs, request = (image, sigma, variance_scale), Request(window_size)
    if not is_traced(image) and select_implementation("lee", backend, inputs, request) == "triton":
        return _triton_operator(*inputs, window_size)
    padded = mirror_pad(image, *(window_size // 2,) * 4)
    mean, variance = reference.window_moments(padded, window_size)
    return reference.shrink_to_mean(image, mean, variance, variance_scale * sigma.square())


def _load_triton() -> Callable[..., Any]:
    from torchwiener.ops.lee.triton import apply_lee_filter

    return apply_lee_filter


_triton_operator = register_kernel(
    "lee_triton",
    "(Tensor image, Tensor sigma, Tensor variance_scale, int window_size) -> Tensor",
    "triton",
    _load_triton,
    lambda image, *_: image.new_empty(image.shape),
)
