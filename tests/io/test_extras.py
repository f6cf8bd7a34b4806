"""Whatever a file holds beside its pixels is carried over, or else named."""

import io
import struct
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import torchwiener as tw
from tests.files import png, samples

MARK = b"MARK\xff\xd9ER"  # with the marker that ends a JPEG image


def saved(format, **options):
    Image.fromarray(samples(16, 16, 3)).save(buffer := io.BytesIO(), format, **options)
    return buffer.getvalue()


def jpeg_with(marker, body):
    plain = saved("JPEG", progressive=True)
    return plain[:20] + struct.pack(">BBH", 255, marker, len(body) + 2) + body + plain[20:]


def png_with(kind):
    return png(samples(9, 9, 1), 8, 0, chunks=[(kind, MARK)])


def webp_with(kind):
    body = saved("WebP", xmp=b"<x/>")[8:] + kind + struct.pack("<I", len(MARK)) + MARK
    return b"RIFF" + struct.pack("<I", len(body)) + body


def read(folder, data):
    (folder / "in").write_bytes(data)
    return tw.io.read(folder / "in")


CARRIED = {
    "IPTC": (".jpg", jpeg_with(0xED, b"Photoshop 3.0\0" + MARK)),
    "comments": (".jpg", jpeg_with(0xFE, MARK)),
    "extended XMP": (".jpg", jpeg_with(0xE1, b"http://ns.adobe.com/xmp/extension/\0" + MARK)),
    "APP7": (".jpg", jpeg_with(0xE7, MARK)),
    "motion photo's video": (".jpg", saved("JPEG") + b"\0\0\0\x10ftypisom" + MARK),
    "'prVt' chunk": (".png", png_with(b"prVt")),
    "data after the image": (".png", saved("PNG") + MARK),
    "the comments": (".pgm", b"P5 #" + MARK + b"\n1 1 255 a"),
}
NAMED = {
    "content credentials": (".jpg", jpeg_with(0xEB, b"JP" + MARK)),
    "'prVT' chunk": (".png", png_with(b"prVT")),
    "'PRIV' chunk": (".webp", webp_with(b"PRIV")),
    "data after the image": (".bmp", saved("BMP") + MARK),
    "after the image": (".avif", 2 * saved("AVIF")),
}


@pytest.mark.parametrize("name", CARRIED)
def test_carried_in_its_own_format_and_named_in_another(tmp_path, name):
    suffix, data = CARRIED[name]
    picture, out = read(tmp_path, data), tmp_path / f"out{suffix}"
    tw.io.write(out, picture.tensor() * 0 + 100, like=picture)
    assert out.read_bytes().count(MARK) == 1
    assert out.read_bytes().endswith(MARK) == data.endswith(MARK)
    with Image.open(out) as image:
        assert (np.asarray(image) == 100).all()
    with pytest.warns(tw.io.LossWarning, match=name):
        tw.io.write(tmp_path / "out.tif", picture)


@pytest.mark.parametrize("name", NAMED)
def test_named_where_it_cannot_be_carried(tmp_path, name):
    suffix, data = NAMED[name]
    with pytest.warns(tw.io.LossWarning, match=name):
        tw.io.write(tmp_path / f"out{suffix}", read(tmp_path, data))
    assert MARK not in (tmp_path / f"out{suffix}").read_bytes()


def test_a_second_picture_is_still_found_through_the_index(tmp_path):
    second = Image.new("RGB", (8, 8), (10, 200, 10))
    picture = read(tmp_path, saved("MPO", save_all=True, append_images=[second], comment=b"Ada"))
    tw.io.write(tmp_path / "out.jpg", picture)
    with Image.open(tmp_path / "out.jpg") as image:
        sizes = [entry["Size"] for entry in image.mpinfo[0xB002]]
        image.seek(1)
        np.testing.assert_allclose(image, second, atol=2)
    assert sum(sizes) == (tmp_path / "out.jpg").stat().st_size


def test_a_block_too_long_for_jpeg_is_named(tmp_path):
    picture = read(tmp_path, saved("PNG"))
    picture = replace(picture, metadata=tw.io.Metadata(xmp=b" " * 70000))
    with pytest.warns(tw.io.LossWarning, match="XMP data, which is too long"):
        tw.io.write(tmp_path / "out.jpg", picture)


def test_preview_shows_new_pixels_and_later_pictures_stay(tmp_path):
    preview, gain_map = Image.new("RGB", (6, 4), "red"), Image.new("RGB", (8, 8), (10, 200, 10))
    data = bytearray(saved("MPO", save_all=True, append_images=[preview, gain_map]))
    with Image.open(io.BytesIO(data)) as image:
        entry = image.mpinfo[0xB002][1]
    position = data.index(struct.pack("<III", 0, entry["Size"], entry["DataOffset"]))
    struct.pack_into("<I", data, position, 0x010001)  # "large thumbnail" in CIPA DC-007
    picture = read(tmp_path, bytes(data))
    tw.io.write(tmp_path / "out.jpg", np.full_like(picture.pixels, 77), like=picture)
    with Image.open(tmp_path / "out.jpg") as image:
        sizes = [entry["Size"] for entry in image.mpinfo[0xB002]]
        image.seek(1)
        np.testing.assert_allclose(image.convert("RGB"), np.full((4, 6, 3), 77), atol=1)
        image.seek(2)
        np.testing.assert_allclose(image, gain_map, atol=2)
    assert sum(sizes) == (tmp_path / "out.jpg").stat().st_size
