"""A bounded sample of an image's patches in the cosine basis: what noise is estimated from."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchwiener.core.constants import constant
from torchwiener.ops.cosine import cosine_basis
from torchwiener.ops.mappable import sliding_windows

# Energies are in units of the sample's range squared. This is below float32's rounding there.
LEAST_ENERGY = 1e-18
_FILL_DECAY = 0.3
OUTLIER_MARGIN = 1000  # ordinary ranges; beside a wilder value, energies would underflow


@dataclass
class Samples:
    """N patches of each channel. Their number depends on the image's shape alone."""

    coefficients: Tensor  # (B, C, N, h, w), in units of `unit`; the constant one is zero
    brightness: Tensor  # (B, C, N), each patch's mean, in the image's units
    present: Tensor  # (B, C, N), the share of a patch's pixels that are not missing
    blank: Tensor  # (B, C, N), true where part of a patch is saturated or painted over
    clipped: Tensor  # (B, C, N), the share of a patch's pixels at the darkest or brightest value
    unit: Tensor  # (B,), the range of the sampled values; it carries no gradient

    @classmethod
    def of(
        cls,
        batch: Tensor,
        valid: Tensor | None,
        value_range: tuple[Tensor, Tensor],
        size: int,
        count: int,
    ) -> "Samples":
        """Take at most about ``count`` patches of ``size``, or of the image's size if smaller.

        ``value_range`` is each image's minimum and maximum without outliers, ``(B, 1, 1, 1)``.
        """
        pixels = sample_patches(batch, size, count)
        low, high = (end.unsqueeze(-1) for end in value_range)
        margin = (OUTLIER_MARGIN * (high - low)).where(high > low, math.inf)
        pixels = pixels.clamp(low - margin, high + margin)
        known = None if valid is None else sample_patches(valid, size, count).expand_as(pixels)
        darkest, brightest = _extremes(pixels.detach(), known)
        extreme = (pixels == darkest) | (pixels == brightest)
        if known is None:
            present = torch.ones_like(pixels[..., 0, 0])
            blank = _has_constant_line(pixels.detach(), None)
        else:
            present, extreme = known.to(pixels.dtype).mean((3, 4)), extreme & known
            blank = _has_constant_line(pixels.detach(), known)
            pixels = _fill(pixels, known)
        unit = (brightest - darkest).amax(1, keepdim=True)
        unit = torch.where(unit > 0, unit, 1)

        # Less one of its own pixels, a constant patch is exactly zero.
        corner = pixels[..., :1, :1]
        relative = (pixels - corner) / unit
        mean = relative.mean((3, 4), keepdim=True)
        height, width = pixels.shape[3:]
        coefficients = (relative - mean) @ cosine_basis(width, batch).T
        coefficients = (coefficients.mT @ cosine_basis(height, batch).T).mT
        present_or_all = torch.where(present > 0, present, 1)
        if known is not None:
            coefficients = coefficients * fill_gain(present_or_all, height, width).rsqrt()
        clipped = extreme.to(pixels.dtype).mean((3, 4)) / present_or_all
        brightness = (corner + mean * unit)[..., 0, 0]
        return cls(coefficients, brightness, present, blank, clipped, unit.flatten())

    def trust(self) -> Tensor:
        """How far each patch can show the whole of the noise, from 0 to 1: ``(B, C, N)``."""
        fullest = self.present.amax(-1, keepdim=True).clamp_min(1e-6)
        # One extreme pixel is the image's own minimum or maximum; several are clipping.
        excess = self.clipped - 1 / math.prod(self.coefficients.shape[3:])
        unclipped = (-40 * excess.clamp(0.0, 0.3)).exp()
        return (self.present / fullest) ** 4 * unclipped * ~self.blank

    def photographic(self) -> Tensor:
        """Near 0 for a drawing, where what is not blank is mostly ink or paper, else 1: (B, C)."""
        trusted = self.trust().mean(-1).square()
        drawn = (4e-3 * self.blank.to(trusted.dtype).mean(-1) ** 4).square()
        return trusted / (trusted + drawn + 1e-30)

    def energies(self) -> tuple[Tensor, Tensor, Tensor]:
        """The finest and the middle third of the frequencies, ``(B, C, N, F)``; and ``(B, C, N)``,
        the mean of all but the finest.

        White noise makes the first independent of the last, which may therefore choose patches.
        """
        height, width = self.coefficients.shape[3:]
        order = get_frequency_order(height, width, self.coefficients)
        split = len(order) - max(len(order) // 3, 1)
        energy = self.coefficients.flatten(3).square()
        energy = energy.gather(-1, order.expand_as(energy))
        coarse = energy[..., :split].sum(-1) / max(split - 1, 1)
        return energy[..., split:], energy[..., split // 2 : max(split, 1)], coarse


@constant
def get_frequency_order(height: int, width: int, like: Tensor) -> Tensor:
    products = [(row + 0.5) * (column + 0.5) for row in range(height) for column in range(width)]
    return torch.tensor(sorted(range(height * width), key=products.__getitem__), device=like.device)


def lowest_mean(values: Tensor, weights: Tensor, share: Tensor | float) -> Tensor:
    """Mean of the lowest ``share`` of ``values`` by weight, along the last axis, which is kept."""
    ordered, order = values.sort(-1)
    total = weights.expand_as(values).gather(-1, order).cumsum(-1)
    total = (total / (share * total[..., -1:]).clamp_min(1e-30)).clamp_max(1)
    taken = total.diff(dim=-1, prepend=torch.zeros_like(total[..., :1]))
    return (ordered * taken).sum(-1, keepdim=True)


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Mean of ``(..., N, F)`` over N, with weights ``(..., N)``; zero if they all are."""
    weights = weights / weights.sum(-1, keepdim=True).clamp_min(1e-15)
    return (weights.unsqueeze(-2) @ values).squeeze(-2)


def sample_patches(batch: Tensor, size: int, count: int) -> Tensor:
    """Patches ``(B, C, N, h, w)`` on an even grid."""
    height, width = (min(size, side) for side in batch.shape[2:])
    step = compute_sample_step(batch.shape[2] - height + 1, batch.shape[3] - width + 1, count)
    return sliding_windows(sliding_windows(batch, 2, height, step), 3, width, step).flatten(2, 3)


def compute_sample_step(rows: int, columns: int, count: int) -> int:
    """Return the stride that selects about ``count`` of ``rows`` x ``columns`` patch positions."""
    step: Any = torch.sym_max(
        torch.sym_sqrt(rows * columns / count), torch.sym_max(rows / count, columns / count)
    )
    # An odd step falls on every phase of a JPEG's blocks and of a sensor's mosaic.
    return math.ceil(step) // 2 * 2 + 1


def _extremes(pixels: Tensor, known: Tensor | None) -> tuple[Tensor, Tensor]:
    low = pixels if known is None else torch.where(known, pixels, math.inf)
    high = pixels if known is None else torch.where(known, pixels, -math.inf)
    return low.amin((2, 3, 4), keepdim=True), high.amax((2, 3, 4), keepdim=True)


def _has_constant_line(pixels: Tensor, known: Tensor | None) -> Tensor:
    blank = torch.zeros_like(pixels[..., 0, 0], dtype=torch.bool)
    if known is not None:
        # NaN equals nothing, so a line with a missing pixel does not count.
        pixels = torch.where(known, pixels, math.nan)
    for axis in (-2, -1):
        if pixels.shape[axis] >= 4:
            blank = blank | (pixels.diff(dim=axis).abs().sum(axis) == 0).any(-1)
    return blank


def _fill(pixels: Tensor, known: Tensor) -> Tensor:
    """Give each missing pixel a mean of the patch's known ones, the nearest counting most."""

    def smooth(planes: Tensor) -> Tensor:
        for _ in range(2):
            place = torch.arange(planes.shape[-1], dtype=planes.dtype, device=planes.device)
            planes = (planes @ _FILL_DECAY ** (place - place.unsqueeze(1)).abs()).mT
        return planes

    # Counting from one of the known values keeps a constant patch exactly constant.
    base = torch.where(known, pixels.detach(), -math.inf).amax((3, 4), keepdim=True)
    base = base.nan_to_num(neginf=0)
    total, support = smooth(torch.where(known, pixels - base, 0)), smooth(known.to(pixels.dtype))
    return torch.where(known, pixels, base + total / torch.where(support > 0, support, 1))


def fill_gain(present: Tensor, height: int, width: int) -> Tensor:
    """What filling scattered holes does to white noise's energy at each frequency, roughly.

    A filled pixel repeats its neighbours' slow noise, and has no fast noise of its own.
    """

    def response(size: int) -> Tensor:
        angle = torch.arange(size, dtype=present.dtype, device=present.device) * (math.pi / size)
        return (1 - _FILL_DECAY) ** 2 / (1 - 2 * _FILL_DECAY * angle.cos() + _FILL_DECAY**2)

    return present[..., None, None] ** (2 - 3 * response(height).unsqueeze(1) * response(width))
