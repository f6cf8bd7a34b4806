"""The Fourier deconvolution filters."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean

from skimage.restoration import wiener

import torchwiener as tw
from benchmarks.figures import Bench, Figure, Task, quality, speed
from benchmarks.protocol import GAUSSIAN_BLUR, score, to_array


@quality
def gaussian_blur(bench: Bench) -> Iterator[Figure]:
    ours = bench.quality("wiener-deconvolution", replace(GAUSSIAN_BLUR, blind=True)).psnr
    peer = bench.quality("unsupervised-wiener", GAUSSIAN_BLUR).psnr
    yield Figure("WienerDeconvolution, given only the PSF", ours)
    yield Figure("its lead over unsupervised_wiener", ours - peer, at_least=0)


@quality
def borders(bench: Bench) -> Iterator[Figure]:
    """Camera shake on Set12. Whole frames are scored, borders included."""
    if bench.leaves_out("wiener-deconvolution"):
        return
    task = Task("Set12", 2.55, blur="motion", blind=True)
    periodic = tw.WienerDeconvolution(boundary="circular")
    circular = bench.quality(periodic, task).psnr
    yield Figure("WienerDeconvolution, circular blur and boundary", circular)
    mirrored = bench.quality("wiener-deconvolution", replace(task, boundary="mirror")).psnr
    yield Figure("loss when the blur saw mirrored borders", circular - mirrored, at_most=0.5)
    # A scene past the frame needs a crop, which is compared with circular blur of the same crop.
    losses = []
    for seed, crop in enumerate(bench.samples(replace(task, boundary="scene"))):
        wrapped = tw.degrade(crop.clean, task.sigma, crop.psf, boundary="circular", seed=seed)
        ideal = bench.restore(periodic, replace(crop, degraded=wrapped))
        actual = bench.restore("wiener-deconvolution", crop)
        losses.append(score(ideal, crop.clean)[0] - score(actual, crop.clean)[0])
    yield Figure("loss when it saw a scene past the frame", fmean(losses), at_most=0.5)


@speed
def least_squares(bench: Bench) -> Iterator[Figure]:
    sample = bench.speed_sample(blur=True)
    assert sample.psf is not None
    pixels, psf = to_array(sample.degraded), sample.psf.numpy()
    peer = bench.time(lambda: wiener(pixels, psf, 0.05, clip=False))
    layer = tw.RegularizedLeastSquares(sample.psf, 0.05, boundary="circular").to(bench.device)
    image = sample.degraded.to(bench.device)
    ratio = peer / bench.time(lambda: layer(image))
    yield Figure("circular RegularizedLeastSquares against scikit-image", ratio, "x", at_least=2)
