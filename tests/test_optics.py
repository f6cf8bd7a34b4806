"""The PSFs of microscopes, against Airy's formula and a plain sum of plane waves."""

import numpy as np
import pytest
import torch
from scipy import signal, special

import torchwiener as tw


def plane_waves(na, wavelength, outer, inner, depth, planes, places):
    """The focus of x-polarised light and of y-polarised, summed over a square grid in the pupil."""
    axis = np.linspace(-na, na, 161)
    u, v = np.meshgrid(axis, axis)
    inside, phi = np.hypot(u, v) < na, np.arctan2(v, u)
    cos_out, cos_in = (np.sqrt(1 - (u**2 + v**2) * inside / n**2) for n in (outer, inner))
    s = 2 * outer * cos_out / (outer * cos_out + inner * cos_in)
    p = 2 * outer * cos_out / (inner * cos_out + outer * cos_in)
    radial = np.stack([cos_in * np.cos(phi), cos_in * np.sin(phi), -np.sqrt(1 - cos_in**2)])
    around = np.stack([-np.sin(phi), np.cos(phi), 0 * phi])
    field = (p * np.cos(phi) * radial - s * np.sin(phi) * around) * inside / np.sqrt(cos_out)
    k = 2j * np.pi / wavelength
    across = np.exp(k * places[:, None] * axis)
    pupils = [field * np.exp(k * (z * outer * cos_out - depth * inner * cos_in)) for z in planes]
    light = np.stack([(abs(across @ pupil @ across.T) ** 2).sum(0) for pupil in pupils])
    return light + light.swapaxes(1, 2)


def difference(psf, expected):
    expected = expected / expected.sum()
    return np.abs(psf.numpy() - expected).max() / expected.max()


def test_a_low_aperture_gives_airys_pattern():
    psf = tw.psf.widefield(0.1, 0.5, (0.3, 0.2), size=(41, 61))
    x = 2 * np.pi * 0.1 / 0.5 * np.hypot(*np.ogrid[-6:6:41j, -6:6:61j]) + 1e-9
    assert difference(psf, (special.j1(x) / x) ** 2) < 0.01


def test_a_high_aperture_equals_the_sum_of_its_plane_waves():
    psf = tw.psf.widefield(1.4, 0.52, (0.2, 0.025, 0.025), size=(9, 41, 41))
    planes, places = 0.2 * np.arange(-4, 5), 0.025 * np.arange(-20, 21)
    assert difference(psf, plane_waves(1.4, 0.52, 1.515, 1.515, 0, planes, places)) < 0.01


def test_a_watery_sample_under_oil_draws_the_focus_out_to_one_side():
    lens = {"immersion_index": 1.515, "sample_index": 1.33, "depth": 10}
    psf = tw.psf.widefield(1.2, 0.52, (0.3, 0.03, 0.03), size=(11, 21, 21), **lens)
    search = np.arange(11, 14, 0.02)
    focus = search[plane_waves(1.2, 0.52, 1.515, 1.33, 10, search, np.zeros(1)).argmax()]
    planes, places = focus + 0.3 * np.arange(-5, 6), 0.03 * np.arange(-10, 11)
    assert difference(psf, plane_waves(1.2, 0.52, 1.515, 1.33, 10, planes, places)) < 0.03
    assert difference(psf, psf.flip(0).numpy()) > 0.1


def test_a_confocal_psf_is_the_lasers_focus_times_the_light_in_the_pinhole():
    psf = tw.psf.confocal(1.4, 0.52, (0.2, 0.02, 0.02), excitation=0.488, size=(7, 31, 31))
    planes, places = 0.2 * np.arange(-3, 4), 0.02 * np.arange(-27, 28)
    laser, light = (plane_waves(1.4, w, 1.515, 1.515, 0, planes, places) for w in (0.488, 0.52))
    hole = np.hypot(*np.ogrid[-12:13, -12:13]) * 0.02 < 0.61 * 0.52 / 1.4
    expected = laser[:, 12:-12, 12:-12] * signal.fftconvolve(light, hole[None], "valid")
    assert difference(psf, expected) < 0.02


@pytest.mark.parametrize("model", [tw.psf.widefield, tw.psf.confocal])
def test_gradients_reach_the_optics(model):
    given = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (1.2, 0.5)]
    weights = torch.arange(75.0).reshape(3, 5, 5).square().cos()

    def value(na, wavelength):
        return (weights * model(na, wavelength, (0.3, 0.1, 0.1), size=(3, 5, 5))).sum()

    assert torch.autograd.gradcheck(value, given, eps=1e-4, atol=2e-4, rtol=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wavelength": 520}, "wavelength .* in microns"),
        ({"immersion_index": 1.33}, "na must be below immersion_index"),
        ({"spacing": 0.1}, r"spacing must be \(z, y, x\)"),
        ({"size": (5, 5)}, "size must be 3 positive integers"),
    ],
)
def test_impossible_optics_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        tw.psf.widefield(**{"na": 1.4, "wavelength": 0.52, "spacing": (0.2, 0.1, 0.1)} | change)


@pytest.mark.parametrize("model", [tw.psf.widefield, tw.psf.confocal])
@pytest.mark.parametrize(
    "options",
    [
        {"spacing": (0.2, 65, 65)},
        {"spacing": (100, 0.065, 0.065)},
        {"spacing": (0.2, 0.065, 0.065), "sample_index": 1.33, "depth": 1000},
    ],
)
def test_lengths_in_nanometres_raise(model, options):
    with pytest.raises(ValueError, match="in microns, not nanometres"):
        model(1.4, 0.52, **options)
