import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchwiener as tw
from tests.files import pixels_of, samples
from torchwiener.io.nodata import step_aside
from torchwiener.pipeline import filtering

LOWEST = float(np.finfo("f4").min)
HOLE = np.add(*np.mgrid[:64, :80]) < 30


def tagged(text):
    return {"extratags": [(42113, "s", 0, text, True)] if text else [], "metadata": None}


def masked_result(values, sigma):
    image = torch.from_numpy(np.where(HOLE, 0, values).astype("f4"))
    return tw.Lee()(image, sigma, mask=torch.from_numpy(~HOLE)).detach().numpy()


@pytest.mark.parametrize(
    ("dtype", "marker", "text"),
    [
        ("f4", -9999, "-9999"),
        ("f4", -9999.9, "-9999.9"),
        ("f4", np.nan, "nan"),
        ("f4", np.nan, None),
        ("f4", LOWEST, None),
        ("f4", LOWEST, "-3.40282e+38"),
        ("f8", np.finfo("f8").min, None),
        ("i2", -32768, "-32768"),
        ("u2", 65535, "65535"),
    ],
)
def test_no_data_is_left_out_and_stays(cli, clean, dtype, marker, text):
    values = pixels_of("noisy.png").astype(dtype)
    values[HOLE] = marker
    tifffile.imwrite("in.tif", values, **tagged(text))
    assert cli("denoise in.tif out.tif --method lee --sigma 20")[::2] == (0, "")
    with tifffile.TiffFile("out.tif") as file:
        result, tag = file.asarray(), file.pages[0].tags.valueof(42113)
    np.testing.assert_array_equal(result[HOLE], values[HOLE], strict=True)
    np.testing.assert_allclose(result[~HOLE], masked_result(values, 20)[~HOLE], atol=0.501)
    np.testing.assert_equal(tag and float(tag), text and float(text))


@pytest.mark.parametrize("pages", [1, 3])
def test_a_mask_page_is_obeyed_and_kept(cli, clean, pages):
    values = np.where(HOLE, 255, pixels_of("noisy.png")).astype("u1")
    with tifffile.TiffWriter("in.tif") as file:
        for _ in range(pages):
            file.write(values, metadata=None)
            file.write(~HOLE, subfiletype=4, metadata=None)
    assert cli("denoise in.tif out.tif --method lee --sigma 20")[::2] == (0, "")
    with tifffile.TiffFile("out.tif") as file:
        assert [page.is_mask for page in file.pages] == [False, True] * pages
        result, mask = (page.asarray() for page in file.pages[-2:])
    np.testing.assert_array_equal(mask, ~HOLE)
    np.testing.assert_allclose(result, np.where(HOLE, 255, masked_result(values, 20)), atol=0.501)


def test_no_data_stays_in_a_sequence_and_its_value_plays_no_part(cli, clean):
    for marker in (-9999, 9999):
        values = np.where(HOLE, marker, pixels_of("noisy.png").astype("i2"))
        tifffile.imwrite("in.tif", np.stack([values] * 2), **tagged(str(marker)))
        assert cli(f"denoise in.tif out{marker}.tif --method video-awa --sigma 20").status == 0
    low, high = tifffile.imread("out-9999.tif"), tifffile.imread("out9999.tif")
    np.testing.assert_array_equal(low, np.where(HOLE, -9999, high))
    assert (high[:, HOLE] == 9999).all()


def test_valid_pixels_never_become_no_data(cli):
    values = np.where(samples(64, 80) > 127, 1, -1).astype("i2")  # these average to the marker
    values[HOLE] = 0
    tifffile.imwrite("in.tif", values, **tagged("0"))
    cli("denoise in.tif out.tif --method lee --sigma 5")
    picture = tw.io.read("in.tif")
    restored = tw.Lee()(picture.tensor(), 5, mask=picture.valid())
    assert (restored.abs() < 0.5).float().mean() > 0.9
    tw.io.write("library.tif", restored, like=picture)
    for name in ("out.tif", "library.tif"):
        np.testing.assert_array_equal(tifffile.imread(name) == 0, HOLE)


@settings(derandomize=True, max_examples=60)
@given(st.sampled_from(["u1", "i2", "f4"]), st.sampled_from([0, 7, 255]), st.floats(-0.5, 0.5))
def test_a_value_steps_off_the_marker_to_the_nearest_other(dtype, marker, offset):
    exact, stored = np.array([marker + offset]), np.array([marker], dtype)
    step_aside(stored, exact, marker)
    assert stored[0] != marker
    if dtype == "f4":
        assert abs(stored[0] - marker) < 1e-4
    else:
        others = [v for v in (marker - 1, marker + 1) if dtype == "i2" or 0 <= v <= 255]
        assert abs(stored[0] - exact[0]) == pytest.approx(min(abs(v - exact[0]) for v in others))


def test_other_formats_name_the_marks_that_they_lack(cli, clean):
    values = np.where(HOLE, -9999, pixels_of("noisy.png").astype("f4"))
    tifffile.imwrite("in.tif", values, **tagged("-9999"))
    assert "those pixels are NaN" in cli("denoise in.tif out.npy --method lee --sigma 0").err
    np.testing.assert_array_equal(np.isnan(np.load("out.npy")), HOLE)
    assert "those pixels are black" in cli("denoise in.tif out.png --method lee --sigma 0").err
    np.testing.assert_array_equal(pixels_of("out.png"), np.where(HOLE, 0, 257 * values))


@pytest.mark.parametrize("pedestal", [0, 100])
def test_rounding_that_loses_photons_selects_floats(cli, pedestal):
    counts = np.random.default_rng(0).poisson(0.2, (64, 80)).astype("u1") + pedestal
    tifffile.imwrite("in.tif", counts)
    stderr = cli("denoise in.tif out.tif --method lee --sigma 1 --dtype uint8").err
    assert stderr.count("\n") == 1 and "out.tif: uint8 shifts the mean" in stderr
    assert cli("denoise in.tif floats.tif --method lee --sigma 1").err == ""
    floats = tifffile.imread("floats.tif")
    assert floats.dtype == np.float32
    assert floats.mean() - pedestal == pytest.approx(counts.mean() - pedestal, rel=0.02)


def test_a_shift_that_is_small_beside_the_noise_draws_no_warning(cli):
    values = np.random.default_rng(0).normal(205.07, 3, (200, 200)).round().astype("u1")
    tifffile.imwrite("in.tif", values)
    assert cli("denoise in.tif out.tif --method lee --set window_size=31 --sigma 9").err == ""
    assert 0.04 < values.mean() - tifffile.imread("out.tif").mean() < 0.1


def test_another_type_keeps_units_and_opacity(cli):
    values = samples(9, 11, 4)
    imagecodecs.imwrite("in.png", values)
    cli("denoise in.png out.png --method lee --sigma 0 --dtype uint16")
    np.testing.assert_array_equal(imagecodecs.imread("out.png"), values * [1, 1, 1, 257])
    cli("denoise in.png out.tif --method lee --sigma 0 --dtype float64")
    np.testing.assert_allclose(tifffile.imread("out.tif"), values / [1, 1, 1, 255], strict=True)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("noisy.png out.png --dtype float32", "PNG cannot hold float32"),
        ("noisy.png out.tif --dtype complex64", "float32"),
        (". out.mp4 --dtype uint16", "not for a video"),
        ("tagged.tif out.tif --dtype uint8", "no-data value -9999"),
        ("nan.npy out.tif --dtype int16", "no-data value nan"),
    ],
)
def test_a_type_that_cannot_work_is_refused_before_any_work(cli, clean, monkeypatch, line, cause):
    tifffile.imwrite("tagged.tif", np.where(HOLE, -9999, 1).astype("i2"), **tagged("-9999"))
    np.save("nan.npy", np.where(HOLE, np.nan, 1))
    monkeypatch.setattr(filtering, "restore_over", lambda *_, **__: pytest.fail("the work began"))
    outcome = cli(f"denoise {line} --method lee")
    assert outcome.status != 0 and outcome.err.count("\n") == 1 and cause in outcome.err
