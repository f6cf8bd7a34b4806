"""Restore a real photograph with default options, by the command and by `torchwiener.denoise`."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image

import torchwiener as tw
from benchmarks.command import run_python
from benchmarks.protocol import CAMERA, Sample, real_pairs, to_array

_COMMAND_WITH_LAUNCH_COUNT = """
import sys
from torchwiener.cli import main
from torchwiener.ops.triton_primitives.launch import Kernel

launch, kernel_names = Kernel.launch, []

def record_launch(kernel, *args, **kwargs):
    kernel_names.append(kernel.name)
    return launch(kernel, *args, **kwargs)

Kernel.launch = record_launch
status = main(sys.argv[1:])
print(len(kernel_names))
sys.exit(status)
"""


def load_sample(data: Path | None) -> Sample:
    """Return the first pair of camera-noise by name. Its sigma is the true RMS noise."""
    pair = next(real_pairs(CAMERA, data))
    sigma = (pair.degraded - pair.clean).square().mean().sqrt().item()
    return Sample(pair.clean, pair.degraded, sigma)


def make_denoise_call(sample: Sample, device: torch.device) -> Callable[[], np.ndarray]:
    """Return the command's restoration without file I/O, from and to 8-bit host arrays."""
    return partial(tw.denoise, _convert_to_pixels(sample), device=device)


def run_command(sample: Sample, output_path: Path, device: torch.device) -> tuple[float, int]:
    """Run ``torchwiener denoise`` in a subprocess. Return its seconds and its Triton launches."""
    input_path = output_path.with_name("photograph-noisy.png")
    output_path.parent.mkdir(parents=True, exist_ok=True)
    output_path.unlink(missing_ok=True)
    Image.fromarray(_convert_to_pixels(sample)).save(input_path)
    arguments = ["denoise", str(input_path), str(output_path), "--device", str(device)]
    start = time.perf_counter()
    stdout = run_python("-c", _COMMAND_WITH_LAUNCH_COUNT, *arguments)
    return time.perf_counter() - start, int(stdout.split()[-1])


def _convert_to_pixels(sample: Sample) -> np.ndarray:
    return to_array(sample.degraded).astype(np.uint8)
