"""A camera sensor's mosaic, as one plane for each place in its colour pattern."""

import math

import numpy as np

Pattern = tuple[tuple[int, ...], ...]  # the square that a mosaic repeats, in colours from 0

_FEWEST_CLIPPED = 10  # sites in a plane; fewer may be hot pixels
_LOWEST_CLIP = 2 / 3  # of the declared range


def to_planes(mosaic: np.ndarray, period: int) -> np.ndarray:
    """``(period**2, h, w)`` from ``(H, W)``. A plane that falls short repeats its last line."""
    height, width = (-(-side // period) for side in mosaic.shape)
    planes = (mosaic[row::period, column::period] for row, column in np.ndindex(period, period))
    return np.stack(
        [np.pad(p, ((0, height - p.shape[0]), (0, width - p.shape[1])), "edge") for p in planes]
    )


def from_planes(planes: np.ndarray) -> np.ndarray:
    """The inverse of `to_planes`, with any lines that it repeated."""
    period = math.isqrt(len(planes))
    mosaic = np.empty([period * side for side in planes.shape[1:]], planes.dtype)
    fill_from_planes(mosaic, planes, period)
    return mosaic


def fill_from_planes(mosaic: np.ndarray, planes: np.ndarray, period: int) -> None:
    """The inverse of `to_planes`, in place."""
    for plane, (row, column) in zip(planes, np.ndindex(period, period), strict=True):
        sites = mosaic[row::period, column::period]
        sites[:] = plane[: sites.shape[0], : sites.shape[1]]


def find_pattern(letters: str, frames: np.ndarray) -> Pattern | None:
    """Return the pattern that ``letters`` name row by row, or None if they name no RGB pattern."""
    if letters in ("RGGB", "BGGR", "GRBG", "GBRG"):
        return bayer_pattern(frames)
    period = math.isqrt(len(letters))
    if set(letters) != set("RGB") or period**2 != len(letters) or min(frames.shape[-2:]) < period:
        return None
    stated = np.reshape(["RGB".index(letter) for letter in letters], (period, period))
    planes = to_planes(frames[(0,) * (frames.ndim - 2)], period)
    means = np.array([np.ma.masked_invalid(plane).mean(dtype=float) for plane in planes])

    def compute_spread(pattern: np.ndarray) -> float:
        groups = (means[pattern.ravel() == colour] for colour in range(3))
        return sum(group.var() * len(group) for group in groups)

    # Headers differ on the row order and on the origin, so select the one that fits the site means.
    shifts = list(np.ndindex(period, period))
    candidates = [
        np.roll(rows, shift, (0, 1)) for rows in (stated, stated[::-1]) for shift in shifts
    ]
    best = min(candidates, key=compute_spread)
    is_contradicted = compute_spread(stated) > 2 * compute_spread(best)
    return tuple(map(tuple, (best if is_contradicted else stated).tolist()))


def bayer_pattern(frames: np.ndarray) -> Pattern:
    """Green is the diagonal whose sites agree best: headers differ on which way the rows run."""
    frame = frames[(0,) * (frames.ndim - 2)]
    first, second, third, fourth = np.ma.masked_invalid(to_planes(frame, 2).astype(np.float32))
    falling, rising = (np.ma.abs(a - b).mean() for a, b in ((first, fourth), (second, third)))
    return ((1, 0), (2, 1)) if falling < rising else ((0, 1), (1, 2))


def saturation_level(planes: np.ndarray, black: int, white: int) -> int:
    """Where the sensor clips, which many do well below the ``white`` that their files declare.

    Light thins out towards a plane's highest values. Clipped sites pile up there instead.
    """
    band, levels = max((white - black) // 200, 1), [white]
    for plane in planes:
        at_least = np.bincount(plane.ravel())[::-1].cumsum()[::-1]  # sites, for each value
        top = int(np.count_nonzero(at_least >= _FEWEST_CLIPPED)) - 1
        if black + _LOWEST_CLIP * (white - black) < top < white:
            piled = at_least[top - band]
            if piled > 4 * (at_least[top - 2 * band] - piled):
                levels.append(top - band)
    return min(levels)
