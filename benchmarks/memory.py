"""Peak memory, measured in a fresh process so that nothing earlier hides it."""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import torch

from benchmarks.methods import Method, bind
from benchmarks.protocol import Sample


class Memory(NamedTuple):
    """In MB: of the CUDA device if the method used one, else resident in the process."""

    call: float  # what the call adds to the process, after a warm-up on a small image
    total: float


def peak_memory(method: Method, sample: Sample, device: torch.device) -> Memory:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measure, method, sample, device, torch.get_num_threads()).result()


@torch.no_grad()
def _measure(method: Method, sample: Sample, device: torch.device, threads: int) -> Memory:
    torch.set_num_threads(threads)
    bind(method, replace(sample, degraded=sample.degraded[..., :64, :64]), device)()
    call = bind(method, sample, device)
    if device.type == "cuda" and torch.cuda.max_memory_allocated(device):
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        call()
        peak = torch.cuda.max_memory_allocated(device)
    else:
        before = _resident("VmRSS")
        call()
        peak = _resident("VmHWM")
    return Memory((peak - before) / 1e6, peak / 1e6)


def _resident(field: str) -> int:
    if sys.platform == "linux":  # where getrusage's peak is inherited from the parent
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.split(f"{field}:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
