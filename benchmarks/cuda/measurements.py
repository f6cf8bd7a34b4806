"""Wall time, peak memory and host-side counts of one call."""

import math
import statistics
import time
import warnings
from collections.abc import Callable
from unittest import mock

import torch
from torch.profiler import ProfilerActivity, profile

from benchmarks.operators import Operators

Call = Callable[[], object]

TIME_BUDGET_SECONDS = 0.2
_MAX_SECONDS = 1.0
_MIN_REPEAT_COUNT, _MAX_REPEAT_COUNT = 3, 50


@torch.no_grad()
def time_call(call: Call, device: torch.device) -> float:
    """Return the wall time of one call in seconds, with the device idle before and after."""
    _synchronize_device(device)
    start = time.perf_counter()
    call()
    _synchronize_device(device)
    return time.perf_counter() - start


def measure_milliseconds(call: Call, device: torch.device, *, warm_up: bool = True) -> float:
    """Return the median of 3 to 50 wall times, or of fewer once their sum exceeds 1 s."""
    if warm_up:
        time_call(call, device)
    times: list[float] = []
    while len(times) < _MAX_REPEAT_COUNT:
        budget = _MAX_SECONDS if len(times) < _MIN_REPEAT_COUNT else TIME_BUDGET_SECONDS
        if sum(times) > budget:
            break
        times.append(time_call(call, device))
    return 1000 * statistics.median(times)


def measure_peak_gigabytes(call: Call, device: torch.device) -> float:
    """Return the peak of the memory that ``call`` allocates, or NaN on a CPU."""
    if device.type != "cuda":
        return math.nan
    torch.cuda.reset_peak_memory_stats(device)
    baseline = torch.cuda.memory_allocated(device)
    time_call(call, device)
    return (torch.cuda.max_memory_allocated(device) - baseline) / 1e9


@torch.no_grad()
def count_operators(call: Call, device: torch.device) -> int:
    """Count PyTorch's operators, without views and uninitialised allocations."""
    with Operators() as operators:
        call()
    return operators.launches


@torch.no_grad()
def count_waits(call: Call, device: torch.device) -> float:
    """Count the host's synchronisations with the device, or return NaN on a CPU."""
    if device.type != "cuda":
        return math.nan
    # The debug mode does not report a wait for an event.
    event_patch = mock.patch.object(
        torch.cuda.Event, "synchronize", autospec=True, side_effect=torch.cuda.Event.synchronize
    )
    with warnings.catch_warnings(record=True) as caught, event_patch as event_waits:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            call()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    reported = sum("called a synchronizing" in str(warning.message) for warning in caught)
    return reported + event_waits.call_count


def count_device_launches(call: Call, device: torch.device) -> float:
    """Count the kernels, copies and fills that the profiler records, or return NaN on a CPU."""
    if device.type != "cuda":
        return math.nan
    with profile(activities=[ProfilerActivity.CUDA]) as profiler:
        time_call(call, device)
    count = sum(event.device_type == torch.autograd.DeviceType.CUDA for event in profiler.events())
    if count == 0:
        raise RuntimeError("the profiler recorded no CUDA activity; CUPTI may be unavailable")
    return count


@torch.no_grad()
def measure_replay_milliseconds(call: Call, device: torch.device) -> float:
    """Capture ``call`` in a CUDA graph and time its replay, or return NaN on a CPU."""
    if device.type != "cuda":
        return math.nan
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream(device)
    # This context also restores the current stream if the capture fails.
    with torch.cuda.stream(stream):
        time_call(call, device)
        with torch.cuda.graph(graph, stream=stream):
            call()
    return measure_milliseconds(graph.replay, device)


def _synchronize_device(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
