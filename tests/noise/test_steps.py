"""The steps around a blind denoiser, each on its own."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchwiener as tw
from tests.images import noise
from torchwiener.noise.clipping import declip
from torchwiener.noise.curve import Curve
from torchwiener.ops.hot_pixels import repair_hot_pixels


def curve(dark, steepness, power):
    return Curve(
        *torch.tensor([dark, steepness, power], dtype=torch.float64).reshape(3, 1, 1, 1, 1)
    )


@given(st.floats(-5, 5), st.floats(1e-6, 100), st.floats(0.5, 0.95))
def test_the_transform_divides_by_the_noise_and_its_inverse_undoes_it(dark, steepness, power):
    bend = curve(dark, steepness, power)
    values = torch.linspace(-10, 50, 61, dtype=torch.float64)[None, None, None].requires_grad_()
    (slope,) = torch.autograd.grad(bend.forward(values).sum(), values)
    torch.testing.assert_close(slope, 1 / bend.growth(values))
    torch.testing.assert_close(bend.inverse(bend.forward(values)), values)


def test_a_power_of_one_half_is_anscombes_transform():
    photons = torch.arange(30.0, dtype=torch.float64)[None, None, None]
    expected = 2 * ((photons + 3 / 8).sqrt() - (3 / 8) ** 0.5) * (3 / 8) ** 0.5
    torch.testing.assert_close(curve(0, 8 / 3, 0.5).forward(photons), expected)


@pytest.mark.parametrize(
    ("distribution", "bend"),
    [
        (stats.poisson(0.1), curve(0, 8 / 3, 0.5)),
        (stats.poisson(3), curve(0, 8 / 3, 0.5)),
        (stats.gamma(1, scale=5), curve(0, 50, 0.95)),
    ],
)
def test_the_inverse_of_a_mean_is_unbiased(distribution, bend):
    values = torch.from_numpy(distribution.rvs((1, 1, 120, 120), random_state=0)).double()
    stabilised = bend.forward(values)
    mean = stabilised.mean().expand_as(values)
    assert bend.inverse(mean).mean() < 0.95 * values.mean()
    assert abs(bend.unbiased_inverse(mean, stabilised).mean() / values.mean() - 1) < 0.01


def test_declipping_inverts_the_mean_of_clipped_noise():
    true = np.linspace(0, 255, 52)
    draws = 30 * stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    means = torch.from_numpy((true[:, None] + draws).clip(0, 255).mean(1))[None, None, None]
    ends, sigma = torch.tensor([0.0, 255]).reshape(1, 2, 1, 1), torch.tensor(30.0)
    np.testing.assert_allclose(declip(means, sigma, ends, ends * 0 + 1).flatten(), true, atol=0.05)
    assert torch.equal(declip(means, sigma, ends, ends * 0), means)


def lights(width):
    """Points of 10 to 1000 sigma on a grid, one of them in a corner."""
    points = torch.zeros(1, 1, 100, 100)
    points[..., ::10, ::10] = torch.logspace(1, 3, 100).reshape(10, 10)
    if not width:
        return points
    psf = tw.psf.gaussian(width)
    return tw.degrade(points, 0.0, psf) / psf.max()


@pytest.mark.parametrize("sign", [1, -1])
def test_stuck_pixels_go(sign):
    repaired = repair_hot_pixels(sign * lights(0) + noise(100, 100), torch.ones(()))
    assert (repaired.abs() > 5).sum() <= 2


@pytest.mark.parametrize("width", [0.6, 1.5])
def test_stars_stay(width):
    sky = lights(width) + noise(100, 100)
    assert torch.equal(repair_hot_pixels(sky, torch.ones(())), sky)


def test_noise_a_thin_line_and_a_mosaic_stay():
    image = noise(1, 1, 300, 300)
    image[..., range(100), range(100)] += 50
    image[..., 200::2, ::2] += 50
    spoiled = image.clone()
    spoiled[..., 250, 100] += 80
    repaired = repair_hot_pixels(spoiled, torch.ones(()))
    assert (repaired != image).sum() <= 3  # by chance, one pixel in 10,000 of a mosaic stands out
    assert (repaired - image).abs().max() < 7  # and gets the value of its own colour


@pytest.mark.parametrize("channels", [1, 3])
def test_examining_only_the_suspects_repairs_as_examining_every_pixel_does(channels):
    image, sigma = noise(2, channels, 90, 80), torch.linspace(0.9, 1.2, 80).expand(1, 1, 90, 80)
    image[0, 0, 0, 0] = image[1, -1, 89, 40] = image[1, 0, 30, 1] = image[0, :, 50, 50] = 30
    repaired = repair_hot_pixels(image, sigma)
    assert repaired.max() < 6
    # With a gradient to carry, every pixel is examined.
    assert torch.equal(repaired, repair_hot_pixels(image.requires_grad_(), sigma))
