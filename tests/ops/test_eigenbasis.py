import pytest
import torch
from torch.testing import assert_close

from tests.images import noise
from torchwiener.ops.eigenbasis import posterior_mean, posterior_variance, signal_covariance


def with_spectrum(values):
    rotation = torch.linalg.qr(noise(len(values), len(values), dtype=torch.float64)).Q
    return (rotation * torch.tensor(values, dtype=torch.float64) @ rotation.T)[None]


def posterior(observed, level, evidence, precision):
    prior = signal_covariance((observed + observed.mT) / 2, level, 0.01 * level)
    return posterior_mean(prior, evidence, precision), posterior_variance(prior, precision)


def arguments(spectrum, dtype=torch.float64):
    evidence, precision = noise(1, 5, 3), noise(1, 1, 3, seed=1).abs()
    given = with_spectrum(spectrum), torch.ones(1, 1, 1), evidence, precision
    return [value.to(dtype).requires_grad_() for value in given]


SPECTRA = [
    [0.1, 0.5, 2, 3, 9],
    [0, 0, 4, 4, 4],
    [3, 3, 3, 3, 3],
    [0, 0, 0, 0, 0],
    [0.999, 1.001, 2, 2 + 1e-9, 2.0001],
]


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_gradients_are_right_whatever_the_gaps(spectrum):
    assert torch.autograd.gradcheck(posterior, arguments(spectrum), atol=1e-7, rtol=1e-5)


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_single_precision_keeps_them(spectrum):
    def gradients(dtype):
        given = arguments(spectrum, dtype)
        loss = sum((part * noise(1, 5, 3, seed=2)).sum() for part in posterior(*given))
        return torch.autograd.grad(loss, given)

    found, expected = gradients(torch.float32), gradients(torch.float64)
    assert_close(found, expected, check_dtype=False, atol=2e-3, rtol=0)
