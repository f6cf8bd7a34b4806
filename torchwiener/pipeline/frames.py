"""Restore the frames of a sequence as they arrive."""

import collections
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

from torch import Tensor

from torchwiener.io import Picture
from torchwiener.noise.shots import Shots
from torchwiener.pipeline.filtering import filled_page, filtered_sequence
from torchwiener.pipeline.pages import is_grey
from torchwiener.pipeline.pictures import restore_picture
from torchwiener.pipeline.restorer import Restorer
from torchwiener.pipeline.storing import Store


def restore_frames(
    restorer: Restorer, frames: Iterable[Picture]
) -> Iterator[tuple[Picture, Picture]]:
    """Yield each frame with its restored copy, holding only the few that the layer needs."""
    if not restorer.is_temporal:
        steady = replace(restorer, shared_noise=Shots())
        yield from ((frame, restore_picture(steady, frame)[0]) for frame in frames)
        return
    for grey, run in itertools.groupby(frames, lambda frame: is_grey(frame.pixels[0])):
        yield from _together(restorer, run, grey)


def _together(
    restorer: Restorer, frames: Iterable[Picture], grey: bool
) -> Iterator[tuple[Picture, Picture]]:
    waiting: collections.deque[Picture] = collections.deque()
    frames = iter(frames)
    first = next(frames)

    def pages() -> Iterator[tuple[Tensor, Tensor | None]]:
        for frame in itertools.chain([first], frames):
            if len(frame.pixels) > 1:
                raise ValueError("a frame of a sequence must be one image, not a stack")
            waiting.append(frame)
            yield filled_page(restorer, frame, 0, 1 if grey else None)

    # Video coding leaves far more noise in brightness than in colour.
    is_coded = first.metadata.time is not None
    for restored in filtered_sequence(restorer, pages(), by_component=is_coded):
        frame = waiting.popleft()
        store = Store(frame, restorer.storing)
        store.put(0, restored.numpy(), restorer.kept_pixels(frame, 0))
        yield frame, store.finish(restorer.remarks)
