"""Continue a frame past its borders, so that Fourier methods may treat it as periodic.

The frame is the top-left corner of a larger periodic grid. Under a stationary Gaussian model of
power spectrum P, the expected values of the other pixels are those that minimise ``yᵀ P⁻¹ y``.
A Wiener filter of the continued image is then the linear estimate of least error from the frame
alone, whatever the blur saw outside it.
"""

import torch
from torch import Tensor

from torchwiener.core.cache import cache_by_size
from torchwiener.ops.border_continuation import solve_unknown_pixels
from torchwiener.ops.fourier.spectra import Shape, fast_size

_MARGIN = 16  # beyond the blur's size: room for opposite borders to meet gently


def periodic_shape(frame: Shape, kernel: Shape = (1, 1)) -> Shape:
    """A grid with fast FFTs, on which a blur of size ``kernel`` does not join opposite borders."""
    return fast_size(frame[0] + kernel[0] + _MARGIN), fast_size(frame[1] + kernel[1] + _MARGIN)


def bridge_borders(image: Tensor, shape: Shape) -> Tensor:
    """Grow the last two axes to ``shape``, fading from each border to the opposite one."""
    for axis in (-2, -1):
        fade = _make_ramp(shape[axis] - image.shape[axis], image)
        first, last = image.narrow(axis, 0, 1), image.narrow(axis, -1, 1)
        bridge = torch.addcmul(last, first - last, fade.unsqueeze(1) if axis == -2 else fade)
        image = torch.cat([image, bridge], axis)
    return image


@cache_by_size
def _make_ramp(length: int, like: Tensor) -> Tensor:
    return torch.arange(1, length + 1, dtype=like.dtype, device=like.device) / (length + 1)


def continue_periodically(
    image: Tensor, shape: Shape, precision: Tensor, valid: Tensor | None = None
) -> Tensor:
    """Grow ``(B, C, H, W)`` to ``shape`` by its expected values, and refine its missing pixels.

    ``precision`` is 1 / P up to a factor, ``(1 or B, 1 or C, rows, columns // 2 + 1)``.
    """
    precision = precision / precision.detach().amax((-2, -1), keepdim=True)
    frame = image.shape[-2], image.shape[-1]
    return solve_unknown_pixels(bridge_borders(image, shape), frame, precision, valid)
