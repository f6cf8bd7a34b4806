"""AVIF. Pillow has its metadata but stops at 8 bits; imagecodecs has every bit but no metadata."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin, Image

from torchwiener.io import orientation
from torchwiener.io.codecs import boxes
from torchwiener.io.conversion import BLOCK_NAMES
from torchwiener.io.depth import rescale
from torchwiener.io.limits import require_within
from torchwiener.io.picture import Metadata, Picture, from_samples, to_samples

_QUALITY, _LOSSLESS, _SPEED, _DEEPEST = 95, 100, 8, 12
_SRGB = 1, 13


def read(path: Path, format: str, max_pixels: int) -> list[Picture]:
    data = path.read_bytes()
    found = boxes.contents(data)
    with AvifImagePlugin.AvifImageFile(path) as file:
        require_within(max_pixels, file.height, file.width)
        if file.n_frames > 1:
            raise ValueError("it is animated; convert it to a video or a folder of frames")
        info = file.info
    samples = np.atleast_3d(imagecodecs.avif_decode(data))
    bits = 8 if samples.dtype == np.uint8 else max(found.bits or _DEEPEST, 10)
    if bits > 8:
        samples = rescale(samples, 0, 2**bits - 1, np.uint16)
    exif = info.get("exif", b"").removeprefix(b"Exif\0\0") or None
    colour_space = None if info.get("icc_profile") else found.colour_space
    metadata = Metadata(
        format=format,
        icc_profile=info.get("icc_profile"),
        exif=exif,
        xmp=info.get("xmp"),
        orientation=orientation.from_exif(exif),
        _native={"bits": bits, "colour_space": colour_space},
        _native_names=(boxes.COLOUR_SPACE,) * bool(colour_space),
        _dropped=found.extras + ("the crop",) * found.cropped,
    )
    return [from_samples(samples, metadata, alpha_at=-1 if samples.shape[2] in (2, 4) else None)]


def write(file: BinaryIO, format: str, series: Sequence[Picture], target: Path) -> list[str]:
    (picture,) = series
    metadata = picture.metadata
    if picture.pixels.dtype != np.uint8 or metadata._native.get("colour_space"):
        return _write_deep(file, picture)
    samples = to_samples(picture)
    exif = orientation.in_exif(metadata.exif, metadata.orientation)
    blocks = {"icc_profile": metadata.icc_profile, "exif": exif, "xmp": metadata.xmp}
    Image.fromarray(samples[..., 0] if samples.shape[2] == 1 else samples).save(
        file,
        "AVIF",
        quality=_QUALITY if picture.alpha is None else _LOSSLESS,  # it holds for alpha too
        speed=_SPEED,
        subsampling="4:4:4" if samples.shape[2] > 2 else "4:0:0",
        **{name: block for name, block in blocks.items() if block},
    )
    return []


def _write_deep(file: BinaryIO, picture: Picture) -> list[str]:
    metadata = picture.metadata
    losses = [name for block, name in BLOCK_NAMES.items() if getattr(metadata, block)]
    samples, bits = to_samples(replace(picture, metadata=Metadata())), 8  # and so, upright
    if samples.dtype != np.uint8:
        bits = metadata._native.get("bits", 8)
        if bits == 8:
            bits = _DEEPEST
            losses.append(f"the depth of 16 bits (it has {bits})")
        samples = np.rint(samples * np.float32((2**bits - 1) / 65535)).astype(np.uint16)
    primaries, transfer = metadata._native.get("colour_space") or _SRGB
    encoded = imagecodecs.avif_encode(
        samples[..., 0] if samples.shape[2] == 1 else samples,
        _LOSSLESS,
        speed=_SPEED,
        bitspersample=bits,
        pixelformat="yuv444" if samples.shape[2] > 2 else None,
        primaries=primaries,
        transfer=transfer,
    )
    file.write(encoded)
    return losses
