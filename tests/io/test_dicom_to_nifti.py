"""Each voxel keeps its place and its time, however DICOM stores its frames."""

import nibabel
import numpy as np
import pydicom
import pytest

import torchwiener as tw
from tests.field_files import dicom, enhanced, item
from tests.files import samples

CORONAL = {"ImagePositionPatient": [10, 20, 30], "ImageOrientationPatient": [1, 0, 0, 0, 0, -1]}
SIZES = {"PixelSpacing": [0.5, 0.8], "SliceThickness": 2}


def converted(source, last_loss="DICOM attributes"):
    with pytest.warns(tw.io.LossWarning, match=f"{last_loss}$"):
        tw.io.write(target := source.with_name("out.nii"), tw.io.read(source))
    return nibabel.load(target)


def assert_placed(image, frames, depths, times):
    """Look up each frame's last pixel by its place, in NIfTI's directions."""
    data = image.get_fdata().reshape(7, 6, image.shape[2], -1)
    assert data.size == frames.size and image.header["sform_code"] == 1
    np.testing.assert_allclose(image.get_qform(), image.get_sform(), atol=1e-3)
    for frame, depth, time in zip(frames, depths, times, strict=True):
        voxel = np.linalg.solve(image.affine, [-(10 + 6 * 0.8), -depth, 30 - 5 * 0.5, 1])
        index = max(round(voxel[2]), 0)
        np.testing.assert_allclose(voxel[:3], [6, 5, index], atol=1e-4)
        np.testing.assert_array_equal(data[:, :, index, time].T, frame)


@pytest.mark.parametrize(
    ("depths", "times"),
    [
        ([0, 3, 6], [0, 0, 0]),
        ([6, 3, 0], [0, 0, 0]),
        ([0, 6, 3, 9], [0, 0, 0, 0]),
        ([0, 3, 0, 3], [0, 0, 1, 1]),
        ([0, 0, 0, 3, 3, 3], [2, 0, 1, 0, 1, 2]),
        ([5, 5], [0, 1]),
    ],
)
def test_an_enhanced_file_in_any_order(tmp_path, depths, times):
    frames = samples(len(depths), 6, 7, dtype="u2")
    enhanced(tmp_path / "in.dcm", frames, depths, times=[time + 1 for time in times])
    image = converted(tmp_path / "in.dcm")
    assert_placed(image, frames, depths, times)
    assert (image.header["pixdim"][4], image.header.get_xyzt_units()) == (2.5, ("mm", "sec"))
    tw.io.write(tmp_path / "out.dcm", tw.io.read(tmp_path / "in.dcm"))
    np.testing.assert_array_equal(pydicom.dcmread(tmp_path / "out.dcm").pixel_array, frames)


def test_a_folder_with_an_enhanced_file_for_each_time(tmp_path):
    frames, depths = samples(2, 3, 6, 7, dtype="u2"), [3, 0, 6]
    (tmp_path / "in").mkdir()
    for time, name in enumerate("ba"):
        enhanced(tmp_path / "in" / name, frames[time], depths, InstanceNumber=time + 1)
    image = converted(tmp_path / "in")
    assert_placed(image, frames.reshape(6, 6, 7), depths * 2, [0, 0, 0, 1, 1, 1])
    tw.io.write(tmp_path / "out", tw.io.read(tmp_path / "in"))
    files = sorted((tmp_path / "out").iterdir())
    np.testing.assert_array_equal([pydicom.dcmread(path).pixel_array for path in files], frames)


@pytest.mark.parametrize(
    ("depths", "attributes"),
    [
        ([20], CORONAL),
        ([20, 23, 26], {**CORONAL, "GridFrameOffsetVector": [0, 3, 6]}),
        (
            [20, 16, 12],
            {
                "DetectorInformationSequence": [item(**CORONAL)],
                "SliceVector": [1, 2, 3],
                "SpacingBetweenSlices": -4,
            },
        ),
    ],
    ids=["one slice", "dose", "NM"],
)
def test_a_file_that_places_only_its_first_frame(tmp_path, depths, attributes):
    frames = samples(len(depths), 6, 7, dtype="u2")
    dicom(tmp_path / "in.dcm", frames.squeeze(), **SIZES, **attributes)
    image = converted(tmp_path / "in.dcm")
    assert_placed(image, frames, depths, [0] * len(depths))
    assert image.header.get_zooms()[2] == (abs(depths[1] - depths[0]) if depths[1:] else 2)


def test_uneven_slices_keep_their_size_and_claim_no_place(tmp_path):
    enhanced(tmp_path / "in.dcm", samples(4, 6, 7, dtype="u2"), [0, 3, 6, 12])
    header = converted(tmp_path / "in.dcm", "the slices' places").header
    assert header.get_zooms() == pytest.approx((0.8, 0.5, 3))
    assert header["sform_code"] == header["qform_code"] == 0


def test_an_ultrasound_loop_keeps_its_scale_and_rate(tmp_path):
    scale = {"PhysicalDeltaX": 0.03, "PhysicalDeltaY": 0.02}
    region = item(PhysicalUnitsXDirection=3, PhysicalUnitsYDirection=3, **scale)
    dicom(tmp_path / "in.dcm", samples(4, 6, 7), FrameTime=40, SequenceOfUltrasoundRegions=[region])
    assert converted(tmp_path / "in.dcm").header.get_zooms() == pytest.approx((0.3, 0.2, 1, 0.04))


@pytest.mark.parametrize(
    "garbled",
    [{"ImageOrientationPatient": [0] * 6}, {"ImagePositionPatient": [1]}, {"PixelSpacing": [0, 0]}],
)
def test_garbled_geometry_does_not_keep_the_pixels_from_being_read(tmp_path, garbled):
    dicom(tmp_path / "in.dcm", samples(6, 7), **{**CORONAL, **SIZES, **garbled})
    assert converted(tmp_path / "in.dcm", "(attributes|places)").header["sform_code"] == 0
