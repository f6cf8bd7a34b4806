"""Stabilise the variance of estimated noise, and undo that without bias."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchwiener.core.flags import read_flags
from torchwiener.core.precision import full_precision
from torchwiener.core.shapes import as_batch, as_given, as_mask, as_sigma
from torchwiener.core.tracing import maybe_any
from torchwiener.noise.clipping import declip
from torchwiener.noise.estimate import estimate_noise
from torchwiener.noise.model import Noise
from torchwiener.noise.multiscale import correction
from torchwiener.noise.point_sources import restore_point_sources
from torchwiener.noise.resolved import ResolvedNoise, Stabilised
from torchwiener.noise.spectrum import white_equivalent
from torchwiener.noise.weights import shipped_weights
from torchwiener.ops.borders import fill_missing
from torchwiener.ops.hot_pixels import repair_hot_pixels
from torchwiener.stats.outliers import Fenced


class RequiredSteps(NamedTuple):
    """Whether any image of a batch needs each optional step. All are True under tracing."""

    transform: bool
    hot_pixel_repair: bool
    spectrum: bool
    declipping: bool
    correction: bool
    point_sources: bool
    channel_offsets: bool

    @classmethod
    def from_noise(cls, noise: Noise) -> "RequiredSteps":
        flags = noise.curved, ~noise.dotted, noise.filter_colour != 1
        corrections = noise.clipped > 0, noise.correction > 0, noise.min_hot_excess > 0
        return cls(*read_flags(*flags, *corrections, noise.channel_offsets != 0))


@dataclass(frozen=True)
class EstimatedNoise(ResolvedNoise):
    """`estimate_noise`'s result: it may grow with brightness, be correlated, and be clipped."""

    estimate: Noise
    strength: Tensor | float = 1.0

    @property
    def halo(self) -> int:
        # Without a curve to invert or a correction, only the repair of hot pixels looks around.
        return 48 if maybe_any(self.estimate.curved | (self.estimate.correction > 0)) else 16

    def stabilise(self, image: Tensor, mask: Tensor | None, spectral: bool) -> "Transformed":
        """Also repairs hot pixels. The result has four axes."""
        batch = as_batch(image)
        self.estimate.require_shape(image)
        valid, noise = as_mask(mask, batch), self.estimate.to(batch)
        strength = as_sigma(self.strength, batch, "strength")
        steps = RequiredSteps.from_noise(noise)
        with full_precision(batch):
            noisy = batch if valid is None else fill_missing(batch, valid)
            if steps.channel_offsets:
                noisy = noisy - noise.channel_offsets
            fenced = Fenced.of(noisy, noise.ends[:, :1], noise.ends[:, 1:], noise.cells)
            noisy = fenced.image
            if steps.transform:
                noisy = torch.where(noise.curved, noise.curve.forward(noisy), noisy)
            level = noise.at_pixels(noise.filter_cells)
            sigma, spectrum = strength * level, None
            if steps.hot_pixel_repair and min(batch.shape[2:]) > 2:
                # Where few photons fall, each is a lone pixel. The bright parts' level spares them.
                usual = level
                if steps.transform:
                    usual = level.where(~noise.curved, noise.filter_cells.amax((2, 3), True))
                repaired = repair_hot_pixels(noisy, usual * (~noise.dotted & (sigma > 0)))
                if steps.point_sources:
                    linear = fenced.image, noise.at_pixels(noise.cells)
                    repaired = restore_point_sources(noisy, repaired, *linear, noise.min_hot_excess)
                noisy = repaired
            if not spectral:
                as_white = white_equivalent(noise.filter_colour.flatten(1))
                sigma = sigma * as_white[:, None, None, None]
            elif steps.spectrum:
                spectrum = noise.filter_colour
        given: dict[str, Any] = {"original": image, "valid": valid, "fenced": fenced}
        return Transformed(
            noisy, sigma, spectrum, noise=noise, strength=strength, steps=steps, **given
        )

    def scaled(self, strength: Tensor | float) -> "EstimatedNoise":
        return replace(self, strength=self.strength * strength)

    def window(self, rows: slice, columns: slice) -> "EstimatedNoise":
        return replace(self, estimate=self.estimate.window(rows, columns))

    def transferred(self, image: Tensor) -> "EstimatedNoise":
        return replace(self, estimate=estimate_noise(image, like=self.estimate))


@dataclass(kw_only=True)
class Transformed(Stabilised):
    noise: Noise
    strength: Tensor
    original: Tensor
    valid: Tensor | None
    fenced: Fenced
    steps: RequiredSteps

    def undo(self, denoised: Tensor) -> Tensor:
        """`unbiased`, then corrected at all scales. White noise needs no correction."""
        noise, restored = self.noise, self._unbiased(denoised)
        if self.steps.correction:
            with full_precision(restored):
                sigma = noise.at_pixels(noise.cells) * self.strength
                change = correction(
                    self.repaired, restored, sigma, noise, shipped_weights(restored)
                )
                restored = restored.addcmul(change, noise.correction * self.strength.clamp_max(1))
        return self._as_original(restored)

    def unbiased(self, denoised: Tensor) -> Tensor:
        """Invert the transform without bias, and remove the bias of clipping."""
        return self._as_original(self._unbiased(denoised))

    @property
    def repaired(self) -> Tensor:
        """The image, without its hot and missing pixels."""
        if not self.steps.transform:
            return self.image
        return torch.where(self.noise.curved, self.noise.curve.inverse(self.image), self.image)

    def _unbiased(self, denoised: Tensor) -> Tensor:
        noise = self.noise
        with full_precision(self.image):
            if self.steps.transform:
                linear = noise.curve.unbiased_inverse(denoised, self.image, noise.origin)
                denoised = torch.where(noise.curved, linear, denoised)
            if self.steps.declipping:
                # Only noise that was averaged away leaves a bias.
                spread = noise.at_pixels(noise.cells) * self.strength.clamp_max(1)
                denoised = declip(denoised, spread, noise.ends, noise.clipped)
        return denoised

    def _as_original(self, restored: Tensor) -> Tensor:
        noiseless = self.sigma == 0 if self.valid is None else (self.sigma == 0) & self.valid
        restored = self.fenced.restore(restored)
        if self.steps.channel_offsets:
            restored = restored + self.noise.channel_offsets
        restored = torch.where(noiseless, as_batch(self.original), restored)
        return as_given(restored, self.original)

    def undo_error(self, squared_error: Tensor, denoised: Tensor) -> Tensor:
        slope = self.noise.curve.growth(self.noise.curve.inverse(denoised))
        return as_given(squared_error * slope.where(self.noise.curved, 1).square(), self.original)
