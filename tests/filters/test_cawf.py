import numpy as np
import pytest
import torch
from scipy.stats import spearmanr

import torchwiener as tw
from tests.images import noise, noisy, photograph, rms
from tests.reference.cawf import dense_cawf
from torchwiener.filters.awf import awf
from torchwiener.filters.cawf import cawf
from torchwiener.ops.borders import fill_missing

BACKENDS = ["portable", "fused"]
DOUBLE = torch.float64
SMALL = {"rho": 0.7, "alpha": 1.4, "d0": 0.5, "aggregate": True}
SMALL |= {"patch_size": 3, "search_size": 5, "num_patches": 5}
LOPSIDED = noise(3, 4, seed=5, dtype=DOUBLE).abs()
CROSS = torch.tensor([[0, 1, 0], [3, 4, 3], [0, 1, 0]], dtype=DOUBLE)
DEAD = noise(9, 11, seed=6) > -1.1
HALF = noise(9, 11, seed=6) > 0.1
HALF[1::3, 1::3] = True  # deep inside a hole, the filter takes interpolated pixels for observed
LEVELS = torch.linspace(0.05, 0.2, 99, dtype=DOUBLE).reshape(9, 11)
VARIANTS = {
    "noise": {},
    "defaults": {"patch_size": 5, "search_size": 11, "num_patches": 10},
    "indefinite": {"d0": 0.9, "num_patches": 8},
    "single-pixel": {"aggregate": False},
    "block": {"aggregate": False, "patch_size": 5, "stride": 2},
    "stride": {"patch_size": 4, "stride": 3, "taper": 11},
    "wide-patch": {"patch_size": 9, "stride": 4, "num_patches": 2},
    "one-patch": {"aggregate": False, "search_size": 1, "num_patches": 1},
    "blur": {"psf": LOPSIDED, "aggregate": False, "d0": 0.0},
    "blur-aggregated": {"psf": LOPSIDED},
    "blur-off-centre": {"psf": torch.ones(2, 2, dtype=DOUBLE)},  # R is mirrored, but P is not
    "blur-mirrored-across": {"psf": CROSS * torch.tensor([[1], [2], [3]])},
    "blur-mirrored-both-ways": {"psf": CROSS},
    "two-pixels": {"patch_size": 2},
    "nearly-singular": {"rho": 1 - 1e-9},
    "prefilter": {"prefilter": 0.7},
    "l1": {"norm": 1},
    "l10": {"norm": 10},
    "colour": {"channels": 3, "taper": 4},
    "noise-map": {"sigma": LEVELS},
    "maps": {"alpha": 10 * LEVELS, "d0": 4 * LEVELS.flip(0)},
    "maps-by-block": {"alpha": 10 * LEVELS, "d0": 4 * LEVELS.flip(0), "stride": 2},
    "mask": {"mask": DEAD},
    "mask-weak-weights": {"mask": DEAD, "rho": 0.05, "alpha": 0.2},
    "half-masked": {"mask": HALF, "num_patches": 8},
    "half-masked-blur": {"mask": HALF, "num_patches": 8, "psf": LOPSIDED, "sigma": 0.01},
    "everything": {"mask": DEAD, "psf": LOPSIDED, "channels": 2, "sigma": LEVELS, "norm": 1.5},
}


def problem(name):
    settings = SMALL | VARIANTS[name]
    sigma = settings.pop("sigma", 0.1)
    return noisy(photograph(9, 11, settings.pop("channels", 1), DOUBLE)[0], sigma), sigma, settings


def as_numpy(value):
    return value.numpy() if isinstance(value, torch.Tensor) else value


@pytest.mark.parametrize("name", VARIANTS)
def test_both_paths_equal_the_dense_equations(name):
    image, sigma, settings = problem(name)
    plain = {key: as_numpy(value) for key, value in settings.items()}
    filled = fill_missing(image[None], settings["mask"])[0] if "mask" in settings else image
    expected = dense_cawf(filled.numpy(), as_numpy(sigma), **plain)
    for backend in BACKENDS:
        iterated = backend == "fused" and name.startswith("half-masked")
        for dtype, tolerance in ((DOUBLE, 1e-9), (torch.float32, 2e-4 if iterated else 1e-5)):
            found = cawf(image.to(dtype), sigma, backend=backend, return_error=True, **settings)
            for ours, literal in zip(found, expected, strict=True):
                np.testing.assert_allclose(ours, literal, rtol=0, atol=tolerance)
            if backend == "fused":  # without the error map, another kernel runs
                alone = cawf(image.to(dtype), sigma, backend=backend, **settings)
                np.testing.assert_allclose(alone, expected[0], rtol=0, atol=tolerance)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "name",
    [
        "indefinite",
        "block",
        "one-patch",
        "blur",
        "l1",
        "colour",
        "maps-by-block",
        "mask",
        "mask-weak-weights",
        "half-masked",
        "everything",
    ],
)
def test_gradients_equal_finite_differences(backend, name):
    image, sigma, settings = problem(name)
    values = {"image": image, "sigma": sigma}
    values |= {key: settings.pop(key) for key in ("rho", "alpha", "d0", "psf") if key in settings}
    values["d0"] = values["d0"] + 0.01
    tensors = [torch.as_tensor(v, dtype=DOUBLE).clone().requires_grad_() for v in values.values()]

    def restore(*given):
        return cawf(**dict(zip(values, given, strict=True)), backend=backend, **settings)

    assert torch.autograd.gradcheck(restore, tensors, fast_mode=True, atol=1e-7, rtol=1e-5)


def test_fused_gradients_equal_portable_ones_across_chunks_and_images():
    image = noisy(photograph(70, 70).expand(2, -1, -1, -1), 0.1)
    gradients = []
    for backend, dtype in (("portable", DOUBLE), ("fused", DOUBLE)):
        given = [image, torch.tensor([0.1, 0.12]), torch.tensor([0.6, 0.8]), torch.tensor([0.9, 0])]
        given = [value.to(dtype).requires_grad_() for value in given]
        out = cawf(*given[:2], rho=given[2], d0=given[3], num_patches=6, backend=backend)
        gradients.append(torch.autograd.grad((out * noise(*out.shape)).sum(), given))
    torch.testing.assert_close(*gradients, rtol=1e-5, atol=1e-6)


def test_the_iteration_for_many_holes_gives_close_gradients_in_float32():
    image, valid = noisy(photograph(16, 16, 1, DOUBLE), 0.04), noise(16, 16, seed=6) > 0

    def gradient(dtype, backend):
        given = image.to(dtype, copy=True).requires_grad_()
        restored = cawf(given, 0.04, mask=valid, backend=backend)
        (restored * noise(16, 16, seed=7)).sum().backward()
        return given.grad

    exact = gradient(DOUBLE, "portable")
    assert (gradient(torch.float32, "fused") - exact).norm() < 2e-3 * exact.norm()


def test_awf_is_the_dense_filter_with_one_patch():
    colour = noisy(photograph(9, 11, 3, DOUBLE)[0], 0.1)
    settings = SMALL | VARIANTS["one-patch"] | {"patch_size": 5, "stride": 2}
    expected = dense_cawf(colour.numpy(), 0.1, psf=LOPSIDED.numpy(), **settings)
    found = awf(colour, 0.1, psf=LOPSIDED, rho=0.7, patch_size=5, stride=2)
    np.testing.assert_allclose(found, expected[0], atol=1e-9)

    image, sigma, settings = problem("one-patch")
    expected = dense_cawf(image.numpy(), sigma, **settings)
    np.testing.assert_allclose(awf(image, sigma, patch_size=3), expected[0], atol=1e-9)
    found = tw.AWF(patch_size=3).with_error(image, sigma)
    np.testing.assert_allclose(torch.stack(found).detach(), expected, atol=1e-6)


def test_d0_learns_from_zero():
    layer, clean = tw.CAWF(d0=0), photograph()
    assert layer.d0 == 0
    optimiser = torch.optim.Adam(layer.parameters(), 0.05)
    for _ in range(3):
        optimiser.zero_grad()
        (layer(noisy(clean, 0.1), 0.1) - clean).square().mean().backward()
        optimiser.step()
    assert layer.d0 > 0.1


def decibels(better, worse, clean):
    return 20 * np.log10(rms(worse, clean) / rms(better, clean))


def test_a_large_d0_still_gives_a_good_picture():
    clean = photograph(96, 96)
    image = noisy(clean, 0.1)
    assert decibels(cawf(image, 0.1, d0=0.9), cawf(image, 0.1), clean) > -0.3
    assert decibels(cawf(image, 0.1), awf(image, 0.1), clean) > 0.7


def test_colour_beats_channel_by_channel():
    clean = photograph(96, 96, 3)
    image = noisy(clean, 0.1)
    separately = cawf(image.transpose(0, 1), 0.1).transpose(0, 1)
    assert decibels(cawf(image, 0.1), separately, clean) > 1


def test_dead_pixels_cost_little():
    clean = photograph(96, 96)
    image, valid = noisy(clean, 0.1), noise(96, 96, seed=1) > -1.645
    assert decibels(cawf(image * valid, 0.1, mask=valid), cawf(image, 0.1), clean) > -0.5


def test_the_error_map_follows_the_true_error():
    clean = photograph(128, 128)
    restored, predicted = cawf(noisy(clean, 0.1), 0.1, aggregate=False, return_error=True)
    true = (restored - clean).square()
    assert 0.5 < predicted.mean() / true.mean() < 2
    regions = (torch.nn.functional.avg_pool2d(e, 16).flatten() for e in (predicted, true))
    assert spearmanr(*regions).statistic > 0.8


def test_the_result_does_not_depend_on_the_thread_count():
    image, before, results = noisy(photograph(200, 200), 0.1), torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(cawf(image, 0.1))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*results)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rho": 1.0}, "rho must be strictly between"),
        ({"alpha": 0}, "alpha must be positive"),
        ({"d0": -0.1}, "d0 must be"),
        ({"search_size": 10}, "search_size must be an odd"),
        ({"search_size": 3}, "num_patches = 10 is more than the 9"),
        ({"stride": 6}, "stride 6 would leave"),
        ({"norm": 0.5}, "norm must be"),
        ({"backend": "gpu"}, "backend must be"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        tw.CAWF(**settings)
    with pytest.raises(ValueError, match=message):
        cawf(photograph(), 0.1, **settings)


@torch.no_grad()
def test_the_kernel_adds_no_jitter_that_would_spoil_finite_differences():
    board = (torch.arange(10)[:, None] + torch.arange(11)) % 2
    image, psf = noisy(board[None, None].double(), 0.05), tw.psf.gaussian(1.2, 7)

    def jitter(backend):
        results = [
            cawf(image, 0.05, psf=psf, rho=0.65 + 1e-9 * step, backend=backend)
            for step in range(20)
        ]
        return torch.stack(results).diff(n=2, dim=0).abs().mean()

    assert jitter("fused") < 5 * jitter("portable")
