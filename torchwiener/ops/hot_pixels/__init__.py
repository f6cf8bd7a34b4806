"""Replace isolated pixels that are stuck bright or dark, and keep stars."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchwiener.ops.dispatch import select_implementation
from torchwiener.ops.hot_pixels import reference
from torchwiener.ops.registration import register_kernel


def repair_hot_pixels(image: Tensor, sigma: Tensor) -> Tensor:
    """Return ``(B, C, H, W)`` with hot pixels replaced by the mean of their neighbours.

    ``sigma`` broadcasts to ``image``, whose height and width are at least 3.
    """
    if (
        select_implementation("hot_pixels", "auto", [image, sigma]) == "triton"
        and min(image.shape[2:]) > 2
    ):
        return _triton_operator(image, sigma)
    return reference.repair_hot_pixels(image, sigma)


def _load_triton() -> Callable[..., Any]:
    from torchwiener.ops.hot_pixels.triton import repair_hot_pixels

    return repair_hot_pixels


_triton_operator = register_kernel(
    "hot_pixels_triton",
    "(Tensor image, Tensor sigma) -> Tensor",
    "triton",
    _load_triton,
    lambda image, sigma: image.new_empty(image.shape),
)
