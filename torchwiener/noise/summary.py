"""Put an image's noise into figures and words."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchwiener.noise.model import Noise
from torchwiener.noise.sensor import SensorNoise

_UNEVEN = 1.35  # between the loud and the quiet parts; less is the estimate's own scatter
_TONES = 12


class Summary(NamedTuple):
    """Standard deviations, in the image's units: of the quiet parts, overall, of the loud parts."""

    low: float
    level: float
    high: float
    traits: tuple[str, ...]

    def __str__(self) -> str:
        if self.level == 0:
            return "found no noise"
        even = self.high <= _UNEVEN * self.low
        levels = _figure(self.level) if even else f"{_figure(self.low)} to {_figure(self.high)}"
        return ", ".join([f"noise {levels}", *self.traits])


def summarise(noise: Noise) -> Summary:
    """For the noise of one image."""
    levels = cell_levels(noise)
    ordered, spare = levels.sort().values, len(levels) // 50
    low, high = float(ordered[spare]), float(ordered[-1 - spare])
    level = float(levels.square().mean().sqrt())
    if level == 0:
        return Summary(0, 0, 0, ())
    traits = [_course(noise)] if high > _UNEVEN * low else []
    traits += _grain(noise.colour[0]) + ["clipped"] * bool((noise.clipped > 0.5).any())
    return Summary(low, level, high, tuple(traits))


def summarise_sensor(sensor: SensorNoise, values: Tensor) -> Summary:
    """For Poisson-Gaussian noise on these values."""
    light = (values[:: len(values) // 4096 * 2 + 1] - sensor.pedestal.flatten()).clamp_min(0)
    levels = (sensor.gain.flatten() * light + sensor.sigma.flatten().square()).sqrt()
    low, high = levels.quantile(levels.new_tensor([0.02, 0.98])).tolist()
    traits = "grows with brightness" if high > _UNEVEN * low else "white"
    return Summary(low, float(levels.square().mean().sqrt()), high, (traits,))


def combine(summaries: Sequence[Summary]) -> Summary:
    """For pages or frames: the medians of those that have noise, and the traits of most."""
    noisy = [summary for summary in summaries if summary.level > 0] or summaries
    low, level, high = map(statistics.median, zip(*(each[:3] for each in noisy), strict=True))
    traits = [trait for summary in noisy for trait in summary.traits]
    common = [trait for trait in dict.fromkeys(traits) if 2 * traits.count(trait) > len(noisy)]
    if len(noisy) < len(summaries):
        common.append(f"in {len(noisy)} of {len(summaries)} images")
    return Summary(low, level, high, tuple(common))


def brightness_curve(noise: Noise) -> tuple[Tensor, Tensor]:
    """The brightnesses that one image has, in up to 12 steps, and the mean noise at each."""
    tones, levels = noise.tone.flatten(), cell_levels(noise)
    steps = (
        ((tones - tones.min()) / (tones.max() - tones.min()) * (_TONES - 1)).nan_to_num().round()
    )
    members = [steps == step for step in steps.unique()]
    means = [torch.stack([values[each].mean() for each in members]) for values in (tones, levels)]
    return means[0], means[1]


def cell_levels(noise: Noise) -> Tensor:
    levels = noise.cells.double().square().mean(1, keepdim=True).sqrt()
    return levels.expand_as(noise.tone).flatten()


def _course(noise: Noise) -> str:
    likeness = float(torch.stack([noise.tone.flatten(), cell_levels(noise)]).corrcoef()[0, 1])
    if noise.curved.any() or likeness > 0.7:
        return "grows with brightness"
    return "strongest in the shadows" if likeness < -0.6 else "varies over the frame"


def _grain(spectrum: Tensor) -> list[str]:
    """From ``(C, 24, 24)``."""
    power = spectrum.mean(0)
    # Offsets of whole rows have no frequency along a row.
    bands = [
        f"banded in {name}"
        for name, lines in (("rows", power), ("columns", power.mT))
        if lines[3:13, 0].mean() > 2 * lines[3:13, 1:4].mean()
    ]
    coarse, fine = power[1:4, 1:4].mean(), power[5:13, 5:13].mean()
    if coarse > 3 * fine:
        return [*bands, "blotchy"]
    return bands or ["white" if (spectrum == 1).all() else "fine-grained"]


def _figure(value: float) -> str:
    return f"{value:.0f}" if value >= 10 else f"{value:#.2g}"
