"""One level of the orthogonal 2-D wavelet transform, with mirrored borders.

The numbers are those of ``pywt.dwt2(mode="symmetric")``. ptwt computes them too, but
``torch.compile`` cannot trace it.
"""

import pywt
import torch
from torch import Tensor

from torchwiener.core.constants import constant
from torchwiener.ops.borders import mirror_pad
from torchwiener.ops.mappable import sliding_windows
from torchwiener.ops.patches.groups import chunks


def wavelet_taps(name: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The low-pass and the high-pass filter of an orthogonal wavelet."""
    if not isinstance(name, str):
        raise TypeError(f"wavelet must be a name such as 'sym8', got {type(name).__name__}")
    if not any(name in pywt.wavelist(family) for family in ("haar", "db", "sym", "coif")):
        raise ValueError(
            "wavelet must be orthogonal, so that white noise stays white: 'haar', 'db1' to "
            f"'db38', 'sym2' to 'sym20' or 'coif1' to 'coif17', got {name!r}"
        )
    wavelet = pywt.Wavelet(name)
    return tuple(wavelet.rec_lo), tuple(wavelet.rec_hi)


# What torch.compiler.assume_constant_result does, without its second of importing the compiler.
wavelet_taps._dynamo_marked_constant = True  # type: ignore[attr-defined]


@constant
def filter_bank(name: str, like: Tensor) -> Tensor:
    """The two filters as ``(2, taps)``, in the dtype and on the device of ``like``."""
    return torch.tensor(wavelet_taps(name), dtype=like.dtype, device=like.device)


def split_bands(planes: Tensor, bank: Tensor) -> tuple[Tensor, Tensor]:
    """Split ``(..., H, W)`` into an approximation ``(..., h, w)``, details ``(..., 3, h, w)``."""
    rim, (height, width) = bank.shape[1] - 2, planes.shape[-2:]
    padded = mirror_pad(planes, rim, rim + height % 2, rim, rim + width % 2)
    woven = _filter_both_axes(padded, bank)
    details = [woven[..., 1::2, ::2], woven[..., ::2, 1::2], woven[..., 1::2, 1::2]]
    return woven[..., ::2, ::2], torch.stack(details, -3)


def merge_bands(approximation: Tensor, details: Tensor, bank: Tensor) -> Tensor:
    """Undo `split_bands`. The approximation may be, and the result is, rounded up to even sizes."""
    height, width = details.shape[-2:]
    horizontal, vertical, diagonal = details.unbind(-3)
    even = torch.stack([approximation[..., :height, :width], vertical], -1)
    odd = torch.stack([horizontal, diagonal], -1)
    woven = torch.stack([even.flatten(-2), odd.flatten(-2)], -2).flatten(-3, -2)
    # The transpose of the analysis, as one filter for the even samples and one for the odd.
    phases = bank.unflatten(1, (-1, 2)).flip(1).permute(2, 1, 0).flatten(1)
    return _filter_both_axes(woven, phases)


def _filter_both_axes(planes: Tensor, bank: Tensor) -> Tensor:
    """Correlate with two filters at stride 2, and interleave their outputs."""
    stack = planes.reshape(-1, *planes.shape[-2:])
    # The product writes its windows out, at half as many values as there are taps for each pixel.
    parts = chunks(stack.shape[0], stack[0].numel() * bank.shape[1] // 2, planes.device)
    if len(parts) == 1:
        return _filter_planes(planes, bank)
    return torch.cat([_filter_planes(stack[some], bank) for some in parts]).unflatten(
        0, planes.shape[:-2]
    )


def _filter_planes(planes: Tensor, bank: Tensor) -> Tensor:
    for _ in range(2):
        windows = sliding_windows(planes.contiguous(), -2, bank.shape[1], 2).mT
        planes = (bank.expand(*windows.shape[:-2], -1, -1) @ windows).flatten(-3, -2).mT
    return planes
