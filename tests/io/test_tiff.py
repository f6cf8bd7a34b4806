import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence

import torchwiener as tw
from tests.files import samples


def copied(folder):
    """Read in.tif, and write it through a tensor to out.tif."""
    picture = tw.io.read(folder / "in.tif")
    tw.io.write(folder / "out.tif", picture.tensor(), like=picture)
    return picture, tifffile.TiffFile(folder / "out.tif")


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8"])
def test_every_type_keeps_every_bit(tmp_path, dtype, byteorder):
    values = samples(6, 7, dtype=dtype)
    tifffile.imwrite(tmp_path / "in.tif", values, byteorder=byteorder)
    with copied(tmp_path)[1] as file:
        np.testing.assert_array_equal(file.asarray(), values, strict=True)


IDENTITY = r"urn:uuid:[-\w]+"  # each OME file has its own
GREY, RGB = {"photometric": "minisblack"}, {"photometric": "rgb"}


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize(
    ("shape", "options", "pages", "channels"),
    [
        ((3, 6, 7), GREY, 3, 1),
        ((4, 6, 3), GREY, 4, 1),
        ((5, 1, 7), GREY, 5, 1),
        ((1, 6, 7), GREY, 1, 1),
        ((6, 7, 1), GREY, 1, 1),
        ((2, 3, 6, 7), GREY | {"bigtiff": True}, 6, 1),
        ((6, 7), {"photometric": "miniswhite"}, 1, 1),
        ((6, 7, 3), RGB | {"compression": "lzw", "predictor": True}, 1, 3),
        ((40, 40, 3), RGB | {"compression": "zlib", "tile": (16, 16)}, 1, 3),
        ((3, 6, 7), RGB | {"planarconfig": "separate", "compression": "packbits"}, 1, 3),
        ((2, 4, 6, 7), RGB | {"planarconfig": "separate", "extrasamples": [2]}, 2, 3),
        ((6, 7, 5), RGB | {"planarconfig": "contig", "extrasamples": [1, 0]}, 1, 4),
        ((6, 7, 2), GREY | {"planarconfig": "contig", "extrasamples": [2]}, 1, 1),
        ((6, 7, 3), GREY | {"planarconfig": "contig"}, 1, 3),
        ((7, 6, 5), GREY | {"planarconfig": "separate"}, 1, 7),
    ],
)
def test_layout_is_kept_and_pages_are_not_colours(
    tmp_path, shape, options, pages, channels, metadata
):
    tifffile.imwrite(tmp_path / "in.tif", samples(*shape, dtype="u2"), metadata=metadata, **options)
    picture, file = copied(tmp_path)
    with file, tifffile.TiffFile(tmp_path / "in.tif") as source:
        if shape != (6, 7, 1):  # which tifffile may store as six pages
            assert picture.pixels.shape[:2] == (pages, channels)
        np.testing.assert_array_equal(file.asarray(), source.asarray(), strict=True)
        assert (len(file.pages), file.is_bigtiff) == (len(source.pages), source.is_bigtiff)
        for tag in ("photometric", "planarconfig", "extrasamples", "compression"):
            assert getattr(file.pages[0], tag) == getattr(source.pages[0], tag)


@pytest.mark.parametrize(
    ("kind", "metadata"),
    [
        ("imagej", {"spacing": 0.5, "unit": "um", "finterval": 2.0, "Labels": list("abcdef") * 2}),
        ("ome", {"PhysicalSizeX": 0.108, "PhysicalSizeXUnit": "µm", "PhysicalSizeZ": 0.5}),
        ("shaped", {"voxel": [0.5, 0.1, 0.1]}),
    ],
)
def test_microscope_stacks_keep_axes_and_pixel_size(tmp_path, kind, metadata):
    values = samples(2, 2, 3, 6, 7, dtype="u2")
    options = {kind: True, "resolution": (9.25, 9.25), "metadata": {"axes": "TZCYX", **metadata}}
    tifffile.imwrite(tmp_path / "in.tif", values, **GREY, **options)
    picture, file = copied(tmp_path)
    assert (picture.stack_axes, picture.pixels.shape) == ("TZC", (12, 1, 6, 7))
    with file, tifffile.TiffFile(tmp_path / "in.tif") as source:
        assert (file.series[0].kind, file.series[0].axes) == (kind, "TZCYX")
        written, stated = (str(getattr(each, f"{kind}_metadata")) for each in (file, source))
        assert re.sub(IDENTITY, "", written) == re.sub(IDENTITY, "", stated)
        assert file.pages[0].resolution == (9.25, 9.25)
        np.testing.assert_array_equal(file.asarray(), values)
    tw.io.write(tmp_path / "map.tif", replace(picture, pixels=picture.pixels / np.float32(2)))
    with tifffile.TiffFile(tmp_path / "map.tif") as floats:
        assert floats.series[0].axes == "TZCYX"
        assert 'Type="uint16"' not in floats.pages[0].description
        np.testing.assert_array_equal(floats.asarray(), values / 2)
    with pytest.warns(tw.io.LossWarning, match="pixel size|description"):
        tw.io.write(tmp_path / "out.npy", picture)


def test_a_stack_written_page_by_page_is_one_stack(tmp_path):
    values = samples(3, 6, 7)
    for page in values:
        tifffile.imwrite(tmp_path / "in.tif", page, append=True)
    with copied(tmp_path)[1] as file:
        np.testing.assert_array_equal(file.asarray(), values)


@pytest.mark.parametrize("options", [{}, {"ome": True}, {"shaped": False}])
def test_pages_of_different_sizes_all_come_through_in_order(tmp_path, options):
    pages = [samples(6, 7), samples(8, 9, 3), samples(6, 7, seed=1)]
    with tifffile.TiffWriter(tmp_path / "in.tif", **options) as file:
        for page in pages:
            file.write(page)
    with pytest.raises(ValueError, match="separate images"):
        tw.io.read(tmp_path / "in.tif")
    tw.io.write(tmp_path / "out.tif", tw.io.read_series(tmp_path / "in.tif"))
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert file.is_ome == ("ome" in options)
        for written, page in zip(file.pages, pages, strict=True):
            np.testing.assert_array_equal(written.asarray(), page)


@pytest.mark.parametrize(
    ("mode", "compression"), [("P", None), ("1", "group4"), ("RGB", "jpeg"), ("YCbCr", "jpeg")]
)
def test_read_as_a_viewer_shows_it(tmp_path, mode, compression):
    image = Image.fromarray(samples(2, 2, 3)).resize((16, 16)).convert(mode)
    image.save(tmp_path / "in.tif", compression=compression)
    pixels = tw.io.read(tmp_path / "in.tif").pixels[0].transpose(1, 2, 0)
    with Image.open(tmp_path / "in.tif") as shown:
        assert np.abs(pixels.astype(int) - shown.convert("RGB")).max() <= 2


def test_twelve_packed_bits_stay_twelve(tmp_path):
    values = samples(6, 8, dtype="u2") >> 4
    tifffile.imwrite(tmp_path / "in.tif", values, bitspersample=12)
    picture, file = copied(tmp_path)
    with file:
        assert (picture.data_range, file.pages[0].bitspersample) == (4095, 12)
        np.testing.assert_array_equal(file.asarray(), values)


def test_premultiplied_colour_is_divided_out_for_png(tmp_path):
    values = np.full((6, 7, 4), (10, 20, 30, 51), "u1")
    tifffile.imwrite(tmp_path / "in.tif", values, extrasamples=["assocalpha"])
    tw.io.write(tmp_path / "out.png", tw.io.read(tmp_path / "in.tif"))
    with Image.open(tmp_path / "out.png") as image:
        assert image.getpixel((0, 0)) == (50, 100, 150, 51)


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"ome": True}, {"metadata": None, "compression": "zlib"}]
)
def test_a_stack_cut_short_never_passes_for_a_shorter_one(tmp_path, options):
    path = tmp_path / "in.tif"
    tifffile.imwrite(path, samples(6, 30, 30), **options)
    with pytest.raises(ValueError, match="5,400 pixels"):
        tw.io.read(path, max_pixels=1000)
    data = path.read_bytes()
    for length in range(100, len(data) - 50, 211):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"in\.tif"):
            tw.io.read(path)


def test_a_description_that_declares_an_enormous_stack_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", samples(6, 30, 30), ome=True, metadata={"axes": "TYX"})
    text = tifffile.tiffcomment(tmp_path / "in.tif").replace('SizeT="6"', 'SizeT="1000000"')
    tifffile.tiffcomment(tmp_path / "in.tif", text)
    with pytest.raises(ValueError, match="900,000,000 pixels"):
        tw.io.read(tmp_path / "in.tif")


def pages_of(path):
    with Image.open(path) as image:
        return [np.array(page) for page in ImageSequence.Iterator(image)]


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("odd", [None, samples(30, 40, dtype="u2"), samples(9, 11)])
@pytest.mark.parametrize(
    "description",
    [
        "ImageJ=1.11a\nimages=4\nslices=4\n",
        "ImageJ=1.11a\nimages=6\nslices=6\n",
        '{"shape": [4, 30, 40]}',
        '{"shape": [10, 30, 40]}',
    ],
)
def test_every_page_comes_through_whatever_the_description_says(
    tmp_path, description, odd, compression
):
    pages = list(samples(6, 30, 40))
    pages[2] = pages[2] if odd is None else odd
    with tifffile.TiffWriter(tmp_path / "in.tif") as file:
        for text, page in zip([description, *[None] * 5], pages, strict=True):
            file.write(page, description=text, metadata=None, compression=compression)
    with warnings.catch_warnings(record=True, action="always") as said:
        tw.io.write(tmp_path / "out.tif", tw.io.read_series(tmp_path / "in.tif"))
    np.testing.assert_equal(pages_of(tmp_path / "out.tif"), pages)
    is_right = "images=6" in description and odd is None
    assert ["does not match" in str(each.message) for each in said] == [True] * (not is_right)


def test_planes_that_have_no_page_are_read_or_refused(tmp_path):
    path, values = tmp_path / "in.tif", samples(6, 30, 40)
    tifffile.imwrite(path, values, imagej=True, truncate=True)
    np.testing.assert_array_equal(tw.io.read(path).pixels[:, 0], values)
    tifffile.imwrite(path, values[0], append="force", metadata=None)
    with pytest.raises(ValueError, match="pages were added"):
        tw.io.read(path)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("layout", [{"tile": (16, 16)}, {"rowsperstrip": 8}, {}])
def test_more_rows_than_are_stored_are_refused(tmp_path, layout, compression):
    path = tmp_path / "in.tif"
    tifffile.imwrite(path, samples(2, 32, 32), metadata=None, compression=compression, **layout)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags["ImageLength"].overwrite(48)
    with pytest.raises(ValueError, match=r"in\.tif.*truncated"):
        tw.io.read_series(path)
