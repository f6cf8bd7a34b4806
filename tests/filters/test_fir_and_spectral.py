import pickle

import numpy as np
import pytest
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchwiener as tw
from tests.images import noise, noisy, photograph, rms
from tests.reference import local as reference
from torchwiener import functional as fn


def pair(height, width):
    clean = photograph(height, width, dtype=torch.float64)[0, 0]
    return clean, noisy(clean, 0.1)


def power(image):
    return torch.fft.fft2(image, norm="ortho").abs().square()


def test_pairs_give_back_the_kernel_that_made_them():
    kernel = noise(3, 3, dtype=torch.float64)
    kernel = kernel / kernel.sum()
    inputs = [pair(12, 9)[1], pair(7, 15)[1] + 100]
    outputs = [torch.from_numpy(scipy.ndimage.correlate(x, kernel)) for x in inputs]
    layer = tw.FIRWiener.from_pairs(outputs, inputs, 3)
    assert_close(layer.weights, kernel)
    assert_close(layer(inputs[0]), outputs[0])


def test_no_step_from_the_solved_kernel_lowers_the_error():
    clean, image = pair(24, 20)
    layer = tw.FIRWiener.from_pairs(clean, image)
    (layer(image) - clean).square().sum().backward()
    assert layer.weights.grad.abs().max() < 1e-9


def test_a_solved_layer_survives_pickling_and_saving(tmp_path):
    clean, image = pair(12, 12)
    layer = tw.FIRWiener.from_pairs(clean.float(), image.float(), 3)
    tw.save(layer, tmp_path / "fir.safetensors")
    for copy in pickle.loads(pickle.dumps(layer)), tw.load(tmp_path / "fir.safetensors"):
        assert_close(copy(image), layer(image))
        assert [name for name, _ in copy.named_parameters()] == ["weights"]


def test_the_papers_ordering():
    clean, image = pair(128, 128)
    ideal = fn.frequency_wiener(
        image, signal_spectrum=power(clean), noise_spectrum=power(image - clean)
    )
    solved = rms(tw.FIRWiener.from_pairs(clean, image)(image), clean)
    assert rms(ideal, clean) < solved < rms(tw.FIRWiener()(image, 0.1), clean) < 1.05 * solved
    modified, conventional = (tw.SpectralWiener(16, fill_low=f)(image) for f in (True, False))
    assert rms(modified, clean) < rms(conventional, clean) < 0.1


@given(st.integers(1, 12), st.integers(1, 12))
def test_frequency_filter_follows_the_equation(height, width):
    clean, image = pair(height, width)
    gain = (power(clean) / (power(clean) + 0.01)).numpy()
    gain[0, 0] = 1
    expected = np.fft.ifft2(np.fft.fft2(image.numpy()) * gain).real
    for noise_level in {"sigma": 0.1}, {"noise_spectrum": torch.full_like(image, 0.01)}:
        restored = fn.frequency_wiener(image, signal_spectrum=power(clean), **noise_level)
        assert_close(restored.numpy(), expected)


def test_frequency_filter_gradients():
    clean, image = pair(4, 5)
    inputs = [x.requires_grad_() for x in (image, power(clean) + 0.01, image.new_tensor(0.1))]
    assert torch.autograd.gradcheck(
        lambda x, signal, sigma: fn.frequency_wiener(x, sigma, signal_spectrum=signal), inputs
    )


def test_frequencies_without_any_power_pass():
    image = noise(5, 6)
    assert_close(fn.frequency_wiener(image, signal_spectrum=0, noise_spectrum=0), image)


@given(st.integers(2, 5), st.integers(2, 5), st.integers(3, 8), st.floats(1, 60), st.booleans())
def test_band_division_follows_the_equations(rows, columns, blocks, ratio, fill_low):
    image = pair(rows * blocks, columns * blocks)[1]
    ours = tw.SpectralWiener(blocks, ratio, fill_low=fill_low, boundary="circular")(image)
    theirs = reference.band_division_wiener(image.numpy(), blocks, ratio, fill_low)
    assert_close(ours.detach().numpy(), theirs)


def test_a_light_at_one_border_does_not_leak_to_the_opposite_one():
    down, across = torch.meshgrid(torch.arange(50) - 25, torch.arange(61), indexing="ij")
    clean = torch.exp(-(down**2 + across**2) / 200)
    image = noisy(clean, 0.05)
    extended, circular = (
        rms(fn.spectral_wiener(image, blocks=8, ratio=50, boundary=b)[:, -1], clean[:, -1])
        for b in ("extend", "circular")
    )
    assert extended < min(0.05, circular / 2)


ONES = torch.ones(4, 4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tw.FIRWiener(weights=ONES), "odd size"),
        (lambda: tw.FIRWiener(5, weights=torch.ones(3, 3)), "window_size=5"),
        (lambda: tw.FIRWiener(weights=torch.full((3, 3), torch.nan)), "NaN"),
        (lambda: tw.FIRWiener.from_pairs([ONES], [ONES, ONES]), "1 clean and 2 noisy"),
        (lambda: tw.FIRWiener.from_pairs(ONES, ONES[:2]), "one shape"),
        (lambda: tw.FIRWiener.from_pairs([], []), "empty"),
        (lambda: tw.SpectralWiener(ratio=120), "percentage"),
        (lambda: tw.SpectralWiener(boundary="zero"), "boundary"),
        (lambda: fn.frequency_wiener(ONES, 1, signal_spectrum=1, noise_spectrum=1), "not both"),
        (lambda: fn.frequency_wiener(ONES, 1, signal_spectrum=-ONES), "not negative"),
        (lambda: fn.frequency_wiener(ONES, 1, signal_spectrum=ONES[:, :3]), "broadcast"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
