import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchwiener as tw
from tests.images import noise, noisy, photograph, rms
from tests.reference import local as reference
from torchwiener import functional as fn
from torchwiener.stats import adaptive

sides = st.integers(1, 14)
windows = st.sampled_from([3, 5, 7, 11])


def plane(height, width):
    return noisy(photograph(height, width, dtype=torch.float64), 0.1)[0, 0]


@pytest.mark.parametrize("size", [3, 5, 9])
@pytest.mark.parametrize("sigma", [None, 0.1])
def test_lee_equals_scipy(size, sigma):
    images = noisy(photograph(31, 20, 2, torch.float64), 0.1)[0]
    restored = tw.Lee(size, scipy_compatible=True)(images, sigma).detach()
    for ours, image in zip(restored.numpy(), images.numpy(), strict=True):
        theirs = scipy.signal.wiener(image, size, sigma and sigma**2)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10)


def test_scipy_mode_keeps_a_blank_image_where_scipy_divides_by_zero():
    assert not tw.Lee(scipy_compatible=True)(torch.zeros(8, 8)).any()


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_scipy_mode_gradients(sigma):
    image = plane(4, 5).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: fn.lee(x, sigma, scipy_compatible=True), image)


@given(sides, sides, windows, st.sampled_from([0.0, 2.0]))
def test_spatial_filters_follow_the_equations(height, width, size, centre):
    image = plane(height, width)
    y = image.numpy()
    assert_close(fn.lee(image, 0.07, window_size=size).numpy(), reference.lee(y, 0.07, size))
    assert_close(
        fn.kuan(image, 0.07, window_size=size, width=1.3).numpy(),
        reference.kuan(y, 0.07, size, 1.3),
    )
    assert_close(
        fn.awa(image, 0.07, window_size=size, centre_weight=centre).numpy(),
        reference.awa(y, 0.07, size, centre),
    )


@given(sides, sides, st.sampled_from(["haar", "db2", "sym8"]), st.integers(1, 2), st.booleans())
def test_wavelet_filter_follows_the_equations(height, width, wavelet, levels, adaptive):
    image = plane(height, width)
    ours = fn.wavelet_wiener(image, 0.07, wavelet=wavelet, levels=levels, adaptive=adaptive)
    theirs = reference.wavelet_wiener(image.numpy(), 0.07, 5, wavelet, levels, adaptive)
    assert_close(ours.numpy(), theirs)


@pytest.mark.parametrize(("adaptive", "spatial"), [(True, fn.awa), (False, fn.lee)])
def test_combination_is_the_mix_of_its_parts(adaptive, spatial):
    image = plane(20, 17)
    parts = 0.6 * fn.wavelet_wiener(image, 0.1, adaptive=adaptive) + 0.4 * spatial(image, 0.1)
    assert_close(tw.CombinedAWA(adaptive=adaptive)(image, 0.1), parts)


def test_the_papers_ordering():
    clean = photograph(128, 128)
    image = noisy(clean, 0.1)
    layers = tw.Lee(), tw.AWA(), tw.WaveletWiener(adaptive=False), tw.WaveletWiener()
    lee, awa, plain, weighted = (rms(layer(image, 0.1), clean) for layer in layers)
    assert awa < lee
    assert weighted < plain
    assert rms(tw.CombinedAWA()(image, 0.1), clean) < min(awa, weighted)


@pytest.mark.parametrize(
    ("layer", "lone", "wide"),
    [
        (tw.AWA, 100, 100),
        (tw.CombinedAWA, 98, 98),
        (tw.WaveletWiener, 97, 97),
        (tw.Lee, 100, 100),
        (tw.Kuan, 100, 100),
        (lambda: tw.CombinedAWA(adaptive=False), 98, 98),
    ],
)
def test_what_is_left_of_a_star_is_as_the_manual_says(layer, lone, wide):
    radii = (torch.arange(33.0) - 16).square()
    for width, peak in ((0.01, lone), (1.5, wide)):
        image = 100 * 16 ** -((radii + radii[:, None]) / width**2) + noise(20, 1, 33, 33)
        assert layer()(image, 1.0)[..., 16, 16].mean().item() == pytest.approx(peak, abs=1)


def test_centre_weight_keeps_a_spot_in_texture_but_not_on_a_flat_area():
    image = torch.cat([torch.zeros(9, 9), 1.5 * noise(9, 9)], 1)
    image[4, 4] = image[4, 13] = 8
    without, brought_back = (fn.awa(image, 1.0, centre_weight=w) for w in (0, 2))
    assert brought_back[4, 4] == without[4, 4]
    assert 8 > brought_back[4, 13] > without[4, 13] + 1


@pytest.mark.parametrize("function", [fn.lee, fn.kuan, fn.awa])
def test_a_bright_half_costs_no_precision(function):
    image = 5 * noise(16, 32)
    image[:, 16:] += 60_000
    assert_close(function(image, 5.0), function(image.double(), 5.0).float(), atol=0.05, rtol=0)


def test_colour_gains_over_filtering_each_channel():
    clean = photograph(48, 48, 3)
    image = noisy(clean, 0.1)
    apart = fn.combined_awa(image.transpose(0, 1), 0.1).transpose(0, 1)
    assert rms(fn.combined_awa(image, 0.1), clean) < 0.95 * rms(apart, clean)


def test_a_flat_noise_map_equals_its_number():
    image = plane(21, 18)
    assert_close(fn.combined_awa(image, torch.full_like(image, 0.1)), fn.combined_awa(image, 0.1))


def test_bands_of_rows_change_neither_values_nor_gradients(monkeypatch):
    def run():
        clip = noisy(plane(9, 7).expand(2, 1, 9, 7), 0.1).requires_grad_()
        restored = fn.video_awa(clip, 0.1, wavelet="haar", levels=1, search_size=3)
        return restored, torch.autograd.grad(restored.square().sum(), clip)

    whole = run()
    monkeypatch.setattr(
        adaptive, "chunks", lambda count, *_: [slice(i, i + 1) for i in range(count)]
    )
    assert_close(run(), whole)


def test_gradients_of_constants_given_for_each_image():
    images = noisy(photograph(6, 5, dtype=torch.float64).expand(2, -1, -1, -1), 0.1)
    names = "mix", "tolerance", "selectivity", "strength", "centre_weight"
    values = [torch.tensor([v, 1.2 * v], dtype=torch.float64) for v in (0.6, 2, 5, 1, 0.5)]

    def restore(*constants):
        options = dict(zip(names, constants, strict=True))
        return fn.combined_awa(images, 0.06, wavelet="db2", levels=1, **options)

    assert torch.autograd.gradcheck(restore, [v.requires_grad_() for v in values], fast_mode=True)


@pytest.mark.parametrize(
    "layer",
    [tw.Lee(5), tw.Kuan(7), tw.AWA(5), tw.WaveletWiener("db2", 2), tw.CombinedAWA("haar", 3)],
    ids=lambda layer: type(layer).__name__,
)
def test_the_halo_is_enough(layer):
    image = plane(8, 120)
    start = (60 - layer.halo) // layer.tile_multiple * layer.tile_multiple
    tile = layer(image[:, start : 70 + layer.halo], 0.05)
    assert_close(tile[:, 60 - start : 70 - start], layer(image, 0.05)[:, 60:70])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tw.Lee(4), "window_size must be an odd"),
        (lambda: tw.AWA(1), "at least 3"),
        (lambda: tw.Kuan(width=0), "width must be positive"),
        (lambda: tw.WaveletWiener("bior2.2"), "must be orthogonal"),
        (lambda: tw.WaveletWiener(levels=0), "levels"),
        (lambda: tw.WaveletWiener(adaptive=False, tolerance=-1), "tolerance"),
        (lambda: tw.CombinedAWA(mix=1.5), "mix must be"),
        (lambda: fn.awa(torch.ones(4, 4), 1, strength=torch.ones(3)), "one for each"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
