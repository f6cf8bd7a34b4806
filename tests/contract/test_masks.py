"""Whatever is missing, and whatever the parameters, a layer stays near the image's range."""

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torchwiener as tw
from tests.contract.conftest import Subject
from tests.images import noise, noisy, photograph, rms

pytestmark = pytest.mark.usefixtures("no_grad")
KINDS = ("rows", "columns", "chequerboard", "scratches", "scattered")


def drawn_mask(side, kind, share, seed):
    """False at about ``share`` of the pixels, and at half of them for a chequerboard."""
    chance = torch.rand(side, side, generator=torch.Generator().manual_seed(seed))
    rows, columns = torch.arange(side)[:, None], torch.arange(side)
    if kind == "chequerboard":
        return (rows // (1 + seed % 2) + columns // (1 + seed % 2)) % 2 == 0
    patterns = {
        "rows": chance[:, :1],
        "columns": chance[:1],
        "scratches": chance.flatten()[(rows + columns * (1 + seed % 3) // 2) // 2],
        "scattered": chance,
    }
    return patterns[kind].expand(side, side) > patterns[kind].quantile(share)


def masks(side):
    choices = st.sampled_from(KINDS), st.sampled_from([0.8, 0.5, 0.1]), st.integers(0, 99)
    return st.builds(drawn_mask, st.just(side), *choices)


def assert_near_the_range(restored, image, share):
    low, high = image.aminmax()
    assert low - share * (high - low) < restored.min()
    assert restored.max() < high + share * (high - low)


@pytest.mark.feature("Masks")
@settings(max_examples=3)
@given(valid=masks(20), seed=st.integers(0, 99))
@example(valid=drawn_mask(20, "columns", 0.3, 0), seed=0)
def test_any_mask_stays_near_the_range(case, valid, seed):
    subject = Subject(case)
    for value in subject.layer.parameters():
        spread = 1.0 if value.numel() == 1 else 0.02  # a constant, or a network's weights
        value += spread * noise(value.numel(), seed=seed).reshape(value.shape)
    image = subject.sample(20, 20)
    restored = subject(image.where(valid, torch.nan), subject.sigma, mask=valid)
    # An inverse filter with too high a cut-off leaves the image's range without a mask too.
    assert_near_the_range(restored, torch.cat([image, subject(image, subject.sigma)]), 0.5)


@pytest.mark.parametrize("backend", ["fused", "portable"])
@settings(max_examples=10)
@given(
    valid=masks(12),
    rho=st.floats(0.01, 0.999),
    alpha=st.floats(0.01, 100),
    d0=st.floats(0, 5),
    sigma=st.sampled_from([1e-4, 0.01, 0.2]),
)
def test_cawf_stays_near_the_range_for_any_parameters(backend, valid, rho, alpha, d0, sigma):
    image = noisy(photograph(12, 12), sigma)
    constants = {"rho": rho, "alpha": alpha, "d0": d0, "num_patches": 5}
    restored = tw.functional.cawf(image, sigma, mask=valid, backend=backend, **constants)
    assert_near_the_range(restored, image, 0.5)


@pytest.mark.parametrize("kind", KINDS)
def test_cawf_is_as_good_as_awf(kind):
    clean, valid = photograph(64, 64), drawn_mask(64, kind, 0.8 if kind == "scattered" else 0.2, 0)
    image = noisy(clean, 0.05) * valid
    cawf, awf = (rms(layer(image, 0.05, mask=valid), clean) for layer in (tw.CAWF(), tw.AWF()))
    assert cawf <= awf


def test_a_mask_may_be_of_zeros_and_ones(subject):
    image, valid = subject.sample(10, 10), drawn_mask(10, "scattered", 0.1, 0)
    expected = subject(image, subject.sigma, mask=valid)
    assert torch.equal(subject(image, subject.sigma, mask=valid.float()), expected)
