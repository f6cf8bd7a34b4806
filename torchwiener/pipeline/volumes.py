"""Find the volumes in a picture: one for each channel and time point."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from torch import Tensor

from torchwiener.io import Picture
from torchwiener.noise.volumes import VolumeNoise
from torchwiener.pipeline.pages import read_page


def depth_axis(picture: Picture) -> int | None:
    """Z, or else the only axis of pages that the file does not name."""
    sizes = zip(picture.stack_axes, picture.stack_shape, strict=True)
    long = "".join(axis if size > 1 else " " for axis, size in sizes)
    unnamed = [index for index, axis in enumerate(long) if axis in "QI"]
    return long.index("Z") if "Z" in long else unnamed[0] if len(unnamed) == 1 else None


def channel_count(picture: Picture) -> int:
    """A microscope's channels are pages, and a camera's are the samples of a pixel."""
    sizes = dict(zip(picture.stack_axes, picture.stack_shape, strict=True))
    return sizes.get("C", 1) * picture.pixels.shape[1]


def volumes_of(picture: Picture, in_depth: bool = True) -> Iterator[tuple[int, list[int], int]]:
    """Each volume's channel, pages and sample. Those that share their pages follow each other."""
    pages, samples = picture.pixels.shape[:2]
    numbers, axis = np.arange(pages).reshape(picture.stack_shape), depth_axis(picture)
    runs = np.moveaxis(numbers, axis, -1) if in_depth and axis is not None else numbers[..., None]
    for run in runs.reshape(-1, runs.shape[-1]).tolist():
        place = np.unravel_index(run[0], picture.stack_shape)
        first = samples * int(dict(zip(picture.stack_axes, place, strict=True)).get("C", 0))
        for sample in range(samples):
            yield first + sample, run, sample


def runs_of_one_noise(
    mask: Tensor | None, picture: Picture, blind: bool
) -> Iterator[tuple[list[int], VolumeNoise | None]]:
    """Each volume's pages, with its one estimate; or else all pages, to be estimated apart."""
    depth = dict(zip(picture.stack_axes, picture.stack_shape, strict=True)).get("Z", 1)
    if depth == 1 or picture.pixels.shape[1] > 1 or not blind:
        yield list(range(len(picture.pixels))), None
        return
    for _, run, _ in volumes_of(picture):
        yield run, VolumeNoise.of([partial(read_page, mask, picture, page) for page in run])
