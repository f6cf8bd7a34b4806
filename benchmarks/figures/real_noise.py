"""The default command, with no options: on real pairs, on simulated files, and on clean ones."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import skimage.data
import torch
from scipy import ndimage
from torch import Tensor

import torchwiener as tw
from benchmarks import file_noise
from benchmarks.command import denoise_by_command
from benchmarks.figures import Bench, Figure, Task, quality, speed
from benchmarks.file_noise import as_jpeg, planes
from benchmarks.protocol import CAMERA, COLOUR, real_pairs, score, to_array
from torchwiener.pipeline.options import DEFAULT_METHODS

_TARGETS = {
    "real-noise/polyu": 38.1,
    "real-noise/polyu-full": 36.5,
    "real-noise/sidd": 31.55,
    "real-noise/sidd-blocks": 36.8,
    "real-noise/fmd": 37.2,
    "real-noise/fmd-mixed": 33.6,
    "real-noise/w2s": 37.63,
    CAMERA: 37.95,
}


def _scores(images: list[Tensor], truths: list[Tensor]) -> np.ndarray:
    return np.array([score(*pair)[0] for pair in zip(images, truths, strict=True)])


@quality
def pairs(bench: Bench) -> Iterator[Figure]:
    if bench.leaves_out(DEFAULT_METHODS["image"]):
        return
    for name in _TARGETS if bench.data else [CAMERA]:
        samples = list(real_pairs(name, bench.data))
        noisy, clean = [s.degraded for s in samples], [s.clean for s in samples]
        restored = denoise_by_command(noisy, bench.device)
        before, after = _scores(noisy, clean), _scores(restored, clean)
        shifts = [float((got - true).mean()) for got, true in zip(restored, clean, strict=True)]
        title = f"{name.rpartition('/')[2]}, {len(samples)} image(s)"
        yield Figure(f"{title}, as taken", before.mean())
        yield Figure(f"{title}, denoised", after.mean(), at_least=_TARGETS[name])
        yield Figure(f"{title}, least gain", (after - before).min(), at_least=0)
        yield Figure(f"{title}, mean error", np.mean(shifts), "levels", at_least=-0.5, at_most=0.5)


@quality
@torch.no_grad()
def simulated(bench: Bench) -> Iterator[Figure]:
    if bench.leaves_out(DEFAULT_METHODS["image"]):
        return
    layer, side = tw.load(DEFAULT_METHODS["image"]), 256 if bench.data else 128
    scenes = [
        getattr(skimage.data, name)()[20 : 20 + side, 100 : 100 + side].astype(float)
        for name in ("astronaut", "coffee", "chelsea", "rocket")[: 4 if bench.data else 1]
    ]
    cases = [
        make(scene, np.random.default_rng(seed))
        for make in file_noise.KINDS.values()
        for seed, scene in enumerate(scenes)
    ]
    clean = [planes(case.clean) for case in cases]
    blind = denoise_by_command([planes(case.noisy) for case in cases], bench.device)
    behind = _scores([case.oracle(layer) for case in cases], clean) - _scores(blind, clean)
    for kind, losses in zip(file_noise.KINDS, behind.reshape(-1, len(scenes)), strict=True):
        yield Figure(f"{kind}: blind behind the oracle", losses.mean(), at_most=1)


@quality
def clean(bench: Bench) -> Iterator[Figure]:
    if bench.leaves_out(DEFAULT_METHODS["image"]):
        return
    colour, grey = (
        [s.clean for s in bench.samples(t)] for t in (replace(COLOUR, sigma=0), Task("Set12"))
    )
    textures = [
        planes(getattr(skimage.data, name)()[:256, :256]) for name in ("brick", "grass", "gravel")
    ]
    sets = {
        "every sixth image of CBSD68": colour,
        "Set12": grey,
        "the busiest 128 x 128 of each of those": [_busiest(image) for image in colour + grey],
        "scikit-image's brick, grass and gravel": textures,
        "scikit-image's page and text": [planes(skimage.data.page()), planes(skimage.data.text())],
    }
    for name, images in sets.items():
        kept = _scores(denoise_by_command(images, bench.device), images).clip(max=99)
        yield Figure(f"{name}: lowest image", kept.min(), at_least=40)
    for level in 60, 90:
        saved = [planes(as_jpeg(np.atleast_3d(to_array(image)), level)) for image in colour + grey]
        restored = denoise_by_command(saved, bench.device)
        lost = _scores(saved, colour + grey) - _scores(restored, colour + grey)
        yield Figure(
            f"the first two as JPEG of quality {level}: most lost", lost.max(), at_most=0.3
        )


@quality
def signal(bench: Bench) -> Iterator[Figure]:
    """Fine signal that could pass for noise, with no options."""
    if bench.leaves_out(DEFAULT_METHODS["image"]):
        return
    rng = np.random.default_rng(0)
    beads = ndimage.gaussian_filter(1.0 * (rng.random((256, 256)) < 0.02), 1.2) * 2 * np.pi * 1.2**2
    counts = rng.poisson(100 + 200 * beads).astype(np.float32)
    found = tw.denoise(counts, device=bench.device)
    yield Figure("crowded beads: contrast kept", _kept(found, 200 * beads), "%", at_least=90)

    brain = skimage.data.shepp_logan_phantom()[None]
    if bench.data:
        volume = tw.io.read(bench.data / "volumes/fit/mni152-t1.nii.gz").pixels[:, 0]
        brain = volume[len(volume) // 3 : 2 * len(volume) // 3 : 10] / volume.max()
    sigma, tissue = 0.03, brain > 0.15
    scans = np.hypot(brain + rng.normal(0, sigma, brain.shape), rng.normal(0, sigma, brain.shape))
    blind, told = (
        tw.denoise(scans.astype(np.float32), sigma=level, axes="QYX", device=bench.device)
        for level in (None, sigma)
    )
    yield Figure("MRI, noise of 3%: contrast kept", _kept(blind, brain), "%", at_least=90)
    errors = [np.mean((each - brain)[tissue] ** 2) for each in (blind, told)]
    yield Figure("its tissue, behind the true sigma", 10 * np.log10(errors[0] / errors[1]))


def _kept(image: np.ndarray, clean: np.ndarray) -> float:
    """The slope of the image's detail, under 2 pixels in scale, against the truth's; in percent."""
    found, true = (x - ndimage.gaussian_filter(x, 2, axes=(-2, -1)) for x in (image, clean))
    return 100 * float((found * true).sum() / (true * true).sum())


@speed
def time(bench: Bench) -> Iterator[Figure]:
    layer = tw.WienerCascade.pretrained("fast").to(bench.device)
    for side, colour in (
        [(512, False), (512, True), (4900, False)] if bench.data else [(256, False)]
    ):
        image = bench.speed_sample(side=side, colour=colour).degraded.to(bench.device)
        estimate, cascade = bench.time_in_turns(
            lambda image=image: tw.estimate_noise(image).sigma,
            lambda image=image: tw.tiling.restore(layer, image, 25.0),
        )
        name = f"estimate_noise, {side} x {side}, {'colour' if colour else 'grey'}"
        yield Figure(name, 1000 * estimate, "ms")
        yield Figure(f"{name}, over the fast cascade", estimate / cascade, "x", at_most=0.2)


def _busiest(image: Tensor) -> Tensor:
    """The crop whose calmest parts hold the most detail."""
    crops = image[0].unfold(1, 128, 32).unfold(2, 128, 32).flatten(1, 2).transpose(0, 1)
    detail = torch.nn.functional.avg_pool2d(crops.mean(1, keepdim=True).diff().abs(), 12)
    return crops[None, detail.flatten(1).quantile(0.1, 1).argmax()]
