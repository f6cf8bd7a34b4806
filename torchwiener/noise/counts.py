"""The noise of a stack of photon counts: a camera's gain, and its noise in the dark."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchwiener.core.clips import as_clip_sigma
from torchwiener.core.shapes import narrowed, narrowed_shape
from torchwiener.noise.resolved import ResolvedNoise
from torchwiener.noise.sensor import estimate_sensor_noise

_MOST_SLICES = 16  # that are measured


@dataclass(frozen=True)
class CountNoise(ResolvedNoise):
    """Of variance ``gain * value + intercept``. All broadcast to ``(B, D, C, H, W)``."""

    gain: Tensor
    intercept: Tensor
    shape: tuple[int, ...]
    strength: Tensor | float = 1.0  # kept apart, as the residual is judged by the true noise

    def scaled(self, strength: Tensor | float) -> "CountNoise":
        return replace(self, strength=self.strength * strength)

    def _narrowed(self, spans: dict[int, slice]) -> "CountNoise":
        maps = self.gain, self.intercept, self.strength
        gain, intercept, strength = (narrowed("sigma", x, self.shape, spans) for x in maps)
        return CountNoise(gain, intercept, narrowed_shape(self.shape, spans), strength)


def count_noise(clips: Tensor, valid: Tensor | None, sigma: Tensor | float | None) -> CountNoise:
    """A given ``sigma`` holds at every brightness. Else each channel's camera is estimated."""
    if sigma is not None:
        variance = as_clip_sigma(sigma, clips, "sigma").square()
        return CountNoise(torch.zeros_like(variance), variance, tuple(clips.shape))
    return calibrated_noise(clips, valid, None, None, 0.0)


def calibrated_noise(
    clips: Tensor, valid: Tensor | None, gain: float | None, read: float | None, offset: float
) -> CountNoise:
    """That of a camera, whose gain and read noise are estimated if they are None."""

    def sampled(values: Tensor) -> Tensor:
        every = -(-clips.shape[1] // _MOST_SLICES)
        return values.expand_as(clips)[:, every // 2 :: every].transpose(1, 2).flatten(0, 1)

    slices, known = sampled(clips), None if valid is None else sampled(valid)
    slices = slices if known is None else slices.where(known, 0)
    one = slices.new_ones(len(slices), 1, 1, 1)
    known_gain, known_read = (None if value is None else value * one for value in (gain, read))
    found = estimate_sensor_noise(slices, known, known_gain, known_read, offset * one)
    shape = len(clips), 1, -1, 1, 1
    intercept = (found.sigma.square() - found.gain * found.pedestal).reshape(shape)
    return CountNoise(found.gain.reshape(shape), intercept, tuple(clips.shape))
