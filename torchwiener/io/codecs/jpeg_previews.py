"""The pictures that follow a JPEG's primary image, as its multi-picture index lists them."""

import io
import struct
from collections.abc import Iterator
from dataclasses import replace

from PIL import Image

from torchwiener.io.codecs import jpeg_segments
from torchwiener.io.codecs.jpeg_segments import Extras

_PREVIEW_CLASS = 1  # of CIPA DC-007, in the third byte of an entry's attribute


def render_previews(extras: Extras, image: Image.Image) -> Extras:
    """Replace each preview by ``image`` at the preview's size, keeping its other segments."""
    previews = [entry[1:] for entry in _list_pictures(extras) if entry[0] == _PREVIEW_CLASS]
    for start, length in sorted(set(previews), reverse=True):
        old = extras.trailer[start : start + length]
        if start < 0 or len(old) < length or not (size := jpeg_segments.read_size(old)):
            continue
        resized = image.resize(size, Image.Resampling.LANCZOS)
        resized.save(buffer := io.BytesIO(), "JPEG", quality=90)
        new = jpeg_segments.copy_metadata(old, buffer.getvalue())
        trailer = extras.trailer[:start] + new + extras.trailer[start + length :]
        segments = tuple(
            _resize_entry(segment, start + extras.distance - 8, len(new) - length)
            for segment in extras.segments
        )
        extras = replace(extras, segments=segments, trailer=trailer)
    return extras


def _list_pictures(extras: Extras) -> Iterator[tuple[int, int, int]]:
    """Yield the class, the offset in the trailer and the length of each further picture."""
    for segment in extras.segments:
        for entry_format, position in jpeg_segments.find_index_entries(segment):
            attribute, length, offset = struct.unpack_from(entry_format, segment, position)
            if offset:
                yield attribute >> 16 & 0xFF, offset + 8 - extras.distance, length


def _resize_entry(segment: bytes, target_offset: int, growth: int) -> bytes:
    """Lengthen the picture at ``target_offset`` by ``growth`` bytes, and move those after it."""
    result = bytearray(segment)
    for entry_format, position in jpeg_segments.find_index_entries(segment):
        attribute, length, offset = struct.unpack_from(entry_format, segment, position)
        length += growth * (offset == target_offset)
        offset += growth * (offset > target_offset)
        struct.pack_into(entry_format, result, position, attribute, length, offset)
    return bytes(result)
