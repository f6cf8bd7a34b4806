"""Measure the ripples that undoing a slightly wrong kernel leaves.

An inverse amplifies the kernel's error most in the dips of its response. The scene knows nothing of
those dips, so where a result has more power in them than beside them, the surplus is ringing.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.ops.borders import box_mean, mirror_pad
from torchwiener.ops.fourier.spectra import (
    Shape,
    apply_gain,
    fast_size,
    squared_frequency,
    squared_magnitude,
    transfer_function,
)
from torchwiener.stats.blurred_spectrum import windows
from torchwiener.stats.outliers import ordinary_range

_ENOUGH_LENGTH = 24  # pixels; under a longer shake the image is reduced
_CHANCE = 1.5  # how much more power a scene's own detail may put in the dips
_VISIBLE = 0.012  # of the image's range


def ringing_share(restored: Tensor, psf: Tensor) -> float:
    """The share of ``(C, H, W)`` that shows ripples, after the shake ``(h, w)`` was undone."""
    factor = max(int(_length(psf)) // _ENOUGH_LENGTH, 1)
    image, kernel = (
        F.avg_pool2d(x[None], factor, ceil_mode=True) for x in (restored, psf.to(restored))
    )
    kernel = kernel[0] / kernel.sum()
    length, (low, high) = _length(kernel), ordinary_range(image)
    parts, rim = windows((image - low) / (high - low)), round(2 * length)
    height, width = parts[0].shape[2:]
    shape = fast_size(height + 2 * rim), fast_size(width + 2 * rim)
    bands, side = _dips_and_flanks(kernel, length, shape), round(2 * length) | 1

    def rings(part: Tensor) -> Tensor:
        padded = mirror_pad(part, rim, shape[0] - height - rim, rim, shape[1] - width - rim)
        dips, flanks = (apply_gain(padded, band).square().mean(1) for band in bands)
        surplus = (dips - _CHANCE * flanks)[:, rim : rim + height, rim : rim + width]
        return box_mean(box_mean(surplus, side), side) > _VISIBLE**2

    return float(torch.cat([rings(part) for part in parts]).float().mean())


def _length(kernel: Tensor) -> float:
    """That of a straight, even shake with the same spread."""
    places, light = kernel.nonzero().to(kernel), kernel[kernel != 0] / kernel.sum()
    return float((12 * light @ (places - light @ places).square().sum(1) + 1).sqrt())


def _dips_and_flanks(kernel: Tensor, length: float, shape: Shape) -> tuple[Tensor, Tensor]:
    """Two filters that pass equal power of a photograph."""
    down, across = (torch.fft.fftfreq(n, 1 / n).to(kernel) for n in shape)
    short_lags = torch.exp(-4.5 * (down.unsqueeze(1).square() + across.square()) / length**2)

    def smoothed(spectrum: Tensor) -> Tensor:
        return torch.fft.rfft2(torch.fft.irfft2(spectrum, s=shape) * short_lags).real

    power = squared_magnitude(transfer_function(kernel, shape))
    relative = power / smoothed((power + 0.02 * smoothed(power).relu() + 1e-6).log()).exp()
    cycles = squared_frequency(shape, kernel).sqrt() * length  # along the shake
    dips = (1 - relative / 0.8).relu() * torch.exp(-((cycles / 4) ** 2))
    flanks = smoothed(dips.square()).relu().sqrt() * (relative - 0.5).clamp(0, 1)
    # A photograph's amplitudes fall with the frequency.
    return cycles * dips, cycles * flanks * dips.norm() / (flanks.norm() + 1e-12)
