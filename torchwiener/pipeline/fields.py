"""Restore an interlaced frame as its two fields, which show different moments."""

import copy
import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchwiener.filters.layer import psf_of
from torchwiener.io import Picture
from torchwiener.io.orientation import TURNS
from torchwiener.pipeline.frames import restore_frames
from torchwiener.pipeline.masks import valid_pixels
from torchwiener.pipeline.restorer import Restorer

# The half-band filter that adds no width to a blur, and leaves a single pixel as it is.
_HALF_BAND = (-1, 0, 9, 16, 9, 0, -1)


def restore_by_fields(
    restorer: Restorer, frames: Iterable[Picture]
) -> Iterator[tuple[Picture, Picture]]:
    """As `restore_frames`. The top fields form one sequence, and the bottom fields another."""
    frames = iter(frames)
    first = next(frames)
    valid_pixels(restorer.mask, first, 0)  # so that an error gives the sizes of whole frames
    axis = -1 if TURNS[first.metadata.orientation][0] else -2
    frames = itertools.chain([first], frames)
    if first.pixels.shape[axis] < 2:
        yield from restore_frames(restorer, frames)
        return
    wholes, *copies = _shared(frames, 3)
    layer = _for_fields(restorer.layer, axis)
    fields: list[Any] = [
        (..., slice(row, None, 2), *[slice(None)] * (axis == -2)) for row in (0, 1)
    ]

    def restored(field: Any, frames: Iterable[Picture]) -> Iterator[np.ndarray]:
        mask = None if restorer.mask is None else restorer.mask[field]
        halves = (replace(frame, pixels=frame.pixels[field], alpha=None) for frame in frames)
        for _, half in restore_frames(replace(restorer, layer=layer, mask=mask), halves):
            yield half.pixels

    for frame, *halves in zip(wholes, *map(restored, fields, copies), strict=True):
        pixels = np.empty(frame.pixels.shape, halves[0].dtype)
        for field, half in zip(fields, halves, strict=True):
            pixels[field] = half
        yield frame, replace(frame, pixels=pixels)


def _shared(frames: Iterator[Picture], readers: int) -> list[Iterator[Picture]]:
    """``itertools.tee``, which would hold some sixty frames, as it frees them in blocks."""
    queues: list[deque[Picture]] = [deque() for _ in range(readers)]

    def read(queue: deque[Picture]) -> Iterator[Picture]:
        while True:
            if not queue:
                if (frame := next(frames, None)) is None:
                    return
                for each in queues:
                    each.append(frame)
            yield queue.popleft()

    return list(map(read, queues))


def _for_fields(layer: Any, axis: int) -> Any:
    """A field's rows are twice as far apart as the frame's, in which a blur is given."""
    if psf_of(layer) is None:
        return layer
    layer = copy.deepcopy(layer)
    layer.psf.data = field_psf(layer.psf.detach(), axis)
    return layer


def field_psf(psf: Tensor, axis: int) -> Tensor:
    """``psf`` on every other row (``axis=-2``) or column (``axis=-1``), about the same centre."""
    size = psf.shape[axis]
    reach = (size // 2 + 1) // 2
    offsets = (torch.arange(size) - size // 2) - 2 * torch.arange(-reach, reach + 1)[:, None]
    taps = torch.tensor(_HALF_BAND)[(offsets + 3).clamp(0, 6)] * (offsets.abs() <= 3)
    halved = (psf.movedim(axis, -1) @ taps.T.to(psf)).movedim(-1, axis).clamp_min(0)
    return halved / halved.sum((-2, -1), keepdim=True)
