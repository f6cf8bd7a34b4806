"""Richardson-Lucy, against scikit-image's and SciPy's convolution."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from skimage import restoration
from torch.testing import assert_close

import torchwiener as tw
from tests.images import noise, rms
from torchwiener.stats.volume_blur import VolumeBlur

SIZES = st.tuples(st.integers(1, 14), st.integers(1, 22), st.integers(1, 6))


def spots(axes):
    """Counts of a few sources, far from the borders, under a lopsided blur."""
    rng, scene = np.random.default_rng(0), np.zeros((24,) * axes)
    scene[(slice(9, 15),) * axes] = 3000 * (rng.random((6,) * axes) < 0.2)
    psf = rng.random((5,) * axes)
    psf /= psf.sum()
    return torch.tensor(rng.poisson(signal.convolve(scene, psf, "same").clip(0)) * 1.0), psf


@settings(max_examples=25)
@given(frame=SIZES, size=SIZES)
def test_the_blur_is_a_convolution_and_has_its_transpose(frame, size):
    kernel = noise(*size).double()
    blur = VolumeBlur(kernel, frame)
    scene, other = noise(*blur.scene, seed=1).double(), noise(*frame, seed=2).double()
    starts = (n // 2 + margin for n, margin in zip(size, blur.margins, strict=True))
    window = tuple(slice(start, start + n) for start, n in zip(starts, frame, strict=True))
    assert_close(blur(scene), torch.tensor(signal.convolve(scene, kernel)[window]))
    assert_close((blur(scene) * other).sum(), (scene * blur.transposed(other)).sum())


@pytest.mark.parametrize("axes", [2, 3])
def test_plain_steps_equal_scikit_images(axes):
    counts, psf = spots(axes)
    found = tw.RichardsonLucy(torch.tensor(psf), 12, accelerate=False)(counts)
    expected = torch.tensor(restoration.richardson_lucy(counts.numpy(), psf, 12, clip=False))
    assert (found - expected).abs().max() < 2e-3 * expected.max()


def test_thirty_accelerated_steps_go_as_far_as_a_hundred_plain_ones():
    psf, star = tw.psf.gaussian(2.0), torch.zeros(33, 33)
    star[16, 16] = 1000
    blurred = tw.degrade(star, 0, psf)
    plain = tw.RichardsonLucy(psf, 100, accelerate=False)(blurred)
    assert rms(tw.RichardsonLucy(psf, 30)(blurred), star) < rms(plain, star)


def test_a_stack_has_any_of_three_layouts_and_keeps_its_offset():
    counts, psf = spots(3)
    expected = tw.RichardsonLucy(psf, 3)(counts)
    layer = tw.RichardsonLucy(psf, 3, offset=100)
    assert_close(layer(counts[:, None] + 100)[:, 0], expected + 100)
    both = torch.stack([counts, 2 * counts], 1)[None] + 100
    assert_close(layer(both)[0, :, 1], 2 * expected + 100)
    with pytest.raises(ValueError, match="needs a stack"):
        layer(counts[0])


def create_star_field(offset):
    stars, psf = torch.zeros(64, 96), tw.psf.gaussian(2.0)
    stars[16::32, 16] = 4e4
    return tw.degrade(stars, 3.0, psf, seed=0) + offset, psf


def test_default_offset_prevents_rings_and_preserves_flux():
    image, psf = create_star_field(1000)
    restored = tw.RichardsonLucy(psf)(image) - 1000
    assert restored.min() > -15 > -100 > (tw.RichardsonLucy(psf, offset=0)(image) - 1000).min()
    assert restored[4:29, 4:29].sum().item() == pytest.approx(4e4, rel=0.02)


def test_tiles_share_default_offset():
    image, psf = create_star_field(1000)
    image[0, 0] = 984  # the minimum, which only one tile contains
    expected = tw.tiling.restore(
        tw.RichardsonLucy(psf, offset=image.min().item()), image, tile_size=32
    )
    assert_close(tw.tiling.restore(tw.RichardsonLucy(psf), image, tile_size=32), expected)


def test_default_offset_is_zero_for_dark_strokes():
    psf, page = tw.psf.gaussian(1.5), torch.full((48, 48), 200.0)
    page[20:28, 24] = 40
    image = tw.degrade(page, 1.0, psf, seed=0)
    assert_close(tw.RichardsonLucy(psf)(image), tw.RichardsonLucy(psf, offset=0)(image))


def test_gradients_reach_a_stack_and_its_psf():
    stack, psf = (1 + noise(*shape).double().abs() for shape in ((4, 5, 6), (3, 2, 3)))
    assert torch.autograd.gradcheck(
        lambda stack, psf: tw.functional.richardson_lucy(stack, psf=psf, steps=12),
        (stack.requires_grad_(), psf.requires_grad_()),
        fast_mode=True,
    )
