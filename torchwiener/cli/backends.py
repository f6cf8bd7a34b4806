"""What ``check`` finds out about this machine's backends."""

import math
import os
import platform
import shutil
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from typing import Any, NamedTuple

import skimage.data
import torch
from torch import Tensor

import torchwiener as tw
from torchwiener.cli.console import describe
from torchwiener.ops.dispatch import DISPATCH_TABLE, diagnose_numba, diagnose_triton, is_interpreted
from torchwiener.pipeline.methods import make_layer
from torchwiener.pipeline.options import MethodOptions

METHODS = ("cawf", "cascade-fast", "cascade-best")
_SIGMA = 0.1
# Rounding swaps a few nearly tied neighbours, which stays well under these limits.
MAX_RMS_ERROR = 0.02  # in units of sigma
MAX_GRADIENT_ERROR = 0.03  # relative to the gradient's norm


class Row(NamedTuple):
    method: str
    backend: str
    training: bool
    seconds: float = math.nan
    gap: float = math.nan  # from the portable result in sigmas, or from its gradient as a share
    failure: str = ""

    @property
    def is_sound(self) -> bool:
        return self.gap <= (MAX_GRADIENT_ERROR if self.training else MAX_RMS_ERROR)

    def __str__(self) -> str:
        name = f"{self.method:16}{self.backend:10}"
        if self.failure:
            return f"{name}failed: {self.failure}"
        gap = f"  {self.gap:.2%} of the gradient" if self.training else f"  {self.gap:.4f} sigma"
        gap += ", too far" * (not self.is_sound)
        return f"{name}{self.seconds:9.4f}" + gap * (self.backend != "portable")


def versions(device: torch.device) -> list[str]:
    def version(package: str) -> str:
        try:
            return f"{package} {metadata.version(package)}"
        except metadata.PackageNotFoundError:
            return f"no {package}"

    name = f"{platform.machine()}, {torch.get_num_threads()} thread(s)"
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        name = f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GiB"
        # Where Triton looks for the compiler of its launchers.
        compiler = os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")
        name += f", CUDA {torch.version.cuda}, " + (compiler or "no C compiler, which Triton needs")
    packages = ", ".join([f"torch {torch.__version__}", version("numba"), version("triton")])
    ours = f"torchwiener {tw.__version__}, Python {platform.python_version()}"
    return [f"{ours}, {packages}", platform.platform(), f"{device}: {name}"]


def usual_size(device: torch.device) -> int:
    return 4 if is_interpreted() else 128 if device.type == "cpu" else 512


def compare(device: torch.device, side: int, training: bool) -> Iterator[Row]:
    scene = torch.from_numpy(skimage.data.camera() / 255).float().roll((-100, -180), (0, 1))
    clean = scene.tile(math.ceil(side / 512), math.ceil(side / 512))[:side, :side]
    image = tw.degrade(clean, _SIGMA, seed=0).to(device)
    names = ["portable", *["fused"] * (device.type == "cpu")]
    names += ["triton"] * (device.type == "cuda" or is_interpreted())
    clean = clean.to(device)

    def step(layer: Any) -> Tensor:
        if not training:
            with torch.no_grad():
                return layer(image, _SIGMA)
        loss, weights = (layer(image, _SIGMA) - clean).square().mean(), list(layer.parameters())
        return torch.cat([each.flatten() for each in torch.autograd.grad(loss, weights)])

    for method in METHODS:
        layer: Any = make_layer(MethodOptions(method=method), None).to(device).requires_grad_()
        results = {}
        for layer.backend in names:
            try:
                results[layer.backend] = result = step(layer)  # and it compiles
                taken = measure_seconds(partial(step, layer), device)
                expected = results.get("portable", math.nan * result)
                in_sigmas = float((result - expected).square().mean().sqrt()) / _SIGMA
                gap = compute_relative_error(result, expected) if training else in_sigmas
                yield Row(method, layer.backend, training, taken, gap)
            except Exception as error:
                yield Row(method, layer.backend, training, failure=describe(error))


def trains(device: torch.device) -> bool:
    """Whether to time a training step. A CPU's would take minutes to compile."""
    return device.type != "cpu" or is_interpreted()


def describe_selection(device: torch.device) -> str:
    """Return which implementation ``backend="auto"`` selects on ``device``."""
    if device.type not in ("cpu", "cuda"):
        return f"In use: portable; there are no kernels for {device.type}"
    on_cpu = device.type == "cpu"
    if (reason := diagnose_numba() if on_cpu else diagnose_triton(device)) is not None:
        return f"In use: portable; the kernels cannot run: {reason}"
    operators = [
        name for name, row in DISPATCH_TABLE.items() if (row.cpu if on_cpu else row.triton)
    ]
    return f"In use: {'fused' if on_cpu else 'triton'}, for {', '.join(operators)}"


def compute_relative_error(actual: Tensor, expected: Tensor) -> float:
    return float((actual - expected).norm() / (expected.norm() + 1e-20))


def measure_seconds(call: Callable[[], object], device: torch.device) -> float:
    """Return the wall time of one call on a CPU, or the minimum of three on a GPU."""

    def read_clock() -> float:
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter()

    durations = []
    for _ in range(1 if device.type == "cpu" else 3):
        start = read_clock()
        call()
        durations.append(read_clock() - start)
    return min(durations)
