"""Camera raw files, through LibRaw: developed to 16-bit sRGB, with their mosaic at hand."""

import io
import os
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rawpy
from PIL import ImageCms

from torchwiener.io.limits import require_within
from torchwiener.io.mosaic import Pattern, fill_from_planes, saturation_level, to_planes
from torchwiener.io.orientation import as_stored
from torchwiener.io.picture import Metadata, Mosaic, Picture, from_samples

# The Exif orientation of each of LibRaw's flips.
_ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)
_COMPLAINT = re.compile(rb".*: (Unexpected end of file|data corrupted at \d+)\r?\n")
_ALWAYS_DROPPED = "the camera's Exif data and previews"
_REDIRECTING = threading.Lock()
# Nothing may depend on the content, or two frames of one scene would differ in brightness.
_DEVELOPING: dict[str, Any] = {
    "output_bps": 16,
    "use_camera_wb": True,
    "gamma": (2.4, 12.92),
    "no_auto_bright": True,
    "adjust_maximum_thr": 0.0,
}


def read(path: Path, format: str, max_pixels: int) -> list[Picture]:
    data = path.read_bytes()
    with _opened(data) as raw:
        sizes = raw.sizes
        require_within(max_pixels, sizes.raw_height, sizes.raw_width)
        _unpack(raw)
        sensor, period = raw.raw_image_visible, _period(raw)
        if sensor.ndim == 3:  # each site has every colour, as in a linear DNG
            values = np.moveaxis(sensor[..., : raw.num_colors], -1, 0).copy()
        else:
            values = to_planes(sensor, period)
        planes = Picture(values[None], metadata=Metadata(_pattern=_pattern(raw)))
        split = partial(_split, sensor.shape[:2], _ORIENTATIONS[sizes.flip & 7], period)
        saturation = saturation_level(values, max(raw.black_level_per_channel), raw.white_level)
        frames = ("the raw frames after the first",) * _has_more_frames(data)
        metadata = Metadata(format=format, _dropped=(_ALWAYS_DROPPED, *frames))
        picture = _developed(raw, metadata, saturation)
    mosaic = Mosaic(planes, partial(_develop, data, metadata, planes, saturation), split)
    object.__setattr__(picture, "mosaic", mosaic)
    return [picture]


@contextmanager
def _opened(data: bytes) -> Iterator[Any]:
    try:
        with rawpy.RawPy() as raw:
            raw.open_buffer(io.BytesIO(data))
            yield raw
    except rawpy.LibRawError as error:
        reason = error.args[0] if error.args else type(error).__name__
        raise ValueError(reason.decode() if isinstance(reason, bytes) else reason) from error


def _unpack(raw: Any) -> None:
    """LibRaw tells of damage on the process's standard error, and may then carry on."""
    with _REDIRECTING, tempfile.TemporaryFile() as printed:
        original = os.dup(2)
        os.dup2(printed.fileno(), 2)
        try:
            raw.raw_image  # noqa: B018 (asking for it unpacks, if that is not done yet)
        finally:
            os.dup2(original, 2)
            os.close(original)
            printed.seek(0)
            text = printed.read()
            os.write(2, _COMPLAINT.sub(b"", text))  # whatever another thread has printed
            if _COMPLAINT.search(text):
                raise ValueError("it is truncated or damaged")


def _has_more_frames(data: bytes) -> bool:
    """As the files of pixel-shift and dual-pixel modes have. An older rawpy cannot tell."""
    if not hasattr(rawpy.RawPy, "set_unpack_params"):
        return False
    with _opened(data) as raw:
        raw.set_unpack_params(shot_select=1)
        try:
            _unpack(raw)
        except rawpy.LibRawRequestForNonexistentImageError:
            return False
    return True


def _period(raw: Any) -> int:
    return 1 if raw.raw_pattern is None else len(raw.raw_pattern)


def _pattern(raw: Any) -> Pattern | None:
    """LibRaw numbers the second green apart."""
    if (period := _period(raw)) == 1:
        return None
    letters = np.frombuffer(raw.color_desc, np.uint8)[raw.raw_colors_visible[:period, :period]]
    numbers = np.unique(letters, return_inverse=True)[1].reshape(letters.shape)
    return tuple(map(tuple, numbers.tolist()))


def _split(shape: tuple[int, int], orientation: int, period: int, shown: np.ndarray) -> np.ndarray:
    stored = as_stored(shown, orientation)
    if stored.shape != shape:
        height, width = shape[::-1] if orientation > 4 else shape
        raise ValueError(
            f"the mask is {shown.shape[1]}x{shown.shape[0]} and the sensor {width}x{height}"
        )
    return to_planes(stored, period)


def _develop(
    data: bytes, metadata: Metadata, planes: Picture, saturation: int, values: Any
) -> Picture:
    restored = planes.with_pixels(values).pixels[0]
    with _opened(data) as raw:
        # A burnt-out site must stay so, or white balance would tint the highlights.
        burnt = (planes.pixels[0] >= saturation) & (restored > 0.9 * saturation)
        restored = np.where(burnt, planes.pixels[0], restored)
        sensor = raw.raw_image_visible
        if sensor.ndim == 3:
            sensor[..., : len(restored)] = np.moveaxis(restored, 0, -1)
        else:
            fill_from_planes(sensor, restored, _period(raw))
        return _developed(raw, metadata, saturation)


def _developed(raw: Any, metadata: Metadata, saturation: int) -> Picture:
    samples = np.atleast_3d(_srgb_samples(raw, saturation))
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    profile = srgb if samples.shape[2] == 3 else None
    return from_samples(samples, replace(metadata, icc_profile=profile))


def _srgb_samples(raw: Any, saturation: int) -> np.ndarray:
    if saturation == raw.white_level:
        return raw.postprocess(**_DEVELOPING)
    # All colours are clipped where the sensor clips, at the exposure of a frame that does not.
    black = max(raw.black_level_per_channel)
    reach = (saturation - black) / (raw.white_level - black)
    samples = raw.postprocess(**_DEVELOPING, user_sat=saturation - black, bright=reach)
    # That leaves them light grey, so the brightest tones alone are stretched to white.
    grey = int(65535 * (1.055 * reach ** (1 / 2.4) - 0.055))
    knee = 2 * grey - 65535
    curve = np.interp(np.arange(65536), [0, knee, grey], [0, knee, 65535])
    return curve.round().astype(np.uint16)[samples]
