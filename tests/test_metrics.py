import math

import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import torchwiener as tw
from tests.images import noisy, photograph


@pytest.mark.parametrize("gaussian", [False, True])
@pytest.mark.parametrize("data_range", [1, 255])
def test_psnr_and_ssim_are_scikit_images(gaussian, data_range):
    clean = data_range * photograph(23, 31, 3, torch.float64).expand(2, -1, -1, -1)
    images = noisy(clean, data_range * torch.tensor([0.02, 0.2]).reshape(2, 1, 1, 1))
    psnrs = tw.metrics.psnr(images, clean, data_range)
    ssims = tw.metrics.ssim(images, clean, data_range, gaussian_weights=gaussian)
    window = {"gaussian_weights": gaussian, "use_sample_covariance": not gaussian}
    for image, psnr, ssim in zip(images.numpy(), psnrs, ssims, strict=True):
        pair, scale = (clean[0].numpy(), image), {"data_range": data_range}
        assert psnr == pytest.approx(peak_signal_noise_ratio(*pair, **scale), abs=1e-9)
        expected = structural_similarity(*pair, channel_axis=0, **scale, **window)
        assert ssim == pytest.approx(expected, abs=1e-9)


def test_ssim_survives_a_large_offset_in_float32():
    clean = 60000 + 100 * photograph()
    image = noisy(clean, 5)
    exact = tw.metrics.ssim(image.double(), clean.double(), 100).item()
    assert tw.metrics.ssim(image, clean, 100).item() == pytest.approx(exact, abs=1e-4)


def test_only_isnr_counts_an_offset():
    clean = photograph()[0, 0]
    before, after = noisy(clean, 0.1), noisy(clean, 0.01) + 0.1
    assert tw.metrics.snr_improvement(after, clean, before).item() == pytest.approx(20, abs=1e-3)
    difference = tw.metrics.psnr(after, clean) - tw.metrics.psnr(before, clean)
    torch.testing.assert_close(tw.metrics.isnr(after, clean, before), difference)


def test_identical_images():
    clean = photograph()
    assert tw.metrics.psnr(clean, clean) == math.inf
    assert tw.metrics.isnr(clean, clean, clean) == 0


def test_bad_arguments_are_named():
    image = photograph()
    with pytest.raises(ValueError, match="one shape"):
        tw.metrics.psnr(image, image[0])
    with pytest.raises(ValueError, match="data_range"):
        tw.metrics.psnr(image, image, 0)
    with pytest.raises(ValueError, match="at least 7 x 7"):
        tw.metrics.ssim(image[..., :6], image[..., :6])
    with pytest.raises(TypeError, match="floating point"):
        tw.metrics.psnr(image.byte(), image)
