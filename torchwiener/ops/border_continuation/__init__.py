"""Solve for the pixels of a periodic grid that lie outside the frame, or are missing."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchwiener.ops.border_continuation import reference
from torchwiener.ops.dispatch import select_implementation
from torchwiener.ops.fourier.spectra import Shape
from torchwiener.ops.registration import register_kernel


def solve_unknown_pixels(
    initial: Tensor, frame: Shape, precision: Tensor, valid: Tensor | None
) -> Tensor:
    """Return the grid ``y`` that approximately minimises ``sum(precision * |fft(y)|²)``.

    ``initial`` is the first guess, ``(B, C, rows, columns)``. Its top-left ``frame`` is fixed
    where ``valid``. ``precision`` has the maximum 1, and broadcasts to the half spectrum.
    """
    has_two_strips = frame[0] < initial.shape[-2] and frame[1] < initial.shape[-1]
    if (
        valid is None
        and has_two_strips
        and select_implementation("border_continuation", "auto", [initial, precision]) == "triton"
    ):
        return _triton_operator(initial, precision, *frame)
    return reference.solve_unknown_pixels(initial, frame, precision, valid)


def _load_triton() -> Callable[..., Any]:
    from torchwiener.ops.border_continuation.triton import solve_border_strips

    return solve_border_strips


_triton_operator = register_kernel(
    "border_continuation_triton",
    "(Tensor initial, Tensor precision, SymInt height, SymInt width) -> Tensor",
    "triton",
    _load_triton,
    lambda initial, *_: initial.new_empty(initial.shape),
)
