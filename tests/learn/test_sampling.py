import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchwiener as tw
from tests.images import photograph
from torchwiener.learn.degradations import RANDOM_PSFS, mistaken
from torchwiener.learn.images import Scene, split
from torchwiener.learn.sampling import Sampler, collate
from torchwiener.learn.settings import Settings
from torchwiener.simulate.draws import use_private_generator


class TakesAnything(nn.Module):
    def forward(self, image, sigma, **known):
        return image


def draw(count, *sources, layer=None):
    sampler = Sampler(Settings(data=list(sources)), layer or TakesAnything())
    return [sampler.training_example(step, 0) for step in range(count)]


@given(count=st.integers(2, 60), fraction=st.floats(0.001, 0.999), seed=st.integers(0, 99))
def test_the_split_is_a_partition_that_ignores_order(count, fraction, seed):
    scenes = [Scene(str(index), None, None, 1.0) for index in range(count)]
    kept, held = split(scenes, fraction, seed)
    assert kept
    assert held
    assert abs(len(held) - fraction * count) < 1
    assert sorted(kept + held, key=lambda scene: int(scene.name)) == scenes
    assert split(scenes[::-1], fraction, seed) == (kept, held)


@pytest.mark.parametrize("count", [1, 10])
def test_training_never_sees_a_validation_pixel(count):
    clean = torch.arange(count * 400.0).reshape(count, 1, 10, 40)
    sampler = Sampler(Settings(data={"clean": clean, "sigma": 1, "crop": 8}), TakesAnything())
    seen = torch.cat([sampler.training_example(step, 0).target.flatten() for step in range(100)])
    held = torch.cat([sampler.validation_example(0, index).target.flatten() for index in range(10)])
    assert not torch.isin(held, seen).any()


def test_pairs_share_their_crop_and_take_all_eight_orientations():
    clean = torch.arange(400.0).reshape(1, 1, 20, 20)
    examples = draw(60, {"clean": clean, "noisy": clean + 1, "sigma": 1, "crop": 2})
    assert all(torch.equal(each.noisy, each.target + 1) for each in examples)
    assert len({tuple(each.target.flatten().argsort().tolist()) for each in examples}) == 8
    assert len({each.target.min().item() for each in examples}) > 30


def test_sigma_is_log_uniform_true_and_in_the_files_units(folders):
    (batch,) = collate(draw(200, {"clean": "data/clean", "sigma": [2, 50], "crop": 40}))
    sigma = batch.known["sigma"] * 255
    assert 2 <= sigma.min() < sigma.max() <= 50
    assert sigma.log().mean().item() == pytest.approx(math.log(10), abs=0.2)
    measured = (batch.noisy - batch.target).flatten(1).std(1) * 255
    torch.testing.assert_close(measured, sigma, rtol=0.08, atol=0)


def test_sources_are_mixed_by_weight():
    source = {"clean": photograph(), "sigma": 0.1}
    batches = collate(draw(200, source | {"crop": 4, "weight": 3}, source | {"crop": 8}))
    assert {batch.noisy.shape[-1]: len(batch.noisy) for batch in batches} == pytest.approx(
        {4: 150, 8: 50}, abs=20
    )


@pytest.mark.parametrize("psf", [*RANDOM_PSFS, "motion:5,30"])
def test_the_layer_is_told_the_blur_that_was_applied(psf):
    for each in draw(3, {"clean": photograph(90, 90), "sigma": 1e-6, "psf": psf, "crop": 40}):
        kernel = each.known["psf"]
        reach = kernel.shape[-1] // 2
        expected = F.conv2d(each.target, kernel.flip(1, 2)[None])
        assert kernel.sum().item() == pytest.approx(1)
        assert each.noisy.shape == (1, 1, 40, 40)
        inner = each.noisy[..., reach:-reach, reach:-reach]
        torch.testing.assert_close(inner, expected, atol=1e-4, rtol=0)


def test_correlated_noise_has_the_spectrum_that_the_layer_is_told():
    source = {"clean": torch.zeros(2, 1, 256, 256), "sigma": 2, "noise": "correlated", "crop": 256}
    for each in draw(4, source):
        assumed = torch.fft.ifft2(each.known["spectrum"]).real[..., :3, :3]
        measured = torch.fft.ifft2(torch.fft.fft2(each.noisy).abs().square()).real / 256**2
        torch.testing.assert_close(measured[..., :3, :3], assumed, atol=0.3, rtol=0)


def test_camera_noise_stays_aligned_with_its_target():
    source = {"clean": photograph(80, 96, 3), "noise": "camera", "crop": 24}
    for each in draw(2, source):
        assert each.noisy.shape == (1, 3, 24, 24)
        assert 18 < tw.metrics.psnr(each.noisy, each.target) < 50
        assert "spectrum" in each.known


def test_a_video_layer_gets_consecutive_frames():
    clips = torch.arange(9.0).reshape(1, 9, 1, 1, 1).expand(2, 9, 1, 8, 8)
    for each in draw(5, {"clean": clips, "sigma": 1}, layer=tw.VideoAWA(temporal_radius=1)):
        np.testing.assert_array_equal(each.target[0, :, 0, 0, 0].diff(), [1, 1])


def test_a_layer_can_be_told_a_wrong_sigma_and_psf():
    assumed = {"sigma": torch.tensor([0.1]), "psf": tw.psf.gaussian(2.0)[None]}
    with use_private_generator(0):
        draws = [mistaken(assumed, 1.0, 0.25) for _ in range(50)]
    levels = torch.cat([each["sigma"] for each in draws])
    assert 0.05 <= levels.min() < 0.06 and 0.17 < levels.max() <= 0.2
    widths = torch.stack([(2 * torch.pi * each["psf"].max()) ** -0.5 for each in draws])
    assert 1.55 < widths.min() < 1.7 and 2.4 < widths.max() < 2.6
    assert all(torch.equal(value, assumed[name]) for name, value in mistaken(assumed, 0, 0).items())
