"""The cascade with no sigma, on what files hold: near the oracle, and doing no harm."""

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import torchwiener as tw
from benchmarks.file_noise import KINDS, as_jpeg, planes
from tests.conftest import needs_fake_cuda, slow
from tests.images import noise, noisy, photograph, rms

pytestmark = pytest.mark.usefixtures("no_grad")
FAST = tw.WienerCascade.pretrained("fast")


def psnr(image, clean):
    return tw.metrics.psnr(image.clamp(0, 255), clean, 255).item()


@pytest.mark.parametrize("kind", KINDS)
def test_blind_is_within_a_decibel_of_told(kind):
    scene = skimage.data.astronaut()[20:212, 130:322].astype(float)
    case = KINDS[kind](scene, np.random.default_rng(0))
    clean = planes(case.clean)
    # The estimated level fades over a few cells where the true one steps to nothing.
    behind = 1.3 if kind == "quiet borders and an overlay" else 1
    assert psnr(FAST(planes(case.noisy)), clean) > psnr(case.oracle(FAST), clean) - behind


def test_sparse_photons_keep_their_light():
    light = torch.full((1, 1, 160, 160), 0.02)
    light[..., 40:120, 40:120] = 2 * photograph(80, 80) + 0.5
    counts = torch.poisson(light, torch.Generator().manual_seed(0))
    restored = FAST(counts)
    assert abs(restored.mean() / counts.mean() - 1) < 0.03
    assert rms(restored, light) < 0.3 * rms(counts, light)


@pytest.mark.parametrize("name", ["astronaut", "camera", "brick", "grass", "gravel", "moon"])
def test_a_clean_picture_is_kept_and_its_jpeg_gets_no_worse(name):
    pixels = np.atleast_3d(getattr(skimage.data, name)())[40:232, 130:322].astype(float)
    clean, saved = planes(pixels), planes(as_jpeg(pixels, 75))
    assert psnr(FAST(clean), clean) > 40
    # The moon has grain of its own, two levels strong, which goes from the original too.
    truth = FAST(clean) if name == "moon" else clean
    assert psnr(FAST(saved), truth) > psnr(saved, truth) - 0.3


def printed_page():
    """Dense print, on paper that is clipped to white."""
    sheet = Image.new("L", (400, 400), 255)
    for top in range(4, 400, 44):
        words = f"{top} sphinxes of black quartz judge"
        ImageDraw.Draw(sheet).text((4, top), words, font=ImageFont.load_default(34), fill=0)
    return 1.06 * ndimage.gaussian_filter(np.asarray(sheet, float), 1)[::2, ::2, None]


def test_print_is_not_taken_for_noise():
    page = printed_page()
    clean = planes(page.clip(0, 255))
    scan = planes(as_jpeg(page + 2 * np.random.default_rng(0).standard_normal(page.shape), 75))
    assert psnr(FAST(scan), clean) > psnr(scan, clean)
    assert psnr(FAST(clean.round()), clean) > 40
    assert tw.estimate_sigma(scan) < 2.5
    assert tw.estimate_sigma(clean.round()) < 1


# As many hot pixels as stars pass for photon noise, which is loudest on the stars.
@pytest.mark.parametrize(("apart", "most_lost"), [(40, 0.03), (20, 0.1)])
def test_stars_survive_where_hot_pixels_do_not(apart, most_lost):
    stars, hot = torch.zeros(2, 1, 1, 160, 160)
    stars[..., 10::20, 10::20], hot[..., 20::apart, 20::apart] = 1000, 300
    sky = 100 + tw.degrade(stars, 0.0, tw.psf.gaussian(0.8))
    restored = FAST(noisy(sky, 5) + hot)
    assert (restored - sky)[hot > 0].abs().mean() < 5
    assert abs(restored[stars > 0].mean() / sky[stars > 0].mean() - 1) < most_lost


def test_strength_scales_the_noise_given_or_found():
    image = noisy(photograph(64, 64), 0.1)
    assert torch.equal(FAST(image, 0.125, strength=0.5), FAST(image, 0.0625))
    removed = [rms(FAST(image, strength=strength), image) for strength in (0, 0.5, 1)]
    assert removed[0] == 0 and removed == sorted(set(removed))
    doubled = FAST(image, 2 * tw.estimate_noise(image).sigma)
    assert rms(FAST(image, strength=2), doubled) < 0.2 * rms(FAST(image), doubled)
    both = FAST(image.expand(2, -1, -1, -1), strength=torch.tensor([0.0, 1]))
    assert torch.equal(both[:1], image) and rms(both[1:], FAST(image)) < 2e-3
    with pytest.raises(ValueError, match="strength must be finite and not negative"):
        FAST(image, strength=-1)


def faint(dtype=torch.float32):
    light = 20 * photograph(40, 40, dtype=dtype) ** 2
    return torch.poisson(light, torch.Generator().manual_seed(0)) + 0.1 * noise(40, 40, dtype=dtype)


def test_scale_and_shift_carry_through_the_transform():
    image = faint(torch.float64)
    assert tw.estimate_noise(image).curved
    torch.testing.assert_close((FAST(1e-3 * image + 7) - 7) / 1e-3, FAST(image), atol=1e-5, rtol=0)


def test_gradients_pass_through_every_step():
    layer, image = tw.WienerCascade([[5, 7, 6, 3]]).double(), faint(torch.float64)
    with torch.enable_grad():
        assert torch.autograd.gradcheck(layer, image.requires_grad_(), eps=1e-7, fast_mode=True)


@slow
def test_it_compiles_as_one_graph():
    layer, image = tw.WienerCascade([[5, 7, 6, 3]]), faint()
    torch.compiler.reset()
    assert rms(torch.compile(layer, fullgraph=True, backend="eager")(image), layer(image)) < 0.01


@needs_fake_cuda
def test_it_stays_on_the_device():
    layer = tw.WienerCascade([[5, 7, 6, 3]])
    with torch._subclasses.FakeTensorMode():
        held = {name: torch.empty(x.shape, device="cuda") for name, x in layer.named_parameters()}
        image = torch.empty(2, 3, 40, 40, device="cuda")
        restored = torch.func.functional_call(layer, held, (image,), {"mask": image > 0})
    assert restored.device == image.device
