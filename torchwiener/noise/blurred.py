"""The noise that deblurring must allow for: what was given or found, and what that leaves out."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchwiener.core.constants import as_vector
from torchwiener.core.flags import read_flags
from torchwiener.core.precision import full_precision
from torchwiener.core.shapes import as_batch, as_mask, as_sigma, require_finite
from torchwiener.core.tracing import maybe_any
from torchwiener.noise.estimate import LEAST_SIDE
from torchwiener.noise.highlights import find_clipped, unclip
from torchwiener.noise.model import Noise
from torchwiener.noise.resolved import ResolvedNoise
from torchwiener.noise.samples import safe_root
from torchwiener.ops.borders import fill_missing
from torchwiener.ops.fourier.spectra import resample_spectrum, spectrum_mean, whole_spectrum
from torchwiener.ops.patches.groups import chunks
from torchwiener.ops.recompute import checkpointed
from torchwiener.stats.blur import as_psf
from torchwiener.stats.blurred_spectrum import Power, Terms, windows
from torchwiener.stats.colour import Components

_GRID = 96, 96  # of the resulting spectrum
# Less than these is chance, so a right sigma and PSF change nothing.
_LEAST_FLOOR = 0.12  # of the variance that was given
_LEAST_ERROR = 3e-4
_LEAST_SHARE = 0.3  # of the noise's mean power, at any frequency
_SPREAD = 0.4
_HEED = 1.0, 0.75  # for the PSF's two errors


@dataclass(frozen=True)
class BlurNoise(ResolvedNoise):
    """Gaussian noise in the image's own units, since a transform would change the blur."""

    sigma: Tensor  # (B, 1 or C, 1 or H, 1 or W)
    spectrum: Tensor | None  # its shape, of mean 1: (1 or B, 1 or C, h, w); None if white
    as_white: Tensor | float  # times sigma, for a filter that takes no spectrum
    ceiling: Tensor  # the image's greatest value, (B, 1, 1, 1)

    def window(self, rows: slice, columns: slice) -> "BlurNoise":
        height, width = self.sigma.shape[2:]
        sigma = self.sigma[:, :, rows] if height > 1 else self.sigma
        return replace(self, sigma=sigma[..., columns] if width > 1 else sigma)

    def scaled(self, strength: Tensor | float) -> "BlurNoise":
        return replace(self, sigma=self.sigma * strength)

    def transferred(self, image: Tensor) -> "BlurNoise":
        """With one level for the whole image."""
        return replace(self, sigma=self.sigma.square().mean((2, 3), keepdim=True).sqrt())


def assess_noise(
    image: Tensor,
    sigma: Tensor | float | Noise,
    psf: Tensor,
    mask: Tensor | None,
    spectrum: Tensor | None = None,
) -> BlurNoise:
    """Raise the noise by whatever the image holds that the blur could not have let through."""
    batch = as_batch(image)
    valid = as_mask(mask, batch)
    require_finite(batch, valid)
    with full_precision(batch):
        if isinstance(sigma, Noise):
            sigma.require_shape(image)
            found = sigma.to(batch)
            # The inverse spreads noise from the loud parts into the quiet ones.
            variance = found.cells.square()
            variance = torch.lerp(variance, variance.mean((2, 3), keepdim=True), _SPREAD)
            sigma, spectrum = found.at_pixels(safe_root(variance)), found.colour
            if not maybe_any(spectrum != 1):
                spectrum = None
        level = as_sigma(sigma, batch)
        known = batch.detach() if valid is None else batch.detach().where(valid, -torch.inf)
        given = BlurNoise(level, spectrum, 1.0, known.amax((1, 2, 3), keepdim=True))
        if min(batch.shape[2:]) < LEAST_SIDE:
            return given
        return checkpointed(batch, _raised, given, batch, valid, as_psf(psf, batch))


def _whole(part: Tensor, valid: Tensor | None, ceiling: Tensor, psf: Tensor) -> Tensor:
    """Without holes and cut highlights, whose sharp edges would pass for an error in the PSF."""
    part, saturated, _ = unclip(part, valid, ceiling, psf)
    if saturated is not None:
        valid = ~saturated if valid is None else valid & ~saturated
    return part if valid is None else fill_missing(part, valid)


def _raised(given: BlurNoise, batch: Tensor, valid: Tensor | None, psf: Tensor) -> BlurNoise:
    parts = windows(batch)
    # One test of the whole image usually replaces a device synchronisation for each window.
    if valid is not None or len(parts) == 1 or maybe_any(find_clipped(batch, given.ceiling)):
        masks = [None] * len(parts) if valid is None else windows(valid)
        parts = [_whole(*pair, given.ceiling, psf) for pair in zip(parts, masks, strict=True)]
    # Each stack is (B, C, N, h, w). A GPU takes all windows at once, and a CPU a few.
    stacks = [
        torch.stack(parts[span], 2)
        for span in chunks(len(parts), 4 * parts[0].numel(), batch.device)
    ]
    spread = torch.cat([stack.var((3, 4)) for stack in stacks], 2).mean((1, 2))
    unit = torch.where(spread > 0, spread, 1).detach().sqrt().reshape(-1, 1, 1, 1)
    variance = (given.sigma / unit).square() + 1e-12
    mean = variance.mean((2, 3), keepdim=True)
    components = Components.of(parts[0], mean.sqrt())
    base = components.split_variance(mean)
    noise = base * (base.new_ones(1, 1) if given.spectrum is None else given.spectrum)

    stacks = [components.split((s - s[..., :1, :1]) / unit.unsqueeze(2)) for s in stacks]
    power = Power(stacks)
    fit = power.explain(psf, resample_spectrum(noise, power.shape))
    errors = (fit.errors - _LEAST_ERROR).relu() * as_vector(_HEED, fit.errors)
    floor = (fit.floor[..., None, None] - _LEAST_FLOOR * base).relu()
    if given.spectrum is None and not any(read_flags(errors != 0, floor != 0)):
        return given

    terms = Terms.of(psf, _GRID)
    sharp = terms.signal(fit.law).unsqueeze(2) * terms.passed
    excess = floor + (errors[..., None, None] * sharp[:, :, 1:]).sum(2)
    if given.spectrum is None and not maybe_any(excess != 0):
        return given

    total = resample_spectrum(noise, _GRID) + excess
    # Where the noise is said to be all but absent, an inverse would amplify the PSF's error most.
    total = torch.maximum(total, _LEAST_SHARE * spectrum_mean(total, _GRID[1]))
    relative = total / base
    rise = spectrum_mean(relative, _GRID[1]).mean(1, keepdim=True)
    # A filter of white noise decides where signal and noise are about level.
    deciding = sharp[:, :, 0] * total / (sharp[:, :, 0] + total).square() + 1e-20
    white = (deciding * relative).sum((1, 2, 3), True) / deciding.sum((1, 2, 3), True)
    sigma = (variance + (rise - 1) * mean).clamp_min(1e-12).sqrt() * unit
    shape = whole_spectrum(relative / rise, _GRID[1])
    return BlurNoise(sigma, shape, (white / rise).sqrt(), given.ceiling)
