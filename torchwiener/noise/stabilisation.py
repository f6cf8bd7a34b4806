"""The generalised Anscombe transform, and its exact unbiased inverse."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchwiener.core.tracing import is_exporting_onnx
from torchwiener.noise.samples import safe_root

_MOST_COUNTS = 36  # above it, the algebraic inverse is short by a constant quarter of a count
_LEVELS = 97


@dataclass
class Stabiliser:
    """``2 / gain * sqrt(gain * x + 3 / 8 * gain**2 + sigma**2)``, shifted and scaled.

    It keeps zero in place with slope one, so a gain of zero gives the identity, and the noise
    comes out with the level `dark`. Far below zero, where the root would steepen and then fail,
    it goes on as a straight line: negative values are kept.
    """

    gain: Tensor  # (B, 1 or C, 1, 1)
    variance: Tensor  # of the read noise, the same shape

    @property
    def dark(self) -> Tensor:
        """The noise level after the transform; 1 where there is no noise."""
        level = safe_root(3 / 8 * self.gain.square() + self.variance)
        return torch.where(level > 0, level, 1)

    @property
    def curvature(self) -> Tensor:
        return self.gain / self.dark / self.dark

    def forward(self, light: Tensor) -> Tensor:
        curvature = self.curvature
        under = _distance_below(light, -0.75, curvature)
        root = (1 + curvature * light).clamp_min(0.25).sqrt()
        return 2 * (light + under) / (1 + root) - 2 * under

    def algebraic_inverse(self, stabilised: Tensor) -> Tensor:
        curvature = self.curvature
        under = _distance_below(stabilised, -1, curvature)
        curved = stabilised + under
        return curved * (1 + curvature * curved / 4) - under / 2

    def unbiased_inverse(self, denoised: Tensor) -> Tensor:
        """The brightness whose noisy, transformed pixels have ``denoised`` as their mean."""
        light = self.algebraic_inverse(denoised)
        # Once read noise is 30 counts, the bias is the same at every brightness.
        count = torch.maximum(self.gain, self.dark / 30)
        means, biases = _bias_table(safe_root(self.variance) / count)
        counts = (light / count).clamp(-1, _MOST_COUNTS)
        counts = counts.flatten(1).unsqueeze(1) if means.shape[1] == 1 else counts.flatten(2)
        if is_exporting_onnx():  # it has no search
            upper = (counts.unsqueeze(-1) > means.unsqueeze(-2)).sum(-1)
        else:
            upper = torch.searchsorted(means, counts.detach().contiguous())
        upper = upper.clamp(1, _LEVELS - 1)
        low, high = means.gather(-1, upper - 1), means.gather(-1, upper)
        share = ((counts - low) / (high - low)).clamp(0, 1)
        bias = torch.lerp(biases.gather(-1, upper - 1), biases.gather(-1, upper), share)
        return light + self.gain * bias.reshape(light.shape)


def _bias_table(read_noise: Tensor) -> tuple[Tensor, Tensor]:
    """For a range of mean counts: what the algebraic inverse gives, and what that lacks."""

    def spaced(start: float, end: float, steps: int) -> Tensor:
        return torch.linspace(start, end, steps, dtype=read_noise.dtype, device=read_noise.device)

    levels = _MOST_COUNTS * spaced(0, 1, _LEVELS) ** 2
    counts, deviations = spaced(0, 79, 80).unsqueeze(1), spaced(-5, 5, 61)
    log_factorials = counts.clamp_min(1).log().cumsum(0)
    poisson = (counts * levels.clamp_min(1e-30).log() - log_factorials).softmax(0)
    gaussian = (-deviations.square() / 2).softmax(0)
    in_counts = Stabiliser(torch.ones_like(read_noise), read_noise.square())
    by_count = in_counts.forward(counts + read_noise * deviations) @ gaussian
    means = in_counts.algebraic_inverse((by_count @ poisson).unsqueeze(2)).squeeze(2)
    return means, levels - means


def _distance_below(values: Tensor, knee: float, curvature: Tensor) -> Tensor:
    """How far values lie under ``knee / curvature``."""
    shortfall = (knee - curvature * values).clamp_min(0)
    return shortfall / torch.where(shortfall > 0, curvature, 1)
