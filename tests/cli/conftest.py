from typing import NamedTuple

import numpy as np
import pytest
from PIL import Image

from tests.images import noisy, photograph
from torchwiener.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Run a command line in this process, in a temporary folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        monkeypatch.setattr("sys.argv", ["torchwiener", *line.split(), *more])
        status = main()
        return Outcome(status, *capfd.readouterr())

    return run


@pytest.fixture
def clean(tmp_path):
    """8-bit values, saved as clean.png and, with noise of sigma 20, as noisy.png."""
    image = 40 + 170 * photograph(64, 80)[0, 0]
    for name, values in (("clean", image), ("noisy", noisy(image, 20))):
        pixels = values.round().clamp(0, 255).numpy().astype(np.uint8)
        Image.fromarray(pixels).save(tmp_path / f"{name}.png")
    return image.round().numpy()
