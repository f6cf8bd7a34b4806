"""The part of a spectrum that comes only from the steps between opposite borders."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.cache import cache_by_size
from torchwiener.ops.borders import mirror_pad

_LENGTH = 7


def border_steps(image: Tensor) -> Tensor:
    """``fft2(norm="ortho")`` of the smooth image that has the border steps of ``(B, C, H, W)``.

    This is the periodic-plus-smooth decomposition, with the steps averaged along the borders so
    that the noise stays in the periodic part. Unlike padding, it leaves white noise white.
    """
    sources = _sources(image) + _sources(image.mT).mT
    laplacian = _make_laplacian(image.shape[-2], image.shape[-1], image)
    return torch.fft.fft2(sources, norm="ortho") / laplacian


@cache_by_size
def _make_laplacian(height: int, width: int, like: Tensor) -> Tensor:
    """Return the Laplacian's response in the layout of ``fft2``, with infinity at DC."""
    rows, columns = (
        torch.fft.fftfreq(size, dtype=like.dtype, device=like.device).mul(torch.pi).sin().square()
        for size in (height, width)
    )
    laplacian = -4 * (rows.unsqueeze(1) + columns)
    return torch.where(laplacian < 0, laplacian, torch.inf)


def _sources(image: Tensor) -> Tensor:
    """The step from the first row to the last, with opposite signs on those two rows."""
    rest = image.shape[-2] - 1
    step = image[..., -1:, :] - image[..., :1, :]
    step = mirror_pad(step, 0, 0, _LENGTH // 2, _LENGTH // 2)
    step = F.avg_pool2d(step, (1, _LENGTH), stride=1)
    return F.pad(step, (0, 0, 0, rest)) - F.pad(step, (0, 0, rest, 0))
