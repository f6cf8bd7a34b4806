import json
import logging
import subprocess
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchwiener as tw
from tests.files import pixels_of, png, psnr, samples
from torchwiener.filters.registry import METHODS
from torchwiener.pipeline import filtering

DEBLUR_ONLY = [name for name, method in METHODS.items() if not method.denoises]


@pytest.mark.parametrize("method", [None, *(m for m in METHODS if m not in DEBLUR_ONLY)])
def test_every_method_denoises_with_no_sigma_given(cli, clean, method):
    assert cli("denoise noisy.png out.png" + (f" --method {method}" if method else "")).status == 0
    assert psnr(pixels_of("out.png"), clean) > psnr(pixels_of("noisy.png"), clean) + 2


@pytest.mark.parametrize("method", ["cascade-best", "awf", *DEBLUR_ONLY])
def test_every_deblurring_method_sharpens(cli, clean, method):
    blurred = tw.degrade(torch.from_numpy(clean), 0.5, tw.psf.gaussian(2.0), seed=0).numpy()
    np.save("blurred.npy", blurred)
    assert cli(f"deblur blurred.npy out.npy --psf gaussian:2 --method {method}").status == 0
    assert psnr(np.load("out.npy"), clean) > psnr(blurred, clean) + 1


@pytest.mark.parametrize(
    ("command", "method"),
    [
        ("denoise", "cascade-balanced"),
        ("denoise --set backend=fused", "cascade-best"),
        ("deblur --psf gaussian:1", "cascade-best"),
    ],
)
def test_the_default_method_suits_the_job(cli, clean, command, method):
    said = cli(f"{command} noisy.png default.png --sigma 20").out
    assert (f"with {method}" in " ".join(said.split())) == ("--set" in command)
    cli(f"{command} noisy.png named.png --sigma 20 --method {method}")
    assert np.array_equal(pixels_of("default.png"), pixels_of("named.png"))


def test_a_psf_may_be_a_name_an_image_or_an_array(cli, clean):
    kernel = tw.psf.flutter_shutter(9, 30).numpy()
    np.save("psf.npy", 7 * kernel)
    Image.fromarray((kernel / kernel.max() * 65535).round().astype("u2")).save("psf.png")
    layer = tw.WienerDeconvolution(torch.from_numpy(kernel))
    expected = layer(torch.from_numpy(pixels_of("noisy.png")).float(), 20).detach().clamp(0, 255)
    for psf in ("flutter-shutter:9,30", "psf.npy", "psf.png"):
        cli(
            "deblur noisy.png out.png --overwrite --method wiener-deconvolution --sigma 20 --psf",
            psf,
        )
        np.testing.assert_allclose(pixels_of("out.png"), expected, atol=0.55)


@pytest.mark.parametrize(
    ("options", "make"),
    [
        ("--method lee --set window-size=7 --set strength=1.5", lambda: tw.Lee(7, strength=1.5)),
        ("--method lee --tile-size 32", lambda: tw.Lee()),
        ("--weights awa.safetensors", lambda: tw.AWA(3)),
        ("--weights awa.safetensors --set window_size=7", lambda: tw.AWA(7)),
        ("--weights awa.safetensors --set variance_scale=2", lambda: tw.AWA(3, strength=2.0)),
        ("--method lee --anscombe --gain 2", lambda: tw.Anscombe(tw.Lee(), 2.0)),
        ("--weights counts.safetensors", lambda: tw.Anscombe(tw.Lee(), 2.0)),
    ],
)
def test_options_give_the_layers_own_result(cli, clean, options, make):
    tw.save(tw.AWA(3), "awa.safetensors")
    tw.save(tw.Anscombe(tw.Lee(), 2 / 255), "counts.safetensors")
    assert cli(f"denoise noisy.png out.png --sigma 15 {options}").status == 0
    expected = make()(torch.from_numpy(pixels_of("noisy.png")).float(), 15).detach()
    np.testing.assert_allclose(pixels_of("out.png"), expected, atol=0.501)


def test_sigma_zero_returns_every_bit_and_alpha_is_never_filtered(cli):
    values = samples(20, 20, 4, dtype="u2")
    Path("in.PNG").write_bytes(png(values, 16, 6))
    cli("denoise in.PNG same.png --method lee --sigma 0")
    np.testing.assert_array_equal(imagecodecs.imread("same.png"), values)
    cli("denoise in.PNG smooth.png --method lee --sigma 20000")
    result = imagecodecs.imread("smooth.png")
    np.testing.assert_array_equal(result[..., 3], values[..., 3])
    assert result[..., :3].std() < values[..., :3].std() / 2


@pytest.mark.parametrize("method", ["awf", "plow --set stride=3"])
def test_twelve_bits_and_odd_floats_do_as_well_as_eight(cli, clean, method):
    pixels = pixels_of("noisy.png")
    cli(f"denoise noisy.png out.png --method {method}")
    for dtype, scale, offset in (("u2", 16, 0), ("f4", 1e-6, -3e-4), ("i4", 1000, 2**30)):
        tifffile.imwrite("in.tif", (pixels.astype(float) * scale + offset).astype(dtype))
        assert cli(f"denoise in.tif out.tif --overwrite --method {method}").status == 0
        result = tifffile.imread("out.tif")
        assert result.dtype == dtype
        assert psnr((result - offset) / scale, clean) > psnr(pixels_of("out.png"), clean) - 0.1


def test_plow_keeps_its_grey_levels_inside_the_anscombe_transform(cli, clean):
    cli("denoise noisy.png out.png --method plow --set stride=3 --anscombe")
    with torch.no_grad():
        layer = tw.Anscombe(tw.PLOW(stride=3, data_range=255))
        expected = layer(tw.io.read("noisy.png").tensor())[0, 0].clamp(0, 255)
    np.testing.assert_allclose(pixels_of("out.png"), expected, atol=0.51)


def test_the_cascade_takes_a_circular_boundary(cli, clean):
    psf = tw.psf.motion(9, 30)
    blurred = tw.degrade(torch.from_numpy(clean), 2, psf, boundary="circular", seed=0)
    np.save("in.npy", blurred.numpy())
    options = "--psf motion:9,30 --sigma 2 --method cascade-fast --set boundary=circular"
    assert cli(f"deblur in.npy out.npy {options}").status == 0
    with torch.no_grad():
        expected = tw.WienerCascade.pretrained("fast", psf, boundary="circular")(blurred, 2)
    assert np.abs(np.load("out.npy") - expected.numpy()).mean() < 0.05
    # Scores are of a circular blur too; a mirrored one would ring from the borders.
    score = json.loads(cli(f"evaluate clean.png --json {options}").out)["mean"]
    assert score["input_psnr"] == pytest.approx(psnr(blurred.numpy(), clean), abs=0.1)
    assert "circular" in cli(f"deblur in.npy tiled.npy --tile-size 32 {options}").err


def test_grey_stored_as_colour_is_filtered_as_grey(cli, clean):
    Image.fromarray(pixels_of("noisy.png")).convert("RGB").save("rgb.png")
    cli("denoise noisy.png grey-out.png --method awf")
    cli("denoise rgb.png rgb-out.png --method awf")
    np.testing.assert_array_equal(pixels_of("rgb-out.png").T, [pixels_of("grey-out.png").T] * 3)


def test_each_page_of_a_stack_is_filtered_alone(cli, clean):
    pages = np.stack([pixels_of("noisy.png"), pixels_of("clean.png"), pixels_of("noisy.png")[::-1]])
    tifffile.imwrite("in.tif", pages, imagej=True, metadata={"axes": "TYX", "finterval": 2.0})
    cli("denoise in.tif out.tif --method awf --error-map error.tif")
    cli("denoise noisy.png out.png --method awf")
    np.testing.assert_array_equal(tifffile.imread("out.tif")[0], pixels_of("out.png"))
    error = tifffile.imread("error.tif")
    first = torch.from_numpy(pages[0]).float()
    expected = tw.tiling.restore_with_error(tw.AWF(), first, tw.estimate_noise(first))[1].detach()
    assert (error.shape, error.dtype) == (pages.shape, np.float32)
    np.testing.assert_allclose(error[0], expected, rtol=1e-4)


def test_dead_pixels_are_repaired_from_a_mask_or_from_nan(cli, clean):
    alive = samples(*clean.shape) > 12
    Image.fromarray(alive).save("mask.png")
    Image.fromarray(np.where(alive, pixels_of("noisy.png"), 255).astype("u1")).save("hot.png")
    np.save("holes.npy", np.where(alive, pixels_of("noisy.png"), np.nan).astype("f4"))
    cli("denoise noisy.png intact.png --method lee")
    assert cli("denoise hot.png out.png --method lee --mask mask.png").err == ""
    assert psnr(pixels_of("out.png"), clean) > psnr(pixels_of("intact.png"), clean) - 1
    np.save("infinite.npy", np.where(alive, pixels_of("noisy.png"), np.inf).astype("f4"))
    for arguments in ("holes.npy --fill-nodata", "holes.npy --mask mask.png", "infinite.npy"):
        said = cli(f"denoise {arguments} out.npy --method lee --overwrite").err
        assert ("warning: Inf" in said) == (arguments == "infinite.npy")
        np.testing.assert_allclose(np.load("out.npy"), pixels_of("out.png"), atol=0.501)


def test_a_page_with_no_valid_pixel_is_not_made_up(cli):
    np.save("in.npy", np.stack([np.ones((9, 9)), np.full((9, 9), np.nan)]))
    cli("denoise in.npy out.npy --method lee")
    np.testing.assert_array_equal(np.load("out.npy"), np.load("in.npy"))


def test_the_sheet_shows_before_and_after(cli, clean):
    cli("denoise noisy.png out.png --method lee --compare sheet.png")
    sheet = pixels_of("sheet.png")[..., 0].tobytes()
    before, after = (sheet.find(pixels_of(name)[9].tobytes()) for name in ("noisy.png", "out.png"))
    assert 0 < before < after


def test_a_loss_is_one_plain_line(cli):
    Path("in.png").write_bytes(png(samples(9, 9, 4), 8, 6, interlaced=True))
    outcome = cli("denoise in.png [red]é.jpg --method lee")
    assert outcome.err == "warning: [red]é.jpg does not keep the alpha channel\n"
    assert "[red]é.jpg" in outcome.out


def test_the_librarys_log_is_shown(cli, clean, monkeypatch):
    def announce(restorer, picture, with_error):
        logging.getLogger("torchwiener.ops").info("Compiling")
        return picture, None

    monkeypatch.setattr("torchwiener.pipeline.restoring.restore_picture", announce)
    assert cli("denoise noisy.png out.png --method lee").err == "Compiling\n"


def test_the_input_is_replaced_only_on_request(cli, clean):
    assert cli("denoise noisy.png noisy.png --method lee --overwrite").status == 0
    assert psnr(pixels_of("noisy.png"), clean) > 26


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("denoise absent.png out.png", "absent.png: no such file"),
        ("denoise empty.png out.png", "empty.png: the file is empty"),
        ("denoise cut.png out.png", "cut.png: cannot read this PNG file: it is truncated"),
        ("denoise text.png out.png", "text.png: not a PNG"),
        ("denoise stack.tif out.png", "PNG cannot hold a stack of 5 pages"),
        ("denoise noisy.png clean.png", "clean.png: already exists; pass --overwrite"),
        ("denoise noisy.png noisy.png", "--overwrite"),
        ("denoise noisy.png .", "--overwrite"),
        ("denoise . .", "is the input folder"),
        ("denoise . out.png", "need a folder"),
        ("denoise noisy.png clean.png/out.png", "cannot write in"),
        ("denoise noisy.png out.xyz", "end it in"),
        ("denoise noisy.png out.png --device cuda:99", "cuda:99 is not available"),
        ("denoise noisy.png out.png --device abacus", "not a device"),
        ("denoise noisy.png out.png --sigma -1", "--sigma must be"),
        ("denoise noisy.png out.png --sigma nan", "--sigma must be"),
        ("denoise noisy.png out.png --sigma loud", "loud"),
        ("denoise noisy.png out.png --max-pixels 100", "--max-pixels"),
        ("denoise noisy.png out.png --method magic", "cawf"),
        ("denoise noisy.png out.png --method inverse-filter", "torchwiener deblur"),
        ("denoise noisy.png out.png --method lee --set stride=2", "window_size"),
        ("denoise noisy.png out.png --method lee --set window_size=99999999", "limit"),
        ("denoise noisy.png out.png --method lee --set strength=much", "strength=much"),
        ("denoise noisy.png out.png --set stride", "NAME=VALUE"),
        ("denoise noisy.png out.png --gain 2", "--anscombe"),
        ("denoise noisy.png out.png --weights text.png", "text.png"),
        ("denoise noisy.png out.png --mask stack.tif", "the mask is 7x6"),
        ("denoise noisy.png out.png --method lee --error-map e.tif", "does not predict"),
        ("denoise noisy.png out.png --method awf --error-map e.png", "holds floats"),
        ("denoise noisy.png out.png --compare out.png", "two different outputs"),
        ("denoise noisy.png out.png --compare clean.png", "already exists"),
        ("denoise noisy.png out.png --compare noisy.png --overwrite", "is the input"),
        ("denoise noisy.png", "OUTPUT"),
        ("deblur noisy.png out.png --save-psf noisy.png", "is the input"),
        ("deblur noisy.png out.png --psf wobble:3", "gaussian"),
        ("deblur noisy.png out.png --psf gaussian:1 --method lee", "cannot deblur"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(cli, clean, tmp_path, monkeypatch, line, cause):
    Path("empty.png").touch()
    Path("text.png").write_text("These are not the pixels.")
    Path("cut.png").write_bytes(Path("noisy.png").read_bytes()[:900])
    tifffile.imwrite("stack.tif", samples(5, 6, 7))
    monkeypatch.setattr(filtering, "restore_over", lambda *_, **__: pytest.fail("the work began"))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    outcome = cli(line)
    assert outcome.status != 0
    assert outcome.err.startswith("error: ") and outcome.err.count("\n") == 1
    assert cause in outcome.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_help_needs_no_torch_and_denoising_no_other_heavy_package(clean, tmp_path):
    script = """
import sys
from torchwiener.cli import main
for command in ("", "demo", "denoise", "deblur", "estimate", "evaluate", "fit"):
    assert main([*command.split(), "--help"]) == 0
assert not {"torch", "numpy"} & set(sys.modules)
assert main(["denoise", "noisy.png", "out.png", "--method", "lee"]) == 0
heavy = {"torchvision", "matplotlib", "skimage", "torch._dynamo", "av", "dask", "tifffile"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
