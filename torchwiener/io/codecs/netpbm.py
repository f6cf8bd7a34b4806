"""PGM and PPM. Read here because Pillow rescales their values, and cuts colour to 8 bits."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchwiener.io.limits import require_within
from torchwiener.io.picture import Metadata, Picture, from_samples, to_samples

_COMMENT = rb"#[^\r\n]*+"
_HEADER = re.compile(rb"P([2356])" + (rb"(?:\s|" + _COMMENT + rb")++(\d+)") * 3 + rb"\s")


def read(path: Path, format: str, max_pixels: int) -> list[Picture]:
    data = path.read_bytes()
    header = _HEADER.match(data)
    if header is None:
        raise ValueError("its header is not that of a PGM or PPM image")
    kind, width, height, maximum = map(int, header.groups())
    require_within(max_pixels, height, width)
    if not 0 < maximum < 65536:
        raise ValueError(f"its white level must be 1 to 65535, got {maximum}")
    channels = 3 if kind in (3, 6) else 1
    dtype, count = np.dtype("u1" if maximum < 256 else ">u2"), height * width * channels
    if kind < 5:
        values = np.array(re.sub(_COMMENT, b"", data[header.end() :]).split()).astype(dtype)
    else:
        stored = (len(data) - header.end()) // dtype.itemsize
        values = np.frombuffer(data, dtype, stored, header.end())
    if len(values) < count:
        raise ValueError("it is truncated")
    comments = re.findall(_COMMENT, header[0])
    metadata = Metadata(
        format=format,
        maximum=None if maximum in (255, 65535) else maximum,
        _native={"comments": comments},
        _native_names=("the comments",) * bool(comments),
        _dropped=("the data after the first image",) if len(values) > count + 2 else (),
    )
    return [from_samples(values[:count].reshape(height, width, channels).copy(), metadata)]


def write(file: BinaryIO, format: str, series: Sequence[Picture], target: Path) -> list[str]:
    (picture,) = series
    samples = to_samples(picture)
    height, width, channels = samples.shape
    maximum = picture.metadata.maximum or np.iinfo(samples.dtype).max
    file.write(b"P5\n" if channels == 1 else b"P6\n")
    file.writelines(line + b"\n" for line in picture.metadata._native.get("comments", ()))
    file.write(f"{width} {height}\n{maximum}\n".encode())
    file.write(samples.astype("u1" if maximum < 256 else ">u2").data)
    return []
