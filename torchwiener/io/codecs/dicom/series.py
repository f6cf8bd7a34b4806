"""A DICOM series: a folder with a file for each slice, whose names say nothing of their order."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchwiener.io.codecs.dicom import read_header
from torchwiener.io.codecs.dicom.frames import arrange, frame_count, frames_of, slice_numbers
from torchwiener.io.depth import saturate
from torchwiener.io.limits import require_within
from torchwiener.io.picture import Picture


def in_order(paths: Sequence[Path], max_pixels: int | None = None) -> list[Path]:
    """The files by their place along the normal, and then by their number."""
    found, firsts, numbers, pixels = set(), [], [], 0
    for path in paths:
        try:
            header = read_header(path)
            found.add(header.get("SeriesInstanceUID"))
            firsts.append(next(frames_of(header)))
            numbers.append(int(header.get("InstanceNumber") or 0))
            pixels += frame_count(header) * header.Rows * header.Columns
        except Exception as error:  # pydicom raises every kind of error on damaged data
            raise ValueError(f"{path}: is no slice of a DICOM series: {error}") from error
    if len(found) > 1:
        raise ValueError(
            f"{paths[0].parent}: holds {len(found)} DICOM series, where one is needed; "
            "give each a folder of its own"
        )
    if max_pixels is not None:
        require_within(max_pixels, pixels, 1)
    return [paths[index] for index in np.lexsort((np.array(numbers), slice_numbers(firsts)))]


def stack(files: Sequence[Picture]) -> Picture:
    """One volume from files in order, each a slice or, if enhanced, many."""
    if len({picture.pixels.shape[1:] for picture in files}) > 1:
        raise ValueError("its DICOM files are not slices of one size")
    layout = arrange([frame for each in files for frame in each.metadata._native["frames"]], "T")
    ends = np.cumsum([len(picture.pixels) for picture in files])
    pages = np.split(np.argsort(layout.order), ends[:-1])
    dtype = np.result_type(*{picture.pixels.dtype for picture in files})
    pixels = np.empty((ends[-1], *files[0].pixels.shape[1:]), dtype)
    mask = None
    for picture, own in zip(files, pages, strict=True):
        pixels[own] = picture.pixels
        if (holes := picture._missing()) is not None:
            mask = np.ones_like(pixels[:, :1], bool) if mask is None else mask
            mask[own] = ~holes[:, :1]
    first = files[0].metadata
    agreed: dict[str, Any] = {
        name: getattr(first, name)
        if len({getattr(picture.metadata, name) for picture in files}) == 1
        else None
        for name in ("maximum", "nodata", "_packing")
    }
    if first._packing and first._packing.is_per_page:
        agreed["_packing"] = None
    if agreed["nodata"] is not None or (mask is not None and np.isnan(pixels[~mask]).all()):
        mask = None  # the values say it already
    parts = [(p.metadata, p.pixels.dtype, own) for p, own in zip(files, pages, strict=True)]
    metadata = replace(
        first,
        _native={"slices": sorted(parts, key=lambda part: part[2][0])},
        _native_names=first._native_names + layout.unkept,
        _dropped=tuple(name for picture in files for name in picture.metadata._dropped),
        _grid=layout.grid,
        **agreed,
    )
    return Picture(pixels, None, layout.shape, layout.axes, metadata, mask)


def unstack(volume: Picture) -> list[Picture]:
    """The files of a `stack`, each with its own attributes again."""
    parts = volume.metadata._native["slices"]
    if (count := sum(len(pages) for *_, pages in parts)) != len(volume.pixels):
        raise ValueError(f"the series had {count} slices, got {len(volume.pixels)}")
    return [
        Picture(
            saturate(volume.pixels[pages], dtype),
            metadata=replace(metadata, _derivation=volume.metadata._derivation),
            mask=None if volume.mask is None else volume.mask[pages],
        )
        for metadata, dtype, pages in parts
    ]
