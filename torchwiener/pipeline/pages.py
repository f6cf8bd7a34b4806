"""The pages of a picture, as a filter is to see them."""

from collections.abc import Iterable, Iterator
from itertools import groupby, islice

import numpy as np
import torch
from torch import Tensor

from torchwiener.io import Picture
from torchwiener.io.depth import as_float
from torchwiener.pipeline.masks import valid_pixels

# A call has a fixed cost, which small pages share. Up to this side, a batch is never cut in tiles.
SMALL_SIDE, _BATCH_PIXELS = 256, 2**19


def read_batches(
    mask: Tensor | None, picture: Picture, wanted: Iterable[int], alone: bool
) -> Iterator[tuple[list[int], Tensor, Tensor | None]]:
    """Page numbers, their ``(B, C, H, W)`` and its valid pixels. Small, whole pages go together."""
    height, width = picture.pixels.shape[-2:]
    most = 1 if alone or max(height, width) > SMALL_SIDE else _BATCH_PIXELS // (height * width)
    pages = ((page, *read_page(mask, picture, page)) for page in wanted)
    while some := list(islice(pages, most)):
        for _, alike in groupby(some, lambda x: (len(x[1]), None if x[2] is None else x[0])):
            numbers, images, (valid, *_) = zip(*alike, strict=True)
            yield list(numbers), torch.stack(images) if images[1:] else images[0][None], valid
        del some, images


def read_page(mask: Tensor | None, picture: Picture, page: int) -> tuple[Tensor, Tensor | None]:
    """A copy in floats, and its valid pixels."""
    pixels, valid = picture.pixels[page], valid_pixels(mask, picture, page)
    if is_grey(pixels) and (valid is None or len(valid) == 1):
        pixels = pixels[:1]  # its copies hold the same noise, which a colour filter would keep
    return torch.from_numpy(as_float(pixels)), valid


def is_grey(pixels: np.ndarray) -> bool:
    """Whether all channels of ``(C, H, W)`` are the same."""
    return all(np.array_equal(pixels[0], channel) for channel in pixels[1:])
