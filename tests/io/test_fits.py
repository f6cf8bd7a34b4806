import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st

import torchwiener as tw
from tests.files import samples
from torchwiener.io.packing import Packing


def changed(folder, change=lambda values: values, name="out.fits"):
    series = tw.io.read_series(folder / "in.fits")
    tw.io.write(folder / name, [each.with_pixels(change(each.pixels)) for each in series])
    return series


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"])
def test_every_type_keeps_every_bit(tmp_path, dtype):
    values = samples(2, 6, 7, dtype=dtype)
    fits.writeto(tmp_path / "in.fits", values)
    (picture,) = changed(tmp_path)
    np.testing.assert_array_equal(picture.pixels[:, 0], values, strict=True)
    assert fits.FITSDiff(tmp_path / "in.fits", tmp_path / "out.fits").identical
    tw.io.write(tmp_path / "bare.fits.gz", values[:, None])
    assert (tmp_path / "bare.fits.gz").read_bytes()[:2] == b"\x1f\x8b"
    np.testing.assert_array_equal(fits.getdata(tmp_path / "bare.fits.gz"), values)


def test_science_images_change_and_all_else_stays(tmp_path):
    sky = WCS(naxis=2)
    sky.wcs.ctype, sky.wcs.crval, sky.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [250, 36], [1e-3] * 2
    values, header = samples(6, 7, dtype="f4"), sky.to_header()
    header["DATAMAX"] = float(values.max())
    hdus = [
        fits.PrimaryHDU(header=fits.Header([("OBJECT", "M13", "the target")])),
        fits.ImageHDU(values, header, "SCI", ver=1),
        fits.ImageHDU(values, name="ERR"),
        fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])]),
        fits.ImageHDU(values, header, "SCI", ver=2),
        fits.ImageHDU(values[:4], name="GUIDER"),
    ]
    fits.HDUList(hdus).writeto(tmp_path / "in.fits", checksum=True)
    with pytest.warns(UserWarning, match="unfiltered: GUIDER$"):
        series = changed(tmp_path, lambda pixels: pixels / 2)
    # A stale checksum would warn here.
    with (
        fits.open(tmp_path / "out.fits", checksum=True) as out,
        fits.open(tmp_path / "in.fits") as old,
    ):
        assert len(out) == 6
        for index in (0, 2, 3, 5):
            assert fits.HDUDiff(out[index], old[index]).identical
        for index in (1, 4):
            np.testing.assert_array_equal(out[index].data, values / 2)
            assert WCS(out[index].header).wcs.compare(WCS(old[index].header).wcs)
            assert out[index].header["DATAMAX"] == pytest.approx(values.max() / 2)
            assert (out[index].verify_checksum(), out[index].ver) == (1, old[index].ver)
    with pytest.warns(tw.io.LossWarning, match="header and WCS; the other extensions"):
        tw.io.write(tmp_path / "out.tif", series)


def test_scaled_integers_are_physical_values_and_blanks_stay(tmp_path):
    stored = samples(6, 7, dtype="i2") // 4
    stored[0, 0], stored[1, 1] = -99, -100
    hdu = fits.PrimaryHDU(stored)
    hdu.header.update(BSCALE=0.25, BZERO=1000.0, BLANK=-99)
    hdu.writeto(tmp_path / "in.fits")
    (picture,) = changed(tmp_path, lambda pixels: np.nan_to_num(pixels) + 0.3)
    np.testing.assert_array_equal(picture.pixels[0, 0], fits.getdata(tmp_path / "in.fits"))
    expected = stored + 1
    expected[0, 0], expected[1, 1] = -99, -98
    with fits.open(tmp_path / "out.fits", do_not_scale_image_data=True) as out:
        np.testing.assert_array_equal(out[0].data, expected)
        assert [out[0].header[key] for key in ("BSCALE", "BZERO", "BLANK")] == [0.25, 1000, -99]


def test_a_blank_among_unsigned_integers_is_no_data(tmp_path):
    hdu = fits.PrimaryHDU(np.array([[0, 5], [6, 7]], "u2"))
    hdu.header["BLANK"] = -32768
    hdu.writeto(tmp_path / "in.fits")
    (picture,) = changed(tmp_path, lambda pixels: pixels - 6.0)
    assert picture.valid().ravel().tolist() == [False, True, True, True]
    with fits.open(tmp_path / "out.fits", do_not_scale_image_data=True) as out:
        assert (out[0].data.astype(int) - out[0].header["BLANK"]).tolist() == [[0, 1], [1, 1]]


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_a_compressed_image_is_compressed_again_without_loss(tmp_path, dtype):
    fits.CompImageHDU(samples(30, 40, dtype=dtype)).writeto(tmp_path / "in.fits")
    (picture,) = changed(tmp_path, lambda pixels: pixels // 3, "out.fits.fz")
    np.testing.assert_array_equal(picture.pixels[0, 0], fits.getdata(tmp_path / "in.fits"))
    with fits.open(tmp_path / "out.fits.fz") as out:
        assert isinstance(out[1], fits.CompImageHDU)
        np.testing.assert_array_equal(out[1].data, picture.pixels[0, 0] // 3)


def ones_complement_sum(data):
    return (int(np.frombuffer(data, ">u4").sum(dtype="u8")) - 1) % (2**32 - 1) + 1


@pytest.mark.parametrize("dtype", ["i2", "u2", "f4"])
def test_a_compressed_image_has_the_checksums_of_its_new_pixels(tmp_path, dtype):
    fits.CompImageHDU(samples(30, 40, dtype=dtype)).writeto(tmp_path / "packed.fits")
    with fits.open(tmp_path / "packed.fits", disable_image_compression=True) as hdus:
        hdus[1].header.update(ZHECKSUM="ab5hba3haa3haa3h", ZDATASUM="1")  # as fpack leaves them
        hdus.writeto(tmp_path / "in.fits", checksum=True)
    (picture,) = changed(tmp_path, lambda pixels: pixels // 3)
    fits.writeto(tmp_path / "plain.fits", picture.pixels[0, 0] // 3)
    header = fits.getheader(tmp_path / "out.fits", 1, disable_image_compression=True)
    plain, packed = ((tmp_path / name).read_bytes()[2880:] for name in ("plain.fits", "out.fits"))
    assert int(header["ZDATASUM"]) == ones_complement_sum(plain) and "ZHECKSUM" not in header
    assert ones_complement_sum(packed) == 2**32 - 1


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_a_header_that_breaks_the_rules_still_comes_through(tmp_path):
    fits.writeto(tmp_path / "in.fits", samples(6, 7), fits.Header([("A", "x"), ("B", "y")]))
    data = (tmp_path / "in.fits").read_bytes()
    data = data.replace(b"'x       '", b"'-10 \xb0C  '").replace(b"'y       '", b"no quotes ")
    (tmp_path / "in.fits").write_bytes(data)
    with pytest.warns(tw.io.LossWarning, match="beyond ASCII"):
        changed(tmp_path)
    written = (tmp_path / "out.fits").read_bytes()
    assert b"-10 ?C" in written and b"no quotes" in written


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_a_file_cut_in_a_later_extension_is_refused(tmp_path):
    hdus = [fits.PrimaryHDU(samples(6, 7)), fits.ImageHDU(samples(90, 90), name="DQ")]
    fits.HDUList(hdus).writeto(tmp_path / "in.fits")
    data = (tmp_path / "in.fits").read_bytes()
    for length in (2 * 2880 + 100, 4 * 2880):
        (tmp_path / "in.fits").write_bytes(data[:length])
        with pytest.raises(ValueError, match="truncated"):
            tw.io.read(tmp_path / "in.fits")


@settings(derandomize=True, max_examples=60)
@given(
    st.sampled_from(["u1", "i2", "i4"]), st.floats(1e-4, 1e3), st.floats(-1e5, 1e5), st.booleans()
)
def test_unpacking_loses_no_step(dtype, slope, intercept, negative):
    stored = samples(9, 9, dtype=dtype)
    packing = Packing(stored.dtype, -slope if negative else slope, intercept, int(stored[0, 0]))
    np.testing.assert_array_equal(packing.pack(packing.unpack(stored)), stored, strict=True)


def test_other_bands_are_science_images(tmp_path):
    values = samples(6, 7, dtype="f4")
    hdus = [fits.ImageHDU(values, name=name) for name in ("RED", "GREEN", "SEGMAP")]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "in.fits")
    changed(tmp_path, lambda pixels: pixels / 2)
    for name, expected in ("RED", values / 2), ("GREEN", values / 2), ("SEGMAP", values):
        np.testing.assert_array_equal(fits.getdata(tmp_path / "out.fits", name), expected)


@pytest.mark.parametrize("row_order", [1, -1])
def test_xtrans_pattern_matches_stored_rows(tmp_path, row_order):
    letters = "GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG"
    expected = np.reshape(["RGB".index(letter) for letter in letters], (6, 6))[::row_order]
    values = np.array([1500, 900, 300], "u2")[np.tile(expected, (4, 4))] + samples(24, 24) // 8
    fits.writeto(tmp_path / "in.fits", values, fits.Header({"BAYERPAT": letters}))
    np.testing.assert_array_equal(tw.io.read(tmp_path / "in.fits").metadata._pattern, expected)
