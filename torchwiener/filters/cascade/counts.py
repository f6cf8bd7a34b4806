"""Deconvolve photon counts: steps up the likelihood, with the volume cascade as the prior."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchwiener.core.clips import as_clip_sigma
from torchwiener.filters.base.volumes import STEPS_IN_A_RUN, extrapolated
from torchwiener.noise.counts import CountNoise
from torchwiener.ops.borders import box_mean
from torchwiener.ops.recompute import checkpointed
from torchwiener.stats.background import darkest_level
from torchwiener.stats.volume_blur import VolumeBlur

Denoiser = Callable[[Tensor, float], Tensor]

# Chosen on simulated filaments, nuclei and shells, at peaks of 30 to 2,000 photons.
_FIRST_STEPS = 30
_ROUNDS = ((1.8, 40), (1.3, 40), (0.9, 30), (0.7, 15))  # the prior's sigma, and the steps after it
_PULL, _LEAST_PULL = 8.5, 0.17
_FAIR_MISFIT = 0.9
_FLUX_WINDOW = 7
_LEAST_TURNED = 12  # voxels along each axis, for the prior to take each as its depth in turn
_LEAST_SIGMA = 1e-5  # of the stack's range
_FAINT = 1e-3  # in sigmas: the least light, from which a voxel can still grow
_LEAST_PHOTONS = 0.2  # whose noise the likelihood assumes even in the dark


class _Estimate(NamedTuple):
    scene: Tensor  # light above the background
    previous: Tensor
    drop: Tensor  # of the background, under the stack's darkest level


class _Prior(NamedTuple):
    scene: Tensor
    weight: Tensor


def deconvolve(
    volumes: Tensor,
    valid: Tensor | None,
    kernel: Tensor,
    noise: CountNoise,
    offset: float | None,
    denoise: Denoiser,
) -> Tensor:
    """Restore ``(B, C, D, H, W)``. ``denoise`` takes that shape, and the sigma of white noise."""
    counts = _Counts(volumes, valid, kernel, noise, offset)
    blur, done = counts.blur, _FIRST_STEPS
    estimate = counts.climb(counts.start(), None, 0, done)
    inside = blur.padded(torch.ones_like(volumes[:1, :1])) > 0
    # A narrow PSF makes the likelihood steep, and the prior must weigh more to match it.
    pull = (_PULL * kernel.square().sum().sqrt()).clamp(_LEAST_PULL, 1)
    strength = as_clip_sigma(noise.strength, volumes.transpose(1, 2), "strength")
    strength = strength.transpose(1, 2).clamp_min(0.01)
    for turn, (sigma, steps) in enumerate(_ROUNDS):
        axis = 2 + turn % 3 if min(volumes.shape[2:]) >= _LEAST_TURNED else 2
        # What the PSF cannot explain counts as noise, or it would be fitted with false light.
        # It is not white, and so does up to six times the harm that its variance says.
        misfit = (counts.misfit(estimate) / _FAIR_MISFIT).clamp_min(1)
        excess = (strength * misfit).square() * misfit.pow(0.7).clamp_max(6)
        scale = _FourthRoot(excess * counts.gain, excess * counts.variance(-estimate.drop, 1.0))
        root = scale.forward(blur.cropped(estimate.scene))
        light, slope = scale.inverse(denoise(root.transpose(2, axis), sigma).transpose(2, axis))
        prior = _Prior(blur.padded(light), blur.padded(excess * pull / (sigma * slope).square()))
        scene = torch.where(inside, prior.scene, estimate.scene)
        estimate = counts.climb(_Estimate(scene, scene, estimate.drop), prior, done, steps)
        done += steps
    # The last two estimates err in different ways.
    scene = counts.with_its_flux((estimate.scene + scene) / 2, estimate.drop)
    return counts.level + counts.unit * (blur.cropped(scene) - estimate.drop)


class _FourthRoot(NamedTuple):
    """The root of Anscombe's transform, in which the steps' error is about level.

    Anscombe's alone would do for the counts, but bright parts are sharpened further than faint.
    """

    gain: Tensor
    dark: Tensor  # the variance at no light

    def forward(self, light: Tensor) -> Tensor:
        half = light / ((self.gain * light + self.dark).sqrt() + self.dark.sqrt())
        return 4 * (1 + half).sqrt()

    def inverse(self, root: Tensor) -> tuple[Tensor, Tensor]:
        """The light, and its slope."""
        half = (root.relu().square() / 16 - 1).clamp_min(_FAINT)
        light = half * (2 * self.dark.sqrt() + self.gain * half)
        return light, ((self.gain * light + self.dark) * (1 + half)).sqrt()


class _Counts:
    """A stack's Poisson-Gaussian likelihood, above its darkest level and in units of its noise."""

    def __init__(
        self,
        volumes: Tensor,
        valid: Tensor | None,
        kernel: Tensor,
        noise: CountNoise,
        offset: float | None,
    ) -> None:
        self.blur = VolumeBlur(kernel, volumes.shape)
        self.seen = volumes.new_ones(()) if valid is None else valid.to(volumes)
        self.coverage = self.blur.transposed(self.seen.expand_as(volumes)).clamp_min(0)
        gain, intercept = (x.to(volumes).transpose(1, 2) for x in (noise.gain, noise.intercept))
        if offset is None:
            self.level = darkest_level(volumes, valid, max(kernel.shape[-2:]), gain, intercept)
        else:
            self.level = volumes.new_full((1,) * 5, offset)
        light = (volumes - self.level) * self.seen
        span = light.abs().amax((2, 3, 4), keepdim=True)
        least = _LEAST_SIGMA * torch.where(span > 0, span, 1e-6)
        dark = gain * self.level + intercept
        unit = _mean(torch.maximum(dark, gain.square()).clamp_min(least.square())).sqrt()
        self.unit, self.light = unit, light / unit
        self.gain, self.dark, self.least = gain / unit, dark / unit.square(), (least / unit) ** 2
        # Haze from other slices may cover a whole stack, so its background may sink, down to zero.
        hazy = offset is None and kernel.shape[2] > 1
        self.most_drop = self.level.amin((2, 3, 4), True).clamp_min(0) / unit * hazy

    def variance(self, light: Tensor, photons: float = _LEAST_PHOTONS) -> Tensor:
        """That of the noise, but at least that of so many photons."""
        least = torch.maximum(photons * self.gain.square(), self.least)
        return torch.maximum(torch.addcmul(self.dark, self.gain, light), least)

    def misfit(self, estimate: _Estimate) -> Tensor:
        """The residual's mean size in sigmas, which is 0.8 for noise alone."""
        expected = self.blur(estimate.scene) - estimate.drop
        sizes = self.seen * (self.light - expected).abs() / self.variance(expected).sqrt()
        return _mean(sizes) / _mean(self.seen.expand_as(sizes)).clamp_min(1e-12)

    def with_its_flux(self, scene: Tensor, drop: Tensor) -> Tensor:
        """On a sky, the fit overrates a source that is still too wide. A plain step does not."""
        blurred = self.blur(scene).clamp_min(0)
        gap = (
            self.seen * (self.light + drop - blurred) / (blurred + self.variance(-drop).sqrt() / 5)
        )
        change = scene * self.blur.transposed(gap) / self.coverage.clamp_min(1e-3)
        # Only the step's local sums are taken, since its detail is noise.
        share = box_mean(change, _FLUX_WINDOW) / box_mean(scene, _FLUX_WINDOW)
        return scene * (1 + share).clamp_min(0)

    def start(self) -> _Estimate:
        """The stack blurred once more, which goes on smoothly into its holes and margins."""
        mean = _mean(self.light).clamp_min(0)
        scene = (self.blur.transposed(self.light) + 1e-3 * mean) / (self.coverage + 1e-3)
        scene = scene.clamp_min(0) + 0.1 * mean + 0.3
        return _Estimate(scene, scene, torch.zeros_like(mean))

    def climb(self, estimate: _Estimate, prior: _Prior | None, first: int, steps: int) -> _Estimate:
        stored = self.light.expand(10 * steps, *self.light.shape)  # about what backward would keep
        for start in range(first, first + steps, STEPS_IN_A_RUN):
            numbers = range(start, min(start + STEPS_IN_A_RUN, first + steps))
            estimate = checkpointed(stored, self._run, estimate, prior, numbers)
        return estimate

    def _run(self, estimate: _Estimate, prior: _Prior | None, steps: range) -> _Estimate:
        """Richardson-Lucy's steps for noise that is partly Gaussian, each pulled to the prior."""
        scene, previous, drop = estimate
        for step in steps:
            ahead = extrapolated(scene, previous, step)
            blurred = self.blur(ahead)
            expected = blurred - drop
            precision = self.seen / self.variance(expected)
            misfit = precision * (self.light - expected)
            if step == steps[0] or step < 3:  # it settles as soon as the blurred scene does
                dark = self.variance(-drop).sqrt()
                sensitivity = self.blur.transposed(precision * (blurred + dark / 2))
                sensitivity = sensitivity.clamp_min(1e-3 * _mean(sensitivity) + 1e-12)
            factor = (1 + self.blur.transposed(misfit) / sensitivity).clamp(0.1, 4)
            previous, scene = scene, ahead * factor
            if prior is not None:
                scene = _pulled(scene, prior.scene, prior.weight / sensitivity)
            scene = scene.clamp_min(_FAINT)
            drop = drop - 0.5 * _mean(misfit) / (_mean(precision) + 1e-12)
            drop = drop.clamp_min(0).minimum(self.most_drop)
        return _Estimate(scene, previous, drop)


def _pulled(step: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    """The x > 0 that minimises ``x - step log x + weight (x - target)² / 2``."""
    linear = 1 - weight * target
    total = linear.abs() + torch.addcmul(linear.square(), weight, step, value=4).sqrt()
    return torch.where(linear > 0, 2 * step / total, total / (2 * weight.clamp_min(1e-12)))


def _mean(values: Tensor) -> Tensor:
    return values.mean((2, 3, 4), keepdim=True)
