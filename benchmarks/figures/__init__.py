"""A module for each family of methods, found by its presence here.

Mark a generator with `quality` or `speed`. It takes a `Bench` and yields each `Figure`::

    @quality
    def set12(bench):
        yield Figure("Lee, Set12", bench.quality("lee", Task("Set12", 25)).psnr, at_least=27)

    @speed
    def against_scipy(bench):
        yield Figure("Lee against scipy", bench.speedup("lee", "scipy-wiener"), "x", at_least=3)
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
from pkgutil import iter_modules

from benchmarks.bench import Bench
from benchmarks.protocol import Task

__all__ = ["Bench", "Figure", "Task", "quality", "speed"]


@dataclass(frozen=True)
class Figure:
    name: str
    value: float  # NaN if a method that it needs was left out
    unit: str = "dB"
    at_least: float | None = None
    at_most: float | None = None


Measure = Callable[[Bench], Iterator[Figure]]


@dataclass(frozen=True)
class Experiment:
    kind: str
    measure: Measure


def quality(measure: Measure) -> Experiment:
    """Figures that do not depend on what else the machine is doing."""
    return Experiment("quality", measure)


def speed(measure: Measure) -> Experiment:
    """Figures of time or memory, which want a quiet machine."""
    return Experiment("speed", measure)


def experiments() -> dict[str, Experiment]:
    """Every experiment, named ``family.function``."""
    return {
        f"{module.name}.{name}": value
        for module in iter_modules(__path__)
        for name, value in vars(import_module(f"{__name__}.{module.name}")).items()
        if isinstance(value, Experiment)
    }
