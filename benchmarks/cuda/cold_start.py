"""Time first calls in new processes with empty Triton caches, and keep what they compile."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import torch

from benchmarks.cuda import photograph
from benchmarks.cuda.measurements import time_call
from benchmarks.cuda.workloads import make_inference_call, make_sample, make_training_step

_TIMEOUT_SECONDS = 150
_RESULT_PREFIX = "seconds="


class Job(NamedTuple):
    """One process. It times its first workload; the others only compile their kernels."""

    method: str
    workloads: tuple[str, ...]


def run_jobs(
    jobs: Sequence[Job], data: Path | None, device: torch.device
) -> Iterator[tuple[Job, Future[float]]]:
    """Run ``jobs``, at most one per core, and yield each with its future time in seconds."""
    from triton import knobs

    run_job = partial(_run_subprocess, data, device, Path(knobs.cache.dir).absolute())
    core_count = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    with ThreadPoolExecutor(core_count) as pool:
        yield from [(job, pool.submit(run_job, job)) for job in jobs]


def merge_cache(source: Path, destination: Path) -> None:
    """Copy a Triton cache's entries. Their group files hold absolute paths, which are updated."""
    for entry in source.iterdir():
        try:
            shutil.copytree(entry, destination / entry.name)
        except FileExistsError:
            continue
        for group in (destination / entry.name).glob("__grp__*"):
            group.write_text(group.read_text().replace(str(source), str(destination)))


def _run_subprocess(data: Path | None, device: torch.device, user_cache: Path, job: Job) -> float:
    arguments = [str(device), str(data or ""), job.method, *job.workloads]
    with TemporaryDirectory() as cache_directory:
        process = subprocess.run(
            [sys.executable, "-m", __name__, *arguments],
            env=os.environ | {"TRITON_CACHE_DIR": cache_directory, "OMP_NUM_THREADS": "1"},
            stdout=subprocess.PIPE,
            text=True,
            timeout=_TIMEOUT_SECONDS,
        )
        merge_cache(Path(cache_directory), user_cache)
    # The time is valid even if a later workload failed.
    for line in process.stdout.splitlines():
        if line.startswith(_RESULT_PREFIX):
            return float(line.removeprefix(_RESULT_PREFIX))
    raise RuntimeError(f"{job} reported no time, and exited with status {process.returncode}")


def _time_workload(method: str, workload: str, data: Path | None, device: torch.device) -> float:
    if workload == "photograph":
        sample = photograph.load_sample(data)
        return time_call(photograph.make_denoise_call(sample, device), device)
    make_call = make_training_step if workload == "batch" else make_inference_call
    return time_call(make_call(method, make_sample(workload, data, device), device), device)


def _run_worker(device_name: str, data_directory: str, method: str, *workloads: str) -> None:
    data, device = Path(data_directory) if data_directory else None, torch.device(device_name)
    print(f"{_RESULT_PREFIX}{_time_workload(method, workloads[0], data, device)}", flush=True)
    for workload in workloads[1:]:
        _time_workload(method, workload, data, device)


if __name__ == "__main__":
    _run_worker(*sys.argv[1:])
