"""What is written has no error that its source had not, as dicom3tools' validator sees them."""

import gzip
import re
import shutil
import subprocess
from pathlib import Path

import nibabel
import pydicom
import pytest
from pydicom import uid
from pydicom.data import get_testdata_file

import torchwiener as tw
from tests.field_files import dicom
from tests.files import samples

pytestmark = pytest.mark.filterwarnings("ignore::torchwiener.io.LossWarning")
needs_validator = pytest.mark.skipif(
    not shutil.which("dciodvfy"), reason="needs dciodvfy, from the package dicom3tools"
)
GATED = {
    "CardiacSynchronizationTechnique": "PROSPECTIVE",
    "CardiacRRIntervalSpecified": 900.0,
    "IntervalsAcquired": 9,
    "IntervalsRejected": 1,
    "EchoPulseSequence": "SPIN",
    "MultipleSpinEcho": "NO",
}


def errors(path):
    run = subprocess.run(["dciodvfy", "-new", path], capture_output=True, encoding="latin-1")
    assert run.returncode in (0, 1) and "Information Object Not found" not in run.stderr
    return set(re.findall("^Error.*", run.stderr, re.MULTILINE))


def assert_no_new_error(source, folder):
    tw.io.write(folder / "out.dcm", tw.io.read(source))
    assert errors(folder / "out.dcm") <= errors(source)


@pytest.fixture(scope="module")
def philips(tmp_path_factory):
    """Three small frames of a scanner's enhanced MR file."""
    with gzip.open(Path(nibabel.__file__).parent / "nicom/tests/data/philips_mprage.dcm.gz") as f:
        dataset = pydicom.dcmread(f, stop_before_pixels=True)
    del dataset.PerFrameFunctionalGroupsSequence[3:]
    dataset.set_pixel_data(samples(3, 8, 8, dtype="u2") >> 4, "MONOCHROME2", 12)
    dataset.save_as(path := tmp_path_factory.mktemp("enhanced") / "in.dcm")
    return path


@needs_validator
@pytest.mark.parametrize(
    "name",
    [
        *("CT_small", "MR_small_jp2klossless", "examples_overlay"),
        *("examples_palette", "examples_ybr_color", "SC_rgb_jpeg_dcmtk"),
    ],
)
def test_files_from_scanners(tmp_path, name):
    assert_no_new_error(get_testdata_file(f"{name}.dcm", download=False), tmp_path)


@needs_validator
@pytest.mark.parametrize(
    ("kind", "flavour"),
    [
        (uid.PositronEmissionTomographyImageStorage, []),
        (uid.NuclearMedicineImageStorage, ["STATIC", "EMISSION"]),
        (uid.RTDoseStorage, []),
        (uid.DigitalXRayImageStorageForPresentation, [""]),
        (uid.XRayAngiographicImageStorage, ["SINGLE PLANE"]),
    ],
)
def test_other_classes(tmp_path, kind, flavour):
    attributes = {"SOPClassUID": kind, "ImageType": ["ORIGINAL", "PRIMARY", *flavour]}
    dicom(tmp_path / "in.dcm", samples(8, 8, dtype="u2"), **attributes)
    assert_no_new_error(tmp_path / "in.dcm", tmp_path)


@needs_validator
@pytest.mark.parametrize("more", [{}, GATED], ids=["plain", "gated"])
def test_enhanced_mr(tmp_path, philips, more):
    dataset = pydicom.dcmread(philips)
    dataset.update(more)
    dataset.save_as(tmp_path / "in.dcm")
    assert_no_new_error(tmp_path / "in.dcm", tmp_path)


def test_an_enhanced_image_loses_no_attribute_and_each_frame_names_its_source(tmp_path, philips):
    tw.io.write(tmp_path / "out.dcm", tw.io.read(philips))
    source, out = pydicom.dcmread(philips), pydicom.dcmread(tmp_path / "out.dcm")
    (aside,) = out.OriginalAttributesSequence[0].ModifiedAttributesSequence
    assert list(aside) == [element for element in source if element.tag not in out]
    for number, frame in enumerate(out.PerFrameFunctionalGroupsSequence, 1):
        (reference,) = frame.DerivationImageSequence[0].SourceImageSequence
        assert reference.ReferencedSOPInstanceUID == source.SOPInstanceUID
        assert reference.ReferencedFrameNumber == number
    (series,) = out.SourceImageEvidenceSequence[0].ReferencedSeriesSequence
    assert series.SeriesInstanceUID == source.SeriesInstanceUID


@pytest.mark.parametrize(
    "kind", [uid.NuclearMedicineImageStorage, uid.VLWholeSlideMicroscopyImageStorage]
)
def test_what_would_be_invalid_is_refused_with_a_pointer_to_nifti(tmp_path, kind):
    name = "examples_palette" if kind == uid.NuclearMedicineImageStorage else "MR_small"
    dataset = pydicom.dcmread(get_testdata_file(f"{name}.dcm", download=False))
    dataset.SOPClassUID = kind
    dataset.save_as(tmp_path / "in.dcm")
    with pytest.raises(ValueError, match=f"{kind.name.removesuffix(' Storage')}.*NIfTI"):
        tw.io.write(tmp_path / "out.dcm", tw.io.read(tmp_path / "in.dcm"))
    assert not (tmp_path / "out.dcm").exists()
