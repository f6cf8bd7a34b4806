"""The GPU suite: each speed target, in one run on one card. On a CPU it is a dry run.

The experiments run in this order. `cold_start` fills the Triton cache for the others, the profiler
runs after all eager timings, and a failed graph capture can leave the CUDA context unusable.
"""

import math
from collections.abc import Iterator

import torch

from benchmarks import protocol
from benchmarks.cuda import measurements
from benchmarks.cuda.cold_start import Job, run_jobs
from benchmarks.cuda.measurements import measure_milliseconds
from benchmarks.cuda.photograph import load_sample, make_denoise_call, run_command
from benchmarks.cuda.workloads import (
    DNCNN,
    configure_cudnn,
    make_inference_call,
    make_sample,
    make_training_step,
)
from benchmarks.figures import Bench, Figure, Task, speed
from benchmarks.peers import GPU_PEERS
from benchmarks.protocol import Sample

_INSTANT = "cascade-instant"
# The upper bound of each method's time, as a multiple of DnCNN's.
_MAX_TIME_RATIOS = {
    "cawf": 1,
    "cascade-fast": 1,
    _INSTANT: 0.5,
    "cascade-balanced": None,
    "cascade-best": None,
    "awf": 0.25,
    "lee": 0.25,
    "wiener-deconvolution": 0.25,
    "inverse-filter": 0.25,
    "regularized-least-squares": 0.25,
    "spectral-wiener": 0.25,
    "plow": 5,
}
_MAX_OPERATOR_COUNTS = {"cawf": 30, "lee": 30, _INSTANT: 60}
_SLOW_METHODS = "plow", "bm3d-cupy"  # at 4K, they are warmed up on a crop
_MAX_PREDICTED_MILLISECONDS = 20_000
_TIMED_JOBS = [
    *(Job(method, ("batch",)) for method in ("cawf", _INSTANT, "cascade-fast")),
    *(
        Job(method, ("grey", "colour-crop"))
        for method in ("cawf", _INSTANT, "cascade-fast", "cascade-balanced")
    ),
]
_COMPILATION_JOBS = [
    Job("cascade-balanced", ("photograph",)),
    Job("cascade-best", ("grey", "colour-crop")),
    Job("awf", ("grey", "colour-crop")),
    Job("plow", ("grey-crop", "colour-crop")),
    Job("bm3d-cupy", ("grey", "colour-crop")),
    # bm3d-triton compiles its kernels for each image size.
    *(Job("bm3d-triton", (workload,)) for workload in ("grey", "grey-crop", "colour")),
]


@speed
def cold_start(bench: Bench) -> Iterator[Figure]:
    jobs = [job for job in _TIMED_JOBS + _COMPILATION_JOBS if not bench.leaves_out(job.method)]
    for job, future in run_jobs(jobs, bench.data, bench.device):
        with bench.isolate_failure(f"cold start of {job.method} on {job.workloads[0]}"):
            seconds = future.result()
            if job not in _TIMED_JOBS:
                continue
            if job.workloads[0] == "batch":
                yield Figure(f"{job.method}: first training step", seconds, "s", at_most=60)
            else:
                yield Figure(f"{job.method}: first call", seconds, "s", at_most=20)


@speed
def grey_512(bench: Bench) -> Iterator[Figure]:
    yield from _compare_with_dncnn(bench, "grey")


@speed
def colour_4k(bench: Bench) -> Iterator[Figure]:
    yield from _compare_with_dncnn(bench, "colour")


@speed
def training(bench: Bench) -> Iterator[Figure]:
    sample, baseline = make_sample("batch", bench.data, bench.device), math.nan
    for method in _select_methods(bench, DNCNN, "cawf", "cascade-fast"):
        with bench.isolate_failure(f"training step of {method}"):
            step = make_training_step(method, sample, bench.device)
            with configure_cudnn(method):
                milliseconds = measure_milliseconds(step, bench.device)
                gigabytes = measurements.measure_peak_gigabytes(step, bench.device)
            yield Figure(f"{method}: time", milliseconds, "ms")
            if method == DNCNN:
                baseline = milliseconds
            else:
                yield Figure(f"{method}: time / DnCNN's", milliseconds / baseline, "x", at_most=2)
            limit = None if method == DNCNN else 2
            yield Figure(f"{method}: peak memory", gigabytes, "GB", at_most=limit)


@speed
def photograph(bench: Bench) -> Iterator[Figure]:
    sample, name = load_sample(bench.data), "torchwiener denoise"
    yield Figure("input: PSNR", protocol.score(sample.degraded, sample.clean)[0])
    if not bench.leaves_out("cascade-balanced"):
        with bench.isolate_failure("torchwiener.denoise on the photograph"):
            call = make_denoise_call(sample, bench.device)
            yield Figure(f"{name}: warm call", measure_milliseconds(call, bench.device), "ms")
        with bench.isolate_failure("the denoise command on the photograph"):
            output_path = bench.results.folder / "photograph-restored.png"
            seconds, launch_count = run_command(sample, output_path, bench.device)
            psnr = protocol.score(protocol.read(output_path), sample.clean)[0]
            yield Figure(f"{name}: PSNR", psnr)
            yield Figure(f"{name}: whole command", seconds, "s")
            yield Figure(f"{name}: Triton launches", launch_count, "calls", at_least=1)
    for peer in _select_methods(bench, *GPU_PEERS):
        with bench.isolate_failure(f"{peer} on the photograph"):
            call = make_inference_call(peer, sample, bench.device)
            yield Figure(f"{peer}: PSNR", protocol.score(call(), sample.clean)[0])
            milliseconds = measure_milliseconds(call, bench.device, warm_up=False)
            yield Figure(f"{peer}: warm call", milliseconds, "ms")


@speed
def bm3d(bench: Bench) -> Iterator[Figure]:
    samples = {
        title: make_sample(workload, bench.data, bench.device)
        for title, workload in (("512 x 512", "grey"), ("4K colour", "colour"))
    }
    size_ratio = samples["4K colour"].clean.numel() / samples["512 x 512"].clean.numel()
    psnrs: dict[str, float] = {}
    times: dict[tuple[str, str], float] = {}
    for method in _select_methods(bench, _INSTANT, *GPU_PEERS):
        with bench.isolate_failure(f"{method} on Set12"):
            psnrs[method] = bench.quality(method, Task("Set12", 25)).psnr
            yield Figure(f"{method}: Set12 PSNR", psnrs[method])
            if method != _INSTANT:
                gain = psnrs.get(_INSTANT, math.nan) - psnrs[method]
                yield Figure(f"{method}: instant's gain", gain, at_least=0)
        for title, sample in samples.items():
            predicted = size_ratio * times.get((method, "512 x 512"), 0)
            if method == "bm3d-cupy" and predicted > _MAX_PREDICTED_MILLISECONDS:
                print(f"  {method} is skipped at {title}: predicted {predicted / 1000:.0f} s")
                continue
            with bench.isolate_failure(f"{method} at {title}"):
                times[method, title] = _time_inference(bench, method, sample)
                yield Figure(f"{method}: {title}", times[method, title], "ms")
                if method != _INSTANT:
                    ratio = times[method, title] / times.get((_INSTANT, title), math.nan)
                    yield Figure(f"{method}: {title} / instant's", ratio, "x", at_least=10)


@speed
def host(bench: Bench) -> Iterator[Figure]:
    sample = make_sample("grey", bench.data, bench.device)
    for method in _select_methods(bench, *_MAX_OPERATOR_COUNTS):
        call = make_inference_call(method, sample, bench.device)
        for title, count_events, limit in (
            ("operators", measurements.count_operators, _MAX_OPERATOR_COUNTS[method]),
            ("waits", measurements.count_waits, 1),
            ("device launches", measurements.count_device_launches, None),
        ):
            with bench.isolate_failure(f"{title} of {method}"):
                measurements.time_call(call, bench.device)
                count = count_events(call, bench.device)
                yield Figure(f"{method}: {title}", count, "calls", at_most=limit)


@speed
def graphs(bench: Bench) -> Iterator[Figure]:
    sample, baseline = make_sample("grey", bench.data, bench.device), math.nan
    for method in _select_methods(bench, DNCNN, *_MAX_TIME_RATIOS):
        if method == "plow":  # it reads results back to the host, so it cannot be captured
            continue
        with bench.isolate_failure(f"CUDA graph of {method}"):
            call = make_inference_call(method, sample, bench.device)
            with configure_cudnn(method):
                milliseconds = measurements.measure_replay_milliseconds(call, bench.device)
            yield Figure(f"{method}: replay", milliseconds, "ms")
            if method == DNCNN:
                baseline = milliseconds
            else:
                yield Figure(f"{method}: replay / DnCNN's", milliseconds / baseline, "x")


def _compare_with_dncnn(bench: Bench, workload: str) -> Iterator[Figure]:
    sample, baseline = make_sample(workload, bench.data, bench.device), math.nan
    for method in _select_methods(bench, DNCNN, *_MAX_TIME_RATIOS):
        with bench.isolate_failure(f"{method} on the {workload} image"):
            milliseconds = _time_inference(bench, method, sample)
            yield Figure(f"{method}: time", milliseconds, "ms")
            if method == DNCNN:
                baseline = milliseconds
                continue
            limit = _MAX_TIME_RATIOS[method]
            yield Figure(f"{method}: time / DnCNN's", milliseconds / baseline, "x", at_most=limit)
            blind = _time_inference(bench, method, sample, blind=True)
            yield Figure(f"{method}: without sigma", blind, "ms")
            yield Figure(f"{method}: without / with sigma", blind / milliseconds, "x", at_most=1.5)


def _time_inference(bench: Bench, method: str, sample: Sample, *, blind: bool = False) -> float:
    """Return the warm wall time in milliseconds."""
    torch.cuda.empty_cache()  # CuPy cannot use the memory that torch's allocator has reserved
    warm_up_on_crop = method in _SLOW_METHODS and sample.clean.shape[1] == 3
    if warm_up_on_crop:
        crop = make_sample("colour-crop", bench.data, bench.device)
        warm_up_call = make_inference_call(method, crop, bench.device, blind=blind)
        measurements.time_call(warm_up_call, bench.device)
    call = make_inference_call(method, sample, bench.device, blind=blind)
    with configure_cudnn(method):
        return measure_milliseconds(call, bench.device, warm_up=not warm_up_on_crop)


def _select_methods(bench: Bench, *methods: str) -> list[str]:
    return [method for method in methods if not bench.leaves_out(method)]
