"""One training loop for every contender, which stops by the CPU's clock."""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

import torchwiener as tw
from benchmarks.networks.examples import Example
from torchwiener.io.atomic import atomic_write
from torchwiener.learn.soap import SOAP

_TRIAL = 1 / 6  # of the budget
_RATE_STEP, _MOST_STEPS = 3.0, 4
_WARMUP, _LOOKS = 0.05, 6


class Contender(NamedTuple):
    build: Callable[[], nn.Module]
    rate: float  # where the search for a learning rate starts
    share: float = 1.0  # of the budget, if it needs less


class Fit(NamedTuple):
    psnr: float  # on the validation examples
    rate: float
    steps: int
    state: dict[str, Tensor]


@torch.no_grad()
def mean_psnr(model: nn.Module, examples: Sequence[Example]) -> float:
    return statistics.fmean(
        tw.metrics.psnr(each.restored_by(model).clamp(0, 1), each.clean).item() for each in examples
    )


def best_rate(psnr_at: Callable[[float], float], start: float) -> float:
    """Climb in steps of a factor of three, until the rates on both sides do worse."""
    psnr: dict[int, float] = {}
    best = 0
    for _ in range(_MOST_STEPS):
        for rung in {best - 1, best, best + 1} - psnr.keys():
            psnr[rung] = psnr_at(start * _RATE_STEP**rung)
        best = max(psnr, key=psnr.__getitem__)
    return start * _RATE_STEP**best


@dataclass
class Course:
    """What all contenders of one comparison share."""

    draw: Callable[[Generator], Example]
    validation: Sequence[Example]
    seconds: float
    seed: int = 0
    clock: Callable[[], float] = time.process_time

    def fitted(self, contender: Contender, checkpoint: Path) -> nn.Module:
        """The tuned and fitted model. A finished fit is read back, so a broken run resumes."""
        if not checkpoint.exists():
            fit = self.tune(contender)
            with atomic_write(checkpoint, overwrite=True) as path:
                torch.save(fit._asdict(), path)
        fit, model = Fit(**torch.load(checkpoint)), contender.build()
        print(
            f"{checkpoint.stem}: rate {fit.rate:.2g}, {fit.steps} steps, validation {fit.psnr:.2f}"
        )
        model.load_state_dict(fit.state)
        return model

    def tune(self, contender: Contender) -> Fit:
        seconds, fits = self.seconds * contender.share, []

        def trial(rate: float) -> float:
            fits.append(self.fit(contender, rate, seconds * _TRIAL, looks=1))
            return fits[-1].psnr

        whole = self.fit(contender, best_rate(trial, contender.rate), seconds, looks=_LOOKS)
        # On few pairs a short fit may beat the long one, which has time to overfit.
        return max([whole, *fits], key=lambda fit: fit.psnr)

    def fit(self, contender: Contender, rate: float, seconds: float, looks: int) -> Fit:
        """The best of ``looks`` validations, which are not on the clock."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed)
            model = contender.build()
        generator, optimizer = torch.Generator().manual_seed(self.seed), SOAP(model.parameters())
        self._loss(model, generator).backward()  # loads the kernels, before the clock starts
        spent, steps, fits = 0.0, 0, []
        for look in range(1, looks + 1):
            while spent < seconds * look / looks:
                start, done = self.clock(), spent / seconds
                schedule = min(done / _WARMUP, (1 + math.cos(math.pi * done)) / 2)
                optimizer.param_groups[0]["lr"] = rate * max(schedule, 0.01)
                optimizer.zero_grad()
                self._loss(model, generator).backward()
                if nn.utils.clip_grad_norm_(model.parameters(), 1.0).isfinite():
                    optimizer.step()
                spent, steps = spent + self.clock() - start, steps + 1
            psnr = mean_psnr(model, self.validation)
            psnr = -math.inf if math.isnan(psnr) else psnr
            fits.append(Fit(psnr, rate, steps, deepcopy(model.state_dict())))
        return max(fits, key=lambda fit: fit.psnr)

    def _loss(self, model: nn.Module, generator: Generator) -> Tensor:
        batch = self.draw(generator)
        return (batch.restored_by(model) - batch.clean).square().mean((1, 2, 3)).log().mean()
