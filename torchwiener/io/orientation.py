"""Turn stored pixels the way that a viewer does, and back, by their Exif orientation."""

import struct

import numpy as np

# For each orientation: swap the axes, then reverse the rows, then reverse the columns.
TURNS = {
    1: (False, False, False),
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}
TAG = 274


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """A view of ``(..., H, W)`` as it is shown."""
    swap, rows, columns = TURNS[orientation]
    pixels = pixels.swapaxes(-2, -1) if swap else pixels
    return pixels[..., :: -1 if rows else 1, :: -1 if columns else 1]


def as_stored(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """The inverse of `upright`."""
    return upright(pixels, {6: 8, 8: 6}.get(orientation, orientation))


def from_exif(exif: bytes | None) -> int:
    """The orientation in an Exif block. Like a viewer, this ignores one that is malformed."""
    if not exif:
        return 1
    from PIL import Image

    tags = Image.Exif()
    try:
        tags.load(exif)
        return tags[TAG] if tags.get(TAG) in TURNS else 1
    except (SyntaxError, ValueError, OSError, struct.error):
        return 1


def in_exif(exif: bytes | None, orientation: int) -> bytes | None:
    """An Exif block that states ``orientation``: the given one, untouched, if it already does."""
    if from_exif(exif) == orientation:
        return exif
    from PIL import Image

    tags = Image.Exif()
    tags.load(exif or b"")
    tags[TAG] = orientation
    return tags.tobytes().removeprefix(b"Exif\0\0")
