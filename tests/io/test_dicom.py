import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom import encaps, uid
from pydicom.data import get_testdata_file
from pydicom.pixels import apply_color_lut, apply_modality_lut

import torchwiener as tw
from tests.field_files import dicom
from tests.files import samples


def shipped(name):
    return get_testdata_file(name, download=False)


def test_the_result_is_derived_with_identifiers_of_its_own(tmp_path):
    source, picture = pydicom.dcmread(shipped("CT_small.dcm")), tw.io.read(shipped("CT_small.dcm"))
    np.testing.assert_array_equal(
        picture.pixels[0, 0], apply_modality_lut(source.pixel_array, source)
    )
    tw.io.write(tmp_path / "a.dcm", picture.tensor() + 3, like=picture)
    tw.io.write(tmp_path / "b.dcm", picture.tensor() + 4, like=picture)
    out, other = (pydicom.dcmread(tmp_path / name) for name in ("a.dcm", "b.dcm"))
    np.testing.assert_array_equal(out.pixel_array, source.pixel_array + 3, strict=True)
    assert out.ImageType == ["DERIVED", "SECONDARY", "AXIAL"]
    assert len({each.SOPInstanceUID for each in (source, out, other)}) == 3
    assert out.SOPInstanceUID.is_valid and out.SeriesInstanceUID.is_valid
    assert out.file_meta.MediaStorageSOPInstanceUID == out.SOPInstanceUID
    assert out.SourceImageSequence[0].ReferencedSOPInstanceUID == source.SOPInstanceUID
    changed = {element.keyword for element in source if out[element.tag] != element}
    assert changed == {"ImageType", "SOPInstanceUID", "SeriesInstanceUID", "PixelData"}


@pytest.mark.parametrize(
    ("name", "plain"),
    [
        ("MR_small_bigendian.dcm", "MR_small.dcm"),
        ("MR_small_implicit.dcm", "MR_small.dcm"),
        ("MR_small_jp2klossless.dcm", "MR_small.dcm"),
        ("MR_small_jpeg_ls_lossless.dcm", "MR_small.dcm"),
        ("SC_rgb_jpeg_gdcm.dcm", "SC_rgb_rle.dcm"),
        *[
            (name, name)
            for name in ("SC_rgb_rle_2frame.dcm", "SC_rgb_jpeg_dcmtk.dcm", "rtdose.dcm")
        ],
    ],
)
def test_each_encoding_comes_back_as_the_same_pixels(tmp_path, name, plain):
    tw.io.write(tmp_path / "out.dcm", tw.io.read(shipped(name)))
    expected = pydicom.dcmread(shipped(plain)).pixel_array
    np.testing.assert_array_equal(pydicom.dcmread(tmp_path / "out.dcm").pixel_array, expected)


ENCODERS = {
    uid.JPEGLosslessSV1: lambda frame: imagecodecs.jpeg8_encode(
        frame, lossless=True, predictor=1, colorspace="YCbCr", outcolorspace="YCbCr"
    ),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEG2000Lossless: lambda frame: imagecodecs.jpeg2k_encode(
        frame, codecformat="j2k", mct=False
    ),
}


def encoded(path, frames, syntax, photometric, **attributes):
    dataset = dicom(path, frames, photometric=photometric)
    if syntax == uid.RLELossless:
        dataset.compress(syntax, frames)
    elif syntax in ENCODERS:
        dataset.PixelData = encaps.encapsulate([bytes(ENCODERS[syntax](each)) for each in frames])
        dataset.file_meta.TransferSyntaxUID = syntax
    dataset.update(attributes)
    dataset.save_as(path, enforce_file_format=True)


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.RLELossless, *ENCODERS])
@pytest.mark.filterwarnings("ignore:The pixel data is")
def test_ybr_becomes_rgb_and_undeclared_frames_are_named(tmp_path, syntax):
    colours = samples(3, 16, 16, 3)
    stored = np.stack([Image.fromarray(frame).convert("YCbCr") for frame in colours])
    encoded(tmp_path / "in.dcm", stored, syntax, "YBR_FULL", NumberOfFrames=2)
    with pytest.warns(tw.io.LossWarning, match=r"keep 1 frame\(s\) beyond the declared number$"):
        tw.io.write(tmp_path / "out.dcm", tw.io.read(tmp_path / "in.dcm"))
    result = pydicom.dcmread(tmp_path / "out.dcm").pixel_array
    np.testing.assert_allclose(result.astype(int), colours[:2], atol=3)  # Pillow rounds down


def test_colours_that_are_not_converted_are_not_passed_off_as_rgb(tmp_path):
    dicom(tmp_path / "a", samples(4, 4, 3), photometric="RGB", PhotometricInterpretation="HSV")
    with pytest.raises(ValueError, match="colour space, HSV"):
        tw.io.read(tmp_path / "a")


def test_a_palette_becomes_colour(tmp_path):
    source = pydicom.dcmread(shipped("examples_palette.dcm"))
    with pytest.warns(tw.io.LossWarning, match="palette"):
        tw.io.write(tmp_path / "out.dcm", tw.io.read(shipped("examples_palette.dcm")))
    expected = apply_color_lut(source.pixel_array, source) >> 8
    np.testing.assert_array_equal(pydicom.dcmread(tmp_path / "out.dcm").pixel_array, expected)


@pytest.mark.parametrize("intercept", [0, -1024])
@pytest.mark.parametrize(("limit", "lowest"), [(None, -2047), (-2000, -1999)])
def test_values_stay_within_their_bits_and_out_of_the_padding(tmp_path, intercept, limit, lowest):
    scaling = {"RescaleSlope": 1, "RescaleIntercept": intercept}
    dataset = dicom(tmp_path / "in.dcm", np.array([[-2048, 0, 0, 5]], "i2"), bits=12, **scaling)
    dataset.add_new("PixelPaddingValue", "SS", -2048)
    if limit:
        dataset.add_new("PixelPaddingRangeLimit", "SS", limit)
    dataset.save_as(tmp_path / "in.dcm", enforce_file_format=True)
    picture = tw.io.read(tmp_path / "in.dcm")
    assert picture.valid().ravel().tolist() == [False, True, True, True]
    # With a scaling, a larger excess gets a new slope.
    offsets = np.array([9, -2060, 2060, 1])
    tw.io.write(tmp_path / "out.dcm", picture.pixels + offsets, like=picture)
    assert pydicom.dcmread(tmp_path / "out.dcm").pixel_array.tolist() == [[-2048, lowest, 2047, 6]]


def test_a_series_is_a_volume_in_order_of_place(tmp_path):
    values, folder = samples(4, 6, 7, dtype="u2"), tmp_path / "in"
    folder.mkdir()
    for depth, name in enumerate(["IM3", "IM1", "1.2.840.4", "IM2.dcm"]):
        dicom(
            folder / name,
            values[depth],
            ImagePositionPatient=[10, 20 + 2.5 * depth, 30],
            ImageOrientationPatient=[1, 0, 0, 0, 0, -1],
            PixelSpacing=[0.5, 0.8],
            RescaleSlope=1 + depth,
            RescaleIntercept=0,
        )
    (folder / "notes").write_text("Not an image.")
    volume = tw.io.read(folder)
    np.testing.assert_array_equal(volume.pixels[:, 0], values * np.arange(1, 5)[:, None, None])

    with pytest.warns(tw.io.LossWarning, match="DICOM attributes$"):
        tw.io.write(tmp_path / "out.nii", volume)
    place = nibabel.load(tmp_path / "out.nii").affine @ [6, 5, 3, 1]
    np.testing.assert_allclose(
        place, [-(10 + 6 * 0.8), -(20 + 3 * 2.5), 30 - 5 * 0.5, 1], rtol=1e-6
    )

    tw.io.write(tmp_path / "out", volume.tensor(), like=volume)
    slices = [pydicom.dcmread(path) for path in sorted((tmp_path / "out").iterdir())]
    np.testing.assert_array_equal([each.pixel_array for each in slices], values)
    assert len({each.SeriesInstanceUID for each in slices} - {"2.25.2"}) == 1
    assert len({each.SOPInstanceUID for each in slices}) == 4

    with pytest.raises(ValueError, match="168 pixels"):
        tw.io.read(folder, max_pixels=100)
    with pytest.raises(ValueError, match="only in a folder"):
        tw.io.write(tmp_path / "out.dcm", volume)
    dicom(folder / "IM9", values[0], SeriesInstanceUID="2.25.3")
    with pytest.raises(ValueError, match="2 DICOM series"):
        tw.io.read(folder)


def test_places_that_repeat_are_times(tmp_path):
    for number in range(6):
        place = {"ImagePositionPatient": [0, 0, -(number % 3)], "InstanceNumber": number}
        values = np.full((4, 4), number, "u1")
        dicom(
            tmp_path / f"{9 - number}", values, ImageOrientationPatient=[1, 0, 0, 0, 1, 0], **place
        )
    volume = tw.io.read(tmp_path)
    assert (volume.stack_axes, volume.stack_shape) == ("TZ", (2, 3))
    assert volume.pixels[:, 0, 0, 0].tolist() == [2, 1, 0, 5, 4, 3]


def test_only_dicom_becomes_dicom(tmp_path):
    with pytest.raises(ValueError, match="not read from DICOM"):
        tw.io.write(tmp_path / "out.dcm", samples(6, 7))
