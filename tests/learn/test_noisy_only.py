"""The noise that fitting to noisy images alone accepts."""

import pytest
import skimage.data
import torch

import torchwiener as tw
from torchwiener.io.atomic import _partial_prefix

CLEAN = torch.stack(
    [
        torch.from_numpy(load()[100:228, 200:328] / 255).float()[None]
        for load in (skimage.data.camera, skimage.data.brick, skimage.data.grass)
    ]
)
WHITE = torch.randn(CLEAN.shape, generator=torch.Generator().manual_seed(0))
SETTINGS = {"steps": 1, "crop": 16, "validation_size": 1, "progress": False}


@pytest.mark.parametrize("quantize", [False, True])
@pytest.mark.parametrize("sigma", [5, 25, 50])
def test_white_noise_is_accepted(sigma, quantize):
    noisy = 255 * CLEAN + sigma * WHITE
    noisy = noisy.round().clamp(0, 255) if quantize else noisy
    assert tw.fit(tw.Lee(), noisy=noisy / 255, **SETTINGS).history[-1]["step"] == 1


@pytest.mark.parametrize("sigma", [{}, {"sigma": 0.1}])
@pytest.mark.parametrize(
    ("noisy", "message"),
    [
        (torch.poisson(30 * CLEAN**2, torch.Generator().manual_seed(0)) / 30, "photon noise"),
        (CLEAN + WHITE * torch.linspace(0.02, 0.2, 128), "sigma varies"),
        (CLEAN + 0.3 * torch.nn.functional.avg_pool2d(WHITE, 3, 1, 1), "requires white"),
    ],
    ids=["poisson", "nonuniform", "correlated"],
)
def test_other_noise_raises(noisy, message, sigma):
    with pytest.raises(ValueError, match=message):
        tw.fit(tw.Lee(), noisy=noisy, **sigma, **SETTINGS)


def test_fit_removes_its_own_partial_files(tmp_path):
    own, other = (
        tmp_path / f"{_partial_prefix(tmp_path / name)}-0.partial" for name in ("a.resume", "b.csv")
    )
    own.touch()
    other.touch()
    tw.fit(tw.Lee(), clean=CLEAN, sigma=0.1, out=tmp_path / "a.safetensors", **SETTINGS)
    assert not own.exists() and other.exists()
