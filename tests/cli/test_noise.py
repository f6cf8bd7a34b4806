"""What the commands do with, and say of, noise that they have to estimate."""

import json
import os
import re

import numpy as np
import pytest
import torch
from PIL import Image

import torchwiener as tw
from tests.files import pixels_of, psnr
from tests.images import noise, photograph

FAST = "--method cascade-fast"


def save(name, values):
    Image.fromarray(np.asarray(values).round().clip(0, 255).astype(np.uint8)).save(name)


@pytest.fixture
def light(cli):
    """Saved with photon noise, as cells.png."""
    photons = 0.1 + 15 * photograph(128, 128)[0, 0] ** 3
    save("cells.png", 5 + 8 * torch.poisson(photons, torch.Generator().manual_seed(0)))
    return (5 + 8 * photons).numpy()


def test_denoise_and_estimate_say_the_same_of_each_file(cli, light):
    os.mkdir("in")
    os.rename("cells.png", "in/cells.png")
    save("in/plain.png", np.full((40, 40), 9))
    said = cli(f"denoise in out {FAST}").out.splitlines()
    assert re.match(r"in.cells\.png: noise [\d.]+ to [\d.]+, grows with brightness", said[0])
    assert said[1].endswith("plain.png: found no noise")
    for line, estimated in zip(said[:2], cli("estimate in").out.splitlines(), strict=True):
        assert estimated.endswith(line.partition(": ")[2])
    found = json.loads(cli("estimate in/cells.png --json").out)["noise"]
    assert found["level"] == pytest.approx((pixels_of("in/cells.png") - light).std(), rel=0.15)
    assert "noise" not in cli("denoise in/cells.png told.png --method lee --sigma 5").out.split()


@pytest.mark.parametrize("method", ["cawf", "lee", "wavelet-wiener", "video-awa"])
def test_other_methods_get_the_model_too(cli, light, method):
    level = tw.estimate_sigma(torch.from_numpy(pixels_of("cells.png").astype("f4")))
    cli(f"denoise cells.png blind.png --method {method}")
    cli(f"denoise cells.png white.png --method {method} --sigma {level}")
    assert psnr(pixels_of("blind.png"), light) > psnr(pixels_of("white.png"), light) + 1


def test_an_error_map_follows_the_noise_and_leaves_the_picture_alone(cli, light):
    cli("denoise cells.png a.png --method cawf")
    cli("denoise cells.png b.png --method cawf --error-map error.npy")
    assert abs(pixels_of("a.png").astype(int) - pixels_of("b.png")).max() <= 1
    error = np.load("error.npy").squeeze()
    assert error[light > 50].mean() > 3 * error[light < 10].mean()


@pytest.mark.parametrize(
    "line",
    [
        f"denoise {FAST}",
        "denoise --method lee --sigma 20",
        "denoise --method lee --anscombe",
        "denoise --method video-awa",
        "deblur --method awf --psf gaussian:0.6",
    ],
)
def test_strength_reaches_every_kind_of_call(cli, clean, line):
    roughness = []
    for strength in (0.5, 1, 2):
        assert cli(f"{line} noisy.png out.png --overwrite --strength {strength}").status == 0
        roughness.append(np.diff(pixels_of("out.png").astype(float)).std())
    assert roughness[0] > roughness[1] > roughness[2]


def test_a_strength_that_cannot_work_is_refused(cli, clean):
    assert "--strength must be" in cli("denoise noisy.png out.png --strength=-1").err
    assert (
        "give sigma" in cli("denoise noisy.png out.png --method spectral-wiener --strength 2").err
    )
    assert not os.path.exists("out.png")


def test_the_sheet_shows_what_was_removed(cli, clean):
    cli(f"denoise noisy.png out.png {FAST} --compare sheet.png")
    removed = pixels_of("noisy.png").astype(float) - pixels_of("out.png")
    panel = pixels_of("sheet.png")[30:94, 436:516, 0]
    assert np.corrcoef(panel.ravel(), removed.ravel())[0, 1] > 0.99


def test_estimate_draws_and_replaces_nothing_unasked(cli, light):
    save("tiny.png", np.zeros((2, 3)))
    for name in ("cells", "tiny"):
        assert cli(f"estimate {name}.png --plot {name}-plot.png").status == 0
    assert (pixels_of("cells-plot.png") != pixels_of("tiny-plot.png")).mean() > 0.2
    assert "--overwrite" in cli("estimate cells.png --plot tiny-plot.png").err
    assert "would replace" in cli("estimate cells.png --plot cells.png --overwrite").err


def test_evaluate_scores_real_pairs_as_denoise_restores_them(cli, light):
    os.makedirs("set/noisy"), os.makedirs("set/clean")
    os.rename("cells.png", "set/noisy/a.png")
    save("set/clean/a.tif", light)
    save("set/noisy/alone.png", 100 + 9 * noise(8, 8))
    outcome = cli(f"evaluate set {FAST} --json")
    report = json.loads(outcome.out)
    cli(f"denoise set/noisy/a.png out.png {FAST}")
    expected = [psnr(pixels_of(name), light.round()) for name in ("set/noisy/a.png", "out.png")]
    assert [report["mean"]["input_psnr"], report["mean"]["psnr"]] == pytest.approx(
        expected, abs=1e-3
    )
    assert outcome.status == 1 and "no clean image" in report["failures"][0]["error"]
    assert "--sigma" in cli("evaluate set/noisy").err


def test_large_frames_get_the_quick_video_cascade_and_are_told_so(cli, monkeypatch):
    monkeypatch.setattr("torchwiener.pipeline.restorer.LARGE_FRAME", 32 * 32)
    frames = np.random.default_rng(0).normal(120, 20, (3, 1, 1, 32, 32)).astype("u1")
    for name, side in ("large", 32), ("small", 30):
        tw.io.write_video(f"{name}.mkv", map(tw.io.Picture, frames[..., :side]))
    assert "for its size" not in cli("denoise small.mkv out.mkv --sigma 20").out
    assert "with cascade-video-fast, for its size" in cli("denoise large.mkv a.mkv --sigma 20").out
    cli("denoise large.mkv b.mkv --sigma 20 --method cascade-video-fast")
    for default, named in zip(tw.io.Clip("a.mkv"), tw.io.Clip("b.mkv"), strict=True):
        np.testing.assert_array_equal(default.pixels, named.pixels)


def test_a_large_colour_image_gets_the_quick_cascade_and_is_told_so(cli, monkeypatch):
    monkeypatch.setattr("torchwiener.pipeline.restorer.LARGE_PHOTOGRAPH", 48 * 48)
    noisy = np.random.default_rng(0).normal(120, 20, (48, 48, 3)).clip(0, 255).astype("u1")
    Image.fromarray(noisy).save("in.png")
    assert "with cascade-photo, for its size" in cli("denoise in.png default.png").out
    cli("denoise in.png photo.png --method cascade-photo")
    np.testing.assert_array_equal(pixels_of("default.png"), pixels_of("photo.png"))
    assert "for its size" not in cli("denoise in.png given.png --sigma 20").out
    assert "with cascade-balanced, for its size" in cli("deblur in.png a.png --psf gaussian:1").out
    cli("deblur in.png b.png --psf gaussian:1 --method cascade-balanced")
    np.testing.assert_array_equal(pixels_of("a.png"), pixels_of("b.png"))
