"""Refuse an absurd image from its header, before any memory is set aside for it."""

import math
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

MAX_PIXELS = 800_000_000
_RAISE_IT = "if that is right, raise the limit with --max-pixels (max_pixels= in Python)"
_CHANGING_PILLOW = threading.Lock()
_Result = TypeVar("_Result")


def require_within(
    max_pixels: int, height: int, width: int, pages: int = 1, channels: int = 1
) -> None:
    """Count the pixels of all pages. Every four channels count as one pixel."""
    pixels = pages * height * width * math.ceil(channels / 4)
    if pixels <= 0:
        raise ValueError("the image has no pixels")
    if pixels > max_pixels:
        raise _make_limit_error(max_pixels, pixels)


def _make_limit_error(max_pixels: int, pixel_count: int | None) -> ValueError:
    """Return the error for an image that exceeds `max_pixels`; `pixel_count` is None if unknown."""
    if pixel_count is None:
        return ValueError(f"declares over {max_pixels:,} pixels; {_RAISE_IT}")
    return ValueError(
        f"declares {pixel_count:,} pixels, over the limit of {max_pixels:,}; {_RAISE_IT}"
    )


def without_pillows_limit(read: Callable[[], _Result], max_pixels: int) -> _Result:
    """Pillow's own limit is global, so ours replaces it only to read again what it has refused."""
    from PIL import Image

    with suppress(Image.DecompressionBombError):
        return read()
    with _CHANGING_PILLOW:
        before, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, max_pixels
        try:
            return read()
        except Image.DecompressionBombError as error:
            # Pillow can raise while parsing the header, before require_within receives the size.
            # The pixel count is then available only in the exception message.
            match = re.search(r"\((\d+) pixels\)", str(error))
            pixel_count = int(match[1]) if match else None
            raise _make_limit_error(max_pixels, pixel_count) from None
        finally:
            Image.MAX_IMAGE_PIXELS = before
