import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import restoration

import torchwiener as tw
from tests.images import noise, photograph, rms
from torchwiener.stats.power_law import PowerLaw

F = tw.functional
CIRCULAR = {"boundary": "circular"}
LOPSIDED = noise(5, 6, dtype=torch.float64).abs() / noise(5, 6, dtype=torch.float64).abs().sum()


def scene(height=32, width=37, channels=1):
    return photograph(height, width, channels, torch.float64)


@pytest.mark.parametrize("regularizer", [None, np.array([[-1.0, 2.0, -1.0]])])
@pytest.mark.parametrize("masked", [False, True])
@given(height=st.integers(6, 20), width=st.integers(6, 20), gamma=st.floats(1e-4, 10))
def test_least_squares_is_scikit_images_wiener(regularizer, masked, height, width, gamma):
    image = scene(height, width)[0, 0]
    mask = torch.ones_like(image, dtype=torch.bool) if masked else None
    layer = tw.RegularizedLeastSquares(LOPSIDED, gamma, regularizer=regularizer, **CIRCULAR)
    expected = restoration.wiener(image.numpy(), LOPSIDED.numpy(), gamma, regularizer, clip=False)
    np.testing.assert_allclose(layer(image, 0.1, mask=mask).detach(), expected, atol=1e-6)


@pytest.mark.parametrize(("boundary", "tolerance"), [("circular", 1e-6), ("extend", 0.1)])
def test_the_found_gamma_leaves_each_images_noise_as_residual(boundary, tolerance):
    sigma, psf = torch.tensor([0.01, 0.05], dtype=torch.float64), tw.psf.gaussian(1.0, 5)
    blur = {"boundary": "mirror" if boundary == "extend" else boundary}
    images = tw.degrade(scene(64, 63).expand(2, -1, -1, -1), sigma, psf, seed=0, **blur)
    restored = F.regularized_least_squares(images, sigma, psf=psf, boundary=boundary)
    residual = images - tw.degrade(restored, 0, psf, **blur)
    level = residual.square().mean((1, 2, 3)).sqrt()
    torch.testing.assert_close(level, sigma, rtol=tolerance, atol=0)


@pytest.mark.parametrize("model", ["constant", "spectra", "white"])
def test_wiener_deconvolution_is_the_lectures_formula(model):
    clean = scene()[0, 0]
    image = tw.degrade(clean, 0.02, LOPSIDED, seed=0, **CIRCULAR)
    signal, coloured = (torch.fft.fft2(x, norm="ortho").abs() ** 2 for x in (clean, image - clean))
    options, ratio = {
        "constant": ({"noise_to_signal": 0.03}, torch.full_like(signal, 0.03)),
        "spectra": ({"signal_spectrum": signal, "noise_spectrum": coloured}, coloured / signal),
        "white": ({"signal_spectrum": signal}, 0.02**2 / signal),
    }[model]
    ratio[0, 0] = 0
    placed = np.roll(np.pad(LOPSIDED, ((0, 27), (0, 31))), (-2, -3), (0, 1))
    transfer = np.fft.fft2(placed)
    gain = transfer.conj() / (abs(transfer) ** 2 + ratio.numpy())
    restored = tw.WienerDeconvolution(LOPSIDED, **options, **CIRCULAR)(image, 0.02).detach()
    np.testing.assert_allclose(restored, np.fft.ifft2(gain * np.fft.fft2(image)).real, atol=1e-6)


def test_a_lopsided_regularizer_minimises_the_stated_cost():
    image, difference = scene(9, 10), torch.tensor([[1.0, -1.0]])
    layer = tw.RegularizedLeastSquares(LOPSIDED, 0.5, regularizer=difference, **CIRCULAR)
    restored = layer(image).detach().requires_grad_()
    misfit = tw.degrade(restored, 0, LOPSIDED, **CIRCULAR) - image
    cost = misfit.square().sum() + 0.5 * (restored - restored.roll(1, -1)).square().sum()
    assert torch.autograd.grad(cost, restored)[0].abs().max() < 1e-6


def test_a_given_spectrum_serves_with_extended_borders():
    clean, psf = scene(64, 64), tw.psf.disk(2)
    image = tw.degrade(clean, 0.02, psf, seed=0)
    signal = torch.fft.fft2(clean, norm="ortho").abs() ** 2
    restored = F.wiener_deconvolution(image, 0.02, psf=psf, signal_spectrum=signal)
    assert tw.metrics.isnr(restored, clean, image) > 2


@pytest.mark.parametrize("slope", [1.5, 3.0])
def test_the_power_law_is_found_through_blur_and_noise(slope):
    frequency = torch.hypot(torch.fft.fftfreq(160)[:, None], torch.fft.rfftfreq(160))
    amplitude = 10 * (frequency.clamp_min(1 / 160) / 0.15) ** (-slope / 2)
    clean = torch.fft.irfft2(torch.fft.rfft2(noise(12, 1, 160, 160)) * amplitude)
    psf = tw.psf.gaussian(1.0)
    law = PowerLaw.fit(tw.degrade(clean, 2, psf, seed=1), psf[None], torch.full((1, 1, 1, 1), 4.0))
    assert law.slope.mean().item() == pytest.approx(slope, abs=0.15)
    assert law.level.exp().mean().item() == pytest.approx(25, rel=0.1)


def test_only_a_psf_beats_unsupervised_wiener():
    clean, psf = scene(96, 96)[0, 0], tw.psf.gaussian(1.5)
    image = tw.degrade(clean, 0.04, psf, seed=0, **CIRCULAR)
    peer = restoration.unsupervised_wiener(image.numpy(), psf.numpy(), rng=0)[0]
    assert rms(tw.WienerDeconvolution(psf)(image), clean) < rms(torch.tensor(peer), clean)


def test_long_motion_in_a_real_scene_is_nearly_as_good_as_circular():
    whole, psf, frame = photograph(200, 200), tw.psf.motion(21, 30), (..., *[slice(12, -12)] * 2)
    clean, image = whole[frame], tw.degrade(whole, 0.01, psf, seed=0)[frame]
    wrapped = tw.degrade(clean, 0.01, psf, seed=0, **CIRCULAR)
    ideal = tw.metrics.psnr(F.wiener_deconvolution(wrapped, psf=psf, **CIRCULAR), clean)
    assert tw.metrics.psnr(F.wiener_deconvolution(image, psf=psf), clean) > ideal - 0.5
    with pytest.raises(ValueError, match="diverged"):
        F.wiener_deconvolution(image, psf=psf, **CIRCULAR)


def test_colour_beats_channel_by_channel():
    clean, psf = scene(64, 64, 3), tw.psf.gaussian(1.0)
    image, layer = tw.degrade(clean, 0.04, psf, seed=0), tw.WienerDeconvolution(psf)
    apart = layer(image.transpose(0, 1), 0.04).transpose(0, 1)
    assert rms(layer(image, 0.04), clean) < 0.95 * rms(apart, clean)


def test_the_inverse_filter_is_exact_without_noise_and_needs_its_cutoff_with():
    clean, psf = scene(64, 64), tw.psf.gaussian(1.5)
    exact = F.inverse_filter(tw.degrade(clean, 0, LOPSIDED, **CIRCULAR), psf=LOPSIDED, **CIRCULAR)
    assert rms(exact, clean) < 1e-9
    image = tw.degrade(clean, 0.001, psf, seed=0, **CIRCULAR)
    assert rms(F.inverse_filter(image, psf=psf, cutoff=1, **CIRCULAR), clean) > 1
    with pytest.raises(ValueError, match=r"diverged.*cutoff"):
        F.inverse_filter(image, psf=psf, **CIRCULAR)
    assert rms(F.inverse_filter(image, psf=psf, cutoff=0.25, **CIRCULAR), clean) < rms(image, clean)


def test_the_inverse_filter_drops_the_zeros_of_a_blur():
    clean, box = photograph(32, 32), torch.ones(1, 4)
    image = tw.degrade(clean, 0, box, **CIRCULAR)
    assert rms(F.inverse_filter(image, psf=box, **CIRCULAR), clean) < rms(image, clean)


@pytest.mark.parametrize("boundary", ["extend", "circular"])
@pytest.mark.parametrize(
    ("function", "name"),
    [
        (F.inverse_filter, "cutoff"),
        (F.wiener_deconvolution, "noise_to_signal"),
        (F.regularized_least_squares, "gamma"),
    ],
)
def test_gradients_reach_image_psf_and_constant(function, name, boundary):
    def restore(image, psf, constant):
        return function(image, 0.05, psf=psf, boundary=boundary, **{name: constant})

    arguments = scene(9, 10), LOPSIDED[:3, :2], torch.tensor(0.3, dtype=torch.float64)
    arguments = [value.clone().requires_grad_() for value in arguments]
    assert torch.autograd.gradcheck(restore, arguments, fast_mode=True)


def test_a_blur_width_is_learned():
    clean = photograph(48, 48)
    image = tw.degrade(clean, 0.005, tw.psf.gaussian(1.6), seed=0)
    width = torch.tensor(1.0, requires_grad=True)
    optimiser = torch.optim.Rprop([width], lr=0.1)
    for _ in range(12):
        optimiser.zero_grad()
        restored = F.wiener_deconvolution(image, 0.005, psf=tw.psf.gaussian(width, 13))
        (restored - clean).square().mean().backward()
        optimiser.step()
    assert width.item() == pytest.approx(1.6, abs=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tw.WienerDeconvolution()(scene()), "needs a psf"),
        (lambda: tw.WienerDeconvolution(torch.zeros(3, 3)), "positive sum"),
        (lambda: tw.WienerDeconvolution(boundary="wrap"), "'extend'"),
        (lambda: tw.WienerDeconvolution(None, 0.1, signal_spectrum=scene()), "not both"),
        (lambda: tw.WienerDeconvolution(noise_spectrum=scene()), "needs signal_spectrum"),
        (lambda: tw.InverseFilter(cutoff=0), "cutoff must be positive"),
        (lambda: F.regularized_least_squares(scene(), psf=LOPSIDED, gamma=-1), "gamma must be"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
