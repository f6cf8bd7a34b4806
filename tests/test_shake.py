"""Camera shake, found in the blurred image alone."""

import warnings

import numpy as np
import pytest
import skimage.color
import skimage.data
import torch
from scipy import ndimage, optimize, signal

import torchwiener as tw
from tests.images import noisy
from torchwiener.psf.blind import cartoon, curve
from torchwiener.psf.blind.ringing import ringing_share
from torchwiener.psf.blind.shake import Shake, find_shake
from torchwiener.psf.blind.views import View
from torchwiener.simulate.draws import use_private_generator
from torchwiener.simulate.shake import shake

SCENE = torch.tensor(skimage.data.camera()[60:220, 170:330] / 255).float()
with use_private_generator(3):
    SHAKE = shake(7)


def blurred(scene, psf=SHAKE):
    return torch.from_numpy(ndimage.convolve(scene.numpy(), psf.numpy()))


def likeness(found, true=SHAKE):
    """The normalised correlation at the best shift."""
    return signal.correlate(found, true).max() / float(found.norm() * true.norm())


def test_each_image_of_a_batch_gets_its_own_kernel():
    lopsided = torch.zeros(9, 9)
    lopsided[2, 2:] = lopsided[2:7, 2] = 1 / 11
    images = torch.stack([blurred(SCENE), blurred(SCENE, lopsided), SCENE])[:, None]
    # Units, type and mode are the caller's; and a tensor made on the default device would fail.
    images = 4000 * noisy(images, 0.004).double()
    with torch.inference_mode(), torch.device("meta"):
        found = tw.psf.estimate(images.clone())
    assert found.dtype == torch.float64 and found.shape[0] == 3 and (found >= 0).all()
    torch.testing.assert_close(found.sum((1, 2)), torch.ones(3).double())
    assert likeness(found[0]) > 0.9
    assert likeness(found[1], lopsided) > 0.85 > likeness(found[1], lopsided.flip(0, 1))
    assert found[2, found.shape[1] // 2, found.shape[2] // 2] == 1


def test_a_size_and_a_mask_are_heeded():
    image = noisy(blurred(SCENE) * torch.tensor([1.0, 0.8, 0.6]).view(3, 1, 1), 0.004)
    image[:, 40:50, 60:64] = image[:, ::17, ::23] = torch.nan
    found = tw.psf.estimate(image, 17, mask=image.isfinite())
    assert found.shape == (17, 17) and likeness(found) > 0.85


def test_a_gamma_curve_is_recognised():
    stored = noisy(curve.from_light(blurred(curve.to_light(SCENE, 1)), 1), 0.004)
    found = find_shake(stored[None], None)
    assert found.white == stored.max() and likeness(found.psf) > 0.9


def test_a_sharp_subject_on_a_streaked_ground_is_left_with_a_warning():
    image = blurred(SCENE, tw.psf.motion(11, 20))
    image[20:80, 30:90] = SCENE[20:80, 30:90]
    with pytest.warns(UserWarning, match="differs over the frame"):
        assert tw.psf.estimate(noisy(image, 0.004)).shape == (1, 1)


def test_a_rolling_camera_is_left_with_a_warning():
    scene = skimage.data.brick()[:200, :200] / 255
    turns = [ndimage.rotate(scene, a, reshape=False, mode="reflect") for a in np.linspace(-2, 2, 9)]
    with pytest.warns(UserWarning, match="differs over the frame"):
        assert tw.psf.estimate(noisy(torch.tensor(sum(turns) / 9).float(), 0.004)).shape == (1, 1)


@pytest.mark.parametrize(
    "image", [torch.zeros(40, 40), torch.eye(32), noisy(torch.zeros(33, 70), 1)]
)
@pytest.mark.filterwarnings("ignore:the blur differs")
def test_what_is_no_photograph_has_no_shake(image):
    assert tw.psf.estimate(image).tolist() == [[1]]


@pytest.mark.parametrize(
    ("image", "size", "cause"),
    [
        (torch.rand(20, 64), None, "too small"),
        (torch.rand(64, 64), 8, "odd number"),
        (torch.rand(64, 64), 33, "from 1 to 32"),
        (torch.full((64, 64), torch.nan), None, "NaN"),
    ],
)
def test_bad_input_is_named(image, size, cause):
    with pytest.raises(ValueError, match=cause):
        tw.psf.estimate(image, size)


def test_the_window_goes_where_edges_run_both_ways():
    image = torch.zeros(600, 1500)
    image[:, 500:900:20] = 1
    image[220:380, 1200:1360] = SCENE
    view = View(image, torch.zeros_like(image))
    window = view.around(view.best_centre(256), 256).image
    assert window.shape == (256, 256) and window.sum() > 0.8 * SCENE.sum() and window.std(0).any()


def test_the_kernel_step_is_non_negative_ridge_regression():
    sharp, seen = noisy(torch.zeros(2, 2, 12, 14), 1)
    shifts = [(row, column) for row in range(-2, 3) for column in range(-2, 3)]
    design = np.stack([sharp.roll(shift, (1, 2)).flatten() for shift in shifts], 1)
    ridge = float(cartoon._RIDGE * sharp.square().sum()) ** 0.5 * np.eye(25)
    expected, _ = optimize.nnls(np.vstack([design, ridge]), np.pad(seen.flatten(), (0, 25)))
    found = cartoon._least_squares(sharp, seen, torch.zeros(5, 5))
    np.testing.assert_allclose(found.flatten(), expected, atol=1e-5)


def test_the_curve_is_that_of_srgb():
    values = torch.linspace(0, 255, 52, dtype=torch.float64)
    luminance = skimage.color.rgb2xyz(values[:, None].expand(-1, 3).numpy() / 255)[:, 1]
    light = curve.to_light(values, 255)
    np.testing.assert_allclose(light, 255 * luminance, atol=1e-3)
    torch.testing.assert_close(curve.from_light(light, 255), values)
    rise = (curve.to_light(values + 1e-6, 255) - light) / 1e-6
    torch.testing.assert_close(curve.slope(values, 255), rise, atol=2e-3, rtol=0)


@pytest.mark.parametrize("length", [13, 55])
def test_ripples_are_measured_in_the_dips_of_the_shake(length):
    scene, psf = torch.tensor(skimage.data.camera() / 255).float()[None], tw.psf.motion(length)
    columns, height = torch.arange(512), 0.003 * length  # a scene hides more of a longer wave
    at_the_zero, beside_it = (
        height * torch.sin(2 * torch.pi * cycles * columns / length) * (columns < 256)
        for cycles in (1, 1.5)
    )
    assert ringing_share(scene + at_the_zero, psf) == pytest.approx(0.5, abs=0.15)
    assert max(ringing_share(image, psf) for image in (scene, scene + beside_it)) < 0.1


@pytest.mark.parametrize(("true_length", "rings"), [(13, False), (16, True)])
def test_strength_rises_only_for_ringing(monkeypatch, true_length, rings):
    shake = Shake(tw.psf.motion(13, 30))
    monkeypatch.setattr("torchwiener.pipeline.found_blur.find_shake", lambda *args: shake)
    image = noisy(blurred(SCENE, tw.psf.motion(true_length, 30)), 0.004)
    default, fixed = (tw.deblur(image, method="cascade-instant", strength=s) for s in (1, 1.001))
    assert ringing_share(default[None], shake.psf) <= 0.1
    assert (ringing_share(fixed[None], shake.psf) > 0.1) == rings
    assert tw.metrics.psnr(default, SCENE) > tw.metrics.psnr(fixed, SCENE) - 0.01


def test_persistent_ringing_raises(monkeypatch):
    shake = Shake(tw.psf.motion(13, 30))
    monkeypatch.setattr("torchwiener.pipeline.found_blur.find_shake", lambda *args: shake)
    monkeypatch.setattr("torchwiener.pipeline.found_blur.ringing_share", lambda *args: 0.5)
    with pytest.raises(ValueError, match="ringing remains in 50%"):
        tw.deblur(noisy(blurred(SCENE, shake.psf), 0.004), method="wiener-deconvolution")


def test_stripes_in_scene_do_not_raise_strength(monkeypatch):
    shake = Shake(tw.psf.motion(13, 30))
    monkeypatch.setattr("torchwiener.pipeline.found_blur.find_shake", lambda *args: shake)
    monkeypatch.setattr("torchwiener.pipeline.found_blur.ringing_share", lambda *args: 0.15)
    image, method = noisy(blurred(SCENE, shake.psf), 0.004), "wiener-deconvolution"
    with pytest.warns(UserWarning, match="stripes in the scene"):
        restored = tw.deblur(image, method=method)
    torch.testing.assert_close(restored, tw.deblur(image, psf=shake.psf, method=method))


def test_a_named_method_leaves_no_light_below_black_under_a_curve(monkeypatch):
    found = Shake(SHAKE, 1.0)
    monkeypatch.setattr("torchwiener.pipeline.found_blur.find_shake", lambda *given: found)
    image = noisy(curve.from_light(blurred((SCENE > 0.5).float()), 1), 0.004).clamp(0, 1)
    with warnings.catch_warnings(action="ignore"):
        assert tw.deblur(image, method="wiener-deconvolution").min() == 0
