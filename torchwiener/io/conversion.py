"""Fit a picture to what a format can hold, and name all that this costs."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchwiener.io.atomic import PathLike
from torchwiener.io.depth import rescale
from torchwiener.io.formats import DICOM, Format
from torchwiener.io.orientation import TURNS
from torchwiener.io.picture import Picture

_NETPBM = {"PNM", "PGM", "PPM"}
BLOCK_NAMES = {
    "icc_profile": "the colour profile",
    "exif": "the Exif data",
    "xmp": "the XMP data",
    "dpi": "the resolution",
}


class LossWarning(UserWarning):
    """A file that was written lacks something that its source held."""


def warn_of_losses(path: PathLike, losses: Iterable[str]) -> None:
    if named := "; ".join(dict.fromkeys(losses)):
        warnings.warn(f"{path} does not keep {named}", LossWarning, stacklevel=3)


def require_room(path: PathLike, series: Sequence[Picture], format: Format) -> None:
    """Refuse a format that would lose whole pages, channels or rows."""
    pages, channels, height, width = series[0].pixels.shape
    if len(series) > 1 and "series" not in format.holds:
        content = f"{len(series)} separate images"
    elif pages > 1 and "stack" not in format.holds:
        content = f"a stack of {pages} pages"
    elif format.channels and channels not in (1, *format.channels):
        content = f"{channels} channels"
    elif max(height, width) > format.longest_side:
        content = f"{width}x{height} pixels"
    elif refused := getattr(format.codec, "refusal", lambda *_: None)(series, Path(path)):
        content = refused
    else:
        return
    raise cannot_hold(path, format, content)


def cannot_hold(path: PathLike, format: Format, content: str) -> ValueError:
    instead = "NIfTI (.nii.gz) or .tif" if format is DICOM else ".tif"
    return ValueError(f"{path}: {format.name} cannot hold {content}; write a {instead} file")


def convert(picture: Picture, format: Format) -> tuple[Picture, list[str]]:
    """The nearest picture that ``format`` holds, and the names of what it lacks."""
    metadata = picture.metadata
    losses = list(metadata._dropped)
    changes: dict[str, Any] = {}
    if metadata.format != format.name and not {metadata.format, format.name} <= _NETPBM:
        losses += metadata._native_names
        changes |= {"_native": {}, "_packing": None}
    for block, name in BLOCK_NAMES.items():
        if getattr(metadata, block) and block not in format.holds:
            losses.append(name)
            changes[block] = None
    if "orientation" not in format.holds:  # so the pixels are stored upright
        changes["orientation"] = 1
        if metadata.dpi and TURNS[metadata.orientation][0]:
            changes.setdefault("dpi", metadata.dpi[::-1])
    if metadata.premultiplied and "premultiplied" not in format.holds:
        picture = _with_straight_alpha(picture)
    if picture.alpha is not None and "alpha" not in format.holds:
        losses.append("the alpha channel")
        picture = replace(picture, alpha=None)
    if "stack" not in format.holds:
        picture = replace(picture, stack_shape=())
    if format.channels == (3,) and picture.pixels.shape[1] == 1:
        picture = replace(picture, pixels=picture.pixels.repeat(3, axis=1))
        if metadata.icc_profile:  # a profile for grey is invalid in a colour file
            losses.append(BLOCK_NAMES["icc_profile"])
            changes["icc_profile"] = None
    picture = replace(picture, metadata=replace(picture.metadata, **changes))
    picture = picture._fit_slope()
    levels = None if _is_deep_enough(picture, format) else picture._levels()
    picture = _with_nodata_held(picture, format, levels, losses)
    return picture if levels is None else _rescaled(picture, format, levels, losses), losses


def _with_straight_alpha(picture: Picture) -> Picture:
    if picture.alpha is None:
        return picture
    opacity = picture.alpha / opaque(picture)
    return picture.with_pixels(picture.pixels / np.where(opacity > 0, opacity, 1))


def opaque(picture: Picture) -> float:
    dtype = picture.pixels.dtype
    return 1.0 if dtype.kind == "f" else float(picture.metadata.maximum or np.iinfo(dtype).max)


def _with_nodata_held(
    picture: Picture, format: Format, levels: tuple[float, float] | None, losses: list[str]
) -> Picture:
    """Where a format has no marks for no-data, it becomes NaN, or else black in rescaled pixels."""
    by_value = picture.mask is None and picture.pixels.dtype.kind != "f"
    if "nodata" in format.holds or ("integer_nodata" in format.holds and by_value):
        return picture
    pixels, missing = picture.pixels, picture._missing()
    if missing is not None and levels is not None:
        pixels = np.where(missing, pixels.dtype.type(levels[0]), pixels)
        losses.append("the no-data marks (those pixels are black)")
    elif missing is not None and pixels.dtype.kind == "f":
        if not np.isnan(pixels[missing]).all():
            losses.append("the no-data marks (those pixels are NaN)")
            pixels = np.where(missing, np.nan, pixels)
    elif missing is not None:
        losses.append("the no-data marks (those pixels now count as data)")
    elif picture.metadata.nodata is not None:
        losses.append("the no-data value")
    metadata = replace(picture.metadata, nodata=None)
    return replace(picture, pixels=pixels, mask=None, metadata=metadata)


def _is_deep_enough(picture: Picture, format: Format) -> bool:
    white_is_held = picture.metadata.maximum is None or "maximum" in format.holds
    return format.bits is None or (format.stores(picture.pixels.dtype) and white_is_held)


def _rescaled(
    picture: Picture, format: Format, levels: tuple[float, float], losses: list[str]
) -> Picture:
    dtype, (black, white) = picture.pixels.dtype, levels
    target = dtype if format.stores(dtype) else np.dtype(f"uint{format.bits}")
    depth = f"{dtype} values" if dtype.kind != "u" else f"depth of {int(white).bit_length()} bits"
    losses.append(
        f"the {depth} ({black:g} to {white:g} becomes {8 * target.itemsize}-bit "
        f"0 to {np.iinfo(target).max})"
    )
    alpha = None if picture.alpha is None else rescale(picture.alpha, 0, opaque(picture), target)
    return replace(
        picture,
        pixels=rescale(picture.pixels, black, white, target),
        alpha=alpha,
        metadata=replace(picture.metadata, maximum=None),
    )
