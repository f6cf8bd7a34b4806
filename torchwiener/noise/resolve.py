"""The one place that decides what ``sigma`` means, whether it is given or None."""

from contextlib import nullcontext
from typing import Literal, cast

from torch import Tensor

from torchwiener.core.clips import as_clip_sigma, as_clips, require_clip
from torchwiener.core.precision import full_precision
from torchwiener.core.shapes import as_batch, as_sigma, as_spectrum, require_level
from torchwiener.noise.blurred import assess_noise
from torchwiener.noise.clips import estimate_clip_noise
from torchwiener.noise.counts import count_noise
from torchwiener.noise.estimate import estimate_noise
from torchwiener.noise.estimated import EstimatedNoise
from torchwiener.noise.model import Noise
from torchwiener.noise.resolved import GaussianNoise, ResolvedNoise
from torchwiener.noise.selection import select_noise_estimate
from torchwiener.noise.spectrum import shape_and_level
from torchwiener.noise.white import estimate_sigma

# What a filter assumes of the noise, and so what it is given when sigma is None:
NoiseModel = Literal[
    "white",  # one level for each image, by `estimate_sigma`
    "auto",  # "white" if a cheap test confirms it, else "full" for a filter without a spectrum
    "full",  # a level for each place, a spectrum and a transform, by `estimate_noise`
    "clip",  # the same, held steady over each shot
    "blur",  # the same without the transform, and raised by what the blur cannot explain
    "counts",  # a camera's gain and dark noise, for each channel of a stack
    "linear",  # as "white", for a filter that must see the image untransformed
    "optional",  # nothing: the filter does without a level, or fits its own
]
# The models of denoisers that take single images, and to which a variance transform may apply.
STABILISED_MODELS = ("white", "auto", "full")


def resolve_noise(
    image: Tensor,
    sigma: Tensor | float | Noise | ResolvedNoise | None,
    mask: Tensor | None = None,
    model: NoiseModel = "white",
    *,
    strength: Tensor | float = 1.0,
    spectrum: Tensor | None = None,
    psf: Tensor | None = None,
) -> ResolvedNoise:
    """The noise of an image or a clip, from what the user said and, failing that, the image."""
    require_level(strength, "strength")
    if model in ("clip", "counts"):
        require_clip(image)
    is_resolved = isinstance(sigma, ResolvedNoise) and not isinstance(strength, Tensor)
    if is_resolved and strength == 1:
        return cast(ResolvedNoise, sigma)
    is_given = (
        isinstance(sigma, (Tensor, int, float))
        and spectrum is None
        and model not in ("blur", "counts")
    )
    # Scaling a given level takes no matrix product, so it needs no precision setting.
    with (
        nullcontext() if is_given and isinstance(strength, (int, float)) else full_precision(image)
    ):
        if isinstance(strength, Tensor):  # it and sigma need the same axes
            strength = _with_all_axes(strength, image, "strength")
            sigma = _with_all_axes(sigma, image, "sigma") if isinstance(sigma, Tensor) else sigma
        if not isinstance(sigma, ResolvedNoise):
            sigma = _given_or_estimated(image, sigma, mask, model, spectrum, psf)
        return sigma.scaled(strength) if isinstance(strength, Tensor) or strength != 1 else sigma


def _given_or_estimated(
    image: Tensor,
    sigma: Tensor | float | Noise | None,
    mask: Tensor | None,
    model: NoiseModel,
    spectrum: Tensor | None,
    psf: Tensor | None,
) -> ResolvedNoise:
    if isinstance(sigma, Noise) and model in ("clip", "counts"):
        raise ValueError(
            "a clip or stack has no use for estimate_noise's result; give sigma, or None"
        )
    if model == "counts":
        return count_noise(*as_clips(image, mask), cast("Tensor | float | None", sigma))
    if spectrum is not None:
        if isinstance(sigma, Noise):
            raise ValueError("give an estimated noise or a spectrum, not both")
        frame = as_batch(image.select(-4, 0) if model == "clip" else image)
        spectrum, level = shape_and_level(as_spectrum(spectrum, frame))
        if sigma is None:
            sigma = level.unsqueeze(1) if model == "clip" else level
    if sigma is None and model == "clip":
        return estimate_clip_noise(*as_clips(image, mask))
    if sigma is None and model in ("full", "blur"):
        sigma = estimate_noise(image, mask=mask)
    if sigma is None and model == "auto":
        sigma = select_noise_estimate(image, mask)
    if sigma is None and model in ("white", "linear"):
        sigma = _white_levels(image, mask)

    if model == "blur":
        assert sigma is not None and psf is not None
        return assess_noise(image, sigma, psf, mask, spectrum)
    if isinstance(sigma, Noise):
        sigma.require_shape(image)
        if model in STABILISED_MODELS:
            return EstimatedNoise(sigma)
        sigma = sigma.as_white()
    if sigma is not None:
        require_level(sigma, "sigma")
    return GaussianNoise(sigma, tuple(image.shape), spectrum)


def _white_levels(image: Tensor, mask: Tensor | None) -> Tensor:
    """One level for each image, or for each frame of a clip."""
    if image.ndim < 4:
        return estimate_sigma(image, mask=mask)
    valid = mask if mask is None or image.ndim == 4 else mask.expand(image.shape).flatten(0, -4)
    return estimate_sigma(image.flatten(0, -4), mask=valid).reshape(*image.shape[:-3], 1, 1, 1)


def _with_all_axes(level: Tensor, image: Tensor, name: str) -> Tensor:
    if image.ndim == 5:
        return as_clip_sigma(level, image, name)
    return as_sigma(level, as_batch(image), name)
