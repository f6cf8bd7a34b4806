"""tw.denoise, tw.deblur and tw.fit agree with the CPU when given a device."""

import numpy as np
import pytest
import torch

import torchwiener as tw
from tests.cuda.harness import CASES, DEVICE, MAX_OUTPUT_ERROR, PSF
from tests.images import noise, noisy, photograph, rms

pytestmark = pytest.mark.usefixtures("no_cpu_kernels")

SIGMA = 0.05
INSTANT = {"method": "cascade-instant"}
STACK_PSF = tw.psf.gaussian(0.8, size=3) * torch.tensor([0.25, 0.5, 0.25]).view(3, 1, 1)


def make_array(channels=1, frame_count=None):
    clean = photograph(64, 72, channels)[0].movedim(0, -1).squeeze(-1)
    return noisy(clean if frame_count is None else clean.repeat(frame_count, 1, 1), SIGMA).numpy()


def assert_function_matches_cpu(function, image, max_error=MAX_OUTPUT_ERROR, **options):
    actual = function(image, device=DEVICE, **options)
    expected = function(image, device="cpu", **options)
    assert (type(actual), actual.dtype) == (type(image), image.dtype)
    error = rms(torch.as_tensor(actual), torch.as_tensor(expected)) / SIGMA
    print(f"errors: output {error:.2e}")
    assert error <= max_error, f"RMS error {error:.2e} sigma"


DENOISE_CALLS = {
    "default": ({"channels": 3}, {}),
    "sigma": ({}, {"sigma": SIGMA, **INSTANT}),
    "strength": ({}, {"strength": 1.5, **INSTANT}),
    "mask": ({}, {"mask": (noise(64, 72, seed=1) < 2).numpy(), **INSTANT}),
    "cawf": ({}, {"method": "cawf"}),
    "plow": ({}, {"sigma": SIGMA, "method": "plow"}),
    "clip": ({"frame_count": 4}, {"axes": "TYX", "method": "cascade-video-fast"}),
}


@pytest.mark.parametrize("name", DENOISE_CALLS)
def test_denoise_matches_cpu(name):
    shape, options = DENOISE_CALLS[name]
    assert_function_matches_cpu(tw.denoise, make_array(**shape), **options)


DEBLUR_CALLS = {
    "psf": ({}, {"psf": PSF, **INSTANT}),
    "sigma": ({"channels": 3}, {"psf": PSF.numpy(), "sigma": SIGMA, "method": "cawf"}),
    "wiener": ({}, {"psf": PSF, "method": "wiener-deconvolution"}),
    "blind": ({}, INSTANT),
    "stack": ({"frame_count": 4}, {"psf": STACK_PSF, "axes": "ZYX"}),
}


@pytest.mark.parametrize("name", DEBLUR_CALLS)
def test_deblur_matches_cpu(name):
    shape, options = DEBLUR_CALLS[name]
    assert_function_matches_cpu(tw.deblur, make_array(**shape), **options)


def test_integers_match_cpu():
    image = (255 * make_array(3)).clip(0, 255).astype(np.uint8)
    assert_function_matches_cpu(tw.denoise, image, 255 * MAX_OUTPUT_ERROR, **INSTANT)


@pytest.mark.parametrize("function", [tw.denoise, tw.deblur])
def test_tensor_arguments_may_be_on_the_device(function):
    tensors = {"image": torch.from_numpy(make_array()), "mask": noise(64, 72, seed=1) < 2}
    tensors |= {"psf": PSF} if function is tw.deblur else {}
    actual = function(**{name: value.to(DEVICE) for name, value in tensors.items()}, **INSTANT)
    assert actual.device.type == DEVICE.type
    error = rms(actual.cpu(), function(**tensors, **INSTANT)) / SIGMA
    assert error <= MAX_OUTPUT_ERROR, f"RMS error {error:.2e} sigma"


@pytest.mark.parametrize("name", ["CAWF", "WaveletWiener", "WienerCascade-refiner"])
@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_tiles_of_a_cpu_image_run_on_the_device(name, sigma, no_grad):
    layer, image = CASES[name].make(), noisy(photograph(96, 120), SIGMA)
    expected = tw.tiling.restore(layer, image, sigma, tile_size=64)
    actual = tw.tiling.restore(layer.to(DEVICE), image, sigma, tile_size=64)
    error = rms(actual, expected) / SIGMA
    assert error <= MAX_OUTPUT_ERROR, f"RMS error {error:.2e} sigma"


CLEAN = photograph(64, 160)
FIT_CALLS = {
    "clean": ("CAWF", {"clean": CLEAN, "sigma": 0.1, "crop": 32}),
    "noisy": ("Lee", {"noisy": noisy(CLEAN, 0.1), "sigma": 0.1, "crop": 32}),
    "blur": ("WienerDeconvolution", {"clean": CLEAN, "sigma": 0.02, "psf": PSF, "crop": 32}),
    "soap": (
        "WienerCascade-refiner",
        {"clean": CLEAN, "sigma": 0.1, "crop": 32, "optimizer": "soap", "learning_rate": 0.002},
    ),
    "loader": ("Lee", {"loader": [(noisy(CLEAN, 0.1), CLEAN, torch.tensor([0.1]))] * 2}),
}


@pytest.mark.parametrize("name", FIT_CALLS)
def test_fit_matches_cpu(name, tmp_path, monkeypatch):
    monkeypatch.setattr("torchwiener.learn.fitting.write_plot", lambda history, path: None)
    case_name, options = FIT_CALLS[name]
    case, options = CASES[case_name], {"steps": 3, "validation_size": 2, **options}

    def fit_layer(**target):
        layer = case.make(PSF.clone()) if case.deblurs else case.make()
        return tw.fit(layer, progress=False, **options, **target)

    actual = fit_layer(device=DEVICE, out=tmp_path / "layer.safetensors")
    expected = fit_layer(device="cpu")
    for column in "training_loss", "validation_loss":
        assert actual.history[-1][column] == pytest.approx(expected.history[-1][column], abs=0.02)
    saved = tw.load(tmp_path / "layer.safetensors").state_dict()
    torch.testing.assert_close(saved, actual.layer.state_dict(), check_device=False)
