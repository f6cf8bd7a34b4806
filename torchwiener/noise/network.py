"""The attention network that predicts each cell's noise level, and the image's kind of noise.

No rule on one cell can tell, since fine texture is itself a random field. But noise is alike in
cells that are near, or of like brightness. So in each round of message passing, every cell attends
to those and to the whole image. configs/noise-model.toml fits the weights.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.cache import cache_by_size
from torchwiener.noise.cells import BANDS
from torchwiener.noise.features import CONTEXT, CUES, CellFeatures
from torchwiener.noise.pooled import PooledStatistics
from torchwiener.ops.convolution import convolve
from torchwiener.ops.strips import in_strips

_CELL, _HIDDEN, _IMAGE, _HEADS, _ROUNDS = 32, 48, 64, 4, 3
_TONES = 10  # soft bins of brightness
_REACHES = (2.5, 7.0)  # of the neighbourhoods, in cells


class Traits(NamedTuple):
    """Of each image. All but the steepness are log odds."""

    clean: Tensor
    white: Tensor  # of one level, and independent between pixels and channels
    counted: Tensor  # photon noise or speckle, which a transform can stabilise
    dotted: Tensor  # lone dots are meant: in print and graphics, or as rare counts and samples
    clipped_low: Tensor
    clipped_high: Tensor
    speckled: Tensor  # counted noise that grows in proportion to brightness, not as its root
    steepness: Tensor  # log of how fast it grows
    developed: Tensor  # a camera's tone curve followed the noise, and shifted its mean


class Margins(NamedTuple):
    """What filters best is not quite what was measured. These are learned through the cascade."""

    level: Tensor  # added to the predicted one, (B, N)
    bands: Tensor  # (B, C, BANDS)
    steepness: Tensor  # (B,)
    evenness: Tensor  # the log odds of one level everywhere, inside the transform: (B,)


class Prediction(NamedTuple):
    """Logarithms of amplitudes, in `Scale.typical`. A band's noise is the sum of the first two."""

    level: Tensor  # (B, N)
    bands: Tensor  # (B, C, BANDS)
    traits: Traits
    margins: Margins


_TRAITS = len(Traits._fields)
# Outputs and inputs of each layer, by its name in the weights' file.
LAYERS = {
    "read": (_HIDDEN, CUES),
    "brief": (_HIDDEN, CONTEXT),
    "encode": (_CELL, _HIDDEN),
    "around": (_CELL, 9 * _CELL),
    "begin": (_IMAGE, CONTEXT),
    **{
        f"{name}{number}": size
        for number in range(_ROUNDS)
        for name, size in {
            "speak": (_CELL + _HEADS, _CELL),
            "gather": (_IMAGE, _IMAGE + 2 * _CELL),
            "announce": (_HIDDEN, _IMAGE),
            "listen": (_HIDDEN, 3 * _CELL),
            "update": (_CELL, _HIDDEN),
        }.items()
    },
    "cell": (3, _CELL),
    "component": (_IMAGE, 3 * BANDS),
    "conclude": (_IMAGE, 3 * _IMAGE + 2 * _CELL),
    "traits": (_TRAITS, _IMAGE),
    "compare": (_IMAGE, 2 * _IMAGE + 1),
    "bands": (2 * BANDS, _IMAGE),
    "margin_level": (1, _CELL),
    "margin_bands": (9, _IMAGE),
    "margin_image": (3, _IMAGE),
}


def predict_noise(
    features: CellFeatures, weights: Mapping[str, Tensor], pooled: PooledStatistics
) -> Prediction:
    def layer(name: str, values: Tensor) -> Tensor:
        return F.linear(values, weights[f"{name}.weight"], weights[f"{name}.bias"])

    def hidden(name: str, *values: Tensor) -> Tensor:
        return F.silu(layer(name, torch.cat(values, -1) if len(values) > 1 else values[0]))

    def embedded(cues: Tensor) -> Tensor:
        read = layer("read", cues) + layer("brief", features.context)[:, None, None]
        cell = layer("encode", F.silu(read))
        kernel = weights["around.weight"].reshape(_CELL, _CELL, 3, 3)
        around = convolve(cell.movedim(-1, 1), kernel, weights["around.bias"], padding=1)
        return cell + F.silu(around).movedim(1, -1)

    def messages(number: int, cell: Tensor, trust: Tensor) -> Tensor:
        values, logits = layer(f"speak{number}", cell).split([_CELL, _HEADS], -1)
        weight = (_attention(logits) * trust).unsqueeze(-1)
        # Each head's weighted values, then its weight: any sum of these gives a weighted mean.
        return torch.cat([values.unflatten(-1, (_HEADS, -1)) * weight, weight], -1).flatten(2)

    def updated(
        number: int, image: Tensor, by_tone: Tensor, cell: Tensor, tones: Tensor, *nearby: Tensor
    ) -> Tensor:
        received = [cell, tones @ by_tone, _normalised(torch.cat(nearby, -1))]
        mixed = layer(f"listen{number}", torch.cat(received, -1))
        mixed = mixed + layer(f"announce{number}", image).unsqueeze(1)
        return cell + layer(f"update{number}", F.silu(mixed))

    grid, trust = features.cues.shape[1:3], features.trust.unsqueeze(-1)
    cell = in_strips(embedded, features.cues, axis=1, reach=1).flatten(1, 2)
    image = hidden("begin", features.context)
    tones = _memberships(features.rank)

    for number in range(_ROUNDS):
        sent = in_strips(partial(messages, number), cell, trust, axis=1)
        by_tone = pooled.blend(f"tones{number}", tones.mT @ sent / sent.shape[1])
        average = pooled.blend(f"cells{number}", _mean(cell, trust))
        image = image + hidden(f"gather{number}", image, _normalised(by_tone.sum(1)), average)
        update = partial(
            updated, number, image, _normalised(by_tone + 1e-3 * by_tone.mean(1, True))
        )
        nearby = _nearby(sent, grid)
        del sent  # each is 40 MB at 24 megapixels
        cell = in_strips(update, cell, tones, *nearby, axis=1)
        del nearby

    level, logits = layer("cell", cell).split([1, 2], -1)
    level = 8 * (level / 8).tanh()
    # The spectrum is that of the cells that show the noise best, each divided by its level.
    weight = _attention(logits) * trust
    weight = torch.cat([weight, trust], -1)
    total = (weight * (-level).exp()).mT.unsqueeze(1) @ features.amplitudes
    seen = pooled.blend("spectrum", (total / weight.sum(1)[:, None, :, None]).log())
    seen = torch.cat([(seen[..., 1:2] + seen[..., 7:8]) / 2, seen[..., 1:]], -1)  # a mean is signal
    first = seen[:, :, 0]
    outline = torch.cat([first.unsqueeze(2), seen[:, :, 1:] - first.unsqueeze(2)], 2)
    components = hidden("component", outline.flatten(2) / 2)

    colour = components[:, 1:].sum(1) / max(components.shape[1] - 1, 1)
    average = torch.cat([_mean(cell, trust), _mean(cell, weight[..., :1])], -1)
    average = pooled.blend("cells", average)
    image = image + hidden("conclude", image, components[:, 0], colour, average)
    is_colour = (torch.arange(first.shape[1], device=first.device) > 0).to(first)
    is_colour = is_colour[:, None].expand(first.shape[0], -1, -1)
    compared = hidden("compare", components, image.unsqueeze(1).expand_as(components), is_colour)
    correction, doubt = layer("bands", compared).chunk(2, -1)
    # Chance scatters a band's measure, so it may be drawn towards the component's mean.
    bands = first + 6 * (correction / 6).tanh() + doubt.sigmoid() * (first.mean(-1, True) - first)

    def margin(name: str, features: Tensor) -> Tensor:
        return layer(f"margin_{name}", F.layer_norm(features, features.shape[-1:]))

    overall, steepness, evenness = margin("image", image).unbind(-1)
    knots = margin("bands", compared).unflatten(-1, (3, 3))
    by_band = F.interpolate(knots, math.isqrt(BANDS), mode="bilinear", align_corners=True)
    by_cell = margin("level", cell)[..., 0] + overall.unsqueeze(1)
    margins = Margins(by_cell.tanh(), by_band.flatten(2).tanh(), steepness.tanh(), 3 * evenness)
    return Prediction(level[..., 0], bands, Traits(*layer("traits", image).unbind(-1)), margins)


def _attention(logits: Tensor) -> Tensor:
    """Bounded, so that in a large image a few odd cells cannot outvote the rest."""
    return (5 * (logits / 3).tanh()).exp()


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (weights.mT @ values).squeeze(1) / weights.sum(1)


def _normalised(sent: Tensor) -> Tensor:
    sums = sent.unflatten(-1, (_HEADS, -1))
    return (sums[..., :-1] / (sums[..., -1:] + 1e-12)).flatten(-2)


def _memberships(rank: Tensor) -> Tensor:
    centres = torch.linspace(0, 1, _TONES, dtype=rank.dtype, device=rank.device)
    return (1 - (_TONES - 1) * (rank.unsqueeze(-1) - centres).abs()).relu()


def _nearby(sent: Tensor, grid: torch.Size) -> list[Tensor]:
    """Half of the heads attend close by, and half further away."""

    def smoothed(reach: float, part: Tensor) -> Tensor:
        down, across = (_window(size, reach, sent) for size in part.shape[1:3])
        return across @ (down @ part.flatten(2)).reshape(part.shape)

    def in_tiles(reach: float, part: Tensor) -> Tensor:
        along = partial(in_strips, reach=int(3 * reach))
        return along(partial(along, partial(smoothed, reach), axis=2), part, axis=1)

    parts = sent.unflatten(1, grid).chunk(2, -1)
    return [in_tiles(*pair).flatten(1, 2) for pair in zip(_REACHES, parts, strict=True)]


@cache_by_size
def _window(size: int, reach: float, like: Tensor) -> Tensor:
    place = torch.arange(size, dtype=like.dtype, device=like.device)
    return (1 - ((place - place.unsqueeze(1)) / (3 * reach)).square()).relu() ** 3
