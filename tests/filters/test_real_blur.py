"""Deblurring when the noise is not white, and neither sigma nor the PSF is quite right."""

import numpy as np
import pytest
import skimage.data
import torch
from scipy import ndimage
from torch._subclasses.fake_tensor import FakeTensorMode

import torchwiener as tw
from benchmarks.file_noise import as_jpeg, planes
from tests.conftest import needs_fake_cuda, slow
from tests.images import photograph, rms
from torchwiener.filters.base.guard import retry_on_divergence
from torchwiener.noise.resolve import resolve_noise

pytestmark = pytest.mark.usefixtures("no_grad")
SCENE = skimage.data.camera()[70:230, 170:330].astype(float)
CLEAN = planes(SCENE)
LAYERS = {
    "cascade": lambda psf: tw.WienerCascade.pretrained("fast", psf),
    "cawf": lambda psf: tw.CAWF(psf=psf, stride=3),
    "awf": lambda psf: tw.AWF(psf=psf),
    "wiener": tw.WienerDeconvolution,
    "least-squares": tw.RegularizedLeastSquares,
}
every_layer = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)


def taken(psf, sigma, scene=SCENE):
    noise = sigma * np.random.default_rng(0).standard_normal(scene.shape)
    return (ndimage.convolve(scene, psf.double().numpy()) + noise).round().clip(0, 255)


def psnr(image, clean=CLEAN):
    return tw.metrics.psnr(image.clamp(0, 255), clean, 255).item()


@every_layer
def test_a_jpeg_gains_with_no_sigma(make):
    psf = tw.psf.gaussian(2.0)
    image = planes(as_jpeg(taken(psf, 2), 90))
    assert psnr(make(psf)(image)) > psnr(image) + 0.5


@every_layer
def test_photon_noise_gains_with_no_sigma(make):
    psf, light = tw.psf.gaussian(2.0), 255 * (SCENE / 255) ** 3
    image = planes(np.random.default_rng(0).poisson(8 * taken(psf, 0, light)) / 8)
    assert psnr(make(psf)(image), planes(light)) > psnr(image, planes(light)) + 0.5


@every_layer
def test_too_low_a_sigma_is_no_cliff(make):
    psf = tw.psf.gaussian(2.0)
    layer, image = make(psf), planes(taken(psf, 4))
    assert min(psnr(layer(image, sigma)) for sigma in (3, 2, 0)) > psnr(layer(image, 4)) - 0.7


@pytest.mark.parametrize("name", ["cascade", "wiener"])
@pytest.mark.parametrize("radius", [3.2, 4.8])
def test_a_disk_that_is_a_fifth_off_still_gains(name, radius):
    image = planes(taken(tw.psf.disk(4), 1))
    assert psnr(LAYERS[name](tw.psf.disk(radius))(image, 1)) > psnr(image)


@pytest.mark.parametrize("psf", [tw.psf.gaussian(1.5), tw.psf.disk(3)], ids=["gaussian", "disk"])
def test_a_right_sigma_and_psf_are_taken_as_told(psf):
    assumed = resolve_noise(planes(taken(psf, 5)), 5, model="blur", psf=psf)
    assert assumed.sigma.item() == 5 and assumed.spectrum is None


def test_lamps_do_not_ring_across_the_frame():
    psf, dark = tw.psf.motion(15, 30), SCENE / 2
    lit, far = dark.copy(), torch.ones(160, 160, dtype=torch.bool)
    for row, column in ((30, 40), (80, 120), (120, 50)):
        lit[row : row + 3, column : column + 3] = 2000
        far[row - 12 : row + 15, column - 15 : column + 18] = False
    with_lamps, without = (LAYERS["cascade"](psf)(planes(taken(psf, 2, x))) for x in (lit, dark))
    errors = [rms(x[..., far], planes(dark)[..., far]) for x in (with_lamps, without)]
    assert errors[0] < 1.2 * errors[1]
    assert with_lamps[0, 0, 31, 41] > 250


def test_a_clipped_sky_does_not_ring():
    psf = tw.psf.motion(15, 30)
    image, clean = planes(taken(psf, 2, 1.5 * SCENE)), (1.5 * CLEAN).clamp_max(255)
    restored = LAYERS["cascade"](psf)(image)
    assert psnr(restored, clean) > psnr(image, clean) + 4
    assert restored[0, 0, :12, -30:].min() > 254


def test_retry_raises_sigma_of_diverged_image_only():
    psf = tw.psf.gaussian(2.0)
    images = planes(taken(psf, 2)).expand(2, -1, -1, -1)
    assumed = resolve_noise(images, torch.tensor([2.0, 10.0]), model="blur", psf=psf)
    stripes = 150 * (-1) ** torch.arange(160)

    def deblur(noise):
        return [CLEAN + stripes * (noise.sigma < 5), noise.sigma]

    with pytest.warns(UserWarning, match="sigma multiplied by 3"):
        restored, sigma = retry_on_divergence(deblur, images, assumed, psf, None)
    assert torch.equal(restored, CLEAN.expand_as(images)) and sigma.flatten().tolist() == [6, 10]
    with pytest.raises(ValueError, match="diverged"):
        retry_on_divergence(lambda _: [images.flip(-1)], images, assumed.scaled(0.01), psf, None)


@pytest.mark.parametrize("tile_size", [None, 96])
def test_diverged_fixed_filter_raises_in_tiles(tile_size):
    psf = tw.psf.gaussian(2.0)
    with pytest.raises(ValueError, match="diverged"):
        tw.tiling.restore(tw.InverseFilter(psf, 0.5), planes(taken(psf, 2)), tile_size=tile_size)


@pytest.mark.parametrize("sigma", [None, 1.5])
@pytest.mark.parametrize("name", ["cascade", "wiener"])
def test_wrong_psf_raises(name, sigma):
    layer, image = LAYERS[name](tw.psf.disk(6)), planes(taken(tw.psf.disk(3), 1.5))
    with pytest.raises(ValueError, match="diverged"):
        layer(image, sigma)
    with pytest.raises(ValueError, match="diverged"):
        tw.tiling.restore(layer, image, sigma, tile_size=96)


def test_diverged_result_with_gradients_is_scaled_back_and_trainable():
    layer, image = tw.WienerDeconvolution(tw.psf.disk(6)), planes(taken(tw.psf.disk(3), 1.5))
    with torch.enable_grad():
        with pytest.warns(UserWarning, match="scaled back"):
            restored = layer(image, 1.5)
        (gradient,) = torch.autograd.grad((restored - CLEAN).square().mean(), [*layer.parameters()])
    assert psnr(restored) > psnr(image) - 0.5
    assert gradient < 0  # descent raises regularization_scale


def test_fit_validates_diverged_layer():
    layer, settings = tw.WienerDeconvolution(tw.psf.disk(6)), {"steps": 2, "progress": False}
    batches = [(planes(taken(tw.psf.disk(3), 1.5)), CLEAN, 1.5)]
    result = tw.fit(layer, loader=batches, validation_loader=batches, **settings)
    assert result.best["psnr"] > result.history[0]["psnr"]


@pytest.mark.parametrize("invert", [False, True])
def test_thin_strokes_outside_input_range_are_restored(invert):
    strokes = ndimage.binary_dilation(np.random.default_rng(0).random((96, 96)) < 0.025, [[1]] * 7)
    strokes = np.pad(strokes, 16)
    page, psf = np.where(strokes ^ invert, 40.0, 200.0), tw.psf.motion(11, 0)
    image = taken(psf, 1.5, page)
    restored = tw.deblur(image, psf=psf, method="cascade-fast")
    assert psnr(planes(restored), planes(page)) > psnr(planes(image), planes(page)) + 8


def test_the_assessment_has_a_gradient_follows_scale_and_keeps_images_apart():
    psf = tw.psf.disk(2.5)
    image = planes(taken(tw.psf.disk(2), 3))[..., 40:76, 40:76].double()
    image = image + torch.linspace(0, 0.1, 36**2).reshape(36, 36)  # no ties at the top

    def level(image, sigma=1.0):
        return resolve_noise(image, sigma, model="blur", psf=psf).sigma

    assert level(image) > 2.5
    torch.testing.assert_close(level(1e-3 * image + 5, 1e-3), 1e-3 * level(image))
    torch.testing.assert_close(level(torch.cat([image, 9 * image.mT]))[:1], level(image))
    with torch.enable_grad():
        assert torch.autograd.gradcheck(level, image.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("value", [0.0, 0.7])
@pytest.mark.parametrize("sigma", [None, 0.0, 0.1])
def test_a_constant_comes_back_with_a_finite_gradient(value, sigma):
    image = torch.full((40, 40), value, requires_grad=True)
    with torch.enable_grad():
        restored = tw.WienerDeconvolution(tw.psf.disk(2))(image, sigma)
        assert torch.autograd.grad(restored.sum(), image)[0].isfinite().all()
    torch.testing.assert_close(restored, image)


@slow
def test_it_compiles_as_one_graph():
    layer = tw.WienerDeconvolution(tw.psf.disk(2), boundary="circular")
    image = planes(taken(tw.psf.disk(2), 3))[..., 40:72, 40:72]
    torch.compiler.reset()
    assert (
        rms(torch.compile(layer, fullgraph=True, backend="eager")(image, 1.0), layer(image, 1.0))
        < 0.05
    )


@needs_fake_cuda
def test_it_stays_on_the_device():
    deconvolve = tw.functional.wiener_deconvolution
    with FakeTensorMode():
        image, psf = torch.empty(2, 3, 40, 40, device="cuda"), torch.empty(3, 3, device="cuda")
        assert deconvolve(image, 0.1, psf=psf, mask=image > 0).device == image.device


def test_a_right_sigma_and_psf_are_believed_in_a_small_crop():
    """The taper of a small periodogram fills the blur's zeros, as a wrong PSF would."""
    psf = tw.psf.motion(15, 30)
    blurred = tw.degrade(photograph(64, 64), 0.01, psf, seed=0)
    assert resolve_noise(blurred, 0.01, model="blur", psf=psf).sigma.item() == pytest.approx(
        0.01, rel=0.05
    )


@pytest.mark.parametrize("layer", [tw.AWF, tw.CAWF])
def test_psf_beyond_patch_raises(layer):
    image = torch.rand(16, 16)
    with pytest.raises(ValueError, match=r"patch_size <= 9.*use WienerCascade"):
        layer(psf=tw.psf.motion(15, 30))(image, 0.01)
    layer(psf=tw.psf.gaussian(1.5, 31))(image, 0.01)  # a wide array, but a narrow blur


def test_coloured_noise_is_nowhere_taken_to_be_absent():
    spectrum = torch.fft.fft2(tw.psf.gaussian(1.5), s=(32, 32)).abs().square()
    image = torch.rand(1, 1, 48, 48, generator=torch.Generator().manual_seed(0))
    soft = tw.degrade(image, 0.0, tw.psf.gaussian(2), seed=0)
    noise = resolve_noise(soft, 0.02, None, "blur", spectrum=spectrum, psf=tw.psf.gaussian(2))
    assert noise.spectrum.min() > 0.2 * noise.spectrum.mean()
