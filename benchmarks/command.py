"""Run the command line as a user does: on files, in a process of its own."""

import math
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor

import torchwiener as tw

# A process reports its own peak: that of getrusage would be inherited from this one.
_WITH_PEAK = """
import sys
from torchwiener.cli import main
status = main(sys.argv[1:])
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
sys.exit(status)
"""


def denoise_by_command(images: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """``(1, C, H, W)`` of whole numbers in 0-255 go as 8-bit TIFF files, and others as floats."""
    names = [f"{index}.tif" for index in range(len(images))]
    with TemporaryDirectory() as given, TemporaryDirectory() as restored:
        for name, image in zip(names, images, strict=True):
            whole = torch.equal(image, image.round().clamp(0, 255))
            pixels = image.numpy().astype(np.uint8 if whole else np.float32)
            tw.io.write(Path(given, name), tw.io.Picture(pixels))
        command = ["torchwiener", "denoise", given, restored, "--device", str(device)]
        subprocess.run([sys.executable, "-m", *command], check=True, stdout=subprocess.DEVNULL)
        return [tw.io.read(Path(restored, name)).tensor() for name in names]


def peak_megabytes(command: list[str]) -> float:
    if sys.platform != "linux":
        run_python("-m", "torchwiener", *command)
        return math.nan
    return int(run_python("-c", _WITH_PEAK, *command).split()[-1]) * 1024 / 1e6


def run_python(*arguments: str) -> str:
    command = [sys.executable, *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
