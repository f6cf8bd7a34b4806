import os
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import rawpy
import tifffile
import torch
from astropy.io import fits
from PIL import Image
from pydicom.data import get_testdata_file

import torchwiener as tw
from tests.field_files import BLACK, WHITE, WRITERS, dicom, dng, enhanced, mosaic_of
from tests.files import pixels_of, psnr, samples


def test_a_folder_of_every_format_keeps_its_names_where_it_can(cli, clean):
    os.mkdir("in")
    for suffix, write in WRITERS.items():
        write(f"in/a{suffix}", pixels_of("noisy.png"))
    assert cli("denoise in out --method lee --sigma 20").status == 0
    names = {"a" + suffix + {".dng": ".tif", ".heic": ".png"}.get(suffix, "") for suffix in WRITERS}
    assert set(os.listdir("out")) == names
    for name in names - {"a.dng.tif"}:
        result = tw.io.read(f"out/{name}").pixels[0, 0]
        assert psnr(result, clean) > psnr(pixels_of("noisy.png"), clean) + 3, name
    assert cli("denoise in floats --method lee --sigma 20 --dtype float32").status == 0
    assert {"a.fits", "a.nii.gz", "a.gif.tif", "a.dcm.tif"} < set(os.listdir("floats"))
    assert {tw.io.read(path).pixels.dtype.name for path in Path("floats").iterdir()} == {"float32"}


def test_sigma_is_in_physical_units_and_floats_drop_the_scaling(cli, clean):
    hdu = fits.PrimaryHDU(pixels_of("noisy.png").astype("i2"))
    hdu.header.update(BSCALE=0.01, BZERO=5.0, BUNIT="Jy")
    hdu.writeto("in.fits")
    expected = tw.AWF()(torch.from_numpy(fits.getdata("in.fits")), 0.2).detach()
    options = "--method awf --sigma 0.2"
    assert cli(f"denoise in.fits out.fits {options} --error-map error.fits").err == ""
    assert cli(f"denoise in.fits floats.fits {options} --dtype float32").err == ""
    np.testing.assert_allclose(fits.getdata("out.fits"), expected, atol=0.0051)
    np.testing.assert_allclose(fits.getdata("floats.fits"), expected, atol=1e-5)
    header = fits.getheader("out.fits")
    assert (header["BITPIX"], header["HISTORY"][0]) == (16, f"torchwiener denoise {options}")
    assert fits.getval("error.fits", "BUNIT") == "(Jy)**2"
    assert 0 < fits.getdata("error.fits").mean() < 0.2**2


@pytest.fixture
def series(cli):
    """Slices whose names are not in their order."""
    values = samples(4, 24, 24, dtype="u2") >> 8
    os.mkdir("in")
    for depth, name in enumerate(["IM2", "IM4", "IM1", "IM3"]):
        place = {"ImagePositionPatient": [0, 0, depth], "PixelSpacing": [1, 1]}
        dicom(f"in/{name}", values[depth], ImageOrientationPatient=[1, 0, 0, 0, 1, 0], **place)
    return values


def test_a_resumed_series_is_one_series_and_other_settings_make_another(cli, series):
    def identifiers():
        return {pydicom.dcmread(path).SeriesInstanceUID for path in Path("out").iterdir()}

    cli("denoise in out --method lee --sigma 20")
    os.remove("out/IM3")
    assert "Wrote 1 file" in cli("denoise in out --method lee --sigma 20").out
    (first,) = identifiers()
    cli("denoise in out --method lee --sigma 30 --overwrite")
    (second,) = identifiers()
    assert len({first, second, "2.25.2"}) == 3


def test_a_series_is_filtered_in_order_of_place_into_a_volume_or_a_folder(cli, series):
    expected = tw.VideoAWA()(torch.from_numpy(series[:, None].astype("f4")), 60).detach()[:, 0]
    for output in ("out.nii.gz", "out"):
        assert cli(f"denoise in {output} --method video-awa --sigma 60").status == 0
    np.testing.assert_allclose(nibabel.load("out.nii.gz").get_fdata().T, expected, atol=0.501)
    np.testing.assert_allclose(pydicom.dcmread("out/IM1").pixel_array, expected[2], atol=0.501)


def test_each_frame_is_filtered_in_its_own_units_and_keeps_its_rescale(cli):
    stored, slopes = samples(3, 12, 14, dtype="u2") >> 8, np.array([4, 0.5, 1])[:, None, None]
    enhanced("in.dcm", stored, [2, 0, 4], slopes=slopes.ravel().tolist())
    physical = torch.from_numpy((stored - 1.0) * slopes)[:, None]
    expected = tw.Lee()(physical, 40).detach().numpy()[:, 0] / slopes + 1
    for output in ("out.dcm", "out.nii"):
        assert cli(f"denoise in.dcm {output} --method lee --sigma 40").status == 0
    result = pydicom.dcmread("out.dcm").pixel_array
    np.testing.assert_allclose(result, expected, atol=0.501)
    volume = nibabel.load("out.nii").get_fdata().T
    np.testing.assert_allclose(volume, ((expected - 1) * slopes)[[1, 0, 2]], atol=1e-3)


@pytest.mark.parametrize("name", ["DICOMDIR", "DIRFILE", "index.dcm"])
def test_an_index_among_slices_is_passed_over_whatever_its_name(cli, series, name):
    shutil.copy(get_testdata_file("DICOMDIR", download=False), f"in/{name}")
    outcome = cli("denoise in out.nii --method lee --sigma 20")
    assert outcome.status == 0 and "1 DICOM without an image" in outcome.err
    assert nibabel.load("out.nii").shape == (24, 24, 4)


def test_a_raw_file_is_denoised_before_it_is_developed(cli, clean):
    sensor = mosaic_of(BLACK + np.kron(clean, np.ones((2, 2)))[..., None] * [9, 12, 6])
    noisy = (sensor + np.random.default_rng(0).normal(0, 150, sensor.shape)).round().clip(0, WHITE)
    dng("in.dng", noisy)
    assert cli("denoise in.dng out.tif --method lee --sigma 150 --compare sheet.png").status == 0
    planes = torch.pixel_unshuffle(torch.from_numpy(noisy)[None].float(), 2)
    dng("expected.dng", torch.pixel_shuffle(tw.Lee()(planes, 150), 2)[0].detach().numpy())
    how = {"use_camera_wb": True, "no_auto_bright": True, "adjust_maximum_thr": 0}
    with rawpy.imread("expected.dng") as raw:
        expected = raw.postprocess(output_bps=16, gamma=(2.4, 12.92), **how)
    assert psnr(tifffile.imread("out.tif") + 1e-3, expected, 65535) > 70
    assert "not for raw" in cli("denoise in.dng a.tif --method awf --error-map e.tif").err


def test_a_mask_repairs_a_raw_files_hot_pixel(cli):
    sensor = np.full((40, 52), 1000.0)
    sensor[10, 17] = WHITE
    dng("in.dng", sensor)
    Image.fromarray(sensor < WHITE).save("mask.png")
    cli("denoise in.dng out.tif --method lee --sigma 1 --mask mask.png")
    assert np.ptp(tifffile.imread("out.tif")) < 100


def test_no_data_does_not_wash_out_the_sheet(cli, clean):
    values = pixels_of("noisy.png").astype("f4")
    values[:20] = -9999
    tifffile.imwrite("in.tif", values, extratags=[(42113, "s", 0, "-9999", True)])
    cli("denoise in.tif out.tif --method lee --sigma 20 --compare sheet.png")
    assert pixels_of("sheet.png")[55:90, 15:90].std() > 20
