import numpy as np
import pytest
import rawpy
from PIL import Image, ImageOps

import torchwiener as tw
from tests.field_files import BAYER, BLACK, WHITE, dng, mosaic_of
from tests.files import samples

X_TRANS = np.array(list("110112112110201021112110110112021201"), int).reshape(6, 6)


def sensor_of(colours, pattern):
    return colours if pattern is None else mosaic_of(colours, pattern)


@pytest.mark.parametrize("pattern", [BAYER, X_TRANS, None])
def test_planes_hold_one_colour_each_and_develop_to_srgb(tmp_path, pattern):
    light = np.array([0.5, 0.2, 0.05])
    levels = BLACK + (WHITE - BLACK) * light
    size = (518, 520) if pattern is X_TRANS else (122, 134)  # LibRaw develops no smaller X-Trans
    dng(tmp_path / "in.dng", sensor_of(np.full((*size, 3), levels), pattern), pattern=pattern)
    picture = tw.io.read(tmp_path / "in.dng")
    planes = picture.mosaic.planes.pixels[0]
    assert (planes == planes[:, :1, :1]).all()
    assert set(planes[:, 0, 0]) == set(levels.round())
    darker = picture.mosaic.develop(BLACK + (planes - BLACK) / 2)
    for developed, linear in ((picture, light), (darker, light / 2)):
        assert (developed.pixels.shape, developed.pixels.dtype) == ((1, 3, *size), np.uint16)
        expected = 1.055 * linear ** (1 / 2.4) - 0.055
        np.testing.assert_allclose(developed.pixels[0, :, 60, 60] / 65535, expected, atol=0.004)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_picture_is_upright_and_a_mask_finds_its_site(tmp_path, orientation):
    sensor = np.full((40, 52), float(BLACK))
    sensor[10, 16] = WHITE
    dng(tmp_path / "in.dng", sensor, orientation=orientation)
    picture, stored = tw.io.read(tmp_path / "in.dng"), Image.fromarray(sensor == WHITE)
    stored.getexif()[274] = orientation
    shown = np.asarray(ImageOps.exif_transpose(stored))
    assert picture.pixels[0, 0].argmax() == shown.argmax()
    np.testing.assert_array_equal(
        picture.mosaic.split(shown), picture.mosaic.planes.pixels[0] == WHITE
    )


def test_unchanged_planes_of_an_odd_size_develop_to_the_same_picture(tmp_path):
    dng(tmp_path / "in.dng", samples(41, 53, dtype="u2") >> 4)
    picture = tw.io.read(tmp_path / "in.dng")
    again = picture.mosaic.develop(picture.mosaic.planes.tensor())
    np.testing.assert_array_equal(again.pixels, picture.pixels)
    assert picture.with_pixels(picture.tensor()).mosaic is None


@pytest.mark.skipif(not hasattr(rawpy.RawPy, "set_unpack_params"), reason="needs a newer rawpy")
def test_a_second_frame_is_named(tmp_path):
    for last_loss in ("previews", "frames after the first"):
        dng(tmp_path / "in.dng", np.full((40, 52), 900), append=True)
        with pytest.warns(tw.io.LossWarning, match=f"{last_loss}$"):
            tw.io.write(tmp_path / "out.tif", tw.io.read(tmp_path / "in.dng"), overwrite=True)


def developed(path, light, pattern, ceiling=WHITE):
    """A grey scene in daylight, as it is read and as its planes develop after smoothing."""
    neutral, rng = np.array([0.5, 1, 0.65]), np.random.default_rng(0)
    colours = BLACK + (WHITE - BLACK) * light[..., None] * neutral
    sensor = np.minimum(sensor_of(colours + rng.normal(0, 15, colours.shape), pattern), ceiling)
    sensor[-2, -1] = WHITE  # a hot pixel
    dng(path, sensor, pattern=pattern, neutral=neutral)
    picture = tw.io.read(path)
    again = picture.mosaic.develop(picture.mosaic.planes.pixels - 0.4)
    return picture.pixels[0] / 257, again.pixels[0] / 257


@pytest.mark.parametrize("pattern", [BAYER, None])
@pytest.mark.parametrize(("ceiling", "spread"), [(WHITE, 0), (3300, 0), (3000, 2)])
def test_saturated_highlights_are_white_and_leave_the_exposure(tmp_path, pattern, ceiling, spread):
    light = np.tile(np.linspace(0, 2.5, 400), (40, 1))
    ceiling += spread * np.random.default_rng(1).normal(size=(40, 400, 3))
    for image in developed(tmp_path / "in.dng", light, pattern, sensor_of(ceiling, pattern)):
        tones = image[:, 4:-8].mean(1)
        assert tones[:, 170:].min() > 254.9
        assert np.ptp(tones[:, 20:], axis=0).max() < 3
        srgb = 255 * (1.055 * light[0, 20:70] ** (1 / 2.4) - 0.055)
        np.testing.assert_allclose(tones[:, 20:70].mean(0), srgb, atol=1.5)


def test_a_bright_flat_field_is_not_taken_for_saturation(tmp_path):
    for image in developed(tmp_path / "in.dng", np.full((60, 80), 0.8), BAYER):
        assert np.median(image) == pytest.approx(255 * (1.055 * 0.8 ** (1 / 2.4) - 0.055), abs=1)
