"""Default settings on real noise, point sources and large images, against the clean image."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.special import erf
from torch.testing import assert_close

import torchwiener as tw
from tests.images import noise, noisy, photograph, rms
from torchwiener.noise.resolve import resolve_noise
from torchwiener.noise.resolved import GaussianNoise

pytestmark = pytest.mark.usefixtures("no_grad")

LAYERS = {"cawf": tw.CAWF, "awf": tw.AWF, "plow": lambda: tw.PLOW(patch_size=7, stride=3)}


def add_correlated_noise(clean):
    *leading, height, width = clean.shape
    return clean + 0.15 * F.avg_pool2d(noise(*leading, height + 2, width + 2), 3, stride=1)


def add_photon_noise(clean):
    return torch.poisson(40 * clean, torch.Generator().manual_seed(0)) / 40


@pytest.mark.parametrize("add_noise", [add_correlated_noise, add_photon_noise])
@pytest.mark.parametrize("name", LAYERS)
def test_blind_layer_matches_denoise_on_non_white_noise(name, add_noise):
    clean, layer = photograph(64, 64, 3), LAYERS[name]()
    image = add_noise(clean)
    error = rms(layer(image), clean)
    assert error < 0.99 * rms(layer(image, tw.estimate_sigma(image)), clean)
    assert error < 1.01 * rms(tw.tiling.restore(layer, image, tw.estimate_noise(image)), clean)


@pytest.mark.parametrize("masked", [False, True])
def test_white_noise_and_feature_maps_skip_full_estimate(masked):
    valid = noise(64, 64, seed=1) > -2 if masked else None
    for image in noisy(photograph(64, 64), 0.1), add_correlated_noise(torch.zeros(2, 8, 64, 64)):
        resolved = resolve_noise(image, None, valid, "auto")
        assert isinstance(resolved, GaussianNoise)
        assert torch.equal(resolved.sigma, tw.estimate_sigma(image, mask=valid))


def test_blind_export_with_dynamic_size_raises():
    dynamic_shapes = ({2: torch.export.Dim.DYNAMIC},)
    with pytest.raises(NotImplementedError, match="static height and width"):
        torch.export.export(tw.AWF(), (noise(1, 1, 40, 48),), dynamic_shapes=dynamic_shapes)


def test_batch_of_white_and_correlated_noise_equals_loop():
    clean, layer = photograph(48, 48, dtype=torch.float64), tw.AWF()
    images = [noisy(clean, 0.1), add_correlated_noise(clean)]
    assert_close(layer(torch.cat(images)), torch.cat([layer(image) for image in images]))


@pytest.mark.parametrize("sigma", [0.04, 0.1, 0.2])
@pytest.mark.parametrize("name", LAYERS)
def test_error_map_is_calibrated(name, sigma):
    clean = photograph(96, 96)
    restored, error = LAYERS[name]().with_error(noisy(clean, sigma), sigma)
    assert 0.7 < error.mean() / rms(restored, clean) ** 2 < 1.45


def make_star_field(fwhm):
    """Return 100 stars with peaks of 10 to 40, at random subpixel offsets."""
    rng, edges = np.random.default_rng(0), np.arange(121) - 0.5
    centres = 12 * np.argwhere(np.ones((10, 10))) + 6 + rng.uniform(-0.5, 0.5, (100, 2))
    profiles = np.diff(erf((edges - centres[..., None]) * 1.665 / fwhm))
    profiles /= profiles.max(-1, keepdims=True)
    field = np.einsum("n,nh,nw->hw", np.geomspace(10, 40, 100), *profiles.swapaxes(0, 1))
    return torch.from_numpy(field).float()[None, None]


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("fwhm", [0.6, 0.8])
def test_hot_pixel_repair_keeps_narrow_stars(fwhm, masked):
    stars = 5.5 * torch.linspace(1, 8, 120) * make_star_field(fwhm)
    image, valid = torch.poisson(30 + stars, torch.Generator().manual_seed(0)), None
    image[..., 24, 24] += 1000
    if masked:
        image[..., 48, 48] = torch.nan
        valid = image.isfinite()
    restored = tw.WienerCascade.pretrained("instant")(image, mask=valid) - 30
    assert restored[..., 24, 24].abs() < 10
    assert (restored / stars)[..., 6::12, 6::12].min() > 0.4


def test_spectral_wiener_is_not_tiled():
    layer, image = tw.SpectralWiener(), noise(1, 1, 8, 8000)
    assert torch.equal(tw.tiling.restore(layer, image), layer(image))
    with pytest.raises(ValueError, match="spectrum of the whole image"):
        tw.tiling.restore(layer, image, tile_size=1000)
