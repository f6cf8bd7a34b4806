"""Check that a TIFF holds all that it declares, and that its series hold all of its pages."""

import itertools
import math
import re
import struct
from typing import Any

import numpy as np
import tifffile

from torchwiener.io.codecs.tiff.tags import DESCRIPTION
from torchwiener.io.limits import MAX_PIXELS, require_within

_ALIGNMENT = 16  # bytes that a writer may leave before a page


def require_sane_header(page: Any, max_pixels: int) -> None:
    require_within(max_pixels, page.imagelength, page.imagewidth)
    if page.is_tiled:  # a tile is decoded whole, however small the image
        require_within(max(max_pixels, MAX_PIXELS), page.tilelength, page.tilewidth, page.tiledepth)
    if page.is_ome:  # tifffile makes a list of all the pages that the description declares
        for element in re.findall(r"<(?:\w+:)?Pixels\b[^<>]*>", page.description):
            sizes = dict(re.findall(r"""\bSize([TZC])\s*=\s*["'](\d+)""", element))
            pages = math.prod(map(int, sizes.values())) // page.samplesperpixel
            require_within(max_pixels, page.imagelength, page.imagewidth, max(pages, 1))


def require_whole(file: Any, pages: list[Any]) -> None:
    """tifffile only logs that a stack is cut short, and returns the pages that are left."""
    handle, layout = file.filehandle, file.tiff
    if pages and all(_has_its_data(page, handle.size) for page in pages):
        handle.seek(file.pages.next_page_offset)
        link = handle.read(layout.offsetsize)
        declared = (file.imagej_metadata or {}).get("images", 1)
        stored = len(pages) >= declared or declared * pages[0].nbytes <= handle.size
        if stored and _has_its_description(file) and link == struct.pack(layout.offsetformat, 0):
            return
    raise ValueError("it is truncated")


def _has_its_data(page: Any, size: int) -> bool:
    """tifffile fills the strips or tiles that a page does not list with zeros."""
    ends = [sum(span) for span in zip(page.dataoffsets, page.databytecounts, strict=False)]
    listed = sum(page.databytecounts) >= page.nbytes or len(ends) >= math.prod(page.chunked)
    return listed and max(ends, default=0) <= size


def _has_its_description(file: Any) -> bool:
    """OME-XML is stored last, and tifffile skips a tag that points past the end."""
    handle, layout, first = file.filehandle, file.tiff, file.pages.first
    handle.seek(first.offset)
    (count,) = struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))
    entries = np.frombuffer(handle.read(count * layout.tagsize), f"{file.byteorder}u2")
    return DESCRIPTION in first.tags or DESCRIPTION not in entries[:: layout.tagsize // 2]


def in_file_order(found: list[Any], pages: list[Any]) -> bool:
    offsets = [page and page.offset for series in found for page in series.pages]
    return offsets == [page.offset for page in pages]


def all_series(file: Any, pages: list[Any]) -> list[Any]:
    """The series that the description declares or, if the pages are others, one for each page."""
    pages = [page for page in pages if page.size]
    stored = {page.offset: page.hash for page in pages}
    try:
        levels = [level for series in file.series for level in series.levels]
        roomy = (level for level in levels if level.size >= len(level) * level.keyframe.size)
        declared = {page.offset: page.hash for level in roomy for page in level if page}
    except (IndexError, RuntimeError):  # a page is missing, or is unlike its keyframe
        declared = {}
    if stored.items() <= declared.items():
        return file.series
    if any(_hides_planes(page, following) for page, following in itertools.pairwise(pages)):
        raise ValueError("pages were added to a stack that lists only its first page")
    return [tifffile.TiffPageSeries([page.aspage()]) for page in pages]


def _hides_planes(page: Any, following: Any) -> bool:
    """Whether planes with no page of their own follow this one's, as in ImageJ's large files."""
    page = page.aspage()
    described = page.is_final and (page.is_imagej or page.is_shaped)
    start, others = page.dataoffsets[0], (page.offset, following.offset, following.dataoffsets[0])
    room = min((place - start for place in others if place > start), default=0)
    return described and room >= 2 * page.nbytes + _ALIGNMENT
