"""A CNN that predicts CAWF's maps, against each of the two alone."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Generator, Tensor

from benchmarks import protocol
from benchmarks.figures import Figure
from benchmarks.networks import costs, models
from benchmarks.networks.examples import Example, crops, scenes
from benchmarks.networks.training import Contender, Course, mean_psnr

SECONDS = 60.0
_SIGMAS = 12.5, 25, 50  # of 255; the middle one is trained on
_CONTENDERS = {
    "CAWF alone": Contender(models.Filter, 0.03, share=1 / 6),
    "CNN predicts CAWF's maps": Contender(models.PredictedMaps, 0.003),
    "CNN alone": Contender(models.CNN, 0.01),
    "Larger CNN alone": Contender(partial(models.CNN, 24, 8), 0.01),
    "CNN with CAWF on its features": Contender(models.FilteredFeatures, 0.01),
}


def _noisy(clean: Tensor, generator: Generator) -> Example:
    sigma = torch.full((1, 1, 1, 1), _SIGMAS[1] / 255)
    return Example(clean, clean + sigma * torch.randn(clean.shape, generator=generator), sigma)


def _of(sample: protocol.Sample) -> Example:
    sigma = torch.full((1, 1, 1, 1), sample.sigma)
    return Example(sample.clean / 255, sample.degraded / 255, sigma / 255)


def course(data: Path | None, seconds: float, seed: int) -> Course:
    images, generator = scenes(data, "Train400", 400), torch.Generator().manual_seed(0)
    held_out = len(images) // 20

    def draw(generator: Generator) -> Example:
        return _noisy(crops(images[held_out:], generator, transpose=True)[0], generator)

    return Course(draw, [_noisy(image, generator) for image in images[:held_out]], seconds, seed)


def measure(data: Path | None, out: Path, seconds: float, seed: int) -> Iterator[Figure]:
    shared, fitted = course(data, seconds, seed), {}
    for name, contender in _CONTENDERS.items():
        model = shared.fitted(contender, out / f"{name}.pt")
        fitted[costs.title(name, model)] = model
    for sigma in _SIGMAS:
        examples = [_of(each) for each in protocol.samples(protocol.Task("BSD68", sigma), data)]
        for name, model in fitted.items():
            yield Figure(f"{name}: Sigma {sigma}", mean_psnr(model, examples))
    yield from costs.times(fitted, _of(protocol.speed_sample(data)))
