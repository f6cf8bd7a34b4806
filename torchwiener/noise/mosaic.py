"""Show a sensor's mosaic to a colour filter at full resolution, with noise that is known exactly.

Its colour planes, taken apart, alias the detail that they share. A linear demosaic keeps that
detail, and what it does to white noise can be computed.
"""

from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.noise.cells import SIZE
from torchwiener.noise.point_sources import estimate_min_hot_excess, restore_point_sources
from torchwiener.noise.resolved import Stabilised
from torchwiener.noise.samples import safe_root
from torchwiener.noise.sensor import SensorNoise, estimate_sensor_noise
from torchwiener.noise.spectrum import shape_and_level
from torchwiener.noise.stabilisation import Stabiliser
from torchwiener.ops.borders import box_mean, fill_missing, top_left
from torchwiener.ops.cosine import cosine_basis, mix_channels
from torchwiener.ops.hot_pixels import repair_hot_pixels
from torchwiener.ops.strips import in_strips

_ROUNDS = 3
_REACH = 2 + 2 * _ROUNDS


@dataclass(kw_only=True)
class Demosaiced(Stabilised):
    """``image`` is ``(1, colours, H, W)``, with noise of one level."""

    sensor: SensorNoise
    transform: Stabiliser
    colours: Tensor  # of each site, (1, 1, H, W)
    balance: Tensor  # of each colour

    @classmethod
    def of(
        cls, mosaic: Tensor, valid: Tensor | None, pattern: Tensor, sigma: float | None
    ) -> "Demosaiced":
        """``mosaic`` is ``(1, 1, H, W)``, and ``pattern`` the square of colours that it repeats."""
        period, (height, width) = len(pattern), mosaic.shape[2:]
        planes = _planes(mosaic, period)
        known = None if valid is None else _planes(valid.to(mosaic), period) > 0
        planes = planes if known is None else fill_missing(planes, known)
        zero = mosaic.new_zeros(1, 1, 1, 1)
        gain, read_noise = (None, None) if sigma is None else (zero, zero + sigma)
        sensor = estimate_sensor_noise(planes, known, gain, read_noise, zero)
        transform = Stabiliser(sensor.gain, sensor.sigma.square())
        level = safe_root(3 / 8 * sensor.gain.square() + transform.variance)
        planes = transform.forward(planes - sensor.pedestal)

        # The colours share their detail only once they are equally strong.
        spreads = planes[0].flatten(1).std(1) + level.flatten() + 1e-30
        count = int(pattern.max()) + 1
        balance = torch.stack([spreads[pattern.flatten() == n].mean() for n in range(count)])
        balance = (balance / balance.mean()).clamp(0.5, 2)
        planes /= balance[pattern.flatten(), None, None]
        stable = F.pixel_shuffle(planes, period)
        if sigma is None and min(planes.shape[2:]) > 2:
            # A hot pixel stands out both from the sites beside it and from those of its colour.
            min_excess = estimate_min_hot_excess(stable, None, level)
            repaired = repair_hot_pixels(stable, level)
            if min_excess.any():
                repaired = restore_point_sources(stable, repaired, stable, level, min_excess)
            lone = repaired != stable
            del repaired
            planes = repair_hot_pixels(planes.transpose(0, 1), level).transpose(0, 1)
            stable = F.pixel_shuffle(planes, period).where(lone, stable)
        del planes
        stable = top_left(stable, height, width)
        colours = _tiled(pattern, height, width)
        image = in_strips(partial(demosaic, count=count), stable, colours, reach=_REACH)
        spectrum, spread = shape_and_level(_spectrum(pattern, balance))
        parts = {"colours": colours, "balance": balance}
        return cls(image, level * spread, spectrum, sensor=sensor, transform=transform, **parts)

    def undo(self, denoised: Tensor) -> Tensor:
        """The mosaic, in the sensor's units."""
        return in_strips(self._at_sites, denoised, self.colours)

    def _at_sites(self, denoised: Tensor, colours: Tensor) -> Tensor:
        stable = denoised.gather(1, colours.long()) * self.balance[colours.long()]
        return self.transform.unbiased_inverse(stable) + self.sensor.pedestal


def demosaic(mosaic: Tensor, colours: Tensor, count: int) -> Tensor:
    """Linear, for any pattern: colour differences are smooth, and all detail is in brightness."""
    sites = (colours == torch.arange(count).reshape(-1, 1, 1)).to(mosaic)
    image = _smoothed(mosaic * sites) / _smoothed(sites).clamp_min(1e-6)
    for _ in range(_ROUNDS):
        differences = _smoothed(image - image.mean(1, keepdim=True))
        image = differences + (mosaic - (differences * sites).sum(1, keepdim=True))
    return image


def _spectrum(pattern: Tensor, balance: Tensor) -> Tensor:
    """Of each component, after white noise of variance 1: from the response to each site."""
    side, period = 2 * SIZE, len(pattern)
    impulses = torch.eye(period**2, dtype=balance.dtype).reshape(-1, 1, period, period)
    before = (side - period) // 2
    impulses = F.pad(impulses, (before, side - period - before) * 2)
    colours = _tiled(pattern, side, side)
    responses = demosaic(impulses / balance[colours.long()], colours, len(balance))
    components = mix_channels(cosine_basis(len(balance), balance), responses)
    return torch.fft.fft2(components).abs().square().mean(0, keepdim=True)


def _planes(mosaic: Tensor, period: int) -> Tensor:
    """One for each site of the pattern. Those that fall short repeat their last line."""
    for axis in 2, 3:
        if short := -mosaic.shape[axis] % period:
            mosaic = torch.cat([mosaic, mosaic.narrow(axis, -period, short)], axis)
    return F.pixel_unshuffle(mosaic, period)


def _tiled(pattern: Tensor, height: int, width: int) -> Tensor:
    repeats = (-(-side // len(pattern)) for side in (height, width))
    return pattern.to(torch.uint8).repeat(1, 1, *repeats)[..., :height, :width]


def _smoothed(planes: Tensor) -> Tensor:
    return box_mean(box_mean(planes, 3), 3)
