import numpy as np
import pytest
import scipy.fft
import skimage.data
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode

import torchwiener as tw
from tests.conftest import needs_fake_cuda
from tests.images import noise, noisy, photograph
from torchwiener.noise.spectrum import coefficient_variances
from torchwiener.simulate.camera import camera_noise


def components(image):
    return torch.from_numpy(scipy.fft.dct(image.numpy(), axis=1, norm="ortho"))


def photographed(clean, seed):
    return camera_noise(clean, torch.Generator().manual_seed(seed))


def is_flat(spectrum):
    return bool((spectrum == spectrum[..., :1, :1]).all())


@pytest.mark.parametrize("grid", [(5, 5), (6, 9), (13, 40), (64, 64)])
def test_variances_are_those_of_filtered_white_noise(grid):
    kernel, size = noise(3, 3, dtype=torch.float64).numpy(), 7
    spectrum = torch.from_numpy(abs(np.fft.fft2(kernel, grid)) ** 2)
    # Each white sample adds its own shifted kernel to the patch, independently of the others.
    expected = np.zeros((size, size))
    for row, column in np.ndindex(size + 2, size + 2):
        canvas = np.zeros((size + 4, size + 4))
        canvas[row : row + 3, column : column + 3] = kernel
        expected += scipy.fft.dctn(canvas[2:-2, 2:-2], norm="ortho") ** 2
    np.testing.assert_allclose(coefficient_variances(spectrum, size)[0, 0], expected.ravel())


@given(st.integers(1, 24), st.integers(1, 24), st.integers(1, 10))
def test_a_flat_spectrum_is_white_on_any_grid(height, width, size):
    variances = coefficient_variances(torch.full((2, 3, height, width), 4.0), size)
    torch.testing.assert_close(variances, torch.full((2, 3, size**2), 4.0))


def test_a_sharp_peak_gives_no_negative_variance():
    spectrum = torch.zeros(4, 4)
    spectrum[0, 0] = 1
    assert coefficient_variances(spectrum, 8).min() >= 0


@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize("sigma", [0.03, 0.1])
def test_white_noise_is_found_to_be_exactly_white(channels, sigma, device):
    spectrum = tw.estimate_spectrum(noisy(photograph(160, 160, channels), sigma).to(device))
    assert is_flat(spectrum)
    assert spectrum[0, :, 0, 0].sqrt().tolist() == pytest.approx([sigma] * channels, rel=0.1)


def test_white_noise_may_differ_between_channels():
    added = torch.tensor([0.16, 0.04, 0.08]).reshape(3, 1, 1) * noise(1, 3, 160, 160)
    spectrum = tw.estimate_spectrum(photograph(160, 160, 3) + added)
    assert is_flat(spectrum)
    torch.testing.assert_close(spectrum[..., 0, 0], components(added).var((2, 3)), rtol=0.1, atol=0)


def test_it_finds_the_direction_of_streaks():
    white = 0.05 * noise(1, 3, 200, 200)
    streaks = white + white.roll(1, -1) + white.roll(-1, -1)
    spectrum = tw.estimate_spectrum(photograph(200, 200, 3) + streaks)[0].mean(0)
    assert spectrum.mean().item() == pytest.approx(streaks.var().item(), rel=0.3)
    assert spectrum[8, 1] > 5 * spectrum[1, 8]


def test_it_sees_the_camera_noise_that_a_white_estimate_misses():
    clean = torch.nn.functional.interpolate(photograph(100, 100, 3), 200, mode="bicubic")
    clean = (0.1 + 0.8 * clean).expand(8, -1, -1, -1)
    taken = photographed(clean, 0)
    level = (taken - clean).std((1, 2, 3))
    ratio = tw.estimate_spectrum(taken).mean((1, 2, 3)).sqrt() / level
    assert 0.8 < ratio.median() < 1.2
    assert (tw.estimate_sigma(taken) / level).median() < 0.6


@pytest.mark.parametrize("name", ["camera", "astronaut", "chelsea", "brick"])
def test_a_clean_photograph_has_next_to_none(name):
    image = torch.from_numpy(np.atleast_3d(getattr(skimage.data, name)())).permute(2, 0, 1)
    assert tw.estimate_spectrum(image.float()).mean().sqrt() < 1.6


def test_holes_saturation_and_an_opaque_alpha_do_not_mislead_it():
    image = noisy(photograph(200, 200, 3), 0.1)
    valid = noise(200, 200, seed=1) > -1.6
    spectrum = tw.estimate_spectrum(image.where(valid, torch.nan), valid)
    assert is_flat(spectrum)
    assert spectrum.mean().item() == pytest.approx(0.01, rel=0.15)
    # Now the noise is not of one level, so its spectrum is measured, not taken to be flat.
    image[..., :100] = 2
    inner = tw.estimate_spectrum(image)[..., 3:-2, 3:-2]  # a band of one cosine scatters more
    assert 0.007 < inner.min() <= inner.max() < 0.012
    with_alpha = torch.cat([image, torch.ones_like(image[:, :1])], 1)
    assert tw.estimate_spectrum(with_alpha).mean().item() == pytest.approx(0.0075, rel=0.15)


@given(st.integers(1, 50), st.integers(1, 50), st.floats(-5, 4), st.floats(-100, 100))
def test_it_follows_scale_and_ignores_shift(height, width, exponent, shift):
    image = photographed(photograph(height, width, 3, torch.float64).expand(2, -1, -1, -1), 1)
    moved = tw.estimate_spectrum(10**exponent * (image[1] + shift)) / 100**exponent
    torch.testing.assert_close(moved, tw.estimate_spectrum(image)[1], rtol=1e-5, atol=1e-14)


@pytest.mark.parametrize("shape", [(1, 1), (40, 40), (3, 40, 40), (0, 3, 40, 40)])
def test_a_constant_gives_zero_with_a_finite_gradient(shape):
    image = torch.full(shape, 0.3, requires_grad=True)
    spectrum = tw.estimate_spectrum(image)
    assert spectrum.shape == (*(shape[:-2] or [1]), 24, 24)
    assert (spectrum == 0).all()
    assert torch.autograd.grad(spectrum.sum(), image)[0].isfinite().all()


def test_gradients_match_finite_differences():
    white = 0.05 * noise(1, 3, 32, 32, dtype=torch.float64)
    image = (white + white.roll(1, -1) + white.roll(1, -2)).requires_grad_()
    assert not is_flat(tw.estimate_spectrum(image))
    assert torch.autograd.gradcheck(
        lambda x: coefficient_variances(tw.estimate_spectrum(x), 4), image, fast_mode=True
    )


@needs_fake_cuda
def test_it_stays_on_the_device():
    estimate = tw.estimate_spectrum
    with FakeTensorMode():
        image = torch.empty(2, 3, 40, 40, device="cuda")
        assert coefficient_variances(estimate(image, image > 0), 6).device == image.device


def test_the_simulated_camera_is_seeded_and_keeps_the_scene():
    clean = photograph(45, 50, 3).expand(6, -1, -1, -1)
    state = torch.get_rng_state()
    taken = photographed(clean, 3)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(taken, photographed(clean, 3))
    error = taken - clean
    assert error.mean().abs() < 0.005 < error.std() < 0.1
    assert (error * error.roll(1, -1)).mean() > 0.2 * error.var()
