"""Compare the Triton kernels of noise estimation and deconvolution with the reference."""

from unittest import mock

import pytest
import torch

import torchwiener as tw
from tests.conftest import slow
from tests.images import noise, noisy, photograph
from tests.triton_guard import check_kernel_accesses
from torchwiener.ops import dispatch
from torchwiener.ops.fourier.periodic import continue_periodically
from torchwiener.ops.fourier.spectra import compute_transfer_power, convolve, squared_frequency
from torchwiener.ops.hot_pixels import repair_hot_pixels
from torchwiener.stats.blurred_spectrum import Power
from torchwiener.stats.power_law import PowerLaw

pytest.importorskip("triton")


def run_triton(function, *args, kernel_name):
    """Return ``function(*args)`` on a GPU or in the interpreter; it must launch ``kernel_name``."""
    if not dispatch.is_interpreted():
        return function(*(a.cuda() if torch.is_tensor(a) else a for a in args)).cpu()
    select_for_device = dispatch._select_for_device

    def select_triton(backend, image, needs_numba):
        return select_for_device("triton", image, needs_numba)

    with (
        mock.patch.object(dispatch, "_select_for_device", select_triton),
        check_kernel_accesses() as kernel_names,
    ):
        result = function(*args)
    assert kernel_name in kernel_names
    return result


def make_page():
    page = torch.ones(1, 1, 30, 40)
    page[..., 5:25:4, 5:30:3] = 0
    return (page + 0.02 * noise(30, 40)).clamp(0, 1)


def make_image_with_outlier():
    image = noisy(photograph(20, 24), 0.05)
    image[..., 3, 4] = 1e30
    return image


SIGMA_IMAGES = {
    "grey": lambda: noisy(photograph(24, 30), 0.05),
    "strided_batch": lambda: noisy(photograph(14, 17, 4), 0.1).reshape(2, 2, 14, 17).mT,
    "one_patch": lambda: noise(1, 1, 8, 8),
    "constant": lambda: torch.full((1, 1, 12, 12), 0.3),
    "clipped": lambda: noisy(photograph(20, 24), 0.3).clamp(0.2, 0.8),
    "page": make_page,
    "outlier": make_image_with_outlier,
    "tiny_scale": lambda: 1e-25 * noise(1, 1, 16, 16),
    "strided_sample": lambda: noise(1, 1, 50, 52),
}


@pytest.mark.parametrize("name", SIGMA_IMAGES)
def test_white_noise_matches_reference(name):
    def estimate(image):
        return tw.estimate_sigma(image, per_channel=True)

    image = SIGMA_IMAGES[name]()
    actual = run_triton(estimate, image, kernel_name="_reduce_patches")
    torch.testing.assert_close(actual, estimate(image), rtol=1e-4, atol=0)


@pytest.mark.parametrize("shape", [(2, 1, 19, 23), (2, 3, 19, 23), (1, 2, 3, 40)])
@pytest.mark.parametrize("sigma_is_map", [False, True])
def test_hot_pixels_match_reference(shape, sigma_is_map):
    image = noise(*shape) + 6 * noise(shape[0], 1, 1, shape[3]).clamp(-0.2, 0.2)
    image.view(-1)[::37] += torch.linspace(-15, 15, len(image.view(-1)[::37]))
    sigma = image.roll(5, -1).abs().clamp(0.5, 1.5) if sigma_is_map else torch.ones(())
    expected = repair_hot_pixels(image, sigma)
    assert (expected != image).any()
    actual = run_triton(repair_hot_pixels, image, sigma, kernel_name="_repair_pixels")
    torch.testing.assert_close(actual, expected)


@pytest.mark.parametrize("shape", [(1, 1, 40, 50), (2, 3, 100, 21), (1, 1, 1, 2)])
def test_power_law_fit_matches_reference(shape):
    def fit(image, psf, variance):
        law = PowerLaw.fit(image, psf, variance)
        return torch.stack([law.level, law.slope])

    psf = tw.psf.gaussian(1.0, 5)[None]
    image = convolve(photograph(*shape[2:], shape[1]), psf) / 0.02 + noise(*shape)
    args = image, psf, torch.ones(1, 1, 1, 1)
    actual = run_triton(fit, *args, kernel_name="_fit_power_law")
    torch.testing.assert_close(actual, fit(*args), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("channel_count, psf_widths", [(2, [1.0]), (1, [0.7, 1.6])])
def test_spectrum_fit_matches_reference(channel_count, psf_widths):
    def fit(image, psfs):
        result = Power([image]).explain(psfs, image.new_full((1, 1, 32, 10), 1e-4))
        logs = [result.law, result.floor.log(), result.errors.log(), result.cost]
        return torch.cat([value.flatten() for value in logs])

    image = convolve(photograph(32, 18, channel_count), tw.psf.gaussian(1.0, 7)[None])
    args = noisy(image, 0.02), torch.stack([tw.psf.gaussian(width, 7) for width in psf_widths])
    actual = run_triton(fit, *args, kernel_name="_fit_spectrum")
    torch.testing.assert_close(actual, fit(*args), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    "channel_count, shape", [(1, (7, 9)), pytest.param(2, (10, 8), marks=slow)]
)
def test_border_continuation_matches_reference(channel_count, shape):
    def continue_image(image, precision):
        return continue_periodically(image, shape, precision)

    image = 20 * photograph(4, 5, channel_count) + noise(1, channel_count, 4, 5)
    ratio = squared_frequency(shape, image)
    precision = (ratio / (compute_transfer_power(torch.eye(3) / 3, shape) + ratio))[None, None]
    actual = run_triton(continue_image, image, precision, kernel_name="_update_solution")
    expected = continue_image(image.double(), precision.double())
    torch.testing.assert_close(actual.double(), expected, atol=1e-3, rtol=0)


@slow
def test_compiled_graph_keeps_the_kernels():
    def run_operators(image):
        sigma = tw.estimate_sigma(image)
        precision = squared_frequency((14, 13), image)[None, None] + 0.01
        continued = continue_periodically(repair_hot_pixels(image, sigma), (14, 13), precision)
        psf, variance = image.new_ones(1, 1, 1), sigma.square().reshape(1, 1, 1, 1)
        law = Power([image]).explain(psf, variance.expand(1, 1, 12, 7)).law
        level = PowerLaw.fit(image, psf, variance).level
        return torch.cat([continued.flatten(), law.flatten(), level.flatten()])

    image = noisy(photograph(12, 12), 0.1)
    compiled = torch.compile(run_operators, backend="aot_eager", fullgraph=True)
    actual = run_triton(compiled, image, kernel_name="_fit_spectrum")
    torch.testing.assert_close(actual, run_operators(image), atol=1e-3, rtol=1e-3)


def test_image_gradient_selects_the_reference():
    def compute_gradient(image):
        image = image.clone().requires_grad_()
        tw.estimate_sigma(image.detach())  # without a gradient, this launches the kernels
        return torch.autograd.grad(tw.estimate_sigma(image), image)[0]

    image = noise(1, 1, 10, 10)
    actual = run_triton(compute_gradient, image, kernel_name="_reduce_patches")
    torch.testing.assert_close(actual, compute_gradient(image))
