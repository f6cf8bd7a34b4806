"""With no options, on kinds of file that are simulated here without torchwiener.simulate."""

import warnings

import numpy as np
import pytest
import skimage.data
import torch
from scipy import ndimage
from skimage import draw, transform

import torchwiener as tw
from torchwiener.noise import weights
from torchwiener.noise.volumes import VolumeNoise

CAMERA = skimage.data.camera()[60:188, 180:308] / 255
INSTANT = tw.WienerCascade.pretrained("instant").requires_grad_(False)


def rms(a, b=0):
    return float(np.sqrt(np.mean(np.square(a - b))))


def denoised(image, *arguments, **options):
    return INSTANT(torch.from_numpy(image).float(), *arguments, **options).numpy()


def test_the_default_has_under_200_000_weights():
    cascade = sum(each.numel() for each in tw.load("cascade-balanced").parameters())
    assert cascade + sum(each.size for each in weights.ARRAYS.values()) < 200_000


def phone_frame(side=128):
    """Noise in linear light, clipped, then sRGB's curve."""

    def encoded(light):
        light = light.clip(0, 1)
        return np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)

    scene = skimage.data.astronaut()[20 : 20 + side, 160 : 160 + side].transpose(2, 0, 1) / 255
    light = 0.01 + 0.15 * scene**2.2
    deviates = np.random.default_rng(0).standard_normal(light.shape)
    return encoded(light), encoded(light + np.sqrt(0.02 * light + 0.015**2) * deviates)


def test_a_dark_phone_frame_gets_its_brightness_back():
    clean, noisy = phone_frame()
    assert (noisy - clean).mean() < -3.5 / 255
    assert abs((denoised(noisy) - clean).mean()) < 2 / 255


def test_tiles_are_corrected_as_the_whole_is():
    noisy = torch.from_numpy(phone_frame(300)[1][:, :70]).float()
    tiled = tw.tiling.restore(INSTANT, noisy, tile_size=100)
    assert rms(tiled.numpy(), INSTANT(noisy).numpy()) < 0.02 * rms(tiled.numpy(), noisy.numpy())


def test_strength_still_orders_the_results():
    noisy = phone_frame()[1]
    results = [denoised(noisy, strength=strength) for strength in (0, 0.3, 0.6, 1, 2)]
    assert rms(results[0], noisy) < 1e-7
    removed = [rms(each, noisy) for each in results]
    assert removed == sorted(removed)


@pytest.mark.parametrize("rate", [0.03, 0.1, 0.4])
def test_a_frame_of_zeros_and_ones_keeps_its_counts(rate):
    counts = (np.random.default_rng(0).random(CAMERA.shape) < rate * (0.5 + CAMERA)).astype("f4")
    restored = denoised(counts)
    assert abs(restored.mean() / counts.mean() - 1) < max(0.02, counts.sum() ** -0.5)
    assert rms(restored, rate * (0.5 + CAMERA)) < 0.25 * rms(counts, rate * (0.5 + CAMERA))


def test_hot_pixels_that_hold_much_light_are_not_taken_in_silence():
    rng = np.random.default_rng(0)
    frame = (0.1 + 0.05 * CAMERA + 0.005 * rng.standard_normal(CAMERA.shape)).astype("f4")
    with warnings.catch_warnings(action="error"):
        tw.denoise(frame)
    frame[8::20, 8::20] = 3
    with pytest.warns(UserWarning, match="repaired as hot"):
        tw.denoise(frame)


def test_crowded_stars_keep_their_height():
    rng = np.random.default_rng(1)
    fine = np.zeros((512, 512))
    np.add.at(fine, tuple(rng.integers(0, 512, (2, 1300))), (100 / rng.random(1300)).clip(max=2e4))
    clean = 500 + ndimage.gaussian_filter(fine, 3.2).reshape(128, 4, 128, 4).sum((1, 3))
    sky = ndimage.median_filter(clean, 7)
    faint = (clean == ndimage.maximum_filter(clean, 3)) & (abs(clean - sky - 30) < 20)
    restored = denoised(clean + 2 * rng.standard_normal(clean.shape))
    assert (restored - sky)[faint].sum() > 0.9 * (clean - sky)[faint].sum()


def test_ct_grain_is_found_and_removed():
    body = np.zeros((128, 128))
    body[draw.ellipse(64, 64, 42, 58)] = 0.03
    body[draw.disk((70, 50), 12)] = 0.036
    paths = transform.radon(body, angles := np.arange(180.0))
    counts = np.random.default_rng(0).poisson(3e4 * np.exp(-paths))
    clean, noisy = (
        transform.iradon(each, angles, filter_name="hann")
        for each in (paths, -np.log(counts / 3e4))
    )
    inside = body > 0
    assert rms(denoised(noisy)[inside], clean[inside]) < 0.5 * rms(noisy[inside], clean[inside])


def test_the_background_of_a_magnitude_image_does_not_set_the_tissues_level():
    rng, tissue = np.random.default_rng(0), np.zeros(CAMERA.shape, bool)
    tissue[draw.disk((64, 64), 45)] = True
    real, imaginary = 0.04 * rng.standard_normal((2, *CAMERA.shape))
    image = torch.from_numpy(np.hypot(tissue * (0.3 + 0.6 * CAMERA) + real, imaginary))
    assert 0.036 < tw.estimate_noise(image).sigma.numpy()[tissue].mean() < 0.05


@pytest.mark.parametrize("sigma", [None, 0.08])
@pytest.mark.parametrize("wild", [-9999, 1e20, -3.4e38])
@pytest.mark.parametrize("side", [1, 20])
def test_a_wild_value_stays_local(sigma, wild, side):
    noisy = CAMERA + 0.08 * np.random.default_rng(0).standard_normal(CAMERA.shape)
    spoiled = noisy.copy()
    spoiled[4 : 4 + side, 4 : 4 + side] = wild
    restored = denoised(spoiled, sigma)
    assert np.isfinite(restored).all()
    assert rms(restored[70:], CAMERA[70:]) < 1.03 * rms(denoised(noisy, sigma)[70:], CAMERA[70:])
    if side > 1:
        np.testing.assert_allclose(restored[8:20, 8:20], wild, rtol=1e-3)


@pytest.mark.parametrize("scale", [1e-30, 1e30, 2e38])
@pytest.mark.parametrize("kind", ["white", "phone"])
def test_scale_does_not_matter_over_float32s_range(scale, kind):
    white = CAMERA + 0.05 * np.random.default_rng(0).standard_normal(CAMERA.shape)
    noisy = (white if kind == "white" else phone_frame()[1])[..., :64, :64]
    usual = denoised(noisy)
    assert rms(denoised(noisy * scale).astype(float) / scale, usual) < 0.02 * rms(usual, noisy)


def test_a_volume_gets_one_level_whatever_each_slice_shows():
    rng = np.random.default_rng(0)
    folds = ndimage.gaussian_filter(rng.standard_normal((16, 40, 40)), (3, 0.7, 0.7))
    clean = folds / folds.std() * np.linspace(0, 2, 16)[:, None, None]
    volume = torch.from_numpy(clean + rng.standard_normal(clean.shape)).float().unsqueeze(1)
    noise = VolumeNoise.of([lambda each=each: (each, None) for each in volume])
    levels = noise.estimate(volume).sigma.mean((1, 2, 3))
    assert levels.min() > 0.85 and levels.max() < 1.25
    alone, together = (tw.denoise(volume[:, 0], axes=axes).numpy() for axes in ("QYX", "ZYX"))
    assert rms(together, clean) < rms(alone, clean)


@pytest.mark.parametrize("shape", [(2, 40, 40), (9, 5, 7), (9, 6, 50), (9, 20, 20), (9, 40, 40)])
def test_volumes_of_any_size_and_with_empty_slices_are_denoised(shape):
    noisy = np.random.default_rng(0).standard_normal(shape).astype("f4")
    assert tw.denoise(noisy, axes="ZYX").std() < 0.7
    noisy[len(noisy) // 2] = np.nan
    restored = tw.denoise(noisy, axes="ZYX")
    assert np.isnan(restored[len(noisy) // 2]).all() and restored[0].std() < 0.7
