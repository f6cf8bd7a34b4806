import csv
import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import skimage.metrics
import torch
from PIL import Image

import torchwiener as tw
from tests.files import pixels_of, psnr
from torchwiener.cli.console import counter


def test_estimate_is_in_the_files_own_units(cli, clean):
    Image.fromarray(pixels_of("noisy.png").astype("u2") * 257).save("deep.png")
    Path("empty.png").touch()
    assert json.loads(cli("estimate noisy.png --json").out)["sigma"] == pytest.approx(20, rel=0.1)
    assert re.fullmatch(
        r"noisy\.png: sigma [\d.]+(; noise 20, .*)?\n", cli("estimate noisy.png").out
    )
    outcome = cli("estimate . --json")
    records = {record["file"]: record for record in json.loads(outcome.out)}
    assert outcome.status == 1 and "empty" in records["empty.png"]["error"]
    assert records["deep.png"]["sigma"] == pytest.approx(257 * records["noisy.png"]["sigma"], 1e-3)


def test_evaluate_follows_the_stated_protocol(cli, clean):
    os.mkdir("set")
    names = ["=1+1.png", 'a, "b".png']
    for name in names:
        shutil.copy("clean.png", f"set/{name}")
    report = json.loads(cli("evaluate set --method lee --sigma 50 --json --csv table.csv").out)
    for seed, row in enumerate(report["files"]):
        noisy = clean + 50 * np.random.default_rng(seed).standard_normal(clean.shape)
        restored = tw.Lee()(torch.from_numpy(noisy), 50).detach().clamp(0, 255).numpy()
        ssim = skimage.metrics.structural_similarity(restored, clean, data_range=255)
        expected = psnr(noisy, clean), psnr(restored, clean), ssim
        assert (row["input_psnr"], row["psnr"], row["ssim"]) == pytest.approx(expected, abs=1e-3)
    assert report["mean"]["psnr"] == pytest.approx(np.mean([r["psnr"] for r in report["files"]]))
    with open("table.csv", newline="") as file:
        assert [row["file"] for row in csv.DictReader(file)] == ["'=1+1.png", names[1]]
    table = cli("evaluate set --method lee --sigma 50").out.splitlines()
    assert table[-1].split()[2] == f"{report['mean']['psnr']:.2f}"
    assert "--overwrite" in cli("evaluate set --method lee --sigma 50 --csv table.csv").err


def test_evaluate_blurs_and_can_be_blind_and_its_json_is_strict(cli, clean):
    def mean(options):
        out = cli(f"evaluate clean.png --json {options}").out
        return json.loads(out, parse_constant=pytest.fail)["mean"]

    blurred = mean("--method wiener-deconvolution --psf disk:3 --sigma 1")
    assert blurred["input_psnr"] < 35 and blurred["psnr"] > blurred["input_psnr"] + 2
    assert mean("--method lee --sigma 9 --blind")["psnr"] != mean("--method lee --sigma 9")["psnr"]
    assert mean("--method lee --sigma 0")["psnr"] is None


def test_the_demo_improves_both_photographs_and_runs_twice(cli, monkeypatch):
    for name in ("astronaut", "camera"):
        crop = getattr(skimage.data, name)()[100:164, 180:244]
        monkeypatch.setattr(skimage.data, name, lambda crop=crop: crop)
    for _ in range(2):
        outcome = cli("demo --out shown")
        figures = re.findall(r"PSNR ([\d.]+) dB -> ([\d.]+) dB in [\d.]+ s", outcome.out)
        assert [float(after) > float(before) + 3 for before, after in figures] == [True, True]
    assert pixels_of("shown/torchwiener-demo.png").shape[0] > 2 * 64


def test_progress_shows_on_a_terminal_only(capsys, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    for terminal in (False, True):
        monkeypatch.setenv("TTY_COMPATIBLE", str(int(terminal)))
        with counter("files") as files, counter("tiles") as tiles:
            files(0, 1)
            tiles(1, 4)
        shown = capsys.readouterr().err
        assert ("tiles" in shown, "1/4" in shown, "files" in shown) == (terminal, terminal, False)


def test_file_name_controls_and_formulas_are_escaped(cli, clean):
    Path("in").mkdir()
    Path("clean.png").rename("in/a\u202e;=1+1;.png")
    outcome = cli("evaluate in --method lee --sigma 10 --csv scores.csv")
    assert "a\\u202e;" in outcome.out
    assert ";'=1+1;" in Path("scores.csv").read_text("utf-8")
