"""`deblur` on stacks, star fields and registered frames."""

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage, signal

import torchwiener as tw
from tests.files import psnr
from tests.images import photograph
from torchwiener.io.optics import stated_optics
from torchwiener.pipeline.counts import shows_lights_on_dark_ground
from torchwiener.pipeline.zero_border import without_zero_border

SPACING = 0.3, 0.1, 0.1
QUICK = "--method richardson-lucy --set steps=3"


def optics(wavelength=0.52, spacing=SPACING, **options):
    return tw.psf.widefield(1.4, wavelength, spacing, **options).numpy()


def beads(psf):
    scene = np.zeros((8, 20, 20))
    scene[3, 6, 7], scene[5, 13, 12] = 4e4, 2e4
    light = signal.fftconvolve(scene, psf, "same")
    return np.random.default_rng(0).poisson(100 + light).astype("f4")


def save_for_imagej(name, stack, spacing=SPACING):
    metadata = {"axes": "ZYX", "spacing": spacing[0], "unit": "um"}
    resolution = 1 / spacing[2], 1 / spacing[1]
    tifffile.imwrite(name, stack, imagej=True, resolution=resolution, metadata=metadata)


def test_a_stack_is_deconvolved_in_depth_with_no_options(cli):
    psf = optics(size=(7, 15, 15))
    save_for_imagej("in.tif", stack := beads(psf))
    tifffile.imwrite("psf.tif", psf)
    status, said, warned = cli("deblur in.tif out.tif --psf psf.tif")
    assert status == 0
    assert "warning" not in warned
    assert "three dimensions" in said
    sharp = tifffile.imread("out.tif")
    assert (sharp - 100)[3, 5:8, 6:9].sum() > 0.8 * 4e4
    assert sharp.min() > 100 - 5 * 10
    assert stated_optics(tw.io.read("out.tif")) == pytest.approx({"dz": 0.3, "dy": 0.1, "dx": 0.1})
    np.testing.assert_allclose(tw.deblur(stack, psf=psf), sharp, rtol=0.01)


def test_each_channel_and_time_point_gets_the_psf_of_its_metadata(cli):
    stack = np.stack([[beads(optics(w, size=(7, 15, 15))) for w in (0.45, 0.7)]] * 2)
    stack[1] *= 2
    sizes = dict(zip(("PhysicalSizeZ", "PhysicalSizeY", "PhysicalSizeX"), SPACING, strict=True))
    metadata = {"axes": "TCZYX", "Channel": {"EmissionWavelength": [450, 700]}, **sizes}
    tifffile.imwrite("in.ome.tif", stack, metadata=metadata)
    assert "does not state na (" in cli(f"deblur in.ome.tif a.tif --psf widefield {QUICK}").err
    assert "wavelength=0.7" in cli(f"deblur in.ome.tif a.tif --psf widefield:1.4 {QUICK}").out
    for time, channel, wavelength in (0, 0, 0.45), (1, 1, 0.7):
        expected = tw.RichardsonLucy(optics(wavelength), 3)(torch.from_numpy(stack[time, channel]))
        np.testing.assert_allclose(tifffile.imread("a.tif")[time, channel], expected, rtol=1e-3)


def test_the_objective_and_other_units_are_read(tmp_path):
    xml = (
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Instrument ID="I">'
        '<Objective ID="A" LensNA="0.3"/><Objective ID="B" LensNA="1.2" Immersion="Water"/>'
        '</Instrument><Image ID="0"><ObjectiveSettings ID="B"/><Pixels DimensionOrder="XYZCT" '
        'Type="uint8" SizeX="8" SizeY="8" SizeZ="1" SizeC="1" SizeT="1" PhysicalSizeX="65" '
        'PhysicalSizeXUnit="nm" PhysicalSizeY="what"><Channel ExcitationWavelength="488"/>'
        "<TiffData/></Pixels></Image></OME>"
    )
    tifffile.imwrite(tmp_path / "a.tif", np.ones((8, 8), "u1"), description=xml, metadata=None)
    expected = {"dx": 0.065, "na": 1.2, "immersion_index": 1.333, "excitation": 0.488}
    assert stated_optics(tw.io.read(tmp_path / "a.tif")) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        ("widefield:na=1.4", "wavelength=...,dz=...,dxy=..."),
        ("confocal:aperture=1", "the names are depth, dxy"),
        ("widefield:1.4,520,0.3,0.1", "in microns, such as 0.52"),
        ("widefield:1.4,0.5/0.6,0.3,0.1", "2 of wavelength, for 1 channel"),
    ],
)
def test_what_the_optics_lack_is_named(cli, psf, message):
    np.save("in.npy", np.ones((6, 30, 30), "f4"))
    assert message in " ".join(cli(f"deblur in.npy out.npy --psf {psf}").err.split())


def test_a_bead_stack_is_cleaned_centred_and_resampled(cli):
    fine = 0.15, 0.05, 0.05
    spot = optics(spacing=fine, size=(19, 49, 49))[:15, 6:47, 1:42]
    bead = np.random.default_rng(0).poisson(200 + 3e6 * spot).astype("u2")
    psf, steps = tw.psf.prepare(torch.from_numpy(bead * 1.0), volume=True, zoom=(0.5, 0.5, 0.5))
    expected = optics(size=psf.shape)
    assert np.abs(psf.numpy() / float(psf.max()) - expected / expected.max()).max() < 0.1
    assert 0.8 < psf.max() / expected.max() < 1.5  # a background would dilute it
    save_for_imagej("bead.tif", bead, fine)
    save_for_imagej("in.tif", beads(expected))
    warned = " ".join(cli(f"deblur in.tif out.tif --psf bead.tif {QUICK}").err.split())
    assert len(steps) == 3
    assert all(step in warned for step in steps)


@pytest.mark.parametrize("model", [tw.psf.widefield, tw.psf.confocal])
@pytest.mark.parametrize("size", [None, (6, 12, 12)])
def test_an_exact_psf_is_left_as_it_is(model, size):
    psf = model(1.2, 0.52, SPACING, size=size)
    assert tw.psf.prepare(psf, volume=True).steps == ()


def test_stars_keep_their_flux_and_get_no_rings():
    stars, psf = np.zeros((64, 96)), tw.psf.gaussian(2.0).double().numpy()
    stars[16::32, 16::32] = np.geomspace(2e4, 4e5, 6).reshape(2, 3)
    sky = np.linspace(200, 260, 96)
    field = np.random.default_rng(0).poisson(sky + ndimage.convolve(stars, psf)).astype("f4")
    sharp = tw.deblur(field, psf=psf) - sky
    assert sharp.min() > -5 * 200**0.5
    fluxes = 81 * ndimage.uniform_filter(sharp, 9)[stars > 0]
    np.testing.assert_allclose(fluxes, stars[stars > 0], rtol=0.03)
    assert sharp.max() > 5 * field.max()


@pytest.mark.parametrize(
    ("metadata", "expected"),
    [
        ({"format": "TIFF", "exif": b"Exif"}, True),
        ({"format": "PGM"}, True),
        ({"format": "NIfTI"}, True),
        ({"format": "JPEG"}, False),
    ],
)
def test_star_field_is_detected_in_any_lossless_format(metadata, expected):
    stars = np.zeros((1, 1, 96, 96))
    stars[..., 24::48, 24::48] = 1e5
    pixels = np.random.default_rng(0).poisson(200 + ndimage.gaussian_filter(stars, (0, 0, 2, 2)))
    picture = tw.io.Picture(pixels.astype("u2"), metadata=tw.io.Metadata(**metadata))
    assert shows_lights_on_dark_ground(picture, None) == expected


def test_a_photograph_is_not_taken_for_a_star_field():
    assert not shows_lights_on_dark_ground(tw.io.Picture(photograph(64, 64).numpy()), None)


def test_a_border_of_zeros_is_left_out_and_stays():
    clean, psf = 20 + 200 * photograph(72, 72)[0, 0], tw.psf.gaussian(1.5)
    blurred = tw.degrade(clean, 1.0, psf, seed=0).numpy()
    turned = ndimage.rotate(np.ones((72, 72), "f4"), 7, reshape=False, order=1)
    whole, cut = (tw.deblur(x, psf=psf, method="cascade-fast") for x in (blurred, blurred * turned))
    middle = np.s_[12:-12, 12:-12]
    assert psnr(cut[middle], clean[middle].numpy()) > psnr(whole[middle], clean[middle].numpy()) - 1
    assert not cut[turned == 0].any()


@pytest.mark.parametrize("photons", [None, 0.3, 3, 300])
def test_the_black_of_a_scene_is_no_border(photons):
    disk = ndimage.gaussian_filter(1.0 * (np.hypot(*np.ogrid[-32:32, -32:32]) < 20), 2)
    pixels = np.random.default_rng(0).poisson(photons * disk) if photons else (255 * disk).round()
    picture = tw.io.Picture(pixels[None, None])
    assert without_zero_border(picture) is picture


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--dtype uint16", "uint16 clips the deblurred values"),
        ("--set offset=70000", "above nearly all of the image"),
        ("--strength 2", "has no --strength"),
    ],
)
def test_counts_are_not_lost_in_silence(cli, options, message):
    star = tw.psf.gaussian(2.0, 33).numpy()
    tifffile.imwrite("in.tif", (100 + 6e4 * star / star.max()).astype("u2"))
    assert message in cli(f"deblur in.tif out.tif --psf gaussian:2 {QUICK} {options}").err
