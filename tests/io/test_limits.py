"""A header that declares more than its file holds, and Pillow's own limit on size."""

import io
import struct

import pytest
import tifffile
from PIL import Image

import torchwiener as tw
from tests.field_files import WRITERS, dicom
from tests.files import png, samples

SIDE = 20_000


def saved(format, values, **options):
    Image.fromarray(values).save(buffer := io.BytesIO(), format, **options)
    return buffer.getvalue()


def enlarged(path):
    """A file of 48 x 48 pixels that declares 400 million, which is within the limit."""
    values = samples(48, 48)
    if path.suffix == ".dcm":
        return dicom(path, values, Rows=SIDE, Columns=SIDE)
    if path.suffix == ".png":
        return path.write_bytes(png(values[..., None], 8, 0, declared=(SIDE, SIDE)))
    if path.suffix == ".tif":
        tifffile.imwrite(path, values, metadata=None, compression="zlib", tile=(16, 16))
        with tifffile.TiffFile(path, mode="r+") as file:
            return [file.pages[0].tags[tag].overwrite(SIDE) for tag in (256, 257)]
    WRITERS.get(path.suffix, lambda *_: Image.fromarray(values).save(path))(path, values)
    form = {".jpg": ">HH", ".bmp": "<ii", ".gif": "<HH", ".nii": "<hh"}.get(path.suffix)
    old, new = (struct.pack(form, n, n) if form else b"%8d" % n for n in (48, SIDE))
    return path.write_bytes(path.read_bytes().replace(old, new))


@pytest.mark.parametrize(
    "suffix", [".png", ".jpg", ".tif", ".bmp", ".gif", ".fits", ".nii", ".dcm"]
)
@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_a_file_that_declares_more_than_it_holds_is_refused(tmp_path, suffix):
    enlarged(path := tmp_path / f"a{suffix}")
    with pytest.raises(ValueError, match=f"a{suffix}: cannot read"):
        tw.io.read(path)


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1}])
def test_a_jpeg_that_ends_early_is_told_from_one_that_ends_in_grey(tmp_path, options):
    values = samples(40, 40)
    values[24:] = 128
    data, path = saved("JPEG", values, **options), tmp_path / "a.jpg"
    path.write_bytes(data)
    assert (tw.io.read(path).pixels[0, 0, 24:] == 128).all()
    path.write_bytes(data.replace(struct.pack(">HH", 40, 40), struct.pack(">HH", 56, 40)))
    with pytest.raises(ValueError, match="truncated"):
        tw.io.read(path)


@pytest.mark.parametrize("format", ["WebP", "GIF", "AVIF", "JPEG"])
@pytest.mark.parametrize("pillows", [100, 1000])  # over which it warns; over twice, it refuses
def test_only_our_own_limit_counts(tmp_path, monkeypatch, format, pillows):
    (path := tmp_path / "a").write_bytes(saved(format, samples(40, 40)))
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", pillows)
    assert tw.io.read(path, max_pixels=1600).pixels.shape[2:] == (40, 40)
    with pytest.raises(ValueError, match="--max-pixels"):
        tw.io.read(path, max_pixels=1599)
    assert pillows == Image.MAX_IMAGE_PIXELS


@pytest.mark.parametrize("format", ["WebP", "GIF", "JPEG"])
def test_limit_error_reports_declared_pixel_count(tmp_path, monkeypatch, format):
    (path := tmp_path / "a").write_bytes(saved(format, samples(40, 40)))
    # Pillow raises above twice its limit: 1,600 exceeds 2 * MAX_IMAGE_PIXELS and 2 * max_pixels.
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    with pytest.raises(ValueError, match="declares 1,600 pixels, over the limit of 500;"):
        tw.io.read(path, max_pixels=500)
    assert Image.MAX_IMAGE_PIXELS == 100
