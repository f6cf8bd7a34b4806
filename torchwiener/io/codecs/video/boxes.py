"""Copy the metadata boxes of a QuickTime or MP4 file into another, byte for byte.

FFmpeg reads only some of them, and cannot put Apple's keys back where Apple's software looks.
"""

import os
import struct
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import BinaryIO, NamedTuple

_METADATA = (b"meta", b"udta", b"uuid")
# These hold or arrange the samples, and the new file has its own.
_STRUCTURE = {
    *(b"ftyp", b"styp", b"moov", b"mdat", b"free", b"skip", b"wide", b"pdin"),
    *(b"moof", b"mfra", b"sidx", b"ssix", b"mvhd", b"trak", b"mvex", b"iods", b"cmov"),
}
# FFmpeg turns these into tags or chapters.
_READ = {
    *(b"meta", b"udta", b"chpl", b"loci", b"cprt", b"desc", b"keyw"),
    *(b"\xa9" + kind for kind in b"ART alb aut cmt com cpy day dir enc gen inf".split()),
    *(b"\xa9" + kind for kind in b"lyr mak mod nam swr too wrt xyz".split()),
}


class _Box(NamedTuple):
    kind: bytes
    body: bytes

    def __bytes__(self) -> bytes:
        return struct.pack(">I4s", 8 + len(self.body), self.kind) + self.body

    def children(self) -> list["_Box"]:
        return [_Box(kind, self.body[start:end]) for kind, start, end in _spans(BytesIO(self.body))]


def copy_metadata(source: Path, target: Path) -> list[str]:
    """Returns the names of what was left behind. The target must end with its moov box."""
    old, loose, losses = _read(source)
    with target.open("rb+") as file:
        *_, (_, start, end) = _spans(file)
        file.seek(start)
        movie = _merged_movie(old, _Box(b"moov", file.read(end - start)))
        # No sample follows the moov box, so none moves as it grows.
        file.seek(start - 8)
        file.write(b"".join(map(bytes, [movie, *loose])))
        file.truncate()
    return losses


def unread_metadata(source: Path) -> list[str]:
    """The names of the boxes that FFmpeg does not read, and so cannot pass to another container."""
    movie, loose, losses = _read(source)
    inner = [box for box in movie.children() if box.kind not in _STRUCTURE]
    inner += [child for box in inner if box.kind == b"udta" for child in box.children()]
    return [_name(box.kind) for box in loose + inner if box.kind not in _READ] + losses


def _read(source: Path) -> tuple[_Box, list[_Box], list[str]]:
    """The moov box, the metadata boxes beside it, and the names of all that is not understood."""
    movie, loose, others, end = _Box(b"moov", b""), [], [], 0
    with source.open("rb") as file:
        for kind, start, end in _spans(file):
            file.seek(start)
            if kind == b"moov":
                movie = _Box(kind, file.read(end - start))
            elif kind in _METADATA:
                loose.append(_Box(kind, file.read(end - start)))
            elif kind not in _STRUCTURE:
                others.append(_name(kind))
        if end + 8 <= file.seek(0, os.SEEK_END):
            others.append("the data after the last box")
    return movie, loose, others


def _name(kind: bytes) -> str:
    return f"the {kind.decode('latin-1')!r} box"


def _merged_movie(old: _Box, new: _Box) -> _Box:
    boxes, old_boxes = new.children(), old.children()
    if old_track := next(filter(_is_picture_track, old_boxes), None):
        described = [box for box in old_track.children() if box.kind in _METADATA]
        boxes = [_with(box, described) if _is_picture_track(box) else box for box in boxes]
    whole = _Box(b"moov", b"".join(map(bytes, boxes)))
    return _with(whole, [box for box in old_boxes if box.kind not in _STRUCTURE])


def _with(parent: _Box, boxes: list[_Box]) -> _Box:
    """These boxes in place of any of their kinds."""
    replaced = {box.kind for box in boxes}
    kept = [box for box in parent.children() if box.kind not in replaced]
    return _Box(parent.kind, b"".join(map(bytes, kept + boxes)))


def _is_picture_track(box: _Box) -> bool:
    return box.kind == b"trak" and any(
        inner.kind == b"hdlr" and inner.body[8:12] == b"vide"
        for media in box.children()
        if media.kind == b"mdia"
        for inner in media.children()
    )


def _spans(file: BinaryIO) -> Iterator[tuple[bytes, int, int]]:
    """Each box's kind, and where its body starts and ends. Stops at the first that is not whole."""
    at, length = 0, file.seek(0, os.SEEK_END)
    while at + 8 <= length:
        file.seek(at)
        head = file.read(16)
        (size, kind), header = struct.unpack(">I4s", head[:8]), 8
        if size == 1:
            size, header = int.from_bytes(head[8:]), 16
        elif size == 0:
            size = length - at
        if not header <= size <= length - at:
            return
        yield kind, at + header, at + size
        at += size
