"""Random numbers and fields for simulation. Seed them with `use_private_generator`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchwiener.ops.borders import mirror_pad

Choice = TypeVar("Choice")

_SAMPLERS = frozenset(
    [getattr(torch, name) for name in ("rand", "randn", "randint", "randperm", "normal")]
    + [getattr(torch, name) for name in ("bernoulli", "multinomial", "poisson", "_standard_gamma")]
    + [getattr(Tensor, name) for name in ("uniform_", "normal_", "exponential_", "random_")]
)
# These take no generator in torch 2.9.
_IN_PLACE_FORMS = {torch.rand_like: Tensor.uniform_, torch.randn_like: Tensor.normal_}


class _PrivateGenerator(TorchFunctionMode):
    def __init__(self, seed: int) -> None:
        super().__init__()
        self.generator = torch.Generator().manual_seed(seed)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _IN_PLACE_FORMS:
            func, args, kwargs = _IN_PLACE_FORMS[func], [torch.empty_like(*args, **kwargs)], {}
        if func in _SAMPLERS or "generator" in kwargs:
            generator = kwargs.get("generator")
            if generator is None or generator is torch.default_generator:
                kwargs = kwargs | {"generator": self.generator}
        return func(*args, **kwargs)


def use_private_generator(seed: int) -> TorchFunctionMode:
    """Return a context in which this thread's CPU draws come from a new generator with ``seed``.

    The global generator is neither read nor written. Do not run user code in this context:
    ``torch.manual_seed`` and ``torch.set_rng_state`` have no effect on its draws.
    """
    return _PrivateGenerator(seed)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Lend the global generator a seed, then put its state back."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def below(count: int) -> int:
    return int(torch.randint(count, ()))


def chance(probability: float) -> bool:
    return uniform(0, 1) < probability


def one_of(choices: Sequence[Choice]) -> Choice:
    return choices[below(len(choices))]


def by_weight(weights: Mapping[Choice, float]) -> Choice:
    index = torch.multinomial(torch.tensor([*weights.values()], dtype=torch.float32), 1)
    return [*weights][int(index)]


def smooth_field(side: int, knots: int) -> Tensor:
    """``(1, side, side)`` of about unit variance, with ``knots`` free values along each axis."""
    return resized(torch.randn(1, knots, knots), side)


def resized(planes: Tensor, side: int, mode: str = "bicubic") -> Tensor:
    """``(C, H, W)`` as a square."""
    if planes.shape[1:] == (side, side):
        return planes
    return F.interpolate(planes[None], (side, side), mode=mode, antialias=mode != "nearest")[0]


def blurred(planes: Tensor, radius: float) -> Tensor:
    """Under a Gaussian of this standard deviation."""
    reach = math.ceil(3 * radius)
    taps = (-0.5 * (torch.arange(-reach, reach + 1) / radius) ** 2).softmax(0)
    planes = mirror_pad(planes, reach, reach, reach, reach)
    for axis in (-2, -1):
        size = planes.shape[axis] - 2 * reach
        total = torch.zeros_like(planes.narrow(axis, 0, size))
        for shift, tap in enumerate(taps.tolist()):
            total.add_(planes.narrow(axis, shift, size), alpha=tap)
        planes = total
    return planes
