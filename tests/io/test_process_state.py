"""Reading and writing leave process-wide settings alone, even during the call."""

import inspect
import signal
import warnings

import pytest
from PIL import Image

import torchwiener as tw
from tests.field_files import WRITERS
from tests.files import samples
from torchwiener.cli import main


@pytest.mark.parametrize("suffix", [".jpg", ".gif", ".avif", ".fits", ".nii", ".dcm"])
def test_package_sets_no_warning_filter_or_signal_handler(tmp_path, monkeypatch, suffix):
    source, output = tmp_path / f"in{suffix}", tmp_path / f"out{suffix}"
    write = WRITERS.get(suffix, lambda path, values: Image.fromarray(values).save(path))
    write(source, samples(16, 16))
    callers = []

    def record_caller(function):
        def call(*args, **kwargs):
            callers.append(inspect.currentframe().f_back.f_globals["__name__"])
            return function(*args, **kwargs)

        return call

    for name in "catch_warnings", "simplefilter", "filterwarnings":
        monkeypatch.setattr(warnings, name, record_caller(getattr(warnings, name)))
    monkeypatch.setattr(signal, "signal", record_caller(signal.signal))
    assert main(["denoise", str(source), str(output), "--method=lee", "--sigma=5"]) == 0
    assert [name for name in callers if name.startswith("torchwiener")] == []


def test_large_jpeg_bypasses_pillow_limit(tmp_path, monkeypatch):
    Image.fromarray(samples(40, 40)).save(tmp_path / "a.jpg")
    monkeypatch.setattr(Image, "_decompression_bomb_check", (sizes := []).append)
    assert tw.io.read(tmp_path / "a.jpg").pixels.shape == (1, 1, 40, 40)
    assert (40, 40) not in sizes
