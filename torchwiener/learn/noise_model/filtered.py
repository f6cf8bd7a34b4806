"""Simulated files after a cascade, from which the multiscale correction learns."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchwiener.noise.estimate import interpret
from torchwiener.noise.estimated import EstimatedNoise
from torchwiener.noise.features import cell_features
from torchwiener.noise.multiscale import Filtered
from torchwiener.noise.network import Prediction, predict_noise
from torchwiener.noise.pooled import PooledStatistics
from torchwiener.simulate.draws import below, chance
from torchwiener.simulate.files import File

_UNSEEN_ERROR = 10**-4.8  # differences above 48 dB hardly show


class Answer(NamedTuple):
    clean: Tensor  # (B, 3, H, W)
    floor: Tensor  # a squared error too small to matter, (B,)


Crops = tuple[Filtered, Answer]


def filter_crop(
    file: File, side: int, weights: Mapping[str, Tensor], cascade: nn.Module
) -> tuple[Crops, Prediction]:
    """Estimate the whole file's noise, and filter a crop of it."""
    features, scale = cell_features(file.stored[None], None, PooledStatistics())
    prediction = predict_noise(features, weights, PooledStatistics())
    noise = interpret(prediction, features, scale, PooledStatistics())
    room = max(file.stored.shape[-1] - side, 0)
    rows, columns = (slice(at, at + side) for at in (below(room + 1), below(room + 1)))
    noise = replace(noise, shape=(1, *file.stored.shape)).window(rows, columns)
    stored, clean = (image[None, :, rows, columns] for image in (file.stored, file.clean))
    stable = EstimatedNoise(noise).stabilise(stored, None, spectral=True)
    denoised = stable.unbiased(cascade(stable.image, stable.sigma, **stable.keywords))
    filtered = Filtered.of(stable.repaired, denoised, noise.at_pixels(noise.cells), noise)
    # A crop may be blank: then the whole file's error says what is small.
    whole = float((file.stored - file.clean).square().mean())
    floor = 0.01 * whole + (_UNSEEN_ERROR if file.rounded or whole == 0 else 1e-12)
    return (filtered, Answer(clean.expand(-1, 3, -1, -1), torch.tensor([floor]))), prediction


def joined(crops: Iterable[Crops]) -> Crops:
    filtered, answers = zip(*crops, strict=True)
    return (
        Filtered(*map(torch.cat, zip(*filtered, strict=True))),
        Answer(*map(torch.cat, zip(*answers, strict=True))),
    )


def augmented(crops: Crops, index: int, side: int) -> Crops:
    """A part of one of the crops, perhaps mirrored or turned."""
    filtered, answer = crops
    room = max(answer.clean.shape[-1] - side, 0)
    top, left, turns, mirrored = below(room + 1), below(room + 1), below(4), chance(0.5)

    def part(values: Tensor) -> Tensor:
        values = values[index, None]
        if values.ndim < 4 or values.shape[-1] == 1:
            return values
        values = values[..., top : top + side, left : left + side].rot90(turns, (2, 3))
        return values.flip(3) if mirrored else values

    return Filtered(*map(part, filtered)), Answer(*map(part, answer))
