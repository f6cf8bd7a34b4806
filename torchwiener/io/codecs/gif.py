"""GIF, through Pillow. An animation is a stack along time, each frame as a viewer composes it."""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import GifImagePlugin, Image

from torchwiener.io.limits import require_within
from torchwiener.io.picture import Metadata, Picture, from_samples, to_samples

_CONTROL, _COMMENT, _PLAIN_TEXT = 0xF9, 0xFE, 0x01
_LOOP = b"\x21\xff\x0bNETSCAPE2.0"
_FOR_EVER = _LOOP + b"\x03\x01\0\0\0"
_DEFAULT_MILLISECONDS = 100


def read(path: Path, format: str, max_pixels: int) -> list[Picture]:
    data = path.read_bytes()
    try:
        sizes, extensions, trailer = _blocks(data)
    except (IndexError, struct.error):
        raise ValueError("it is truncated") from None
    width, height = map(max, zip(struct.unpack_from("<HH", data, 6), *sizes, strict=True))
    require_within(max_pixels, height, width, len(sizes))
    frames, durations = np.zeros((len(sizes), height, width, 4), np.uint8), []
    with GifImagePlugin.GifImageFile(path) as file:
        for index, frame in enumerate(frames):
            file.seek(index)
            frame[: file.height, : file.width] = np.asarray(file.convert("RGBA"))
            durations.append(file.info.get("duration", 0))
    grey, opaque = (frames[..., :2] == frames[..., 2:3]).all(), (frames[..., 3] == 255).all()
    samples = frames[..., ([0] if grey else [0, 1, 2]) + ([] if opaque else [3])]

    kept = [block for block in extensions if block[1] != _PLAIN_TEXT]
    names = ["the frame times"] * (len(frames) > 1) + ["the pixel aspect ratio"] * bool(data[12])
    for block in kept:
        if not block.startswith(_LOOP):
            names.append("the comments" if block[1] == _COMMENT else "the application data")
    names += ["the data after the image"] * bool(trailer.strip(b"\0"))
    metadata = Metadata(
        format=format,
        _native={"durations": durations, "blocks": kept, "aspect": data[12], "trailer": trailer},
        _native_names=tuple(names),
        _dropped=("the text overlays",) * (len(kept) < len(extensions)),
    )
    samples = samples if len(samples) > 1 else samples[0]
    return [from_samples(samples, metadata, alpha_at=None if opaque else -1, stack_axes="T")]


def _blocks(data: bytes) -> tuple[list[tuple[int, int]], list[bytes], bytes]:
    """How far each frame reaches, the extensions that belong to no frame, and what follows."""

    def table(flags: int) -> int:
        return 6 << (flags & 7) if flags & 0x80 else 0

    sizes, extensions, place = [], [], 13 + table(data[10])
    while data[place] != ord(";"):
        start = place
        if data[start] == ord(","):
            left, top, width, height, flags = struct.unpack_from("<4HB", data, start + 1)
            sizes.append((left + width, top + height))
            place += 11 + table(flags)
        elif data[start] == ord("!"):
            place += 2
        else:  # a stray byte, which viewers pass over
            place += 1
            continue
        while data[place]:
            place += data[place] + 1
        place += 1
        if data[start] == ord("!") and data[start + 1] != _CONTROL:
            extensions.append(data[start:place])
    return sizes, extensions, data[place + 1 :]


def write(file: BinaryIO, format: str, series: Sequence[Picture], target: Path) -> list[str]:
    """Frame by frame, since Pillow's own writer merges frames that are alike."""
    (picture,) = series
    native, (pages, _, height, width) = picture.metadata._native, picture.pixels.shape
    frames, losses = to_samples(picture).reshape(pages, height, width, -1), []
    durations = native.get("durations", ())
    if len(durations) != pages:
        durations = [_DEFAULT_MILLISECONDS * (pages > 1)] * pages
    if picture.alpha is not None and not np.isin(picture.alpha, (0, 255)).all():
        losses.append("partial transparency")
    if len(picture.stack_shape) > 1:
        losses.append("the stack axes")
    file.write(b"GIF89a" + struct.pack("<HH3B", width, height, 0x70, 0, native.get("aspect", 0)))
    file.writelines(native.get("blocks", [_FOR_EVER] * (pages > 1)))
    for samples, duration in zip(frames, durations, strict=True):
        image, options, exact = _indexed(samples)
        options |= {"duration": duration, "include_color_table": True}
        file.writelines(GifImagePlugin.getdata(image, **options))
        losses += ["more than 256 colours a frame"] * (not exact)
    file.write(b";" + native.get("trailer", b""))
    return losses


def _indexed(samples: np.ndarray) -> tuple[Image.Image, dict[str, Any], bool]:
    """A frame with a palette, its options, and whether the palette has all of its colours."""
    has_alpha = samples.shape[2] in (2, 4)
    shown = samples[..., -1] > 127 if has_alpha else np.ones(samples.shape[:2], bool)
    colours = samples[shown][:, [0, 1, 2] if samples.shape[2] > 2 else [0, 0, 0]]
    room = 256 - has_alpha
    codes, first, index = np.unique(colours @ [65536, 256, 1], True, True)
    palette = colours[first]
    if len(codes) > room:
        # Pillow 13.1 defaults to FASTOCTREE, which has a larger quantization error.
        reduced = Image.fromarray(colours[None]).quantize(
            room, method=Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE
        )
        index, palette = np.asarray(reduced)[0], np.reshape(reduced.getpalette() or [], (-1, 3))
    indices = np.full(shown.shape, 255, np.uint8)
    indices[shown] = index
    image = Image.fromarray(indices)
    image.putpalette(palette[:room].astype(np.uint8).tobytes().ljust(768, b"\0"))
    # With transparency a frame must be cleared away, or it would show through the next.
    return image, {"transparency": 255, "disposal": 2} if has_alpha else {}, len(codes) <= room
