"""Convert between a video's YUV planes and RGB, so that the way back undoes the way there.

FFmpeg's own conversion clips at black and white, rounds, and blurs the colours on each trip.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

# The weights of red and blue in brightness, by the matrix's number in ITU-T H.273.
_WEIGHTS = {
    1: (0.2126, 0.0722),
    4: (0.30, 0.11),
    7: (0.212, 0.087),
    9: (0.2627, 0.0593),
    10: (0.2627, 0.0593),
}
_BT601 = 0.299, 0.114  # which FFmpeg also assumes where a video does not say
_YCGCO = 8


@dataclass(frozen=True)
class Coding:
    """How the planes of a frame stand for colours."""

    bits: int
    steps: tuple[int, int]  # rows and columns for each colour sample
    matrix: int
    full_range: bool
    interlaced: bool = False  # so the rows of colour samples belong to each field in turn

    def to_rgb(self, planes: Sequence[np.ndarray]) -> np.ndarray:
        """``(3, H, W)`` floats with white at ``2**bits - 1``, neither rounded nor clipped."""
        (black, zero), (brightness, colour) = self._levels()
        white = 2**self.bits - 1
        luma = (planes[0] - np.float32(black)) * (white / brightness)
        chroma = (np.stack(planes[1:3]) - np.float32(zero)) * (white / colour)
        chroma = _resample(_spread, chroma, luma.shape, luma.shape, self)
        # Each colour takes all of the brightness, so grey stays exactly grey.
        inverse = np.linalg.inv(matrix_of(self.matrix))[:, 1:].tolist()
        return np.stack([luma + u * chroma[0] + v * chroma[1] for u, v in inverse])

    def to_planes(self, rgb: np.ndarray, white: float) -> list[np.ndarray]:
        """The Y, U and V planes of ``(3, H, W)`` floats, rounded and saturated."""
        (black, zero), (brightness, colour) = self._levels()
        rows = (matrix_of(self.matrix) / white).tolist()
        luma, *both = (r * rgb[0] + g * rgb[1] + b * rgb[2] for r, g, b in rows)
        shape = [-(-size // step) for size, step in zip(luma.shape, self.steps, strict=True)]
        chroma = _resample(_average, np.stack(both), shape, luma.shape, self)
        planes = [black + brightness * luma, *(zero + colour * chroma)]
        return [np.rint(plane).clip(0, 2**self.bits - 1) for plane in planes]

    def _levels(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """The codes of black and of no colour, and the spans of brightness and of colour."""
        unit, top = 2 ** (self.bits - 8), 2**self.bits - 1
        if self.full_range:
            return (0, 128 * unit), (top, top)
        return (16 * unit, 128 * unit), (219 * unit, 224 * unit)


def matrix_of(number: int) -> np.ndarray:
    """From RGB to Y, U and V."""
    if number == _YCGCO:
        return np.array([[1, 2, 1], [-1, 2, -1], [2, 0, -2]]) / 4
    red, blue = _WEIGHTS.get(number, _BT601)
    luma, (r, _, b) = np.array([red, 1 - red - blue, blue]), np.eye(3)
    return np.stack([luma, (b - luma) / (2 - 2 * blue), (r - luma) / (2 - 2 * red)])


def _resample(
    along: Callable[[np.ndarray, np.ndarray, int], np.ndarray],
    chroma: np.ndarray,
    shape: Sequence[int],
    full_shape: Sequence[int],
    coding: Coding,
) -> np.ndarray:
    """Spread or average ``(2, rows, columns)`` to ``shape``."""
    (height, width), (down, across) = full_shape, coding.steps
    if across > 1:
        chroma = along(chroma, _blocks(width, across, -(-width // across)), 2)
    if down == 1:
        return chroma
    fields = 2 if coding.interlaced and height > down else 1
    result = np.empty((2, *shape), np.float32)
    for field in range(fields):
        rows, samples = (len(range(field, n, fields)) for n in (height, -(-height // down)))
        result[:, field::fields] = along(chroma[:, field::fields], _blocks(rows, down, samples), 1)
    return result


def _blocks(pixels: int, step: int, samples: int) -> np.ndarray:
    """How many pixels each colour sample covers; the last takes what is left."""
    return np.diff(np.arange(samples) * step, append=pixels)


def _spread(chroma: np.ndarray, blocks: np.ndarray, axis: int) -> np.ndarray:
    """Give each block its sample as a mean, and the slope between its neighbours."""
    centres = blocks.cumsum() - (blocks + 1) / 2
    offsets = (np.arange(blocks.sum()) - centres.repeat(blocks)) / blocks[0]
    spread = chroma.repeat(blocks, axis)
    if len(blocks) > 1:
        spread += np.gradient(chroma, axis=axis).repeat(blocks, axis) * _along(offsets, axis)
    return spread


def _average(chroma: np.ndarray, blocks: np.ndarray, axis: int) -> np.ndarray:
    return np.add.reduceat(chroma, blocks.cumsum() - blocks, axis) / _along(blocks, axis)


def _along(values: np.ndarray, axis: int) -> np.ndarray:
    return values.astype(np.float32).reshape(-1, *[1] * (2 - axis))
