"""The quality of CAWF and AWF."""

from collections.abc import Iterator
from statistics import fmean

import numpy as np
import torch
import torch.nn.functional as F
from scipy.stats import spearmanr
from torch import Tensor

import torchwiener as tw
from benchmarks.figures import Bench, Figure, Task, quality
from benchmarks.protocol import GAUSSIAN_BLUR, score

SET12 = Task("Set12", 25)


@quality
def set12(bench: Bench) -> Iterator[Figure]:
    for method, least in ("cawf", 29.30), ("cawf-stride-3", 29.1), ("awf", 27.85):
        yield Figure(f"{method}, Set12, sigma 25", bench.quality(method, SET12).psnr, "dB", least)


@quality
def blur(bench: Bench) -> Iterator[Figure]:
    cawf, awf = (bench.quality(method, GAUSSIAN_BLUR).psnr for method in ("cawf", "awf"))
    yield Figure("cawf, Gaussian blur", cawf, at_least=27.25)
    yield Figure("its lead over awf", cawf - awf, at_least=0)


@quality
def colour(bench: Bench) -> Iterator[Figure]:
    if bench.leaves_out("cawf"):
        return

    def channel_by_channel(image: Tensor, sigma: float) -> Tensor:
        return tw.functional.cawf(image.transpose(0, 1), sigma).transpose(0, 1)

    task = Task("CBSD68", 25)
    joint = bench.quality("cawf", task).psnr
    yield Figure("cawf, CBSD68, sigma 25", joint)
    apart = bench.quality(channel_by_channel, task).psnr
    yield Figure("its lead over channel by channel", joint - apart, at_least=1)


@quality
@torch.no_grad()
def dead_pixels(bench: Bench) -> Iterator[Figure]:
    if bench.leaves_out("cawf"):
        return
    scores = []
    for seed, sample in enumerate(bench.samples(SET12), 1000):
        draws = np.random.default_rng(seed).random(sample.clean.shape)
        alive = torch.from_numpy(draws >= 0.05).to(bench.device)
        damaged = sample.degraded.to(bench.device) * alive
        scores.append(score(tw.functional.cawf(damaged, sample.sigma, mask=alive), sample.clean)[0])
    loss = bench.quality("cawf", SET12).psnr - fmean(scores)
    yield Figure("loss with 5% of the pixels dead and masked", loss, at_most=0.5)


@quality
@torch.no_grad()
def error_map(bench: Bench) -> Iterator[Figure]:
    """Without aggregation. Regions are blocks of 16 x 16."""
    if bench.leaves_out("cawf"):
        return
    layer = tw.CAWF(aggregate=False).to(bench.device)
    ratios, correlations = [], []
    for sample in bench.samples(SET12):
        restored, predicted = layer.with_error(sample.degraded.to(bench.device), sample.sigma)
        errors = predicted.cpu(), (restored.cpu() - sample.clean).square()
        ratios.append((errors[0].mean() / errors[1].mean()).item())
        regions = (F.avg_pool2d(error, 16).flatten() for error in errors)
        correlations.append(spearmanr(*regions).statistic)
    yield Figure("predicted over true MSE, Set12", fmean(ratios), "x", at_least=0.5, at_most=2)
    yield Figure("predicted over true MSE, lowest image", min(ratios), "x", at_least=0.5)
    yield Figure("predicted over true MSE, highest image", max(ratios), "x", at_most=2)
    yield Figure("rank correlation with the true error, by region", fmean(correlations), "")
