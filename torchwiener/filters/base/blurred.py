"""What a deblurring filter does before its own mathematics."""

from dataclasses import replace
from typing import cast

from torch import Tensor

from torchwiener.core.precision import full_precision
from torchwiener.core.shapes import as_batch, as_mask
from torchwiener.filters.convention import Inputs, Sigma, prepare, split_pooled, with_pooled
from torchwiener.noise.blurred import BlurNoise
from torchwiener.noise.estimate import LEAST_SIDE
from torchwiener.noise.highlights import unclip
from torchwiener.noise.resolve import resolve_noise
from torchwiener.noise.resolved import GaussianNoise
from torchwiener.ops.borders import box_mean
from torchwiener.ops.recompute import checkpointed


def prepare_blurred(
    image: Tensor, sigma: Sigma, psf: Tensor, mask: Tensor | None, *, spectral: bool
) -> Inputs:
    """`prepare`, with the noise raised by the PSF's error, and highlights unclipped."""
    batch = as_batch(image)
    if batch.shape[0] == 0:
        return prepare(image, None, mask)
    given, pooled = split_pooled(sigma)
    noise = cast(BlurNoise, resolve_noise(image, given, mask, "blur", psf=psf))
    level = noise.sigma if spectral else noise.sigma * noise.as_white
    valid = as_mask(mask, batch)
    saturated = inside = kept = None
    if min(batch.shape[2:]) >= LEAST_SIDE:
        with full_precision(batch):
            batch, saturated, inside = unclip(batch, valid, noise.ceiling.to(batch), psf)
    if inside is not None:  # what is white stays white, and a saturated light keeps its blur
        kept = box_mean((inside if saturated is None else inside | saturated).to(batch.dtype), 5)
        kept = kept if valid is None else kept * valid
    if saturated is not None:
        valid = ~saturated if valid is None else valid & ~saturated
    spectrum = noise.spectrum.to(batch) if spectral and noise.spectrum is not None else None
    gaussian = with_pooled(GaussianNoise(level, tuple(batch.shape), spectrum), pooled)
    inputs = checkpointed(batch, prepare, batch, gaussian, valid, "linear")
    return replace(inputs, original=image, kept=kept)
