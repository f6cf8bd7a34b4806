"""Estimate any noise from the image alone: its level at each place, and its spectrum."""

from dataclasses import replace

import torch
from torch import Tensor

from torchwiener.core.flags import read_flags
from torchwiener.core.precision import full_precision
from torchwiener.core.shapes import as_batch, as_mask, require_finite
from torchwiener.core.tracing import maybe_any
from torchwiener.noise import cells
from torchwiener.noise.channel_offsets import estimate_channel_offsets
from torchwiener.noise.curve import Curve
from torchwiener.noise.features import CellFeatures, Scale, cell_features
from torchwiener.noise.model import Noise
from torchwiener.noise.network import Prediction, Traits, predict_noise
from torchwiener.noise.point_sources import estimate_min_hot_excess
from torchwiener.noise.pooled import PooledStatistics
from torchwiener.noise.weights import shipped_weights
from torchwiener.noise.white import compute_sigma
from torchwiener.stats.outliers import ordinary_range

__all__ = ["estimate_noise", "estimate_spectrum"]

_FLAT = 0.08  # the root mean square of a spectrum's log amplitudes
_SURELY_DOTTED = 4  # log odds; many hot pixels among stars look a little like a render
_DOUBTED = -7  # log odds of a clean picture
LEAST_SIDE = 32  # a smaller image has too few cells to show more than one level


def estimate_noise(
    image: Tensor, *, mask: Tensor | None = None, like: Noise | None = None
) -> Noise:
    """Estimate the noise's level at each pixel, and its spectrum, for each image.

    It is made for what files hold: camera, film, photon and video noise, speckle and banding,
    also when clipped, compressed or enlarged. A small network, fitted on simulation, tells it
    from texture. Where the noise is white and even, the level is `estimate_sigma`'s and the
    spectrum exactly flat; so it is in images under 32 pixels on a side.

    Parameters
    ----------
    image : Tensor
        ``(B, C, H, W)``, ``(C, H, W)`` or ``(H, W)``, floating point, on any scale.
    mask : Tensor, optional
        False at dead or missing pixels.
    like : Noise, optional
        The result for the whole of which this image is a part, or for another frame of its shot.
        Its spectrum and its kind of noise are kept, and only the level is placed anew. That of
        one image serves a whole batch.

    Returns
    -------
    Noise
        ``.sigma`` is the standard deviation, in the image's shape and units; zero if no noise was
        found. ``.spectrum`` is as from `estimate_spectrum`. Both are differentiable.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> level = torch.linspace(0.02, 0.1, 128)
    >>> noisy = 0.5 + level * torch.randn(128, 128, generator=torch.Generator().manual_seed(0))
    >>> noise = tw.estimate_noise(noisy)
    >>> bool(noise.sigma[:, :16].mean() < 0.04), bool(noise.sigma[:, -16:].mean() > 0.08)
    (True, True)
    >>> restored = tw.WienerCascade.pretrained("fast")(noisy, noise.sigma, spectrum=noise.spectrum)
    """
    if like is not None and not isinstance(like, Noise):
        raise TypeError(f"like must be a result of estimate_noise, got {type(like).__name__}")
    return follow_noise(image, mask, like, 0.0)


def estimate_spectrum(image: Tensor, mask: Tensor | None = None) -> Tensor:
    """Estimate the noise's power spectrum in each colour component, from the image alone.

    Demosaicing, in-camera smoothing and compression make a photograph's noise blotchy, and far
    stronger than its finest grain suggests. This is `estimate_noise`'s spectrum.

    Parameters
    ----------
    image : Tensor
        ``(B, C, H, W)``, ``(C, H, W)`` or ``(H, W)``, floating point.
    mask : Tensor, optional
        False at dead or missing pixels.

    Returns
    -------
    Tensor
        ``(B, C, 24, 24)`` for a batch, else ``(C, 24, 24)``: a power spectral density on an
        unshifted FFT grid, in the image's units squared, whose mean is the noise variance. The
        components are the orthonormal DCT-II across channels: brightness, then colour differences.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> white = torch.randn(129, 129, generator=torch.Generator().manual_seed(0))
    >>> blotchy = (white[1:, 1:] + white[1:, :-1] + white[:-1, 1:] + white[:-1, :-1]) / 2
    >>> spectrum = tw.estimate_spectrum(blotchy)[0]
    >>> bool(0.8 < spectrum.mean() < 1.2), bool(spectrum[2, 2] > 10 * spectrum[10, 10])
    (True, True)
    """
    return estimate_noise(image, mask=mask).spectrum


def follow_noise(image: Tensor, mask: Tensor | None, earlier: Noise | None, share: float) -> Noise:
    """The noise, with image-wide statistics that are ``earlier``'s but for ``share`` of its own."""
    batch = as_batch(image)
    valid = as_mask(mask, batch)
    require_finite(batch, valid)
    fitting = batch.shape[:2], (1, batch.shape[1])
    if earlier is not None and earlier.colour.shape[:2] not in fitting:
        raise ValueError(
            f"like is the noise of (B, C) = {tuple(earlier.colour.shape[:2])}, "
            f"but the image has {tuple(batch.shape[:2])}"
        )
    pooled = PooledStatistics(None if earlier is None else earlier.statistics, share)
    with full_precision(batch):
        if earlier is not None and min(batch.shape[2:]) < cells.SIZE:
            noise = _everywhere(earlier.to(batch)).expanded(len(batch))
        elif _is_too_small(batch, earlier):
            noise = make_white_noise(batch, valid, _exact(batch, valid, pooled))
        else:
            offsets = pooled.blend("channel_offsets", estimate_channel_offsets(batch, valid))
            if batch.shape[1] > 1 and maybe_any(offsets != 0, cheap=True):
                batch = batch - offsets
            features, scale = cell_features(batch, valid, pooled)
            prediction = predict_noise(features, shipped_weights(batch), pooled)
            noise = interpret(prediction, features, scale, pooled)
            noise = _with_certainties(noise, prediction.traits, batch, valid, pooled)
            noise = replace(noise, channel_offsets=offsets)
            sigma = replace(noise, shape=tuple(batch.shape)).at_pixels(noise.cells)
            min_hot_excess = estimate_min_hot_excess(batch, valid, sigma)
            noise = replace(noise, min_hot_excess=pooled.blend("min_hot_excess", min_hot_excess))
    return replace(
        noise, shape=tuple(image.shape), statistics=pooled.statistics or noise.statistics
    )


def interpret(
    prediction: Prediction, features: CellFeatures, scale: Scale, pooled: PooledStatistics
) -> Noise:
    """The network's prediction, in the image's units."""
    grid = (features.cues.shape[0], 1, *features.cues.shape[1:3])
    traits = Traits(*(trait.reshape(-1, 1, 1, 1) for trait in prediction.traits))
    margins = prediction.margins

    def level_and_colour(level: Tensor, bands: Tensor) -> tuple[Tensor, Tensor]:
        density = cells.as_density((2 * bands).exp())
        power = density.mean((1, 2, 3), keepdim=True)
        return level.reshape(grid) + power.log() / 2, density / power

    # A spectrum that chance alone keeps from being flat is flat.
    mean = prediction.bands[..., 1:].mean((1, 2), keepdim=True)
    scatter = (
        (prediction.bands[..., 1:] - mean).square().mean((1, 2), keepdim=True) + 1e-12
    ).sqrt()
    coloured = ((scatter - _FLAT) / (0.5 * _FLAT)).clamp(0, 1)
    bands = coloured * (prediction.bands - mean)
    level, colour = level_and_colour(prediction.level + mean[..., 0], bands)
    assumed, filter_colour = level_and_colour(
        prediction.level + mean[..., 0] + margins.level, bands + margins.bands
    )

    contrast = scale.bright - scale.dark + scale.typical
    contrast = torch.where(contrast > 0, contrast, 1)
    counted = _ramp(traits.counted)
    steepness = counted * steepness_of(traits) * margins.steepness.exp().reshape(counted.shape)
    curve = Curve(scale.dark, (steepness + 1e-6) / contrast, power_of(_ramp(traits.speckled)))
    tone = scale.dark + features.tone.reshape(grid) * contrast
    assumed = assumed - curve.growth(tone).log()
    # Where few photons fall, their noise is rare but large: the bright parts' level suits it.
    weights = features.trust.reshape(grid) * level.exp()
    common = (weights * assumed).sum((2, 3), True) / weights.sum((2, 3), True)
    evenness = counted * margins.evenness.sigmoid().reshape(counted.shape)
    assumed = torch.lerp(assumed, pooled.blend("common", common), evenness)
    return Noise(
        shape=(),
        cells=scale.typical * level.exp(),
        colour=colour,
        tone=tone,
        curve=curve,
        curved=counted > 0,
        filter_cells=scale.typical * assumed.exp(),
        filter_colour=filter_colour,
        ends=torch.cat([scale.low, scale.high], 1),
        clipped=_ramp(torch.cat([traits.clipped_low, traits.clipped_high], 1)),
        dotted=traits.dotted > _SURELY_DOTTED,
        developed=traits.developed.sigmoid(),
        correction=torch.ones_like(counted),
        channel_offsets=torch.zeros_like(counted),
        min_hot_excess=torch.zeros_like(counted),
    )


def steepness_of(traits: Traits) -> Tensor:
    """A curve's steepness, times the image's contrast."""
    return (2 + 5 * (traits.steepness / 3).tanh()).exp()


def power_of(speckled: Tensor) -> Tensor:
    return 0.5 + 0.45 * speckled


def _with_certainties(
    noise: Noise, traits: Traits, batch: Tensor, valid: Tensor | None, pooled: PooledStatistics
) -> Noise:
    """Noise that is surely white is exactly so, and noise that is surely absent is zero.

    Without colour, little sets grain apart from the finest texture. What may be that is filtered
    at half its level, and not corrected.
    """
    logits = torch.stack([traits.white + 1, 2 - traits.clean, _DOUBTED - traits.clean])
    white, some, sure = _ramp(logits).reshape(3, -1, 1, 1, 1).unbind()
    sure = sure if batch.shape[1] == 1 else torch.ones_like(sure)
    level, assumed, colour, filter_colour = (
        noise.cells,
        noise.filter_cells * (1 + sure) / 2,
        noise.colour,
        noise.filter_colour,
    )
    white = white * ~noise.curved
    any_white, any_non_white = read_flags(white > 0, white != 1)
    if any_white:
        even = pooled.blend("even", (level / level[0].numel()).sum((2, 3), keepdim=True))
        exact = _exact(batch, valid, pooled)
        # Texture or clipping can mislead the exact estimate; the network then disagrees.
        ratio = (exact / torch.where(even > 0, even, 1)).square().mean(1, keepdim=True)
        apart = (ratio + 1e-6).log().abs() / 2
        even = torch.lerp(even, exact, ((0.15 - apart) / 0.05).clamp(0, 1))
        level, assumed = (torch.lerp(each, even, white) for each in (level, assumed))
        flat = torch.ones_like(colour)
        colour, filter_colour = (torch.lerp(each, flat, white) for each in (colour, filter_colour))
        if not any_non_white:
            level = assumed = even
    return replace(
        noise,
        cells=some * level,
        colour=colour,
        filter_cells=some * assumed,
        filter_colour=filter_colour,
        correction=(1 - white) * sure,
    )


def _ramp(odds: Tensor) -> Tensor:
    """From 0 to 1. A short ramp rather than a switch, so similar images get similar answers."""
    return (odds / 2 + 0.5).clamp(0, 1)


def _is_too_small(batch: Tensor, earlier: Noise | None) -> bool:
    if earlier is not None:
        return "typical" not in earlier.statistics
    return batch.shape[0] == 0 or min(batch.shape[2:]) < LEAST_SIDE


def _exact(batch: Tensor, valid: Tensor | None, pooled: PooledStatistics) -> Tensor:
    level = compute_sigma(batch, valid, per_channel=True)
    return pooled.blend("exact", level[..., None, None])


def make_white_noise(batch: Tensor, valid: Tensor | None, level: Tensor) -> Noise:
    """Return white noise of ``level``, ``(B, 1 or C, 1, 1)``, with no transform or repair."""
    zero = batch.new_zeros(batch.shape[0], 1, 1, 1)
    ends, no = torch.cat(ordinary_range(batch, valid), 1), zero > 0
    colour = batch.new_ones(*batch.shape[:2], 2 * cells.SIZE, 2 * cells.SIZE)
    return Noise(
        (),
        level,
        colour,
        zero,
        Curve(zero, zero + 1, zero + 0.5),
        no,
        level,
        colour,
        ends,
        torch.zeros_like(ends),
        ~no,
        zero,
        zero,
        zero,
        zero,
    )


def _everywhere(noise: Noise) -> Noise:
    """One level for the whole image."""
    maps = {name: getattr(noise, name) for name in ("cells", "filter_cells", "tone")}
    return replace(noise, **{name: cells.mean((2, 3), True) for name, cells in maps.items()})
