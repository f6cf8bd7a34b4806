"""What HEIC and AVIF files say in their boxes, and their decoders do not pass on."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

_FIELDS_BEFORE = {b"meta": 4, b"iprp": 0, b"ipco": 0}  # the boxes that hold properties
_PLAIN = {
    *(b"ftyp", b"mdat", b"free", b"skip", b"hdlr", b"pitm", b"iloc", b"iinf", b"iref", b"idat"),
    *(b"dinf", b"grpl", b"ipma", b"ispe", b"pixi", b"colr", b"av1C", b"hvcC", b"irot", b"imir"),
    *(b"auxC", b"clap"),
}
_NAMES = {
    b"mpvd": "the motion photo's video",
    b"moov": "the video track",
    b"clli": "the HDR mastering data",
    b"mdcv": "the HDR mastering data",
    b"pasp": "the pixel aspect ratio",
}
_ALPHAS = (b"urn:mpeg:mpegB:cicp:systems:auxiliary:alpha", b"urn:mpeg:hevc:2015:auxid:1")
_UNSPECIFIED = 2
_SRGB_PRIMARIES, _SRGB_CURVES = (1, _UNSPECIFIED), (1, _UNSPECIFIED, 6, 13)
COLOUR_SPACE = "the colour primaries and transfer curve"


@dataclass(frozen=True)
class Contents:
    bits: int | None  # of the first AV1 image
    colour_space: tuple[int, int] | None  # primaries and transfer curve, unless they are sRGB's
    cropped: bool
    extras: tuple[str, ...]  # the names of all else


def contents(data: bytes) -> Contents:
    found: dict[bytes, list[bytes]] = {}
    for kind, body in _boxes(memoryview(data)):
        found.setdefault(kind, []).append(b"" if kind in (b"mdat", b"mpvd") else bytes(body))
    if all(body[:4] == body[4:] for body in found.get(b"pasp", ())):  # square pixels
        found.pop(b"pasp", None)
    extras = [
        _NAMES.get(kind, f"the {ascii(kind)[1:]} box") for kind in found if kind not in _PLAIN
    ]
    extras += ["the data after the image"] * (len(found.get(b"ftyp", ())) > 1)
    auxiliary = (body[4:].partition(b"\0")[0] for body in found.get(b"auxC", ()))
    if any(kind not in _ALPHAS for kind in auxiliary) or b"tmap" in b"".join(
        found.get(b"iinf", ())
    ):
        extras.append("the depth or gain maps")
    if b"thmb" in b"".join(found.get(b"iref", ())):
        extras.append("the thumbnail")
    stated = [struct.unpack_from(">HH", b, 4) for b in found.get(b"colr", ()) if b[:4] == b"nclx"]
    unusual = stated and (stated[0][0] not in _SRGB_PRIMARIES or stated[0][1] not in _SRGB_CURVES)
    bits = None
    if b"av1C" in found:
        flags = found[b"av1C"][0][2]
        bits = 12 if flags & 0x20 else 10 if flags & 0x40 else 8
    return Contents(bits, stated[0] if unusual else None, b"clap" in found, tuple(extras))


def _boxes(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    start = 0
    while start + 8 <= len(data):
        (size, kind), header = struct.unpack_from(">I4s", data, start), 8
        if size == 1 and start + 16 <= len(data):
            (size,), header = struct.unpack_from(">Q", data, start + 8), 16
        size = size or len(data) - start
        if size < header or start + size > len(data):
            if kind in (b"meta", b"mdat"):
                raise ValueError("it is truncated")
            yield kind, data[start + header :]  # phones append blocks of their own making
            return
        body = data[start + header : start + size]
        if kind in _FIELDS_BEFORE:
            yield from _boxes(body[_FIELDS_BEFORE[kind] :])
        else:
            yield kind, body
        start += size
