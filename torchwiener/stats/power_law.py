"""The power spectrum of a photograph as a power law, fitted through blur and noise."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.cache import cache_by_size
from torchwiener.core.pooling import CONTEXT, ImageParts, Interval, Part
from torchwiener.ops.fourier.spectra import (
    Shape,
    compute_transfer_power,
    squared_frequency,
    squared_magnitude,
)
from torchwiener.ops.power_law_fit import fit_power_law

_PIVOT = 0.15  # cycles per pixel, near which level and slope are fitted independently
USUAL_SLOPE = 2.5


@dataclass
class PowerLaw:
    """``exp(level) (f / pivot) ** -slope``, in units of the noise power."""

    level: Tensor  # (B, C, 1, 1)
    slope: Tensor

    def noise_to_signal(self, shape: Shape) -> Tensor:
        """One over the power on a half spectrum; zero for the mean, which is unconstrained."""
        log_ratio, non_dc, _ = make_frequency_grids(shape, self.level)
        return torch.addcmul(-self.level, self.slope, log_ratio).clamp_max(20).exp() * non_dc

    @classmethod
    def fit(cls, image: Tensor, psf: Tensor, variance: Tensor) -> "PowerLaw":
        """Maximise Whittle's likelihood of ``(B, C, H, W)``, given its blur and noise variance."""
        return cls._most_likely(periodogram(image), variance, psf, (image.shape[2], image.shape[3]))

    @classmethod
    def pooled(cls, whole: ImageParts[tuple[Tensor, Tensor]], psf: Tensor) -> "PowerLaw":
        """The same from the pixels and variances of an image's parts."""
        power, variance = whole.pool(lambda seen, part: (periodogram(seen[0], part), seen[1]))
        rows, columns = whole.parts[0].rows.read, whole.parts[0].columns.read
        shape = rows.stop - rows.start, columns.stop - columns.start
        return cls._most_likely(power, variance, psf, shape)

    @classmethod
    def _most_likely(cls, power: Tensor, variance: Tensor, psf: Tensor, shape: Shape) -> "PowerLaw":
        log_ratio, non_dc, default_law = make_frequency_grids(shape, power)
        blur = compute_transfer_power(psf, shape).unsqueeze(1)
        cell = max(1, shape[0] // 48), max(1, shape[1] // 48)

        def pooled(values: Tensor) -> Tensor:
            return F.avg_pool2d(values, cell, ceil_mode=True).flatten(-2)

        # Everything is relative to the noise, and averaged over cells of the spectrum.
        observed = pooled(power * non_dc) / variance.flatten(-2)
        usual = pooled(blur * default_law)
        log_ratio = pooled(log_ratio.unsqueeze(0))

        level, slope_offset = fit_power_law(observed, usual, log_ratio, cell[0] * cell[1])
        return cls(level.unsqueeze(-1), slope_offset.unsqueeze(-1) + USUAL_SLOPE)


@cache_by_size
def make_frequency_grids(shape: Shape, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return half spectra of `log_frequency`, 1 and the default power law. All are 0 at DC."""
    frequency = squared_frequency(shape, like)
    log_ratio, non_dc = log_frequency(frequency), (frequency > 0).to(like.dtype)
    return log_ratio, non_dc, torch.exp(-USUAL_SLOPE * log_ratio) * non_dc


def log_frequency(squared: Tensor) -> Tensor:
    return torch.where(squared > 0, squared / _PIVOT**2, 1).log() / 2


def periodogram(image: Tensor, part: Part | None = None) -> Tensor:
    """Tapered at the borders, whose jump would otherwise leak into every frequency."""
    if part is None:
        down, across = taper(image.shape[-2], image), taper(image.shape[-1], image)
    else:
        down, across = _part_of_taper(part.rows, image), _part_of_taper(part.columns, image)
    centred = image - image.mean((-2, -1), keepdim=True)
    return squared_magnitude(torch.fft.rfft2(centred * (down.unsqueeze(1) * across)))


@cache_by_size
def taper(size: int, like: Tensor) -> Tensor:
    position = (torch.arange(size, dtype=like.dtype, device=like.device) + 0.5) / size
    inward = torch.minimum(position, 1 - position)
    rising = torch.sin(torch.pi / 2 * (8 * inward).clamp_max(1)).square()
    return rising / rising.norm()


def _part_of_taper(interval: Interval, like: Tensor) -> Tensor:
    """The whole image's taper, faded across each seam so that the parts' powers add up to its."""
    read, own, size = interval
    weights = taper(size, like)[read] * (size / (own.stop - own.start)) ** 0.5
    place = torch.arange(len(weights), dtype=like.dtype, device=like.device) + 0.5
    for seam, inward in (own.start, 1), (own.stop, -1):
        if 0 < read.start + seam < size:
            rise = (inward * (place - seam) / (2 * CONTEXT) + 0.5).clamp(0, 1)
            weights = weights * torch.sin(torch.pi / 2 * torch.sin(torch.pi / 2 * rise).square())
    return weights
