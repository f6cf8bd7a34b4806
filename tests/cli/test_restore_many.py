import contextlib
import functools
import os
import signal
import socket
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchwiener as tw
from tests.files import decode_video, make_video, pixels_of, psnr, samples, sound_packets
from torchwiener.io.codecs import png
from torchwiener.pipeline.frames import restore_frames
from torchwiener.pipeline.options import MethodOptions
from torchwiener.pipeline.restorer import Restorer

NAMES = ["[bold]1.png", "2 café.PNG", "10.png"]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    for seed, name in enumerate(NAMES):
        Image.fromarray(samples(16, 16, seed=seed)).save(tmp_path / "in" / name)
    for stray in ("notes.txt", "._10.png"):
        (tmp_path / "in" / stray).write_text("stray")
    return tmp_path / "in"


def test_a_bad_file_does_not_stop_the_others(cli, folder):
    (folder / "[red]0\n.png").touch()
    Image.fromarray(samples(16, 16, dtype="u2")).save(folder / "deep.jpg", "PNG")
    outcome = cli("denoise in out --method lee")
    assert outcome.status == 1
    assert outcome.err.splitlines() == [
        "Passed over in in: 1 .txt",
        r"error: in/[red]0\n.png: the file is empty",
        r"Failed on 1: [red]0\n.png",
    ]
    assert set(os.listdir("out")) == {*NAMES, "deep.jpg"}
    assert pixels_of("out/deep.jpg").dtype == np.uint16


def test_small_files_share_a_call_and_keep_their_own_results(cli, monkeypatch):
    Path("in").mkdir()
    draws, ramp = np.random.default_rng(0), np.linspace(60, 190, 40)
    for name, level, height in ("a", 4, 40), ("b", 25, 40), ("c", 12, 36), ("d", 12, 40):
        noisy = (ramp + draws.normal(0, level, (height, 40))).clip(0, 255)
        Image.fromarray(noisy.astype("u1")).save(f"in/{name}.png")
    Path("in/bad.png").write_bytes(Path("in/a.png").read_bytes()[:200])
    alone = {name: cli(f"denoise in/{name}.png {name}.png").out for name in "abcd"}

    batches, forward = [], tw.WienerCascade.forward

    @functools.wraps(forward)  # its signature says that it takes a spectrum
    def counted(layer, image, **options):
        batches.append(len(image))
        return forward(layer, image, **options)

    monkeypatch.setattr(tw.WienerCascade, "forward", counted)
    outcome = cli("denoise in out")
    assert batches == [3, 1]
    assert outcome.status == 1 and "Failed on 1: bad.png" in outcome.err
    for name, said in alone.items():
        assert said.splitlines()[0] in outcome.out.splitlines()
        np.testing.assert_allclose(pixels_of(f"out/{name}.png"), pixels_of(f"{name}.png"), atol=1)


@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_whole_files_and_resumes(cli, folder, monkeypatch, interruption):
    write, written = png.write, []

    def interrupted(file, *arguments):
        losses = write(file, *arguments)
        written.append(Path(file.name))
        if len(written) == 2:
            signal.raise_signal(interruption)
        return losses

    monkeypatch.setattr(png, "write", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may ignore it
    outcome = cli("denoise in out --method lee --sigma 5")
    signal.signal(signal.SIGINT, previous)
    assert outcome == (130, "", "Passed over in in: 1 .txt\ninterrupted\n")
    (done,) = Path("out").iterdir()
    stamp = done.stat().st_ino, done.stat().st_mtime_ns
    written[1].write_text("as a kill would have left it")

    outcome = cli("denoise in out --method lee --sigma 5")
    assert outcome.status == 0 and "Skipped 1" in outcome.out
    assert set(os.listdir("out")) == set(NAMES)
    assert (done.stat().st_ino, done.stat().st_mtime_ns) == stamp
    assert "Wrote 3" in cli("denoise in out --method lee --overwrite").out


@pytest.mark.parametrize("error", [KeyboardInterrupt, ImportError])
def test_an_interrupt_while_the_program_loads_prints_one_word(cli, monkeypatch, error):
    """An extension module that is interrupted as it loads reports an error of its own."""
    module = "torchwiener.cli." + ("app" if error is KeyboardInterrupt else "running")

    class Interrupted:
        def find_spec(self, name, *_):
            if name == module:
                with contextlib.suppress(KeyboardInterrupt):
                    signal.raise_signal(signal.SIGINT)
                raise error

    monkeypatch.delitem(sys.modules, module, raising=False)
    monkeypatch.setattr(sys, "meta_path", [Interrupted(), *sys.meta_path])
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    outcome = cli("denoise in out")
    signal.signal(signal.SIGINT, previous)
    assert (outcome.status, outcome.err) == (130, "interrupted\n")


def test_what_a_folder_run_passes_over_is_counted_by_suffix(cli, folder):
    (folder / "more").mkdir()
    for name in ("a.czi", "b.CZI", "sky.fits.bz2", "README"):
        (folder / name).write_text("other")
    others = "2 .czi, 1 .fits.bz2, 1 .txt, 1 subfolder(s), 1 without a suffix"
    for line in ("denoise in out --method lee", "denoise in out.mkv --method lee", "estimate in"):
        assert cli(line)[::2] == (0, f"Passed over in in: {others}\n")
    for name in NAMES:
        (folder / name).unlink()
    assert f"holds no images, only {others}" in cli("denoise in out").err


def test_a_name_that_ends_in_a_slash_is_a_new_folder(cli, folder):
    assert cli("denoise in/10.png new/er/ --method lee").status == 0
    assert os.listdir("new/er") == ["10.png"]


def test_an_empty_video_is_blamed_and_not_the_output(cli):
    Path("clip.mp4").touch()
    assert cli("denoise clip.mp4 out.mp4")[::2] == (1, "error: clip.mp4: the file is empty\n")


def test_a_later_run_adds_maps_and_sheets_and_leaves_the_results(cli, folder):
    cli("denoise in out --method awf")
    before = Path("out/10.png").stat().st_mtime_ns
    assert cli("denoise in out --method awf --error-map maps --compare sheets").status == 0
    assert Path("out/10.png").stat().st_mtime_ns == before
    assert tifffile.imread("maps/10.png.error.tif").shape == (16, 16)
    assert len(os.listdir("sheets")) == 3


def test_torchrun_shares_a_folder_and_survives_a_bad_file(cli, folder):
    (folder / "0.png").touch()
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    command = "-m torchwiener denoise in out --method lee --overwrite"
    loopback = {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1), "OMP_NUM_THREADS": "1"}
    run = subprocess.run(
        [sys.executable, *launch.split(), *command.split()],
        env=os.environ | loopback,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert run.returncode != 0
    assert run.stdout.count("Wrote") == 1 and "Wrote 3 file(s)" in run.stdout, run.stderr
    assert "Failed on 1: 0.png" in run.stderr
    cli("denoise in alone --method lee")
    for name in NAMES:
        np.testing.assert_array_equal(pixels_of(f"out/{name}"), pixels_of(f"alone/{name}"))


@pytest.fixture
def frames(clean):
    """A still scene, and five noisy frames of it."""
    noise = np.random.default_rng(0).normal(0, 15, (5, *clean.shape))
    return (clean + noise).round().clip(0, 255).astype("u1")


def test_a_clip_keeps_its_sound_and_gains_from_time(cli, clean, frames):
    make_video("in.mp4", frames[..., None].repeat(3, -1), sound="aac")
    quality = {}
    for method in ("combined-awa", "video-awa"):
        outcome = cli(
            f"denoise in.mp4 {method}.mp4 --sigma 15 --method {method} --compare {method}.png"
        )
        assert (outcome.status, outcome.err) == (0, "")
        restored, times = decode_video(f"{method}.mp4")
        assert times == decode_video("in.mp4")[1]
        assert sound_packets(f"{method}.mp4") == sound_packets("in.mp4")
        quality[method] = psnr(restored[..., 1], clean)
    assert quality["video-awa"] - 0.5 > quality["combined-awa"] > psnr(frames, clean) + 3


def test_frames_in_a_folder_a_stack_and_a_video_are_one_sequence(cli, frames):
    names = [f"frame{number}.png" for number in range(8, 13)]
    os.mkdir("in")
    for name, frame in zip(names, frames, strict=True):
        Image.fromarray(frame).save(f"in/{name}")
    tifffile.imwrite("in.tif", frames)
    for paths in ("in out", "in.tif out.tif", "in out.mkv --frame-rate 5"):
        assert cli(f"denoise {paths} --method video-awa --sigma 15").status == 0
    assert "5 a second" in cli("denoise out.mkv split --method lee --sigma 0").err
    expected = tw.VideoAWA()(torch.from_numpy(frames).float()[:, None], 15)[:, 0].detach()
    for result in (
        [pixels_of(f"out/{name}") for name in names],
        [pixels_of(path) for path in sorted(Path("split").iterdir())],
        tifffile.imread("out.tif"),
    ):
        np.testing.assert_allclose(result, expected, atol=0.501)


@pytest.mark.parametrize("method", ["lee", "video-awa"])
def test_only_a_few_frames_are_held(method):
    alive = weakref.WeakSet()

    def frames():
        for seed in range(12):
            alive.add(frame := tw.io.Picture(samples(1, 1, 16, 16, seed=seed)))
            yield frame

    restorer = Restorer.of(MethodOptions(method=method), None, 9)
    held = [len(alive) for _ in restore_frames(restorer, frames())]
    assert len(held) == 12 and max(held) <= 4


def test_blind_video_filtering_finds_noise_that_all_colours_share(cli, clean, frames):
    tint = np.array([10, 0, -10])
    make_video("in.mp4", (frames[..., None] + tint).clip(0, 255).astype("u1"))
    cli("denoise in.mp4 out.mp4 --method video-awa")
    assert psnr(decode_video("out.mp4")[0], clean[..., None] + tint) > psnr(frames, clean) + 6
