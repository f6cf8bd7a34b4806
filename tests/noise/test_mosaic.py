"""A colour sensor's mosaic, denoised at full resolution."""

import numpy as np
import pytest
import skimage.data
import torch

import torchwiener as tw
from tests.images import noise, rms
from torchwiener.noise.mosaic import Demosaiced
from torchwiener.ops.cosine import cosine_basis
from torchwiener.pipeline.mosaics import denoise_mosaic

X_TRANS = ["GGRGGB", "GGBGGR", "BRGRBG", "GGBGGR", "GGRGGB", "RBGBRG"]
PATTERNS = [[["RGB".index(c) for c in row] for row in rows] for rows in (["RG", "GB"], X_TRANS)]
INSTANT = tw.WienerCascade.pretrained("instant").requires_grad_(False)
each_pattern = pytest.mark.parametrize("pattern", PATTERNS, ids=["Bayer", "X-Trans"])


def exposure(pattern, height=240, width=240):
    """The light at each site, and its photon noise."""
    scene = (skimage.data.astronaut()[60 : 60 + height, 60 : 60 + width] / 255) ** 2.2
    light = 100 + 8000 * scene * [0.5, 1, 0.65]
    rows, columns = np.indices((height, width))
    colours = np.array(pattern)[rows % len(pattern), columns % len(pattern)]
    clean = light[rows, columns, colours]
    noisy = 20 * np.random.default_rng(0).poisson(clean / 20)
    return (torch.from_numpy(each).float()[None] for each in (clean, noisy))


@each_pattern
def test_the_stated_noise_is_what_demosaicing_leaves(pattern):
    stable = Demosaiced.of(3 * noise(1, 1, 240, 240), None, torch.tensor(pattern), 3.0)
    components = torch.tensordot(cosine_basis(3, stable.image), stable.image[0], 1)
    stated = stable.sigma.item() ** 2 * stable.spectrum[0].mean((1, 2))
    torch.testing.assert_close(components.var((1, 2)), stated, rtol=0.1, atol=0)


@each_pattern
@pytest.mark.parametrize("size", [(37, 50), (7, 6)])
def test_with_no_filter_the_sites_come_back(pattern, size):
    _, noisy = exposure(pattern, *size)
    stable = Demosaiced.of(noisy[None], None, torch.tensor(pattern), 30.0)
    torch.testing.assert_close(stable.undo(stable.image)[0], noisy, rtol=1e-4, atol=0.05)


@each_pattern
def test_it_beats_the_planes_taken_apart(pattern):
    clean, noisy = exposure(pattern)
    found, period = [], len(pattern)
    whole = denoise_mosaic(INSTANT, noisy, None, pattern, None, found, strength=1, tile_size=None)
    apart = torch.pixel_shuffle(INSTANT(torch.pixel_unshuffle(noisy, period)), period)
    assert rms(whole, clean) < 0.9 * rms(apart, clean)
    assert abs(whole.mean() / clean.mean() - 1) < 0.005
    assert found[0].traits == ("grows with brightness",)


@each_pattern
def test_hot_and_dead_sites_are_repaired(pattern):
    clean, noisy = exposure(pattern)
    noisy[0, 20, 65], noisy[0, 20, 20] = 16000, torch.nan
    how = {"strength": 1, "tile_size": None}
    restored = denoise_mosaic(INSTANT, noisy, noisy.isfinite(), pattern, None, [], **how)
    assert (restored - clean).abs().max() < 1500


@pytest.mark.parametrize("card", ["RGGB", "GBRG"])
def test_a_fits_frame_that_names_a_pattern_is_a_mosaic_whichever_way_its_rows_run(tmp_path, card):
    fits = pytest.importorskip("astropy.io.fits")
    clean, noisy = exposure(PATTERNS[0])
    errors = []
    for name, cards in ("named", {"BAYERPAT": card}), ("plain", {}):
        fits.writeto(tmp_path / f"{name}.fits", noisy[0].numpy(), fits.Header(cards))
        tw.denoise_file(tmp_path / f"{name}.fits", out := tmp_path / f"{name}-out.fits")
        errors.append(rms(tw.io.read(out).tensor()[0], clean))
    assert errors[0] < 0.95 * errors[1]
    assert fits.getheader(tmp_path / "named-out.fits")["BAYERPAT"] == card
