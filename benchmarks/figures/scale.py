"""Start-up time, and how time and memory grow with an image, a clip or a folder.

Commands run as processes of their own, as a user runs them. Without a data folder the images are
small, and the figures that depend on their size have no target.
"""

import math
import os
import statistics
import tempfile
import time
import timeit
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor

import torchwiener as tw
from benchmarks.command import peak_megabytes, run_python
from benchmarks.figures import Bench, Figure, quality, speed
from torchwiener.pipeline.methods import make_layer
from torchwiener.pipeline.options import DEFAULT_METHODS, MethodOptions


@speed
def start_up(bench: Bench) -> Iterator[Figure]:
    yield Figure(
        "--help", bench.time(lambda: run_python("-m", "torchwiener", "--help")), "s", None, 0.5
    )
    torch_alone = bench.time(lambda: run_python("-c", "import torch"))
    script = "import torch, time; t = time.perf_counter(); import torchwiener as tw; tw.CAWF(); "
    added = [float(run_python("-c", script + "print(time.perf_counter() - t)")) for _ in range(3)]
    yield Figure("import torchwiener, after torch", statistics.median(added), "s", at_most=0.5)
    with tempfile.TemporaryDirectory() as folder:
        tw.io.write(Path(folder, "in.png"), _noisy(bench, 512, 512, colour=False))
        for method in (DEFAULT_METHODS["image"], "cascade-fast", "cawf"):
            command = ("-m", "torchwiener", *_denoise(bench, folder, "in.png", method))
            seconds = bench.time(partial(run_python, *command)) - torch_alone
            yield Figure(f"denoise 512x512 by {method}, beyond import torch", seconds, "s", None, 2)


@speed
def first_call(bench: Bench) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        tw.io.write(Path(folder, "in.png"), _noisy(bench, 64, 64, colour=False))
        with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=folder):
            command = ("-m", "torchwiener", *_denoise(bench, folder, "in.png", None))
            cold, warm = timeit.repeat(partial(run_python, *command), number=1, repeat=2)
    yield Figure("what an empty kernel cache adds to a command", cold - warm, "s")
    units = (cold - warm) / bench.seconds("bm3d")
    yield Figure("that, over bm3d's time on 512x512 grey", units, "x", None, 0.5)


@speed
def large_photograph(bench: Bench) -> Iterator[Figure]:
    height, width = (4000, 6000) if bench.data else (400, 600)
    title = f"{height * width / 1e6:g} megapixels of RGB"
    with tempfile.TemporaryDirectory() as folder:
        tw.io.write(Path(folder, "in.png"), _noisy(bench, height, width, colour=True))
        tw.io.write(Path(folder, "small.png"), _noisy(bench, 64, 64, colour=True))

        def cost(method: str | None = None) -> tuple[float, float]:
            peak_megabytes(_denoise(bench, folder, "small.png", method))  # compiles
            started = time.perf_counter()
            peak = peak_megabytes(_denoise(bench, folder, "in.png", method))
            return time.perf_counter() - started, peak

        seconds, peak = cost()
        yield Figure(f"{title}, the default command", seconds, "s")
        if not bench.leaves_out("bm3d"):
            units = seconds / bench.seconds("bm3d")
            yield Figure("over bm3d's time on 512x512 grey", units, "x", None, 3.5)
        yield Figure("its peak memory", peak, "MB", at_most=1500)
        if not bench.leaves_out("cawf"):
            yield Figure(f"{title}, peak memory of cawf", cost("cawf")[1], "MB", at_most=2500)


@speed
def time_per_pixel(bench: Bench) -> Iterator[Figure]:
    sides = (1000, 3162) if bench.data else (128, 405)
    images = [_noisy(bench, side, side, colour=False).float() for side in sides]
    for method in (DEFAULT_METHODS["image"], "cawf"):
        layer = make_layer(MethodOptions(method=method), None).to(bench.device)
        small = bench.time(partial(tw.tiling.restore, layer, images[0])) / images[0].numel()
        started = time.perf_counter()  # once is enough: it is warm, and long
        with torch.no_grad():
            tw.tiling.restore(layer, images[1])
        large = (time.perf_counter() - started) / images[1].numel()
        name = f"Growth of time per pixel, {sides[0]} to {sides[1]} pixels square, {method}"
        yield Figure(name, 100 * (large / small - 1), "%", at_most=20 if bench.data else None)


@speed
def small_pages(bench: Bench) -> Iterator[Figure]:
    count, side = 30 if bench.data else 3, 48
    image = _noisy(bench, count * side, count * side, colour=False)[0, 0]
    pages = image.unfold(0, side, side).unfold(1, side, side).flatten(0, 1)
    apart, whole = bench.time_in_turns(
        partial(tw.denoise, pages, axes="QYX"), partial(tw.denoise, image)
    )
    name = f"{count**2} pages of {side} x {side}, over one image of their pixels"
    yield Figure(name, apart / whole, "x", at_most=3 if bench.data else None)
    with tempfile.TemporaryDirectory() as folder:
        given, one = Path(folder, "pages"), Path(folder, "one.png")
        given.mkdir()
        tw.io.write(one, image)
        for number, page in enumerate(pages):
            tw.io.write(given / f"{number}.png", page)
        apart, whole = bench.time_in_turns(
            partial(tw.denoise_file, given, Path(folder, "out"), overwrite=True),
            partial(tw.denoise_file, one, Path(folder, "out.png"), overwrite=True),
        )
    yield Figure("the same as PNG files", apart / whole, "x", at_most=3 if bench.data else None)


@speed
def long_inputs(bench: Bench) -> Iterator[Figure]:
    counts = (20, 200) if bench.data else (8, 24)
    still = _noisy(bench, 288, 352 + counts[1], colour=True).numpy()
    peaks: dict[str, list[float]] = {"clip": [], "folder": []}
    for count in counts:
        frames = [tw.io.Picture(still[..., at : at + 352]) for at in range(count)]
        with tempfile.TemporaryDirectory() as folder:
            for number, frame in enumerate(frames):
                tw.io.write(Path(folder, "frames", f"{number}.png"), frame)
            peaks["folder"].append(peak_megabytes(_denoise(bench, folder, "frames", "awf")))
            # A codec without look-ahead, whose buffers would fill only in the longer clip.
            tw.io.write_video(Path(folder, "in.mkv"), frames)
            peaks["clip"].append(peak_megabytes(_denoise(bench, folder, "in.mkv", "video-awa")))
    for kind, (short, long) in peaks.items():
        name = f"Growth of peak memory, {kind} of {counts[0]} to {counts[1]} frames"
        yield Figure(name, 100 * (long / short - 1), "%", at_most=10)


@quality
def tiles(bench: Bench) -> Iterator[Figure]:
    """Four tiles against the whole image. Real tiles are far larger, and differ less."""
    denoisers = (
        "lee",
        "combined-awa",
        "cawf",
        DEFAULT_METHODS["image"],
        "fir-wiener",
    )
    plain = (*denoisers, "plow", "non-local-pca basis=global", "lee scipy_compatible=true")
    blurred = (DEFAULT_METHODS["blur"], "wiener-deconvolution", "regularized-least-squares")
    for blur, methods in ((False, plain), (True, blurred)):
        sample = bench.speed_sample(blur=blur)
        # Not the sample's own circular blur: these layers expect a photograph's borders.
        image = tw.degrade(sample.clean, sample.sigma or 0, sample.psf, seed=0)
        for method in methods:
            kind, *settings = method.split()
            options = MethodOptions(method=kind, set=tuple(settings))
            layer = make_layer(options, "gaussian:1.5" if blur else None).to(bench.device)
            with torch.no_grad():
                whole, tiled = (
                    tw.tiling.restore(layer, image / 255, tile_size=image.shape[-1] // count)
                    for count in (1, 2)
                )
            scores = [tw.metrics.psnr(x.clamp(0, 1), sample.clean / 255) for x in (whole, tiled)]
            name = f"PSNR change in forced tiles, {method}{', deblurring' if blur else ''}"
            yield Figure(name, float(scores[1] - scores[0]), "dB", -0.02, 0.02)


def _noisy(bench: Bench, height: int, width: int, *, colour: bool) -> Tensor:
    """The speed image repeated to this size, with fresh noise of sigma 25, in 8 bits."""
    clean = bench.speed_sample(colour=colour).clean
    repeats = math.ceil(height / clean.shape[2]), math.ceil(width / clean.shape[3])
    clean = clean.repeat(1, 1, *repeats)[..., :height, :width]
    return tw.degrade(clean, 25, seed=0).round_().clamp_(0, 255).byte()


def _denoise(bench: Bench, folder: str, name: str, method: str | None) -> list[str]:
    paths = [str(Path(folder, prefix + name)) for prefix in ("", "restored-")]
    named = ["--method", method] if method else []
    return ["denoise", *paths, *named, "--device", str(bench.device), "--overwrite"]
