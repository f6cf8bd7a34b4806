"""Restore the frames of a video file with all that they hold."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

from torchwiener.io import Picture
from torchwiener.io.codecs.video.pictures import exact_pixels, extras_of, with_exact_pixels
from torchwiener.pipeline.fields import restore_by_fields
from torchwiener.pipeline.frames import restore_frames
from torchwiener.pipeline.restorer import Restorer


def restore_clip(
    restorer: Restorer, frames: Iterable[Picture], *, to_video: bool
) -> Iterator[tuple[Picture, Picture]]:
    """As `restore_frames`, but by fields where the video is interlaced.

    Frames that go back to YUV are filtered unrounded and unclipped, as that is how they came.
    """

    def kind(frame: Picture) -> tuple[bool, bool, float]:
        extras = extras_of(frame)
        return extras.interlaced, to_video and extras.exact is not None, frame.data_range

    for (interlaced, exact, white), run in itertools.groupby(frames, kind):
        restore = restore_by_fields if interlaced else restore_frames
        if not exact:
            yield from restore(restorer, run)
            continue
        waiting: deque[Picture] = deque()
        for _, restored in restore(replace(restorer, data_range=white), _exact(run, waiting)):
            frame = waiting.popleft()
            yield frame, with_exact_pixels(frame, restored.pixels)


def _exact(frames: Iterable[Picture], originals: deque[Picture]) -> Iterator[Picture]:
    for frame in frames:
        originals.append(frame)
        yield replace(frame, pixels=exact_pixels(frame), alpha=None)
