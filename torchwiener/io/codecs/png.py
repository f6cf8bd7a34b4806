"""PNG: pixels through libpng, which keeps 16-bit colour, and metadata chunk by chunk."""

import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from torchwiener.io import orientation
from torchwiener.io.limits import require_within
from torchwiener.io.picture import Metadata, Picture, from_samples, to_samples

_COLOUR_CHUNKS = {b"gAMA", b"cHRM", b"cICP", b"mDCV", b"cLLI"}
_TEXT_CHUNKS = {b"tEXt", b"zTXt", b"iTXt"}
_COPIED_CHUNKS = _COLOUR_CHUNKS | {b"sRGB", b"sCAL", b"pCAL", b"sTER", b"sPLT", b"tIME"}
# These go into the pixels or into a field of the metadata, or tell how the old pixels were packed.
_UNDERSTOOD_CHUNKS = {b"PLTE", b"tRNS", b"iCCP", b"eXIf", b"iDOT", b"IEND"}
_NAMES = {
    **dict.fromkeys(_TEXT_CHUNKS, "the text comments"),
    b"pHYs": "the pixel aspect ratio",
    b"sCAL": "the pixel size",
    b"tIME": "the time stamp",
    b"bKGD": "the background colour",
    b"sBIT": "the count of significant bits",
    b"caBX": "the content credentials",
}
_XMP_PREFIX = b"XML:com.adobe.xmp\0\0\0\0\0"
_HEADER_END = 33
_INCH = 0.0254
_LARGEST_PROFILE = 2**26


def read(path: Path, format: str, max_pixels: int) -> list[Picture]:
    data = path.read_bytes()
    if len(data) < _HEADER_END:
        raise ValueError("it is truncated")
    width, height, bits, colour_type = struct.unpack_from(">IIBB", data, 16)
    require_within(max_pixels, height, width)
    chunks = list(_ancillary_chunks(data))
    found = dict(chunks)
    if b"acTL" in found:
        raise ValueError("it is animated; convert it to a video or a folder of frames")
    samples = np.atleast_3d(imagecodecs.png_decode(data))

    profile = dpi = xmp = None
    if b"iCCP" in found:
        packed = found[b"iCCP"].partition(b"\0")[2][1:]
        profile = zlib.decompressobj().decompress(packed, _LARGEST_PROFILE)
    if found.get(b"pHYs", b"")[8:] == b"\1":
        across, down = struct.unpack_from(">II", found[b"pHYs"])
        dpi = across * _INCH, down * _INCH
        chunks = [chunk for chunk in chunks if chunk[0] != b"pHYs"]
    copied, lost = [], []
    same_samples = bits >= 8 and colour_type != 3
    for kind, body in chunks:
        if kind == b"iTXt" and body.startswith(_XMP_PREFIX):
            xmp = body.removeprefix(_XMP_PREFIX)
        elif kind in _UNDERSTOOD_CHUNKS:
            continue
        # A small fourth letter is the specification's mark of a chunk that outlives an edit.
        elif kind in _COPIED_CHUNKS or kind[3:].islower() or (kind == b"bKGD" and same_samples):
            copied.append((kind, body))
        else:
            lost.append(_name(kind))
    kinds = {kind for kind, _ in copied}
    names = [_name(kind) for kind, _ in copied if kind not in {*_COLOUR_CHUNKS, b"sRGB"}]
    names += ["the data after the image"] * bool(found[b"IEND"].strip(b"\0"))
    if kinds & _COLOUR_CHUNKS and not profile and b"sRGB" not in kinds:
        names.append("the gamma and primaries")
    dropped = ["the palette (it holds full colour)"] if colour_type == 3 else []
    if bits < 8 and not dropped:
        dropped.append(f"the {bits}-bit depth (it has 8 bits)")
    metadata = Metadata(
        format=format,
        icc_profile=profile,
        exif=found.get(b"eXIf"),
        xmp=xmp,
        dpi=dpi,
        orientation=orientation.from_exif(found.get(b"eXIf")),
        _native={"chunks": copied, "trailer": found[b"IEND"]},
        _native_names=tuple(names),
        _dropped=tuple(dropped + lost),
    )
    return [from_samples(samples, metadata, alpha_at=-1 if samples.shape[2] in (2, 4) else None)]


def _name(kind: bytes) -> str:
    return _NAMES.get(kind, f"the {ascii(kind)[1:]} chunk")


def write(file: BinaryIO, format: str, series: Sequence[Picture], target: Path) -> list[str]:
    (picture,) = series
    metadata = picture.metadata
    chunks = list(metadata._native.get("chunks", ()))
    if metadata.icc_profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc_profile)))
    if metadata.dpi:
        per_metre = (min(round(dots / _INCH), 2**31 - 1) for dots in metadata.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", *per_metre, 1)))
    if exif := orientation.in_exif(metadata.exif, metadata.orientation):
        chunks.append((b"eXIf", exif))
    if metadata.xmp:
        chunks.append((b"iTXt", _XMP_PREFIX + metadata.xmp))
    # On photographs, twice as quick as trying every filter and seeking matches, and smaller.
    how = {"strategy": imagecodecs.PNG.STRATEGY.RLE, "filter": imagecodecs.PNG.FILTER.PAETH}
    data = memoryview(imagecodecs.png_encode(to_samples(picture), **how))
    file.write(data[:_HEADER_END])
    for kind, body in chunks:
        checksum = zlib.crc32(kind + body)
        file.write(struct.pack(">I", len(body)) + kind + body + struct.pack(">I", checksum))
    file.write(data[_HEADER_END:])
    file.write(metadata._native.get("trailer", b""))
    return []


def _ancillary_chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each chunk but the pixels. With the closing one comes whatever follows it."""
    start = _HEADER_END
    while start + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, start)
        if kind == b"IEND":
            yield kind, data[start + 12 :]
            return
        if kind != b"IDAT":
            yield kind, data[start + 8 : start + 8 + length]
        start += length + 12
    raise ValueError("it is truncated")
