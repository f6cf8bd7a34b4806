"""`deblur` with no PSF: photographed and simulated shake, and pictures that it must not harm."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, median

import numpy as np
import skimage.data
from PIL import Image
from scipy import ndimage, signal

import torchwiener as tw
from benchmarks.command import peak_megabytes
from benchmarks.figures import Bench, Figure, Task, quality, speed
from benchmarks.figures.real_blur import aligned_psnr
from benchmarks.file_noise import as_jpeg
from benchmarks.protocol import kernels, to_array
from torchwiener.simulate.draws import use_private_generator
from torchwiener.simulate.shake import shake

_DEFAULT = "cascade-best"


def _deblurred(bench: Bench, image: np.ndarray, psf: np.ndarray | None = None) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        return tw.deblur(image, psf=psf, device=bench.device)


def _blurred(scene: np.ndarray, psf: np.ndarray) -> np.ndarray:
    pad = [(side // 2,) * 2 for side in psf.shape] + [(0, 0)] * (scene.ndim - 2)
    psf = psf.reshape(psf.shape + (1,) * (scene.ndim - 2))
    return signal.fftconvolve(np.pad(scene, pad, "symmetric"), psf, "valid", (0, 1))


def _noisy(image: np.ndarray, seed: int = 0) -> np.ndarray:
    return image + np.random.default_rng(seed).normal(0, 1 / 255, image.shape)


def photographed(scene: np.ndarray, reach: int, seed: int) -> np.ndarray:
    """8-bit values of a scene in 0-1, shaken beneath a gamma curve, with noise and clipping."""
    with use_private_generator(seed):
        light = _blurred(scene**2.2, shake(reach).numpy())
    return (255 * _noisy(light.clip(0) ** (1 / 2.2), seed)).round().clip(0, 255).astype(np.uint8)


def _scenes(bench: Bench) -> list[np.ndarray]:
    samples = bench.samples(Task("Set12", images=tuple(range(7))))
    return [to_array(sample.clean) / 255 for sample in samples]


def _psnr_at_best_shift_and_gain(image: np.ndarray, clean: np.ndarray) -> float:
    """Of the channels' mean, without 50 pixels of border."""
    image, clean = image.mean(-1) / 255, clean.mean(-1)[50:-50, 50:-50] / 255
    products = signal.correlate(image, clean, "valid")
    energies = signal.correlate(image**2, np.ones_like(clean), "valid")
    return -10 * np.log10(((clean**2).sum() - (products**2 / energies).max()) / clean.size)


@quality
def levin(bench: Bench) -> Iterator[Figure]:
    if bench.data is None or bench.leaves_out(_DEFAULT):
        return
    pairs = map(np.load, sorted((bench.data / "real-shake/levin").glob("*.npz")))
    scores = [aligned_psnr(_deblurred(bench, pair["blurred"]), pair["clean"]) for pair in pairs]
    yield Figure(f"Levin's {len(scores)} captures", fmean(scores), at_least=31.6)
    yield Figure("the worst of them", min(scores), at_least=27)


@quality
def koehler(bench: Bench) -> Iterator[Figure]:
    if bench.data is None or bench.leaves_out(_DEFAULT):
        return
    folder, scores = bench.data / "real-shake/koehler", []
    for path in sorted((folder / "blurred").glob("*.png")):
        clean = np.array(Image.open(folder / "clean" / f"{path.name[0]}.jpg"))
        sharp = _deblurred(bench, np.array(Image.open(path)))
        scores.append(_psnr_at_best_shift_and_gain(sharp, clean))
    yield Figure(f"Koehler's {len(scores)} captures", fmean(scores), at_least=31.6)


@quality
def simulated(bench: Bench) -> Iterator[Figure]:
    if bench.leaves_out(_DEFAULT):
        return
    scenes, measured = _scenes(bench), kernels("motion", bench.data)
    lights = scenes[0].copy()
    lights[20::70, 30::60] = 8
    page = skimage.data.page() / 255
    cases = {
        "measured kernels": [
            (scene, _noisy(_blurred(scene, psf.numpy())))
            for scene, psf in zip(scenes, measured, strict=False)
        ],
        "gamma curve and JPEG 85": [
            (scene, as_jpeg(photographed(scene, 9, seed), 85)[..., 0] / 255)
            for seed, scene in enumerate(scenes)
        ],
        "saturated lights": [(lights.clip(0, 1), photographed(lights, 9, 0) / 255)],
        "text": [(page, photographed(page, 9, 1) / 255)],
    }
    for name, pairs in cases.items():
        gains = [aligned_psnr(_deblurred(bench, y), x) - aligned_psnr(y, x) for x, y in pairs]
        yield Figure(f"{name}: median gain", median(gains))
        if gains[1:]:
            yield Figure(f"{name}: least gain", min(gains), at_least=-1)


@quality
def harm(bench: Bench) -> Iterator[Figure]:
    if bench.leaves_out(_DEFAULT):
        return
    gains: dict[str, list[float]] = {}
    for scene in _scenes(bench):
        down, across = np.meshgrid(*(np.linspace(-1, 1, n) for n in scene.shape), indexing="ij")
        subject = ndimage.gaussian_filter(1.0 * (np.hypot(down, across) < 0.55), 2)
        defocused, panned = (
            subject * scene + (1 - subject) * _blurred(scene, psf.numpy())
            for psf in (tw.psf.disk(4), tw.psf.motion(15, 10))
        )
        turns = np.linspace(-2, 2, 15)
        rolled = sum(ndimage.rotate(scene, a, reshape=False, mode="reflect") for a in turns) / 15
        cases = {
            "sharp": (scene, scene),
            "background out of focus": (defocused, defocused),
            "sharp subject, streaked background": (scene, panned),
            "camera rolled": (scene, rolled),
        }
        for name, (wanted, taken) in cases.items():
            given = _noisy(taken)
            errors = [np.mean((each - wanted) ** 2) for each in (given, _deblurred(bench, given))]
            gains.setdefault(name, []).append(10 * np.log10(errors[0] / errors[1]))
    for name, each in gains.items():
        yield Figure(f"{name}: least gain", min(each), at_least=-1)


def _large_photograph(height: int, width: int, reach: int) -> np.ndarray:
    scene = skimage.data.astronaut().astype(np.float32) / 255
    return photographed(
        np.pad(scene, ((0, height), (0, width), (0, 0)), "symmetric")[:height, :width], reach, 0
    )


@speed
def search(bench: Bench) -> Iterator[Figure]:
    if bench.leaves_out(_DEFAULT):
        return
    side = 800 if bench.data else 128
    image = tw.io.Picture(_large_photograph(side, side, 12).transpose(2, 0, 1)[None]).tensor()
    seconds = bench.time(lambda: tw.psf.estimate(image.to(bench.device)))
    yield Figure(f"finding the shake of {side}x{side} RGB", seconds, "s")
    yield Figure("over bm3d's time on 512x512 grey", seconds / bench.seconds("bm3d"), "x", None, 1)


@speed
def memory(bench: Bench) -> Iterator[Figure]:
    if bench.leaves_out(_DEFAULT):
        return
    height, width = (3000, 4000) if bench.data else (150, 200)
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder, "in.jpg"), Path(folder, "out.jpg")
        Image.fromarray(_large_photograph(height, width, width // 130 + 5)).save(given, quality=95)
        peak = peak_megabytes(["deblur", str(given), str(result), "--device", str(bench.device)])
    yield Figure(f"deblur {height * width / 1e6:g} megapixels, peak memory", peak, "MB", None, 2000)
