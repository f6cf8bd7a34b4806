"""What the picture of a video frame carries besides its pixels.

YUV holds colours between and beyond those of integer RGB, such as super-whites. A picture keeps
them on the side, and they count for as long as its pixels still round to them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from torchwiener.io.depth import as_float, saturate
from torchwiener.io.orientation import as_stored, upright
from torchwiener.io.picture import Picture


@dataclass(frozen=True)
class Extras:
    interlaced: bool = False
    # Gives (3, H, W), the way up that it is stored. A function, as the floats are large.
    exact: Callable[[], np.ndarray] | None = None
    side_data: frozenset[str] = frozenset()


def extras_of(picture: Picture) -> Extras:
    return picture.metadata._native.get("video", Extras())


def with_extras(picture: Picture, extras: Extras) -> Picture:
    return replace(picture, metadata=replace(picture.metadata, _native={"video": extras}))


def exact_pixels(picture: Picture) -> np.ndarray:
    """The pixels as floats, unrounded and unclipped wherever they have not been changed."""
    pixels, find = picture.pixels, extras_of(picture).exact
    if find is not None:
        exact = upright(find(), picture.metadata.orientation)[None]
        if exact.shape == pixels.shape:
            rounded = saturate(exact, pixels.dtype, picture.metadata.maximum)
            return np.where(rounded == pixels, exact, pixels)
    return as_float(pixels)


def with_exact_pixels(picture: Picture, values: np.ndarray) -> Picture:
    """``picture.with_pixels(values)``, from which `exact_pixels` gets the values back."""
    exact = partial(np.asarray, as_stored(values[0], picture.metadata.orientation))
    return with_extras(picture.with_pixels(values), replace(extras_of(picture), exact=exact))
