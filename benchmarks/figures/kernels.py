"""How near the fused kernels come to the machine's float32 peak."""

import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from typing import Any
from unittest.mock import patch

import numba
import numpy as np
import torch
from numba.core.caching import NullCache

import torchwiener as tw
from benchmarks.figures import Bench, Figure, quality, speed
from benchmarks.methods import OURS, bind
from torchwiener.ops import cascade_stage, cawf, patch_matching
from torchwiener.ops.cascade_stage.reference import FEATURES, HINTS, MEASURED, OUTPUTS, SUMMARISED
from torchwiener.ops.simd import compiling
from torchwiener.ops.simd.tables import vectors
from torchwiener.ops.simd.vectors import LANES

_ROUNDS = 20_000_000


@numba.njit(nogil=True)
def _multiply_add(table: Any, rounds: int) -> None:
    """Ten independent chains, which is enough to fill both multiply-add units."""
    a, b, c, d, e = table[0], table[1], table[2], table[3], table[4]
    f, g, h, i, j = table[5], table[6], table[7], table[8], table[9]
    x, y = table[10], table[11]
    for _ in range(rounds):
        a, b, c, d, e = a * x + y, b * x + y, c * x + y, d * x + y, e * x + y
        f, g, h, i, j = f * x + y, g * x + y, h * x + y, i * x + y, j * x + y
    table[0] = a + b + c + d + e + f + g + h + i + j


def _peak(bench: Bench, threads: int) -> float:
    """In floating-point operations a second."""
    tables = [vectors(np.float32, 12) for _ in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        seconds = bench.time(lambda: list(pool.map(_multiply_add, tables, [_ROUNDS] * threads)))
    return threads * _ROUNDS * 10 * 2 * LANES / seconds


# Floating-point operations for one group: a multiply-add is two, and min or max is one.


def _matching(size: int, search: int, count: int, stride: int) -> float:
    return (search**2 - 1) * (3 * stride * size + size + 2 * (count - 1))


def _reduction(count: int) -> float:
    return 8 / 3 * count**3


def _cawf(size: int, search: int, count: int, stride: int) -> float:
    pixels, half = size**2, (size + 1) // 2
    even, by_parity = half * (half + 1) // 2, (half**2 + (size - half) ** 2) ** 2
    products = 2 * count * (2 * by_parity + even * half**2 + (2 * pixels + even + 3) * count)
    distances = 1.5 * count**2 * pixels
    return products + distances + _reduction(count) + count * (24 * pixels + 12 * even)


def _stage(size: int, search: int, count: int, stride: int, hidden: int, context: int) -> float:
    pixels = size**2
    cosines = 3 * count * 2 * size * (size**2 + size)
    network = 2 * pixels * (hidden * (FEATURES + OUTPUTS) + context * (SUMMARISED + HINTS))
    functions = pixels * 16 * (MEASURED + 4)
    solve = 5 * pixels * count**2 + _reduction(count) + 34 * pixels * count
    return cosines + network + functions + solve


def _arithmetic(layer: Any, pixels: int) -> Counter[str]:
    if isinstance(layer, tw.WienerCascade):
        stages, solve = layer.stages, partial(_stage, hidden=layer.hidden, context=layer.context)
    else:
        stages = [[layer.patch_size, layer.search_size, layer.num_patches, layer.stride]]
        solve = partial(_cawf)
    total: Counter[str] = Counter()
    for sizes in stages:
        groups = pixels // sizes[3] ** 2
        total.update(matching=int(groups * _matching(*sizes)), solving=int(groups * solve(*sizes)))
    return total


def _step_times(bench: Bench, call: Callable[[], object]) -> dict[str, float]:
    """The mean share of each step, applied to the call's median time."""
    spent = dict.fromkeys(("matching", "solving", "whole"), 0.0)

    def timed(step: str, function: Callable[..., Any], *arguments: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments)
        spent[step] += time.perf_counter() - start
        return result

    with torch.no_grad(), ExitStack() as stack:
        call()
        for module in patch_matching, cawf, cascade_stage:
            step = "matching" if module is patch_matching else "solving"
            timer = partial(timed, step, module._cpu_operator)
            stack.enter_context(patch.object(module, "_cpu_operator", timer))
        seconds = bench.time(partial(timed, "whole", call))
    return {step: seconds * part / spent["whole"] for step, part in spent.items()}


@speed
def share_of_peak(bench: Bench) -> Iterator[Figure]:
    if bench.device.type != "cpu":
        return
    one, peak = _peak(bench, 1), _peak(bench, torch.get_num_threads())
    yield Figure("float32 peak, one thread", one / 1e9, "GFLOP/s")
    yield Figure("gain from the other threads", peak / one, "x")
    sample = bench.speed_sample()
    for method in "cawf", "cascade-fast", "cascade-best":
        if bench.leaves_out(method):
            continue
        times = _step_times(bench, bind(method, sample, bench.device))
        for step, count in _arithmetic(OURS[method](None), sample.clean.numel()).items():
            yield Figure(f"{method}, {step}: arithmetic", count / 1e9, "GFLOP")
            yield Figure(f"{method}, {step}: time", 1e3 * times[step], "ms")
            yield Figure(f"{method}, {step}: share of peak", 100 * count / times[step] / peak, "%")
        outside = times["whole"] - times["matching"] - times["solving"]
        yield Figure(f"{method}: time outside the operators", 1e3 * outside, "ms")


@quality
def vector_width(bench: Bench) -> Iterator[Figure]:
    """Of the multiply-adds in the generated x86 code, those on the widest registers."""
    image, widest = torch.zeros(16, 16), "zmm" if LANES == 16 else "ymm"
    for name, kernel, method in (
        ("patch_matching", "_match_band", "cawf"),
        ("cawf", "_estimate_plain_band", "cawf"),
        ("cascade_stage", "_estimate_band", "cascade-fast"),
    ):
        if bench.leaves_out(method):
            continue
        module = import_module(f"torchwiener.ops.{name}.cpu")
        # A kernel from the cache has no assembly to show.
        with patch.object(compiling, "DiskCache", lambda _: NullCache()):
            fresh = compiling.kernel(getattr(module, kernel).compiled.py_func)
        with patch.object(module, kernel, fresh), torch.no_grad():
            OURS[method](None)(image, 1.0)
        (assembly,) = fresh.compiled.inspect_asm().values()
        found = re.findall(r"vfn?m(?:add|sub)\w+\s.*", assembly)
        if found:
            share = 100 * sum(widest in line for line in found) / len(found)
            yield Figure(f"{name} kernel: multiply-adds on {widest}", share, "%")
