"""The quality and memory of PLOW and non-local PCA."""

import math
from collections.abc import Iterator

from torch import Tensor

import torchwiener as tw
from benchmarks.figures import Bench, Figure, Task, quality, speed
from benchmarks.protocol import score

# Position in Set12, and the mean squared error that Chatterjee and Milanfar report.
PUBLISHED = {"House": (1, 34.51), "Barbara": (8, 62.64)}


def _squared_error(psnr: float) -> float:
    return 255**2 / 10 ** (psnr / 10)


@quality
def published(bench: Bench) -> Iterator[Figure]:
    if bench.leaves_out("plow"):
        return
    for name, (position, paper) in PUBLISHED.items():
        task = Task("Set12", 25, images=(position,), clip_input=True)
        dense, strided = (bench.quality(method, task).psnr for method in ("plow", "plow-stride-3"))
        error = _squared_error(dense)
        yield Figure(f"plow, {name}, sigma 25, input clipped", error, "MSE", at_most=paper)
        yield Figure(f"plow, {name}, loss at stride 3", dense - strided, at_most=0.2)

        (sample,) = bench.samples(task)
        noisy, clean = sample.degraded.to(bench.device), sample.clean.to(bench.device)
        oracle = tw.functional.plow(noisy, 25, guide=clean, data_range=255)
        guided = _squared_error(score(oracle, sample.clean)[0])
        yield Figure(f"plow, {name}, clean guide", guided, "MSE", at_most=0.9 * error)
        bound = tw.functional.plow_bound(clean, 25, data_range=255).item()
        yield Figure(f"plow, {name}, lower bound", bound, "MSE", at_most=guided)


@quality
def fitted(bench: Bench) -> Iterator[Figure]:
    if bench.leaves_out("plow"):
        return
    preset, task = tw.load("plow-fitted"), Task("Set12", 25)
    preset.data_range = 255
    paper = bench.quality("plow", task).psnr
    yield Figure("plow, Set12, sigma 25", paper)
    yield Figure("plow-fitted, Set12, sigma 25", bench.quality(preset, task).psnr, at_least=paper)


@quality
def pca(bench: Bench) -> Iterator[Figure]:
    def global_pca(image: Tensor, sigma: float) -> Tensor:
        return tw.functional.non_local_pca(image, sigma, basis="global", stride=1)

    task = Task("Set12", 25, images=range(7))
    local = bench.quality("non-local-pca", task).psnr
    yield Figure("non-local-pca, Set12 01-07, sigma 25", local, at_least=28.35)
    lead = math.nan if math.isnan(local) else local - bench.quality(global_pca, task).psnr
    yield Figure("its lead over global PCA at stride 1", lead, at_least=0)


@speed
def memory(bench: Bench) -> Iterator[Figure]:
    side = 2048 if bench.data else 128
    for method in ("plow", "non-local-pca"):
        peak = bench.memory(method, side=side).total
        yield Figure(f"{method}, peak memory at {side} x {side}", peak, "MB", at_most=2000)
