"""A few pairs from one sensor: fitting CAWF, fine-tuning a cascade, and training a U-Net."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Generator

from benchmarks import protocol
from benchmarks.figures import Figure
from benchmarks.networks import costs, models, sensor
from benchmarks.networks.examples import Example, crops, scenes
from benchmarks.networks.training import Contender, Course, mean_psnr

SECONDS = 24.0
_COUNTS = 1, 4, 16
_HELD_OUT = protocol.Task("BSD68", images=range(0, 68, 3))
_CONTENDERS = {
    "CAWF": Contender(models.Filter, 0.03, share=1 / 6),
    "Cascade, fine-tuned": Contender(partial(models.Cascade, pretrained=True), 0.003),
    "Cascade from scratch": Contender(partial(models.Cascade, pretrained=False), 0.03),
    "U-Net": Contender(partial(models.UNet, 8, 9, 10), 0.01),
    "Larger U-Net": Contender(partial(models.UNet, 24, 28, 28), 0.003),
}
_USABLE_UNFITTED = "CAWF", "Cascade, fine-tuned"


def course(pairs: Sequence[Example], seconds: float, seed: int) -> Course:
    """A fifth of each pair validates, so that tuning needs no further pairs."""
    cuts = [each.noisy.shape[-1] * 4 // 5 for each in pairs]
    kept = [each.columns(slice(cut)) for each, cut in zip(pairs, cuts, strict=True)]
    strips = [each.columns(slice(cut, None)) for each, cut in zip(pairs, cuts, strict=True)]
    stacks = [torch.cat(each[:3], 1) for each in kept]

    def draw(generator: Generator) -> Example:
        # This sensor's rows differ from its columns.
        batch, chosen = crops(stacks, generator, transpose=False)
        return Example(*batch.split(1, 1), torch.cat([pairs[i].spectrum for i in chosen]))

    return Course(draw, strips, seconds, seed)


def held_out(data: Path | None) -> list[Example]:
    generator = torch.Generator().manual_seed(1)
    return [sensor.frame(each.clean / 255, generator) for each in protocol.samples(_HELD_OUT, data)]


def measure(data: Path | None, out: Path, seconds: float, seed: int) -> Iterator[Figure]:
    generator, most = torch.Generator().manual_seed(0), max(_COUNTS)
    chosen = scenes(data, "CBSD432", most * (seed + 1))[-most:]  # each seed has its own scenes
    pairs, frames, fitted = [sensor.pair(scene, generator) for scene in chosen], held_out(data), {}
    for name, contender in _CONTENDERS.items():
        model = contender.build()
        row = costs.title(name, model)
        if name in _USABLE_UNFITTED:
            yield Figure(f"{row}: No pairs", mean_psnr(model, frames))
        for count in _COUNTS:
            shared = course(pairs[:count], seconds, seed)
            fitted[row] = shared.fitted(contender, out / f"{name}, {count}.pt")
            yield Figure(f"{row}: {count} pair{'s' * (count > 1)}", mean_psnr(fitted[row], frames))
    yield from costs.times(fitted, sensor.frame(protocol.speed_sample(data).clean / 255, generator))
