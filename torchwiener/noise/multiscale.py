"""Correct a filter's result band by band, for noise that is coarser than its patches or biased.

The result and what the filter removed are split into Laplacian pyramids. A small U-net sets, at
each place of each band, a gain on both, as a Wiener filter does from their variances, and an offset
for the bias that clipping and a tone curve leave. configs/noise-model.toml fits the weights.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.noise.model import Noise
from torchwiener.ops.borders import box_mean, mirror_pad
from torchwiener.ops.convolution import convolve
from torchwiener.ops.cosine import cosine_basis, mix_channels
from torchwiener.ops.mappable import in_place

_WIDTHS = (24, 32, 28, 24)  # features at a half, a quarter, ... of the resolution
MULTIPLE = 2 ** len(_WIDTHS)
_RINGS = ((1, 3), (3, 7), (7, 13))  # of frequencies, on the spectrum's grid of 24
_CONDITIONS = 6 + 2 * len(_RINGS)
_BIASES, _DEVELOPED = slice(3, 6), slice(5, 6)  # among those: clipping, and a tone curve
_BANDS, _CUES = 2 * 3 * 4, 16  # two bands of three components, in blocks of 2 x 2; and the rest
_SHRINK = 1.6  # of the noise's amplitude from one band to the next, about
_LEFT = 6  # a filter leaves about a sixth of the noise, so its result is read this much enlarged
_STEP = 0.1  # of the correction, in sigmas for each unit of output


def _layers(level: int) -> dict[str, tuple[int, ...]]:
    width = _WIDTHS[level]
    shapes = {
        "read": (width, _BANDS + _CUES, 1, 1),
        "condition": (width, _CONDITIONS),
        "encode": (width, width, 3, 3),
        "write": (12 + 6, width, 1, 1),
    }
    if level + 1 < len(_WIDTHS):
        coarser = _WIDTHS[level + 1]
        shapes |= {"down": (coarser, width, 2, 2), "up": (width, coarser, 1, 1)}
        shapes |= {"decode": (width, width, 3, 3)}
    return {f"scale{level}_{name}": shape for name, shape in shapes.items()}


# The shape of each layer, by its name in the weights' file.
LAYERS = {name: shape for level in range(len(_WIDTHS)) for name, shape in _layers(level).items()}


class Filtered(NamedTuple):
    """Images ``(B, 3, H, W)`` before and after a filter. Grey is three equal channels."""

    noisy: Tensor
    denoised: Tensor
    sigma: Tensor  # (B, 1, H, W)
    ends: Tensor  # of the whole image's values, (B, 2, 1, 1)
    conditions: Tensor  # the kind of noise, (B, _CONDITIONS)

    @classmethod
    def of(cls, noisy: Tensor, denoised: Tensor, sigma: Tensor, noise: Noise) -> "Filtered":
        """Channels that are not RGB each become an image."""
        batch, channels, height, width = noisy.shape
        sigma, conditions, ends = sigma.expand(batch, -1, height, width), _kind(noise), noise.ends
        if channels == 3:
            return cls(noisy, denoised, sigma.mean(1, keepdim=True), ends, conditions)
        planes = (
            x.expand_as(noisy).reshape(-1, 1, height, width) for x in (noisy, denoised, sigma)
        )
        noisy, denoised, sigma = planes
        ends, conditions = (each.repeat_interleave(channels, 0) for each in (ends, conditions))
        noisy, denoised = (each.expand(-1, 3, -1, -1) for each in (noisy, denoised))
        return cls(noisy, denoised, sigma, ends, conditions)


def correction(
    noisy: Tensor, denoised: Tensor, sigma: Tensor, noise: Noise, weights: Mapping[str, Tensor]
) -> Tensor:
    """What to add to ``denoised``, which is ``(B, C, H, W)``."""
    change = predict_change(Filtered.of(noisy, denoised, sigma, noise), weights, noise.origin)
    return change if noisy.shape[1] == 3 else change.mean(1).reshape(noisy.shape)


def predict_change(
    filtered: Filtered, weights: Mapping[str, Tensor], origin: tuple[int, int] = (0, 0)
) -> Tensor:
    """``origin`` is a tile's, so that its pyramid is the whole image's."""

    def layer(level: int, name: str, values: Tensor) -> Tensor:
        kernel, bias = (weights[f"scale{level}_{name}.{part}"] for part in ("weight", "bias"))
        if kernel.ndim == 2:
            return F.linear(values, kernel, bias)[..., None, None]
        stride, padding = (2, 0) if name == "down" else (1, kernel.shape[-1] // 2)
        return convolve(values, kernel, bias, stride, padding)

    def residual(level: int, name: str, values: Tensor) -> Tensor:
        return in_place(values, "add", layer(level, name, values.relu()).relu_())

    height, width = filtered.noisy.shape[2:]
    top, left = (at % MULTIPLE for at in origin)
    padding = top, -(top + height) % MULTIPLE, left, -(left + width) % MULTIPLE
    pyramid = _pyramid(filtered, padding)

    encoded: list[Tensor] = []
    for level, (bands, cues) in enumerate(pyramid):
        seen = layer(level, "read", torch.cat([bands, cues], 1))
        seen = in_place(seen, "add", layer(level, "condition", filtered.conditions))
        if encoded:
            seen = in_place(seen, "add", layer(level - 1, "down", encoded[-1]))
        encoded.append(residual(level, "encode", seen))

    features, change = encoded.pop(), None
    for level, (bands, _) in reversed(list(enumerate(pyramid))):
        if change is not None:
            features = _enlarged(layer(level, "up", features))
            features = residual(level, "decode", in_place(features, "add", encoded.pop()))
        offsets, gains = layer(level, "write", features).movedim(1, -1).split([12, 6], -1)
        scaled = gains.unflatten(-1, (2, 3, 1)) * bands.movedim(1, -1).unflatten(-1, (2, 3, 4))
        band = F.pixel_shuffle(sum(scaled.flatten(-2).unbind(-2), offsets).movedim(-1, 1), 2)
        change = band if change is None else band + _enlarged(change / _SHRINK)
    assert change is not None
    change = mix_channels(_STEP * cosine_basis(3, change).mT, change)
    change = _conserving(change, filtered, padding)
    return change[..., top : top + height, left : left + width]


def _conserving(change: Tensor, filtered: Filtered, padding: tuple[int, int, int, int]) -> Tensor:
    """From sigmas to the image's units. Unless the noise is biased, regions keep their light."""
    largest = filtered.sigma.detach().amax((2, 3), keepdim=True)
    largest = largest.where(largest > 0, 1)
    removed, sigma = (
        mirror_pad(each / largest, *padding)
        for each in (filtered.noisy - filtered.denoised, filtered.sigma)
    )
    change = change * sigma
    lost, room = (box_mean(F.avg_pool2d(x, MULTIPLE), 3) for x in (removed - change, sigma))
    unbiased = 1 - filtered.conditions[:, _BIASES, None, None].amax(1, keepdim=True)
    share = F.interpolate(unbiased * lost / (room + 1e-6), scale_factor=MULTIPLE, mode="bilinear")
    return largest * change.addcmul(share, sigma)


def _pyramid(filtered: Filtered, padding: tuple[int, int, int, int]) -> list[tuple[Tensor, Tensor]]:
    """For each level, the two bands in sigmas, and other cues. Neither offset nor scale matters."""
    low, high = filtered.ends.chunk(2, 1)
    span = (high - low).where(high > low, 1)
    tone = ((filtered.denoised - low) / span).clamp(-1, 2)
    sigma = (filtered.sigma / span).clamp_min(1e-6)
    removed = ((filtered.noisy - filtered.denoised) / span / sigma).clamp(-100, 100)
    tone, removed, sigma = (mirror_pad(each, *padding) for each in (tone, removed, sigma))
    basis = cosine_basis(3, tone)
    planes = torch.cat([mix_channels(basis, tone), mix_channels(basis, removed)], 1)
    planes, others = _channels_last(planes), [tone, removed.square(), sigma]

    levels, developed = [], filtered.conditions[:, _DEVELOPED, None, None]
    for level in range(len(_WIDTHS)):
        coarser, others = F.avg_pool2d(planes, 2), [_halved(each) for each in others]
        tone, energy, sigma = others
        detail, rest = F.pixel_unshuffle(planes - _enlarged(coarser), 2).chunk(2, 1)
        bands = _squashed(torch.cat([detail * (_LEFT / sigma), rest], 1).mul_(_SHRINK**level))
        spread = (energy + 1e-4).sqrt()
        # A power law lowers the mean by about the variance over the tone.
        lowered = developed * energy / ((tone / sigma).relu() + spread)
        cues = [
            _squashed(_LEFT * lowered),
            _squashed(coarser[:, 3:] * _LEFT * _SHRINK**level),
            _squashed(spread) - 0.5,
            *(3 / (1 + (room / sigma).relu()) for room in (tone, 1 - tone)),
            sigma.log().clamp_min(-7) / 2 + 1.5,
        ]
        levels.append((bands, _channels_last(torch.cat(cues, 1))))
        planes = coarser
    return levels


def _kind(noise: Noise) -> Tensor:
    rgb = noise.colour.shape[1] == 3
    parts = (noise.colour[:, :1], noise.colour[:, 1:]) if rgb else (noise.colour, noise.colour)
    powers = [
        (part[..., :stop, :stop].sum((2, 3)) - part[..., :start, :start].sum((2, 3))).mean(1)
        / (stop**2 - start**2)
        for part in parts
        for start, stop in _RINGS
    ]
    spectrum = (torch.stack(powers, 1).clamp_min(0) + 1e-2).log() / 2
    flags = [noise.curved, noise.dotted, noise.clipped, noise.developed]
    colour = torch.full_like(spectrum[:, :1], rgb)
    return torch.cat([colour, *(flag.flatten(1).to(spectrum) for flag in flags), spectrum], 1)


def _squashed(ratios: Tensor) -> Tensor:
    """Nearly linear within the noise, and a square root at strong edges."""
    ratios = ratios.clamp(-100, 100)
    return ratios * ratios.abs().div_(2).add_(1).rsqrt_()


def _halved(planes: Tensor) -> Tensor:
    """Quicker than ``avg_pool2d``, unless the channels come last."""
    rows = planes[:, :, ::2] + planes[:, :, 1::2]
    return (rows[..., ::2] + rows[..., 1::2]).div_(4)


def _enlarged(planes: Tensor) -> Tensor:
    return F.interpolate(planes, scale_factor=2, mode="bilinear")


def _channels_last(planes: Tensor) -> Tensor:
    return planes.movedim(1, -1).contiguous().movedim(-1, 1)  # under vmap too
