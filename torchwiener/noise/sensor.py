"""Estimate a sensor's gain and read noise from one noisy image."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchwiener.noise.samples import safe_root
from torchwiener.ops.white_noise.samples import LEAST_ENERGY, Samples, sample_patches
from torchwiener.stats.outliers import ordinary_range

_PATCH_SIZE, _PATCH_COUNT, _ROUNDS = 8, 8192, 8


class SensorNoise(NamedTuple):
    """Noise of variance ``gain * (x - pedestal) + sigma**2`` at brightness ``x``."""

    gain: Tensor
    sigma: Tensor
    pedestal: Tensor


def estimate_sensor_noise(
    batch: Tensor, valid: Tensor | None, gain: Tensor | None, sigma: Tensor | None, pedestal: Tensor
) -> SensorNoise:
    """Fill in what is None, once for each image. All tensors have four axes.

    A line is fitted to the patches' fine energy against their brightness, again and again, each
    time favouring the patches whose middle frequencies the line explains. Lower ones do not
    count, as a specimen's texture fills them wherever it is bright. One image cannot tell a
    pedestal from read noise, so the pedestal is raised only where sigma squared would be negative.
    """
    if gain is not None and sigma is not None:
        return SensorNoise(gain, sigma, pedestal)
    samples = Samples.of(batch, valid, ordinary_range(batch, valid), _PATCH_SIZE, _PATCH_COUNT)
    unit = samples.unit.reshape(-1, 1, 1)
    fine, middle, _ = samples.energies()
    energy, middle = fine.mean(-1) + LEAST_ENERGY, middle.mean(-1) + LEAST_ENERGY
    light = (samples.brightness - pedestal[..., 0]) / unit
    # Counts of zero look like clipping, but are part of the model: be lenient.
    trust = samples.trust() ** 0.25
    trust = trust / (_mean(trust, trust) + 1e-9)
    # Degrees of freedom in a patch's energy; overlapping patches share theirs.
    overlap = samples.coefficients.shape[2:].numel() / batch.shape[2:].numel()
    freedom = fine.shape[-1] / max(overlap, 1)

    slope = None if gain is None else gain[..., 0] / unit
    floor = None
    if sigma is not None:
        level = sample_patches(sigma.expand(-1, -1, *batch.shape[2:]), _PATCH_SIZE, _PATCH_COUNT)
        floor, light = (level.mean((3, 4)) / unit).square(), light.clamp_min(0)

    # At first, a patch counts as flat if its spectrum is.
    weights = trust * _flatness(middle / (1.3 * energy))
    expected = _mean(energy, weights) + LEAST_ENERGY
    for remaining in reversed(range(_ROUNDS)):
        # An energy's error is proportional to it. The limit keeps a few dark patches from ruling.
        typical = _mean(expected, weights) + LEAST_ENERGY
        precision = weights / (expected / typical).clamp_min(0.1).square()
        # Only the last slope is tested: the first ones are too low, and zero would be final.
        scatter = 2 * typical.square() / freedom * (remaining == 0)
        fitted, intercept = _fit_line(light, energy, precision, scatter, slope, floor)
        expected = torch.maximum(fitted * light + intercept, 0.01 * typical)
        weights = trust * _flatness(middle / (1.1 * expected))

    if sigma is None:
        sigma = (safe_root(intercept) * unit).unsqueeze(-1)
        shortfall = (-intercept).clamp_min(0) / torch.where(fitted > 0, fitted, 1)
        pedestal = pedestal + (shortfall * unit).unsqueeze(-1)
    return SensorNoise((fitted * unit).unsqueeze(-1) if gain is None else gain, sigma, pedestal)


def _fit_line(
    x: Tensor,
    y: Tensor,
    weights: Tensor,
    scatter: Tensor,
    slope: Tensor | None,
    intercept: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Weighted least squares for what is None. ``scatter`` is y's variance at unit weight."""
    if slope is None:
        run = x - _mean(x, weights) if intercept is None else x
        rise = y - (_mean(y, weights) if intercept is None else intercept)
        leverage = (weights * run.square()).sum((1, 2), keepdim=True) + 1e-12
        slope = (weights * run * rise).sum((1, 2), keepdim=True) / leverage
        # A slope within three standard errors of zero is zero: the noise is then Gaussian.
        doubt = 3 * safe_root(scatter / leverage) + LEAST_ENERGY
        slope = slope * (1 - (doubt / torch.maximum(slope, doubt)) ** 4)
        slope = slope.clamp_min(0)
    return slope, _mean(y - slope * x, weights) if intercept is None else intercept


def _flatness(excess: Tensor) -> Tensor:
    return (-8 * excess.log()).sigmoid()


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    total = weights.sum((1, 2), keepdim=True).clamp_min(1e-15)
    return (values * (weights / total)).sum((1, 2), keepdim=True)
