import numpy as np
import pytest
import torch

import torchwiener as tw
from tests.images import noise, noisy, photograph, rms

pytestmark = pytest.mark.usefixtures("no_grad")
PRESETS = ["photo", "instant", "fast", "balanced", "best", "large"]
# dB allowed behind "fast"
SPENT_ON_SPEED = dict.fromkeys(PRESETS, 0) | {"instant": 0.3, "photo": 0.3}


def decibels(better, worse, clean):
    return 20 * np.log10(rms(worse, clean) / rms(better, clean))


@pytest.mark.parametrize("name", PRESETS)
def test_presets_are_small(name):
    count = sum(p.numel() for p in tw.WienerCascade.pretrained(name).parameters())
    assert count < (100_000 if name == "large" else 20_000)


@pytest.mark.parametrize("name", PRESETS)
@pytest.mark.parametrize("sigma", [5 / 255, 25 / 255, 75 / 255])
def test_one_set_of_weights_beats_cawf_at_every_level(name, sigma):
    clean = photograph(96, 96, 3 if name == "photo" else 1)  # which is made for colour
    image = noisy(clean, sigma)
    restored = tw.functional.wiener_cascade(image, sigma, weights=name)
    assert decibels(restored, tw.CAWF()(image, sigma), clean) > (0.2 if name == "instant" else 0.3)


def test_both_paths_agree_with_the_shipped_weights():
    image = noisy(photograph(24, 28, 3, torch.float64), 0.1)
    layers = (tw.WienerCascade.pretrained("fast", backend=b) for b in ("portable", "fused"))
    torch.testing.assert_close(*(layer(image, 0.1) for layer in layers))


def test_colour_beats_channel_by_channel():
    layer, clean = tw.WienerCascade.pretrained("fast"), photograph(96, 96, 3)
    image = noisy(clean, 0.1)
    separately = layer(image.transpose(0, 1), 0.1).transpose(0, 1)
    assert decibels(layer(image, 0.1), separately, clean) > 1.5


def test_correlated_noise_is_removed_better_by_its_spectrum_known_or_estimated():
    layer, clean = tw.WienerCascade.pretrained("fast"), photograph(160, 160)
    kernel = tw.psf.gaussian(0.8)
    gain = torch.fft.fft2(kernel, s=(32, 32)).abs().square()
    image = clean + tw.degrade(0.15 * noise(*clean.shape), 0.0, kernel, boundary="circular")
    as_white = layer(image, 0.15 * gain.mean().sqrt())
    known = layer(image, spectrum=0.15**2 * gain)
    assert decibels(known, as_white, clean) > 1.5
    assert decibels(layer(image), as_white, clean) > 1
    assert rms(layer(image, 0.15 * gain.mean().sqrt(), spectrum=7 * gain), known) < 1e-3


def test_a_level_for_each_channel_is_found():
    layer, clean = tw.WienerCascade.pretrained("fast"), photograph(128, 128, 3)
    levels = torch.tensor([0.2, 0.05, 0.1]).reshape(3, 1, 1)
    image = noisy(clean, levels)
    assert decibels(layer(image), layer(image, levels), clean) > -0.15
    assert rms(tw.tiling.restore(layer, image[0], tile_size=100), layer(image[0])) < 1e-3


def test_a_flat_spectrum_is_white_noise():
    layer, image = tw.WienerCascade.pretrained("fast"), noisy(photograph().double(), 0.1)
    flat = torch.full((5, 8), 0.01, dtype=torch.float64)
    assert rms(layer(image, spectrum=flat), layer(image, 0.1)) < 1e-4


def test_a_clean_photograph_comes_back():
    clean = photograph(200, 200, 3)
    assert tw.metrics.psnr(tw.WienerCascade.pretrained("fast")(clean), clean) > 40


@pytest.mark.parametrize("name", PRESETS)
@pytest.mark.parametrize(
    "psf", [tw.psf.gaussian(1.5), tw.psf.motion(11, 30)], ids=["lens", "shake"]
)
def test_deblurring_beats_the_linear_filter(name, psf):
    scene, inner = photograph(116, 116), (..., slice(10, -10), slice(10, -10))
    image, clean = tw.degrade(scene, 0.01, psf, seed=0)[inner], scene[inner]
    restored = tw.WienerCascade.pretrained(name, psf)(image, 0.01)
    lead = decibels(restored, tw.WienerDeconvolution(psf)(image, 0.01), clean)
    assert lead > 1.2 - SPENT_ON_SPEED[name]


def test_circular_blur_is_recognised_in_each_image():
    psf, clean = tw.psf.motion(9, 30), photograph(64, 64).double()
    kinds = {"circular": "circular", "mirror": "extend"}
    images = [tw.degrade(clean, 0.01, psf, boundary=kind, seed=0) for kind in kinds]
    assumed = [
        tw.WienerCascade.pretrained("fast", psf, boundary=boundary)(image, 0.01)
        for image, boundary in zip(images, kinds.values(), strict=True)
    ]
    found = tw.WienerCascade.pretrained("fast", psf)(torch.cat(images), 0.01)
    torch.testing.assert_close(found, torch.cat(assumed))


def test_dead_pixels_cost_little():
    layer, clean = tw.WienerCascade.pretrained("fast"), photograph(96, 96)
    image, valid = noisy(clean, 0.1), noise(96, 96, seed=1) > -1.645
    assert decibels(layer(image * valid, 0.1, mask=valid), layer(image, 0.1), clean) > -0.5


def test_building_a_cascade_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    tw.WienerCascade()
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tw.WienerCascade.pretrained("quick"), "presets are"),
        (lambda: tw.WienerCascade("best"), r"pretrained\(name\)"),
        (lambda: tw.WienerCascade([[13, 21, 8, 3]]), "at most 12"),
        (lambda: tw.WienerCascade()(photograph(), spectrum=-torch.ones(4, 4)), "negative"),
        (lambda: tw.WienerCascade()(photograph(), spectrum=torch.ones(2, 4, 4)), "must have shape"),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
