import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchwiener as tw
from tests.images import noise, noisy, photograph, rms
from tests.reference import plow as reference
from torchwiener.filters.plow.gradient_noise import gradient_noise
from torchwiener.functional import plow, plow_bound, plow_clusters

SMALL = {"patch_size": 3, "search_size": 7, "num_patches": 5, "num_clusters": 3}
BACKENDS = ["portable", "fused"]


def grey_levels(height=15, width=18):
    return 255 * photograph(height, width, dtype=torch.float64)[0, 0]


@pytest.mark.parametrize(
    ("sigma", "settings"),
    [
        (6, {}),  # one pass
        (12, {"threshold": 0.02, "smoothing": 0.9}),  # two
        (20, {"patch_size": 5, "stride": 2}),  # the wider threshold
        (30, {"stride": 3, "prefilter_factor": 0.6, "threshold": 0.0}),  # counted neighbours
    ],
)
def test_it_equals_the_literal_equations(sigma, settings):
    image, settings = noisy(grey_levels(), sigma), SMALL | settings
    expected = [*map(torch.from_numpy, reference.plow(image.numpy(), sigma, **settings))]
    for backend in BACKENDS:
        for gradients in True, False:  # without them, the fused kernels take on more
            with torch.set_grad_enabled(gradients):
                how = {"data_range": 255, "backend": backend, "return_error": True}
                assert_close(plow(image, sigma, **how, **settings), expected)


@torch.no_grad()
@pytest.mark.parametrize("patch_size", [2, 5, 11])
def test_the_backends_agree_on_a_batch_in_colour_with_a_noise_map(patch_size):
    image = noisy(photograph(38, 21, 3, torch.float64), 0.1).view(2, 3, 19, 21)
    levels = 0.1 + 0.01 * noise(19, 21, seed=1, dtype=torch.float64)
    settings = SMALL | {"patch_size": patch_size}
    assert_close(*(plow(image, levels, backend=backend, **settings) for backend in BACKENDS))


def test_a_guide_takes_the_place_of_the_first_pass():
    clean = noisy(grey_levels(), 0.1, seed=1)  # whole grey levels would tie
    image = noisy(clean, 25)
    expected, _ = reference.plow(image.numpy(), 25, clean.numpy(), **SMALL)
    found = tw.PLOW(data_range=255, **SMALL)(image, 25, guide=clean)
    assert_close(found, torch.from_numpy(expected), rtol=1e-6, atol=1e-5)


@torch.no_grad()
def test_better_guides_give_better_results_and_the_error_is_foreseen():
    clean = photograph(64, 64)
    image, layer = noisy(clean, 0.1), tw.PLOW(stride=2)
    restored, error = layer.with_error(image, 0.1)
    assert rms(layer(image, 0.1, guide=clean), clean) < 0.9 * rms(restored, clean)
    assert rms(restored, clean) < rms(plow(image, 0.1, stride=2, prefilter=False), clean)
    assert 0.4 < error.mean() / rms(restored, clean) ** 2 < 2.5


@torch.no_grad()
def test_the_fitted_preset_beats_the_papers_constants():
    clean = photograph(96, 96)
    image = noisy(clean, 0.1)
    assert rms(tw.load("plow-fitted")(image, 0.1), clean) < rms(plow(image, 0.1), clean)


def test_the_prefilter_starts_at_ten_grey_levels_for_each_image():
    image = noisy(photograph(12, 12), 0.04)
    settings = SMALL | {"data_range": 1}
    once = plow(image, 9 / 255, prefilter=False, **settings)
    twice = plow(image, 10 / 255, prefilter=True, **settings)
    together = plow(image.expand(2, -1, -1, -1), torch.tensor([9, 10]) / 255, **settings)
    assert_close(together, torch.cat([once, twice]))
    assert rms(once, plow(image, 9 / 255, prefilter=True, **settings)) > 1e-3


@given(scale=st.floats(1e-4, 1e4), shift=st.floats(-100, 100))
def test_it_scales_with_its_data_range(scale, shift):
    image = noisy(photograph(12, 12, dtype=torch.float64), 0.1)
    moved = plow((image + shift) * scale, 0.1 * scale, data_range=scale, **SMALL)
    assert_close(moved / scale - shift, plow(image, 0.1, data_range=1, **SMALL))


@pytest.mark.parametrize("scale", [1e-6, 255, 65535])
def test_default_data_range_is_scale_invariant(scale, no_grad):
    image = noisy(photograph(24, 24, dtype=torch.float64), 0.05)
    for layer in tw.PLOW(**SMALL), tw.load("plow-fitted"):
        assert_close(layer(image * scale, 0.05 * scale) / scale, layer(image, 0.05))
    assert torch.equal(
        *(tw.functional.plow_clusters(x, patch_size=3) for x in (image, image * scale))
    )
    assert_close(*(plow_bound(image * s, 0.05 * s, **SMALL) / s**2 for s in (1, scale)))


def test_tiles_share_inferred_data_range(no_grad):
    contrast = torch.linspace(255, 0, 300, dtype=torch.float64)
    image = noisy(contrast * photograph(24, 300, dtype=torch.float64), 3)
    data_range = 7 * (image - image.mean()).abs().mean().item()
    actual, expected = (
        tw.tiling.restore(tw.PLOW(**SMALL, data_range=value), image, 3, tile_size=100)
        for value in (None, data_range)
    )
    assert_close(actual, expected)


@pytest.mark.parametrize("sigma", [0.0, 1e-12, 1e-5])
def test_weak_noise_leaves_a_smooth_image_alone(sigma):
    steps = torch.linspace(0, 3, 24)
    image = torch.outer(steps.sin(), steps.cos())
    assert_close(plow(image, sigma, num_clusters=2), image, rtol=0, atol=1e-4 if sigma else 0)


def test_colour_beats_filtering_each_channel_alone():
    clean = photograph(48, 48, 3)
    image, settings = noisy(clean, 0.1), SMALL | {"patch_size": 5}
    alone = plow(image.transpose(0, 1), 0.1, **settings).transpose(0, 1)
    assert rms(plow(image, 0.1, **settings), clean) < 0.9 * rms(alone, clean)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("clusters", [2, 40])  # 40: empty ones, and rank-deficient ones
def test_gradients_reach_every_input(backend, clusters):
    image = noisy(photograph(7, 8, 2, torch.float64), 0.1)
    levels = 0.1 + 0.01 * noise(7, 8, seed=1, dtype=torch.float64)
    settings = SMALL | {"num_clusters": clusters, "backend": backend, "return_error": True}

    def two_passes(image, sigma, smoothing, factor):
        return plow(image, sigma, smoothing=smoothing, prefilter_factor=factor, **settings)

    constants = torch.tensor([1.75, 0.75], dtype=torch.float64)
    check_gradients(two_passes, image, levels, *constants)
    check_gradients(lambda guide: plow(image, 0.1, guide=guide, **settings), image * 0.9)


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradients_are_right_on_a_flat_image(backend):
    # Every eigenvalue is the same. One cluster, and a whole window: no choice hangs on a tie.
    settings = {"patch_size": 3, "search_size": 3, "num_patches": 9, "num_clusters": 1}
    flat, sigma = torch.full((6, 7), 0.5).double(), torch.tensor(0.1).double()
    check_gradients(lambda *given: plow(*given, backend=backend, **settings), flat, sigma)


def check_gradients(function, *inputs):
    inputs = [value.clone().requires_grad_() for value in inputs]
    assert torch.autograd.gradcheck(function, inputs, eps=1e-7, atol=1e-7, fast_mode=True)


def test_clusters_follow_shape_and_not_brightness():
    box = noisy(F.pad(torch.ones(30, 30), (20, 20, 20, 20)), 0.01)
    labels = plow_clusters(box, num_clusters=4)
    assert labels.shape == box.shape
    assert labels.dtype == torch.int64
    flat, level, upright = labels[8, 8], labels[20, 35], labels[35, 20]
    assert (labels[35, 35], labels[49, 35], labels[35, 49]) == (flat, level, upright)
    assert len({int(flat), int(level), int(upright)}) == 3


def test_clusters_are_those_of_the_brightness_of_each_image():
    colour = noisy(photograph(20, 24, 3, torch.float64), 0.02)
    batch = plow_clusters(torch.cat([colour, colour.flip(3)]), num_clusters=4)
    assert torch.equal(batch[0], plow_clusters(colour[0].mean(0), num_clusters=4))
    assert plow_clusters(colour[:0]).shape == (0, 20, 24)


def test_the_bound_equals_the_literal_equation():
    clean, sigmas = grey_levels(), torch.tensor([10.0, 25.0])
    expected = [reference.plow_bound(clean.numpy(), sigma, **SMALL) for sigma in sigmas.tolist()]
    found = plow_bound(clean.expand(2, 1, -1, -1), sigmas, data_range=255, **SMALL)
    assert found.tolist() == pytest.approx(expected)


def test_the_bound_lies_under_what_the_oracle_reaches():
    clean = photograph(48, 48, 3)
    oracle = plow(noisy(clean, 0.1), 0.1, guide=clean, num_clusters=3)
    assert 0 < plow_bound(clean, 0.1, num_clusters=3) < rms(oracle, clean) ** 2


def test_the_gradient_estimate_finds_the_noise_on_a_slope():
    levels = torch.tensor([0.01, 0.2])
    planes = torch.linspace(0, 50, 128) + levels.view(2, 1, 1) * noise(2, 128, 128)
    assert_close(gradient_noise(planes), levels, rtol=0.03, atol=0)


@pytest.mark.parametrize(
    ("arguments", "kind", "cause"),
    [
        ({"guide": torch.zeros(8, 9)}, ValueError, "guide must have the image's shape"),
        ({"guide": torch.full((8, 8), torch.nan)}, ValueError, "guide holds NaN"),
        ({"guide": torch.zeros(8, 8, dtype=torch.uint8)}, TypeError, "guide must be floating"),
        ({"num_clusters": 0}, ValueError, "num_clusters"),
        ({"stride": 12}, ValueError, "stride"),
        ({"data_range": 0}, ValueError, "data_range"),
        ({"threshold": -1}, ValueError, "threshold"),
        ({"threshold": torch.tensor(0.1)}, TypeError, "threshold"),
        ({"smoothing": 0}, ValueError, "smoothing"),
        ({"prefilter": 0.75}, TypeError, "prefilter_factor"),
    ],
)
def test_bad_arguments_are_named(arguments, kind, cause):
    with pytest.raises(kind, match=cause):
        plow(noise(8, 8), 0.1, **arguments)
