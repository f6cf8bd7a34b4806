import csv
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import tifffile
import torch
from torch import nn

import torchwiener as tw
from tests.conftest import slow
from tests.contract.case import all_cases
from tests.images import noise, noisy, photograph
from tests.learn.layers import PSF, make
from torchwiener.learn import fitting, trainer
from torchwiener.learn.images import load_scenes
from torchwiener.learn.losses import estimated_squared_error

QUICK = {"progress": False, "validation_size": 2}
CLEAN = photograph(64, 160)


class Gain(nn.Module):
    """For a white signal of variance v, the best gain is v / (v + sigma^2)."""

    def __init__(self, start=1.0):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(start))

    def forward(self, image, sigma):
        return self.gain * image


@pytest.fixture
def no_plot(monkeypatch):
    monkeypatch.setattr(fitting, "write_plot", lambda history, path: None)


@pytest.mark.parametrize("case", all_cases(), ids=lambda case: case.name)
def test_every_layer_learns(case):
    """On one pair, which is both learned from and held out, a small step must lower the error."""
    layer, clean, sigma = make(case).double(), photograph(20, 20), 0.0625
    if case.video:  # each frame has noise of its own, or its patches would all tie
        clean = clean.expand(2 * layer.temporal_radius + 1, -1, -1, -1)
    image = tw.degrade(clean, sigma, PSF if case.deblurs else None, seed=0)
    settings = {"clean": [clean] * 2, "noisy": [image] * 2, "sigma": sigma, "flips": False, **QUICK}
    if not list(layer.parameters()):
        with pytest.raises(ValueError, match="no learnable parameters"):
            tw.fit(layer, **settings)
        return

    def error():
        return (layer(image.double(), sigma) - clean).square().mean()

    before = error()
    slopes = torch.autograd.grad(before, list(layer.parameters()), materialize_grads=True)
    # Adam's first step moves each value by the rate. One this small leaves the matches as they are.
    steepness = sum(slope.abs().sum() for slope in slopes)
    rate = 1e-8
    tw.fit(layer, steps=1, batch_size=1, learning_rate=rate, **settings)
    assert steepness > 0
    assert (before - error()).item() == pytest.approx(rate * steepness.item(), rel=0.05, abs=0)


@pytest.mark.parametrize("loss", ["log-mse", "mse", "l1"])
@pytest.mark.parametrize("given", [["clean"], ["noisy"], ["clean", "noisy"]], ids="+".join)
def test_each_kind_of_data_finds_the_wiener_gain(given, loss):
    clean = noise(4, 1, 64, 64)
    images = {"clean": clean, "noisy": noisy(clean, 0.7, seed=1)}
    data = {name: images[name] for name in given}
    result = tw.fit(Gain(), **data, sigma=0.7, loss=loss, steps=80, batch_size=1, **QUICK)
    assert result.layer.gain.item() == pytest.approx(1 / 1.49, abs=0.03)


def test_the_risk_estimate_is_unbiased_for_a_filter_that_jumps():
    def threshold(image, sigma):
        return image * (image.abs() > 1.5)

    clean = noise(1, 1, 600, 600)
    estimate = estimated_squared_error(
        threshold, noisy(clean, 1, seed=1), torch.ones(1), noise(1, 1, 600, 600, seed=2)
    )
    truth = (threshold(noisy(clean, 1.0625**0.5, seed=3), None) - clean).square()
    assert estimate.mean().item() == pytest.approx(truth.mean().item(), rel=0.02)


def test_folders_of_pairs_clean_or_noisy_images_agree(folders):
    sources = [
        {"clean": "data/clean", "sigma": 15},
        {"clean": "data/clean", "noisy": Path("data/noisy"), "sigma": 15},
        {"noisy": "data/noisy", "sigma": 15},
    ]
    settings = {"steps": 40, "batch_size": 2, "learning_rate": 0.2, "loss": "mse", **QUICK}
    fitted = [tw.fit(tw.Lee(strength=0.3), **source, **settings).layer for source in sources]
    clean, image = (tw.io.read(f"data/{name}/2.png").tensor() for name in ("clean", "noisy"))
    with torch.no_grad():
        start = tw.metrics.psnr(tw.Lee(strength=0.3)(image, 15), clean, 255).item()
        scores = [tw.metrics.psnr(layer(image, 15), clean, 255).item() for layer in fitted]
    assert min(scores) > start + 2
    assert max(scores) - min(scores) < 0.2


@pytest.mark.parametrize(
    ("clean_type", "clean_white", "noisy_type", "noisy_white", "black"),
    [
        ("f4", 2000, "f4", 2000, 0),
        ("f4", 2000, "f4", 2000, -0.5),
        ("f4", 0.01, "f8", 0.01, 0),
        ("i2", 2000, "i4", 2000, 0),
        ("u2", 2000, "f4", 2000, 0),
        ("f4", 2000, "u2", 2000, 1),
        ("u1", 255, "f4", 1, 0),
        ("f4", 1, "f4", 255, 0),
        ("u1", 255, "u2", 65535, 0.3),
    ],
)
def test_the_files_of_a_pair_come_to_one_scale(
    tmp_path, clean_type, clean_white, noisy_type, noisy_white, black
):
    clean = black + (0.4 if black == 0.3 else 1) * torch.linspace(0, 1, 64).expand(64, 64)
    sigma = 0.05 if noisy_type[0] == "u" else 0.5
    for name, values in (
        ("clean", (clean_white * clean).numpy().astype(clean_type)),
        ("noisy", (noisy_white * noisy(clean, sigma)).numpy().astype(noisy_type)),
    ):
        (tmp_path / name).mkdir()
        tifffile.imwrite(tmp_path / name / "a.tif", values)
    (scene,) = load_scenes(tmp_path / "clean", tmp_path / "noisy")
    in_units = scene.data_range / noisy_white  # of the noisy file, in which sigma is given
    np.testing.assert_allclose(scene.clean[0, 0] * in_units, clean, atol=1 / 255)
    np.testing.assert_allclose(scene.noisy[0, 0] * in_units, noisy(clean, sigma), atol=1 / 255)


def test_a_real_gain_between_the_files_of_a_pair_stays(tmp_path):
    clean = np.linspace(400, 1000, 64 * 64, dtype="f4").reshape(64, 64)
    for name, values in (("clean", clean), ("noisy", clean * 255 / 600)):
        (tmp_path / name).mkdir()
        tifffile.imwrite(tmp_path / name / "a.tif", values)
    (scene,) = load_scenes(tmp_path / "clean", tmp_path / "noisy")
    torch.testing.assert_close(scene.noisy, scene.clean * 255 / 600)


def test_sigma_is_estimated_when_not_given():
    images = [noisy(torch.zeros(64, 64), 0.2, seed) for seed in range(2)]
    known, unknown = (
        tw.fit(Gain(), noisy=images, steps=1, **s, **QUICK) for s in ({"sigma": 0.2}, {})
    )
    assert unknown.history[0]["psnr"] == pytest.approx(known.history[0]["psnr"], abs=0.5)


def test_a_psf_is_learned_from_pairs_the_right_way_round():
    true = torch.tensor([[0.0, 0.7, 0.3]])
    clean = noise(4, 1, 24, 24)
    layer = tw.WienerDeconvolution(nn.Parameter(torch.tensor([[0.1, 0.8, 0.1]])))
    settings = {"steps": 30, "batch_size": 1, "learning_rate": 0.03, "border": 4, **QUICK}
    blurred = tw.degrade(clean, 0.01, true, seed=0)
    tw.fit(layer, clean=clean, noisy=blurred, sigma=0.01, parameters="psf", **settings)
    torch.testing.assert_close(layer.psf / layer.psf.sum(), true, atol=0.04, rtol=0)


def test_only_matching_parameters_learn_and_the_layer_is_left_as_found():
    layer = tw.CAWF(rho=0.3, alpha=10, d0=0).eval()
    random_state = torch.get_rng_state()
    tw.fit(layer, clean=CLEAN, sigma=0.1, crop=24, steps=3, parameters="r*", **QUICK)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert layer.rho > 0.31
    assert (layer.alpha.item(), layer.d0.item()) == pytest.approx((10, 0))
    assert all(p.requires_grad and p.grad is None for p in layer.parameters())
    assert not layer.training


def test_the_best_result_is_kept_not_the_last():
    settings = {"steps": 3, "learning_rate": 5.0, "validate_every": 1, **QUICK}
    result = tw.fit(Gain(0.5), clean=noise(4, 1, 32, 32), sigma=1, **settings)
    assert abs(result.history[-1]["parameter:gain"] - 0.5) > 0.1
    assert (result.best["step"], result.layer.gain.item()) == (0, 0.5)


def test_a_seed_fixes_the_result_and_leaves_validation_alone():
    settings = {"clean": CLEAN, "sigma": [0.05, 0.2], "crop": 16, "steps": 3, **QUICK}
    a, b, c = (tw.fit(Gain(0.5), seed=seed, **settings) for seed in (1, 1, 2))
    assert a.layer.gain == b.layer.gain != c.layer.gain
    assert a.history[0] == c.history[0]


def test_lasting_nan_gradients_stop_the_fit():
    layer = Gain()
    layer.gain.register_hook(lambda gradient: gradient * torch.nan)
    with pytest.raises(ValueError, match="NaN or Inf 10 times"):
        tw.fit(layer, clean=CLEAN, sigma=0.1, **QUICK)
    assert layer.gain == 1


def test_an_interrupted_fit_resumes_to_the_same_result(tmp_path, monkeypatch, no_plot):
    settings = {"clean": CLEAN, "sigma": 0.1, "crop": 16, "steps": 9, "validate_every": 3, **QUICK}
    whole = tw.fit(tw.Lee(strength=0.3), **settings)
    out, steps, schedule = tmp_path / "lee.safetensors", [], trainer.learning_rate

    def interrupt_once(step, training):
        steps.append(step)
        if len(steps) == 6:
            raise KeyboardInterrupt
        return schedule(step, training)

    monkeypatch.setattr(trainer, "learning_rate", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        tw.fit(tw.Lee(strength=0.3), out=out, **settings)
    assert tw.load(out).strength.item() == whole.history[3]["parameter:strength"]
    for change in ({"sigma": 0.2}, {"clean": CLEAN / 2}):
        with pytest.raises(FileExistsError, match="other settings or images"):
            tw.fit(tw.Lee(strength=0.3), out=out, **settings | change)

    resumed = tw.fit(tw.Lee(strength=0.3), out=out, **settings)
    assert steps[6:] == [3, 4, 5, 6, 7, 8]
    assert tw.load(out).strength == resumed.layer.strength == whole.layer.strength
    assert [row | {"seconds": 0} for row in resumed.history] == [
        row | {"seconds": 0} for row in whole.history
    ]
    assert not out.with_suffix(".resume").exists()


def interrupted(monkeypatch, layer, at=3, **settings):
    schedule = trainer.learning_rate

    def interrupt(step, training):
        if step == at:
            raise KeyboardInterrupt
        return schedule(step, training)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(trainer, "learning_rate", interrupt)
        tw.fit(layer, **settings)
    return layer


SHORT = {"clean": CLEAN, "sigma": 0.05, "crop": 12, "steps": 4, "validate_every": 2, **QUICK}
SHORT["learning_rate"] = 0.002
NARROW, WIDE = (tw.psf.gaussian(width, 5) for width in (0.8, 1.2))


@pytest.mark.parametrize(
    ("held", "blur", "arguments"),
    [
        (lambda psf: psf, lambda psf: NARROW, {}),
        (lambda psf: nn.Parameter(psf.clone(), requires_grad=False), lambda psf: NARROW, {}),
        (lambda psf: nn.Parameter(psf.clone()), lambda psf: NARROW, {}),
        (lambda psf: NARROW, lambda psf: NARROW + 1e-5 * psf, {}),
        (lambda psf: NARROW, lambda psf: NARROW, {"strength": 3.0}),
    ],
    ids=["buffer", "frozen", "learned", "data", "start"],
)
def test_another_psf_or_start_is_another_fit(tmp_path, monkeypatch, no_plot, held, blur, arguments):
    def new():
        return tw.RegularizedLeastSquares(held(WIDE), boundary="circular", **arguments)

    out, old = (
        tmp_path / "a.safetensors",
        tw.RegularizedLeastSquares(held(NARROW), boundary="circular"),
    )
    interrupted(monkeypatch, old, out=out, psf=blur(NARROW), **SHORT)
    with pytest.raises(FileExistsError, match="holds an interrupted fit"):
        tw.fit(new(), out=out, psf=blur(WIDE), **SHORT)
    tw.fit(new(), out=out, overwrite=True, psf=blur(WIDE), **SHORT)
    unbroken = tw.fit(new(), psf=blur(WIDE), **SHORT).layer
    torch.testing.assert_close(tw.load(out).state_dict(), unbroken.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("saved", [False, True], ids=["as left", "as saved"])
def test_the_interrupted_layer_itself_resumes(tmp_path, monkeypatch, no_plot, saved):
    out = tmp_path / "a.safetensors"
    layer = interrupted(monkeypatch, tw.Lee(strength=0.3), out=out, **SHORT)
    resumed = tw.fit(tw.load(out) if saved else layer, out=out, **SHORT)
    assert resumed.layer.strength == tw.fit(tw.Lee(strength=0.3), **SHORT).layer.strength


def test_soap_resumes_with_its_rotated_state(tmp_path, monkeypatch, no_plot):
    settings = {"clean": CLEAN, "sigma": 0.1, "crop": 12, "steps": 24, "validate_every": 12}
    settings |= {"optimizer": "soap", "learning_rate": 0.01, "batch_size": 1, **QUICK}
    out = tmp_path / "cascade.safetensors"

    def small():
        return tw.WienerCascade([[3, 5, 4, 3]], hidden=4, context=2)

    interrupted(monkeypatch, small(), at=14, out=out, **settings)
    resumed, whole = tw.fit(small(), out=out, **settings), tw.fit(small(), **settings)
    assert whole.best["step"] == 24
    torch.testing.assert_close(resumed.layer.state_dict(), whole.layer.state_dict())


@pytest.mark.parametrize("taken", ["lee.safetensors", "lee.csv", "lee.png"])
def test_nothing_is_replaced_unasked(taken, tmp_path, no_plot):
    (tmp_path / taken).write_text("mine")
    settings = {"clean": CLEAN, "sigma": 0.1, "steps": 1, "out": tmp_path / "lee.safetensors"}
    with pytest.raises(FileExistsError, match=taken):
        tw.fit(tw.Lee(), **settings, **QUICK)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    tw.fit(tw.Lee(), overwrite=True, **settings, **QUICK)
    assert isinstance(tw.load(settings["out"]), tw.Lee)


RECIPE = """
[layer]
name = "Lee"
strength = 0.3

[[data]]
clean = "data/clean"
sigma = [10, 30]
crop = 24

[[data]]
noisy = "data/noisy"
crop = 20

[training]
steps = 6
batch_size = 3
validate_every = 3
validation_size = 3
clip_norm = 100
"""


@slow
def test_two_processes_agree_with_one_on_the_same_batch(folders):
    Path("lee.toml").write_text(RECIPE)
    alone = tw.fit("lee.toml", progress=False)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    run = subprocess.run(
        [*torchrun, "-m", "torchwiener", "fit", "lee.toml"],
        env=os.environ | loopback | {"OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("Saved") == 1
    torch.testing.assert_close(tw.load("runs/lee.safetensors").strength, alone.layer.strength)
    with Path("runs/lee.csv").open() as file:
        rows = list(csv.DictReader(file))
    for row, expected in zip(rows, alone.history, strict=True):
        logged = {key: float(value) for key, value in row.items() if value}
        assert logged | {"seconds": 0} == pytest.approx(expected | {"seconds": 0}, abs=1e-4)
    with PIL.Image.open("runs/lee.png") as plot:
        assert len(plot.getcolors(10**6)) > 10
