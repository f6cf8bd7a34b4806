"""Cut an axis into tiles, and fade each into the next."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

# Neighbours both restore this many pixels on each side of their seam, and are blended there.
FADE = 8
FADE_IN = (np.arange(2 * FADE, dtype=np.float32) + 0.5) / (2 * FADE)


@dataclass(frozen=True)
class Span:
    read: slice  # of the image: what the layer sees
    kept: slice  # of the image: what the tile adds to the result
    weights: np.ndarray  # over `kept`; those of all spans sum to one

    @property
    def kept_of_read(self) -> slice:
        return slice(self.kept.start - self.read.start, self.kept.stop - self.read.start)


def margin(halo: int, multiple: int) -> int:
    """How far a chunk reads beyond seams that lie on multiples."""
    return round_up(halo + FADE, multiple)


def seams(size: int, tile_size: int, multiple: int) -> list[int]:
    """Both ends, and the seams between tiles of about equal size, on multiples of ``multiple``."""
    count = math.ceil(size / max(tile_size, 4 * FADE))
    step = round_up(math.ceil(size / count), multiple)
    if count > 1 and step > tile_size >= 4 * multiple:  # a large multiple must not cost memory
        step -= multiple
    return [0, *range(step, size - 2 * FADE + 1, step), size]


def chunk_sizes(size: int, tile_size: int, reach: int, multiple: int) -> tuple[int, ...]:
    """Tile sizes along an axis. dask takes a halo from the next chunk only, so none is smaller."""
    least = max(reach, 2 * FADE)
    cuts = seams(size, max(tile_size, 2 * least), multiple)
    if len(cuts) > 2 and cuts[-1] - cuts[-2] < least:
        del cuts[-2]
    return tuple(np.diff(cuts).tolist())


def spans(size: int, tile_size: int, halo: int, multiple: int) -> list[Span]:
    reach = halo + FADE
    # Only the start of what a tile reads must lie on a multiple.
    shifted = (cut + reach % multiple for cut in seams(size, tile_size, multiple)[1:-1])
    cuts = [0, *(cut for cut in shifted if cut <= size - 2 * FADE), size]
    if size <= 2 * margin(halo, multiple):  # two tiles would each read nearly all of the axis
        cuts = [0, size]
    result = []
    for start, stop in itertools.pairwise(cuts):
        kept = slice(max(start - FADE, 0), min(stop + FADE, size))
        weights = np.ones(kept.stop - kept.start, np.float32)
        if start > 0:
            weights[: 2 * FADE] *= FADE_IN
        if stop < size:
            weights[-2 * FADE :] *= 1 - FADE_IN
        result.append(Span(slice(max(start - reach, 0), min(stop + reach, size)), kept, weights))
    return result


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple
