"""Alpha channels and unsupported argument types in `tw.denoise`."""

import astropy.units
import dask.array
import numpy as np
import pytest
import torch

import torchwiener as tw

NOISY = np.random.default_rng(0).integers(90, 140, (24, 24, 4), np.uint8)
ROWS, COLUMNS = np.indices((24, 24))
ALPHAS = {
    "translucent": np.full((24, 24), 128),
    "cut-out": 255 * (np.hypot(ROWS - 12, COLUMNS - 12) < 9),
    "gradient": np.round((ROWS + COLUMNS) * 255 / 46),
}


@pytest.mark.parametrize("name", ALPHAS)
def test_alpha_is_not_filtered(name):
    rgba = np.dstack([NOISY[..., :3], ALPHAS[name].astype("u1")])
    expected = np.dstack([tw.denoise(NOISY[..., :3], 15, method="lee"), rgba[..., 3]])
    np.testing.assert_array_equal(tw.denoise(rgba, 15, method="lee"), expected)
    planar = tw.denoise(torch.from_numpy(rgba).permute(2, 0, 1), 15, method="lee")
    np.testing.assert_array_equal(planar.permute(1, 2, 0), expected)


def test_noisy_fourth_channel_is_filtered():
    assert tw.denoise(NOISY, 15, method="lee")[..., 3].std() < NOISY[..., 3].std() / 2


@pytest.mark.parametrize(
    ("image", "sigma", "message"),
    [
        (dask.array.from_array(NOISY), None, "np.asarray"),
        (NOISY * astropy.units.adu, None, "image.value"),
        (NOISY, [1, 2, 3, 4], "sigma must be one number"),
    ],
)
def test_unsupported_type_error_names_remedy(image, sigma, message):
    with pytest.raises(TypeError, match=message):
        tw.denoise(image, sigma)
