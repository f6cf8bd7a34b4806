"""What fitting gains, and what training costs."""

import time
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

import torchwiener as tw
from benchmarks.figures import Bench, Figure, Task, quality, speed
from benchmarks.memory import peak_memory
from benchmarks.peers import dncnn_shape
from benchmarks.protocol import GAUSSIAN_BLUR

_CONFIGS = Path(__file__).parents[2] / "configs"
_BSD68 = Task("BSD68", 25)
_BATCH, _SIDE = 8, 128


@quality
def fitting(bench: Bench) -> Iterator[Figure]:
    default = bench.quality("cawf", _BSD68).psnr
    samples = list(bench.samples(Task("Train400", 25)))
    started = time.perf_counter()
    supervised = _fit(bench, "cawf", clean=[sample.clean for sample in samples])
    seconds = time.perf_counter() - started
    blind = _fit(bench, "cawf-noisy-only", noisy=[sample.degraded for sample in samples])
    fitted, unaided = (bench.quality(layer, _BSD68).psnr for layer in (supervised, blind))
    yield Figure("CAWF fitted from a poor start, BSD68, sigma 25", fitted)
    yield Figure("Its gain over the defaults", fitted - default, at_least=0)
    yield Figure("Time to fit it", seconds, "s", at_most=300)
    yield Figure("Cost of fitting on noisy images alone", fitted - unaided, at_most=0.1)


@quality
def presets(bench: Bench) -> Iterator[Figure]:
    heavy = bench.quality(tw.load("cawf-heavy"), _BSD68).psnr
    yield Figure("cawf-heavy, BSD68, sigma 25", heavy, at_least=28.5)
    for name, task, title in (
        ("cawf-light", Task("Set12", 10), "Set12, sigma 10"),
        ("cawf-blur", GAUSSIAN_BLUR, "Set12 01-03, Gaussian blur"),
    ):
        gain = bench.quality(tw.load(name), task).psnr - bench.quality("cawf", task).psnr
        yield Figure(f"{name} over the defaults, {title}", gain, at_least=0)


@speed
def backward_time(bench: Bench) -> Iterator[Figure]:
    batch, layer = _batch(bench).to(bench.device), tw.CAWF().to(bench.device)
    ratio = bench.time(lambda: _Step(layer)(batch, 25)) / bench.time(lambda: layer(batch, 25))
    yield Figure("CAWF forward and backward over forward, 8x1x128x128", ratio, "x", at_most=5)


@speed
def step_times(bench: Bench) -> Iterator[Figure]:
    batch = _batch(bench)[: None if bench.data else 1].to(bench.device)
    presets = (f"cascade-{name}" for name in ("instant", "fast", "balanced", "best"))
    layers = {"awf": tw.AWF(), "cawf": tw.CAWF(), "plow": tw.PLOW()}
    layers |= {name: tw.load(name) for name in presets} | {"dncnn-shape": _Blind(dncnn_shape(1))}
    for name, layer in layers.items():
        if not bench.leaves_out(name):
            calls = (partial(each, batch, 25) for each in (layer.to(bench.device), _Step(layer)))
            forward, step = bench.time_in_turns(*calls)
            yield Figure(f"{name}: forward", forward, "s")
            yield Figure(f"{name}: forward and backward", step, "s")


class _Blind(nn.Sequential):
    def forward(self, image: Tensor, sigma: float) -> Tensor:
        return super().forward(image / 255)


@speed
def backward_memory(bench: Bench) -> Iterator[Figure]:
    sample = replace(bench.speed_sample(), degraded=_batch(bench))
    peak = peak_memory(_Step(tw.CAWF()), sample, bench.device).total
    yield Figure("CAWF forward and backward, 8x1x128x128", peak, "MB", at_most=1000)
    side = 1024 if bench.data else 128
    for backend in ("auto", "portable"):
        peak = bench.memory(_Step(tw.CAWF(backend=backend)), side=side).total
        yield Figure(
            f"CAWF forward and backward, {side}x{side}, {backend}", peak, "MB", at_most=3000
        )


@dataclass
class _Step:
    """Forward, and backward to the parameters and the image."""

    layer: nn.Module

    def __call__(self, image: Tensor, sigma: float) -> Tensor:
        with torch.enable_grad():
            restored = self.layer.to(image.device)(image.detach().requires_grad_(), sigma)
            restored.square().mean().backward()
        return restored.detach()


def _batch(bench: Bench) -> Tensor:
    tiles = (
        bench.speed_sample(side=512).degraded[0, 0].unfold(0, _SIDE, _SIDE).unfold(1, _SIDE, _SIDE)
    )
    return tiles.reshape(-1, 1, _SIDE, _SIDE)[:_BATCH]


def _fit(bench: Bench, name: str, **images: list[Tensor]) -> nn.Module:
    """Follow a shipped recipe, on the protocol's images."""
    recipe = tomllib.loads((_CONFIGS / f"{name}.toml").read_text(encoding="utf-8"))
    layer = getattr(tw, recipe["layer"].pop("name"))(**recipe["layer"])
    settings = recipe["data"][0] | images | recipe["training"]
    if bench.data is None:
        settings |= {"steps": 30, "validation_size": 4}
    return tw.fit(layer, device=bench.device, progress=False, **settings).layer
