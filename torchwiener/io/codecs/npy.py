"""NumPy arrays. A last axis of up to four is the channels; all other extra axes are pages."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from torchwiener.io.limits import require_within
from torchwiener.io.picture import Metadata, Picture, from_samples, to_samples


def read(path: Path, format: str, max_pixels: int) -> list[Picture]:
    with path.open("rb") as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        stored_bytes = path.stat().st_size - file.tell()
    if len(shape) < 2 or dtype.kind not in "buif" or dtype.itemsize > 8:
        raise ValueError(f"an image has real values on 2 or more axes, got {dtype} {shape}")
    channel_axis = len(shape) > 2 and shape[-1] <= 4
    *stack, height, width, channels = shape if channel_axis else (*shape, 1)
    require_within(max_pixels, height, width, math.prod(stack), channels)
    if stored_bytes < math.prod(shape) * dtype.itemsize:
        raise ValueError("it is truncated")
    array = np.load(path, allow_pickle=False)
    if dtype.kind == "b":
        array = array * np.uint8(255)
    dropped = ("the data after the first array",) * (stored_bytes > array.nbytes)
    metadata = Metadata(format=format, _native={"channel_axis": channel_axis}, _dropped=dropped)
    return [from_samples(array if channel_axis else array[..., None], metadata)]


def write(file: BinaryIO, format: str, series: Sequence[Picture], target: Path) -> list[str]:
    (picture,) = series
    samples = to_samples(picture)
    if samples.shape[-1] == 1 and not picture.metadata._native.get("channel_axis"):
        samples = samples[..., 0]
    np.save(file, samples)
    return []
