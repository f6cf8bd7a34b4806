"""Which pixels of a file are dead or missing."""

import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchwiener import io
from torchwiener.io.axes import with_axes


def read_mask(path: Path | None, max_pixels: int, axes: str | None = None) -> Tensor | None:
    """``(1 or pages, 1 or C, H, W)``, false where the file is zero."""
    if path is None:
        return None
    picture = io.read(path, max_pixels=max_pixels)
    with suppress(ValueError):  # a mask for all pages has fewer axes than the image
        picture = with_axes(picture, axes)
    return checked_mask(picture.pixels, str(path))


def checked_mask(pixels: np.ndarray, name: str) -> Tensor:
    valid = pixels != 0
    if not valid.any():
        raise ValueError(f"{name}: is zero everywhere, which marks every pixel as dead")
    if valid.mean() < 0.5:
        warnings.warn(
            f"{name} marks {1 - valid.mean():.0%} of the pixels as dead; zero (black) means dead",
            stacklevel=2,
        )
    if (valid == valid[:, :1]).all():
        valid = valid[:, :1]
    return torch.from_numpy(np.ascontiguousarray(valid))


def valid_pixels(mask: Tensor | None, picture: io.Picture, page: int) -> Tensor | None:
    """What the filter may read of one page, ``(1 or C, H, W)``: not dead, no-data or Inf."""
    pixels, alive, missing = (
        picture.pixels[page],
        _alive(mask, picture, page),
        picture._missing(page),
    )
    if missing is not None:
        alive = ~missing if alive is None else alive & ~missing
    if pixels.dtype.kind == "f" and (infinite := np.isinf(pixels)).any():
        if alive is None or (alive & infinite).any():
            warnings.warn("Inf values are treated as dead pixels", stacklevel=2)
        alive = ~infinite if alive is None else alive & ~infinite
    if alive is None:
        return None
    shared = (alive == alive[:1]).all()
    return torch.from_numpy(np.ascontiguousarray(alive[:1] if shared else alive))


def kept_pixels(
    mask: Tensor | None, picture: io.Picture, page: int, *, fill_nodata: bool
) -> np.ndarray | None:
    """Where a page is no-data that stays. What ``mask`` calls dead is repaired all the same."""
    missing = picture._missing(page)
    if missing is None or missing.all():  # there is nothing to estimate it from
        return missing
    if fill_nodata:
        return None
    alive = _alive(mask, picture, page)
    return missing if alive is None else missing & alive


def _alive(mask: Tensor | None, picture: io.Picture, page: int) -> np.ndarray | None:
    if mask is None:
        return None
    pages, channels, height, width = picture.pixels.shape
    if mask.shape[2:] != (height, width):
        raise ValueError(
            f"the mask is {mask.shape[3]}x{mask.shape[2]} and the image {width}x{height}"
        )
    if len(mask) not in (1, pages) or mask.shape[1] not in (1, channels):
        raise ValueError(
            f"the mask has {len(mask)} page(s) of {mask.shape[1]} channel(s), "
            f"and the image {pages} of {channels}"
        )
    return mask[page % len(mask)].numpy()
