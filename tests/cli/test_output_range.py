"""The default output type neither clips deblurred peaks nor shifts a faint image's mean."""

from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage

import torchwiener as tw
from tests.field_files import dicom, enhanced
from torchwiener.pipeline import storing

DEBLUR = "--psf gaussian:1.5 --method wiener-deconvolution --sigma 1"
COUNTS = "--psf gaussian:1.5 --method richardson-lucy"
LEE = {"sigma": 1, "method": "lee"}


def make_spot(peak, dtype):
    """Return a blurred spot of height ``peak``, whose deconvolution is twice as high."""
    spot = ndimage.gaussian_filter(np.pad([[1.0]], 16), 1.5 * 2**0.5)
    return (5 + (peak - 5) * spot / spot.max()).round().astype(dtype)


def make_faint_counts(*shape):
    return np.random.default_rng(0).poisson(0.2, shape).astype("u1")


@pytest.mark.parametrize(("suffix", "dtype"), [(".tif", "float32"), (".png", "uint16")])
def test_deconvolved_peak_widens_dtype(cli, suffix, dtype):
    imagecodecs.imwrite(f"in{suffix}", blurred := make_spot(240, "u1"))
    outcome = cli(f"deblur in{suffix} out{suffix} {COUNTS}")
    actual = imagecodecs.imread(f"out{suffix}")
    assert outcome.err == "" and f"stored as {dtype}" in outcome.out
    assert actual.dtype == dtype and actual.max() > 350
    assert float(actual.sum()) == pytest.approx(float(blurred.sum()), rel=0.03)


def test_format_without_wider_dtype_is_refused(cli):
    imagecodecs.imwrite("in.png", make_spot(240, "u1"))
    outcome = cli(f"deblur in.png out.bmp {COUNTS}")
    assert outcome.status == 1 and "uint8 clips" in outcome.err and not Path("out.bmp").exists()
    outcome = cli(f"deblur in.png out.bmp {COUNTS} --dtype uint8")
    assert outcome.status == 0 and "warning: out.bmp: uint8 clips" in outcome.err


def test_photograph_saturates_at_white(cli):
    imagecodecs.imwrite("in.png", make_spot(240, "u1"))
    assert cli(f"deblur in.png out.png {DEBLUR}")[::2] == (0, "")
    actual = imagecodecs.imread("out.png")
    assert actual.dtype == np.uint8 and actual.max() == 255


def test_nifti_with_slope_keeps_peak(cli):
    image = nibabel.Nifti1Image(make_spot(32000, "i2"), None)
    image.header.set_slope_inter(0.5, 10)
    image.to_filename("in.nii")
    assert cli(f"deblur in.nii out.nii {DEBLUR}")[::2] == (0, "")
    cli(f"deblur in.nii expected.nii {DEBLUR} --dtype float32")
    actual, expected = (nibabel.load(f"{name}.nii").get_fdata() for name in ("out", "expected"))
    assert actual.max() > 25000
    np.testing.assert_array_equal(actual, expected)


def test_dicom_gets_new_slope_and_keeps_padding(cli):
    stored = make_spot(4000, "u2") + 10
    stored[0, :3] = 0, 1, 2
    padding = {"PixelPaddingValue": 0, "PixelPaddingRangeLimit": 2}
    dicom("in.dcm", stored, bits=12, RescaleSlope=0.1, RescaleIntercept=-20, **padding)
    assert cli(f"deblur in.dcm out.dcm {DEBLUR}")[::2] == (0, "")
    cli(f"deblur in.dcm expected.tif {DEBLUR}")
    dataset, expected = pydicom.dcmread("out.dcm"), tifffile.imread("expected.tif")
    actual = pydicom.pixels.apply_rescale(dataset.pixel_array, dataset)
    assert dataset.pixel_array[0, :3].tolist() == [0, 1, 2] and dataset.pixel_array.max() < 4096
    assert actual.max() > 600
    is_signal = expected > -18
    np.testing.assert_allclose(actual[is_signal], expected[is_signal], atol=0.21)


def test_dicom_without_slope_is_refused(cli):
    dicom("in.dcm", make_spot(2000, "i2"), bits=12)
    outcome = cli(f"deblur in.dcm out.dcm {DEBLUR}")
    assert outcome.status == 1 and "NIfTI" in outcome.err and not Path("out.dcm").exists()
    assert cli(f"deblur in.dcm out.nii {DEBLUR}").status == 0
    assert nibabel.load("out.nii").get_fdata().max() > 3000


def test_write_like_scales_each_frame_slope(tmp_path):
    enhanced(tmp_path / "in.dcm", np.full((3, 4, 4), 60000, "u2"), [4, 0, 2], slopes=[2, 3, 5])
    picture = tw.io.read(tmp_path / "in.dcm")
    tw.io.write(tmp_path / "out.dcm", 3 * picture.pixels, like=picture)
    np.testing.assert_allclose(tw.io.read(tmp_path / "out.dcm").pixels, 3 * picture.pixels, atol=10)


def test_faint_dicom_gets_finer_slope(cli):
    counts = make_faint_counts(64, 64).astype("u2")
    dicom("in.dcm", counts, RescaleSlope=3, RescaleIntercept=0)
    assert cli("denoise in.dcm out.dcm --method lee --sigma 3")[::2] == (0, "")
    dataset = pydicom.dcmread("out.dcm")
    actual = dataset.pixel_array.mean() * dataset.RescaleSlope
    assert actual == pytest.approx(3 * counts.mean(), rel=0.02)


def test_dose_is_read_in_gray(tmp_path):
    stored = np.arange(16, dtype="u2").reshape(4, 4)
    dicom(tmp_path / "in.dcm", stored, DoseGridScaling=0.25)
    np.testing.assert_array_equal(tw.io.read(tmp_path / "in.dcm").pixels[0, 0], stored / 4)


@pytest.mark.parametrize("retained_bytes", [0, 2**30])
def test_faint_stack_keeps_mean(monkeypatch, retained_bytes):
    monkeypatch.setattr(storing, "_MAX_RETAINED_BYTES", retained_bytes)
    counts = make_faint_counts(3, 48, 48)
    actual = tw.denoise(counts, axes="TYX", **LEE)
    np.testing.assert_allclose(actual.mean((1, 2)), counts.mean((1, 2)), rtol=0.03)


def test_photograph_on_black_is_rounded(cli):
    pixels = make_faint_counts(48, 48)
    pixels[:4, :4] = 200
    imagecodecs.imwrite("in.png", pixels)
    assert cli("denoise in.png out.png --method lee --sigma 1")[::2] == (0, "")
    assert tw.denoise(pixels, **LEE).dtype == np.uint8
    assert tw.denoise(pixels[None], axes="ZYX", **LEE).dtype == np.float32


def test_faint_png_is_refused(cli):
    imagecodecs.imwrite("in.png", make_faint_counts(48, 48))
    outcome = cli("denoise in.png out.png --method lee --sigma 1")
    assert outcome.status == 1 and "shifts the mean" in outcome.err


@pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy, Image.fromarray])
@pytest.mark.parametrize("dtype", ["float32", np.float32, torch.float32])
def test_dtype_argument_returns_unrounded_values(convert, dtype):
    noisy = np.random.default_rng(0).integers(100, 104, (16, 16), np.uint8)
    expected = tw.Lee()(torch.from_numpy(noisy).float(), 1).detach().numpy()
    actual = np.asarray(tw.denoise(convert(noisy), dtype=dtype, **LEE))
    np.testing.assert_allclose(actual, expected, atol=1e-3, strict=True)


def test_invalid_dtype_raises():
    with pytest.raises(ValueError, match="dtype must be one of"):
        tw.denoise(np.ones((8, 8)), dtype="complex64", **LEE)
    with pytest.raises(ValueError, match="asarray"):
        tw.denoise(Image.new("RGB", (8, 8)), dtype="float32", **LEE)
