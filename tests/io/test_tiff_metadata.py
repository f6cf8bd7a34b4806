import struct
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

import torchwiener as tw
from tests.files import samples

UUID = "urn:uuid:11111111-2222-3333-4444-55555555555{}"


def write_ome(path, pages, files, own=0):
    """One file of an OME data set, whose planes are spread evenly over the names in ``files``."""
    planes = "".join(
        f'<TiffData FirstT="{index * len(pages) + page}" IFD="{page}" PlaneCount="1">'
        f'<UUID FileName="{name}">{UUID.format(index)}</UUID></TiffData>'
        for index, name in enumerate(files)
        for page in range(len(pages))
    )
    xml = (
        f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{UUID.format(own)}">'
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint8" SizeX="7" '
        f'SizeY="6" SizeC="1" SizeZ="1" SizeT="{len(files) * len(pages)}" PhysicalSizeX="0.1">'
        f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
    )
    tifffile.imwrite(path, pages, description=xml, metadata=None, photometric="minisblack")


def halve(source, target, dtype="u1"):
    picture = tw.io.read(source)
    tw.io.write(target, replace(picture, pixels=(picture.pixels // 2).astype(dtype)))


@pytest.mark.parametrize("dtype", ["u1", "i2", "f8"])
def test_an_ome_tiff_leads_readers_to_its_own_pixels(tmp_path, dtype):
    values = samples(2, 6, 7)
    write_ome(tmp_path / "in.ome.tif", values, ["in.ome.tif"])
    halve(tmp_path / "in.ome.tif", tmp_path / "out.ome.tif", dtype)
    with tifffile.TiffFile(tmp_path / "out.ome.tif") as file:
        assert (file.series[0].kind, file.series[0].axes) == ("ome", "TYX")
        np.testing.assert_array_equal(file.asarray(), (values // 2).astype(dtype), strict=True)
        xml = file.ome_metadata
    assert "in.ome.tif" not in xml and UUID.format(0) not in xml and 'PhysicalSizeX="0.1"' in xml
    assert 'Type="{}"'.format({"u1": "uint8", "i2": "int16", "f8": "double"}[dtype]) in xml


def test_a_set_of_ome_files_stays_a_set_only_under_its_own_names(tmp_path):
    values, names = samples(2, 2, 6, 7), ["a.ome.tif", "b.ome.tif"]
    for index, name in enumerate(names):
        write_ome(tmp_path / name, values[index], names, index)
    for name in names:
        halve(tmp_path / name, tmp_path / "out" / name)
    whole = tifffile.imread(tmp_path / "out" / names[0])
    np.testing.assert_array_equal(whole, values.reshape(4, 6, 7) // 2)
    with pytest.warns(tw.io.LossWarning, match="set of files"):
        halve(tmp_path / names[1], tmp_path / "alone.ome.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "alone.ome.tif"), values[1] // 2)


def tags_of(path):
    with Image.open(path) as image:
        return {code: (image.tag_v2.tagtype[code], value) for code, value in image.tag_v2.items()}


@settings(
    derandomize=True, max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
@given(
    st.integers(60000, 65000),
    st.sampled_from(["B", "H", "I", "h", "i", "f", "d", "2I", "2i"]),
    st.data(),
)
def test_any_private_tag_is_copied_or_named(tmp_path, code, kind, data):
    count = data.draw(st.integers(1, 9))
    size = count * len(kind)
    numbers = data.draw(st.lists(st.integers(1, 127), min_size=size, max_size=size))
    options = {"byteorder": data.draw(st.sampled_from("<>")), "metadata": None}
    tag = (code, kind, count, numbers, True)
    tifffile.imwrite(tmp_path / "in.tif", samples(6, 7), extratags=[tag], **options)
    picture = tw.io.read(tmp_path / "in.tif")
    tw.io.write(tmp_path / "out.tif", picture, overwrite=True)
    assert tags_of(tmp_path / "out.tif")[code] == tags_of(tmp_path / "in.tif")[code]
    with pytest.warns(tw.io.LossWarning, match=f"the TIFF tag {code}"):
        tw.io.write(tmp_path / "out.png", picture, overwrite=True)


@pytest.mark.parametrize(
    ("tag", "name"),
    [
        ((34682, "s", 0, b"[Scan]\r\nPixelWidth=3.4e-009\r\nUnit=\xb5m\r\n"), "tag 34682"),
        ((50844, "d", 92, tuple(range(92))), "RPC"),
        ((320, "H", 768, tuple(range(768))), "look-up table"),
        ((33723, 7, 8, b"\x1c\x02\x74\x00\x03Ada"), "IPTC"),
        ((51123, "s", 0, '{"Exposure-ms": 10}'), "tag 51123"),
    ],
)
def test_instruments_tags_come_through(tmp_path, tag, name):
    values, options = samples(6, 7, dtype="u2"), {"software": "Scope 2", "metadata": None}
    tifffile.imwrite(tmp_path / "in.tif", values, extratags=[(*tag, True)], **options)
    picture = tw.io.read(tmp_path / "in.tif")
    tw.io.write(tmp_path / "out.tif", picture)
    before, after = tags_of(tmp_path / "in.tif"), tags_of(tmp_path / "out.tif")
    assert (after[tag[0]], after[305]) == (before[tag[0]], before[305])
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), values)
    with pytest.warns(tw.io.LossWarning, match=name):
        tw.io.write(tmp_path / "out.png", picture)


@pytest.mark.parametrize("metadata", [None, {}])
def test_tags_that_differ_between_pages_are_named(tmp_path, metadata):
    with tifffile.TiffWriter(tmp_path / "in.tif") as file:
        for page in range(3):
            tags = [(65001, "H", 1, page, True), (65002, "H", 1, 7, True)]
            file.write(samples(6, 7), extratags=tags, metadata=metadata)
    with pytest.warns(tw.io.LossWarning, match="the TIFF tag 65001 of the pages after the first$"):
        halve(tmp_path / "in.tif", tmp_path / "out.tif")


def test_a_tag_that_points_into_the_file_is_named_and_not_copied(tmp_path):
    path = tmp_path / "in.tif"
    tifffile.imwrite(path, samples(6, 7), extratags=[(65001, "I", 1, 8, True)], byteorder="<")
    entry, directory = struct.pack("<HH", 65001, 4), struct.pack("<HH", 65001, 13)
    path.write_bytes(path.read_bytes().replace(entry, directory))
    with pytest.warns(tw.io.LossWarning, match="tag 65001"):
        halve(path, tmp_path / "out.tif")
    assert 65001 not in tags_of(tmp_path / "out.tif")


def test_private_offset_is_reported_and_plain_number_is_copied(tmp_path):
    source, output = tmp_path / "in.tif", tmp_path / "out.tif"
    tags = [(65001, "I", 1, 0, True), (65002, "I", 1, 500, True)]
    tifffile.imwrite(source, np.ones((32, 32), "u1"), extratags=tags, metadata=None)
    data = source.read_bytes()
    source.write_bytes(data + b"instrument settings")
    with tifffile.TiffFile(source, mode="r+") as file:
        file.pages[0].tags[65001].overwrite(len(data))
    with pytest.warns(tw.io.LossWarning, match="TIFF tag 65001$"):
        tw.io.write(output, tw.io.read(source))
    with tifffile.TiffFile(output) as file:
        assert [file.pages[0].tags.valueof(code) for code in (65001, 65002)] == [None, 500]
