"""What holds for every format that comes through another library."""

import sys

import numpy as np
import pytest

import torchwiener as tw
from tests.field_files import WRITERS
from tests.files import samples
from torchwiener.cli import main

VALUES = samples(64, 80)


@pytest.fixture
def source(tmp_path, suffix):
    WRITERS[suffix](tmp_path / f"in{suffix}", VALUES)
    return tmp_path / f"in{suffix}"


@pytest.mark.parametrize("suffix", WRITERS)
def test_the_values_are_read_whatever_the_name(source, suffix):
    if suffix == ".dng":  # which only its name tells from a TIFF
        planes = tw.io.read(source).mosaic.planes.pixels[0]
        np.testing.assert_array_equal(planes[1], 256 + 15.0 * VALUES[::2, 1::2])
    else:
        picture = tw.io.read(source.rename(source.with_name("misnamed.png")))
        np.testing.assert_array_equal(picture.pixels[0, 0], VALUES, strict=True)


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_the_limit_holds_and_damage_is_one_line(source, capfd):
    with pytest.raises(ValueError, match=r"5,120 pixels.*--max-pixels"):
        tw.io.read(source, max_pixels=5119)
    data = source.read_bytes()
    for length in (20, 200, 400, len(data) // 2, len(data) * 3 // 4):
        source.write_bytes(data[:length])
        assert main(["denoise", str(source), str(source.with_name("out.tif")), "--method=lee"]) == 1
        said = capfd.readouterr().err
        assert said.startswith(f"error: {source}") and said.count("\n") == 1, said


@pytest.mark.parametrize(
    ("suffix", "module", "extra"),
    [
        (".fits", "astropy.io", "fits"),
        (".nii", "nibabel", "nifti"),
        (".dcm", "pydicom", "dicom"),
        (".dng", "rawpy", "raw"),
        (".heic", "pillow_heif", "heic"),
    ],
)
def test_a_missing_library_is_named(source, monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, f"torchwiener.io.codecs.{extra}", raising=False)
    with pytest.raises(ImportError, match=rf"pip install 'torchwiener\[{extra}\]'"):
        tw.io.read(source)
