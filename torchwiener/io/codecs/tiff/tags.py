"""A TIFF's tags besides its layout: each is copied as it is stored, or else named as lost."""

import math
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import tifffile

Tag = tuple[int, int, int, Any, bool]  # as tifffile takes it; the flag is "first page only"

DESCRIPTION, COLOUR_MAP, XMP, NODATA = 270, 320, 700, 42113
# How the pixels are stored, which the writer states afresh.
_LAYOUT = {
    *(254, 255, 256, 257, 258, 259, 262, 263, 264, 265, 266, 273, 277, 278, 279, 284, 288, 289),
    *(292, 293, 297, 317, 322, 323, 324, 325, 332, 333, 334, 336, 338, 339, 347, 512, 513, 514),
    *(515, 517, 518, 519, 520, 521, 529, 530, 531, 532, 32995, 32996, 32997, 32998, 50674),
}
# Bounds on the old pixels, which the new ones may pass.
_EXTREMES = {280, 281, 340, 341}
# Those that a Picture has fields for.
_UNDERSTOOD = {DESCRIPTION, 274, 282, 283, 296, XMP, 34675, NODATA}
# These hold places in the file, or a second copy of the pixels, so a copy would mislead readers.
_NOT_COPYABLE = {
    "the reduced-size copies": (330,),
    "the Exif data": (34665, 34853, 40965),
    "the global parameters": (400,),
    "the MetaMorph settings": (33628, 33629, 33630, 33631),
    "the Olympus settings": (33560, 34361, 34362),
    "the Zeiss LSM settings": (34412,),
    "the Photoshop layers": (37724,),
    "the Hamamatsu slide index": (65420, 65426, 65432, 65433),
}
_NAMES = {
    "the description": (DESCRIPTION,),
    "the descriptive tags": (269, 271, 272, 285, 306, 315, 316, 33432),
    "the look-up table": (COLOUR_MAP,),
    "the IPTC data": (33723,),
    "the Photoshop resources": (34377,),
    "the georeferencing": (33550, 33922, 34264, 34735, 34736, 34737, 42112),
    "the RPC camera model": (50844,),
    "the ImageJ labels and overlays": (50838, 50839),
}
_SOFTWARE, _FIRST_PRIVATE_CODE = 305, 32768
_OFFSET_TYPES = 4, 16  # LONG and LONG8
_ASCII, _RATIONALS, _DIRECTORIES = 2, (5, 10), (13, 18)
_NAME_OF = {code: name for name, codes in (_NAMES | _NOT_COPYABLE).items() for code in codes}
_SKIPPED = _LAYOUT | _EXTREMES | _UNDERSTOOD
_LOST = {code for codes in _NOT_COPYABLE.values() for code in codes}


def sort_tags(pages: Sequence[Any]) -> tuple[list[Tag], list[str], list[str]]:
    """The tags to copy to a stack of ``pages``, their names, and the names of those left behind."""
    lead = pages[0].aspage()
    first, lost = _stored(lead)
    for code in _find_private_offsets(lead) & set(first):
        del first[code]
        lost.add(code)
    varying, everywhere = set(), set(first)
    for page in (page.aspage() for page in pages[1:] if page.offset):
        own, more = _stored(page)
        if page.description not in ("", lead.description, page.shaped_description):
            varying.add(DESCRIPTION)
        lost |= more
        varying |= {code for code, tag in own.items() if first.get(code) != tag} - lost
        everywhere &= set(own)
    copied = [(*tag, code in varying or code not in everywhere) for code, tag in first.items()]
    dropped = _named(lost) + [f"{name} of the pages after the first" for name in _named(varying)]
    return copied, _named(set(first) - {_SOFTWARE}), dropped


def take_software(tags: list[Tag]) -> bytes | None:
    """Remove the one tag that tifffile must be given apart. Instruments keep settings in it."""
    found = [tag for tag in tags if tag[0] == _SOFTWARE]
    tags[:] = [tag for tag in tags if tag[0] != _SOFTWARE]
    return found[0][3].rstrip(b"\0") if found else None


def nodata_of(page: Any) -> float | None:
    text = str(page.tags.valueof(NODATA, "")).strip().replace(",", ".")
    for number in (int, float):  # a float would round a 64-bit integer
        try:
            return number(text)
        except ValueError:
            continue
    return None


def nodata_tag(nodata: float) -> Tag:
    whole = math.isfinite(nodata) and nodata == int(nodata) and abs(nodata) < 2**64
    return NODATA, _ASCII, 0, str(int(nodata) if whole else float(nodata)), False


def _stored(page: Any) -> tuple[dict[int, tuple[int, int, int, Any]], set[int]]:
    handle, order, layout = page.parent.filehandle, page.parent.byteorder, page.parent.tiff
    copied, lost = {}, set()
    for tag in page.tags.values():
        if tag.code in _SKIPPED:
            continue
        if tag.code == COLOUR_MAP and page.photometric == tifffile.PHOTOMETRIC.PALETTE:
            continue
        inline = tag.valuebytecount <= layout.tagoffsetthreshold
        points_away = inline and not tag.offset < tag.valueoffset < tag.offset + layout.tagsize
        if tag.code in _LOST or tag.dtype in _DIRECTORIES or points_away or tag.code in copied:
            lost.add(tag.code)
            continue
        handle.seek(tag.valueoffset)
        value = handle.read(tag.valuebytecount)  # not tag.value, which tifffile has interpreted
        if tag.dtype in _RATIONALS:  # tifffile miscounts these when they come as bytes
            value = struct.unpack(f"{order}{2 * tag.count}{'I' if tag.dtype == 5 else 'i'}", value)
        copied[tag.code] = tag.code, int(tag.dtype), tag.count, value
    return copied, lost


def _find_private_offsets(page: Any) -> set[int]:
    """Return the private tags that point to data which no directory, tag or strip accounts for."""
    file = page.parent
    offsets = {
        tag.code: tag.value
        for tag in page.tags.values()
        if tag.code >= _FIRST_PRIVATE_CODE and tag.code not in _NAME_OF
        if tag.dtype in _OFFSET_TYPES and isinstance(tag.value, int)
        if 2 * file.tiff.offsetsize <= tag.value < file.filehandle.size
    }
    next_starts = dict.fromkeys(offsets.values(), file.filehandle.size)
    for other in file.pages:
        if not offsets:
            break
        extents = list(_list_extents(other.aspage()))
        for offset, end in next_starts.items():
            next_starts[offset] = min([end, *(start for start, _ in extents if start > offset)])
        offsets = {
            code: offset
            for code, offset in offsets.items()
            if not any(start <= offset < start + length for start, length in extents)
        }

    def has_data(offset: int) -> bool:  # unlike alignment padding
        file.filehandle.seek(offset)
        return any(file.filehandle.read(min(16, next_starts[offset] - offset)))

    return {code for code, offset in offsets.items() if has_data(offset)}


def _list_extents(page: Any) -> Iterator[tuple[int, int]]:
    """Yield the start and length of a page's directory, tag values and strips."""
    layout = page.parent.tiff
    yield page.offset, layout.tagnosize + len(page.tags) * layout.tagsize + layout.offsetsize
    yield from ((tag.valueoffset, tag.valuebytecount) for tag in page.tags.values())
    yield from zip(page.dataoffsets, page.databytecounts, strict=False)


def _named(codes: Iterable[int]) -> list[str]:
    codes = sorted(codes)
    names = list(dict.fromkeys(_NAME_OF[code] for code in codes if code in _NAME_OF))
    if others := [str(code) for code in codes if code not in _NAME_OF]:
        names.append(f"the TIFF tag{'s' * (len(others) > 1)} {', '.join(others)}")
    return names
