"""What a JPEG file holds that Pillow does not write: other segments, and data after the image."""

import itertools
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

_END, _SCAN, _COMMENT = 0xD9, 0xDA, 0xFE
_FRAME_HEADERS = {*range(0xC0, 0xD0), 0xDE} - {0xC4, 0xC8, 0xCC}
_ARITHMETIC = range(0xC9, 0xD0)
# Arbitrary coded data, also after each restart marker, since a scan may stop at one.
_FILLER = b"".join(bytes([*range(1, 255), 0xFF, 0xD0 + number]) for number in [*range(8), 0])
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
_XMP = b"http://ns.adobe.com/xap/1.0/\0"
_PICTURES = b"MPF\0"
_JFIF = 0xE0, b"JFIF\0"
# Pillow reads these, and writes them anew.
_UNDERSTOOD = (_JFIF, (0xE1, b"Exif\0\0"), (0xE2, b"ICC_PROFILE\0"), (0xEE, b"Adobe"))
_NAMES = {
    (_COMMENT, b""): "the comments",
    (0xE1, b"http://ns.adobe.com/xmp/extension/\0"): "the extended XMP data",
    (0xE2, _PICTURES): "the embedded previews, depth or gain maps",
    (0xED, b"Photoshop 3.0\0"): "the IPTC data",
}
_CREDENTIALS = 0xEB, b"JP"  # they sign, or extend, the old pixels


@dataclass(frozen=True)
class Extras:
    segments: tuple[bytes, ...] = ()
    trailer: bytes = b""
    # How far the trailer began from the index of its pictures, which counts from itself.
    distance: int = 0


def read_extras(data: bytes) -> tuple[Extras, bytes | None, list[str], list[str]]:
    """The extras, the XMP packet, the extras' names, and the names of what cannot be carried."""
    segments, names, dropped, xmp, index, end = [], [], [], None, 0, len(data)
    for marker, start, stop in _segments(data):
        body = data[start + 4 : stop]
        if marker == _END:
            end = stop
        elif not (0xE0 <= marker <= 0xEF or marker == _COMMENT):
            continue
        elif marker == 0xE1 and body.startswith(_XMP) and xmp is None:
            xmp = body.removeprefix(_XMP)
        elif _is(marker, body, _JFIF) and body[7:8] == b"\0" and body[8:10] != body[10:12]:
            dropped.append("the pixel aspect ratio")
        elif _is(marker, body, _CREDENTIALS):
            dropped.append("the content credentials")
        elif not any(_is(marker, body, kind) for kind in _UNDERSTOOD):
            segments.append(data[start:stop])
            known = (name for kind, name in _NAMES.items() if _is(marker, body, kind))
            names.append(next(known, f"the APP{marker - 0xE0} segment"))
            index = start if _is(marker, body, (0xE2, _PICTURES)) else index
    trailer = data[end:]
    if b"ftyp" in trailer:
        names.append("the motion photo's video")
    elif trailer.strip(b"\0\xff") and not index:
        names.append("the data after the image")
    return Extras(tuple(segments), trailer, end - index), xmp, names, dropped


def with_extras(data: bytes, extras: Extras) -> bytes:
    """Put the extras into a new file. A motion photo finds its video from the end, so it holds."""
    place = next(start for marker, start, _ in _segments(data) if not 0xE0 <= marker <= 0xEF)
    size = len(data) + sum(map(len, extras.segments))
    head = bytearray(data[:place])
    for segment in extras.segments:
        if _is(segment[1], segment[4:], (0xE2, _PICTURES)):
            segment = _moved(segment, size, size - len(head) - extras.distance)
        head += segment
    return bytes(head) + data[place:] + extras.trailer


def with_longer_scans(data: bytes) -> bytes:
    """With more data after each scan, which a decoder reads only if the scan is incomplete."""
    pieces, place = [], 0
    for (marker, _, _), (_, end, _) in itertools.pairwise(_segments(data)):
        if marker in _ARITHMETIC:  # whose encoder may leave out the last zeros
            return data
        if marker == _SCAN:
            pieces.append(data[place:end].rstrip(b"\xff"))
            place = end
    return _FILLER.join([*pieces, data[place:]])


def read_size(data: bytes) -> tuple[int, int] | None:
    """Return the width and height in the frame header, or None if it declares no pixels."""
    for marker, start, _ in _segments(data):
        if marker in _FRAME_HEADERS and start + 9 <= len(data):
            height, width = struct.unpack_from(">HH", data, start + 5)
            return (width, height) if width and height else None
    return None


def make_one_pixel_header(data: bytes) -> bytes:
    """Return the segments up to the first scan, with a declared size of 1 x 1."""
    end = next((stop for marker, _, stop in _segments(data) if marker == _SCAN), len(data))
    header = bytearray(data[:end])
    for marker, start, _ in _segments(data[:end]):
        if marker in _FRAME_HEADERS:
            header[start + 5 : start + 9] = struct.pack(">HH", 1, 1)
    return bytes(header)


def copy_metadata(source: bytes, target: bytes) -> bytes:
    """Return ``target`` with the APP1 and APP2 segments of ``source``: Exif, XMP and profile."""
    segments = [source[a:b] for marker, a, b in _segments(source) if marker in (0xE1, 0xE2)]
    _, _, header_end = next(_segments(target))
    return target[:header_end] + b"".join(segments) + target[header_end:]


def _is(marker: int, body: bytes, kind: tuple[int, bytes]) -> bool:
    return marker == kind[0] and body.startswith(kind[1])


def _segments(data: bytes) -> Iterator[tuple[int, int, int]]:
    """Each marker up to the end of the image, with where its segment starts and stops."""
    place = 2
    while found := _MARKER.search(data, place):
        start, marker = found.start(), found[0][1]
        place = start + 2 + (0 if marker == _END else int.from_bytes(data[start + 2 : start + 4]))
        yield marker, start, place
        if marker == _END:
            return


def find_index_entries(segment: bytes) -> list[tuple[str, int]]:
    """Return the struct format and position of each entry of a multi-picture index (CIPA DC-007).

    An entry has an attribute, a length, and an offset from byte 8 of ``segment``.
    """
    if not _is(segment[1], segment[4:], (0xE2, _PICTURES)):
        return []
    table = segment[8:]
    order = "<" if table.startswith(b"II") else ">"
    with suppress(struct.error):  # a damaged index lists nothing
        (directory,) = struct.unpack_from(f"{order}I", table, 4)
        for entry in range(struct.unpack_from(f"{order}H", table, directory)[0]):
            tag, _, length, first = struct.unpack_from(
                f"{order}HHII", table, directory + 2 + 12 * entry
            )
            if tag == 0xB002 and first + length <= len(table):
                return [(f"{order}III", 8 + first + 16 * n) for n in range(length // 16)]
    return []


def _moved(segment: bytes, size: int, shift: int) -> bytes:
    """A multi-picture index whose first picture has ``size``, and the rest moved."""
    result = bytearray(segment)
    try:
        for entry_format, position in find_index_entries(segment):
            attribute, length, offset = struct.unpack_from(entry_format, segment, position)
            moved = (length, offset + shift) if offset else (size, 0)
            struct.pack_into(entry_format, result, position, attribute, *moved)
    except struct.error:  # it led nowhere before, either
        return segment
    return bytes(result)
