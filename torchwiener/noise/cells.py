"""The grid of overlapping cells on which noise is measured, and their bands of frequencies."""

import math
from collections.abc import Callable, Hashable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.cache import cache_by_size
from torchwiener.core.constants import constant
from torchwiener.ops.mappable import sliding_windows

# An odd stride falls on every phase of a JPEG's blocks and of a sensor's mosaic.
SIZE, STRIDE = 12, 9
_GROUP_OF = (0, 1, 2, 3, 3, 4, 4, 5, 5, 6, 6, 6)  # of each cosine index
BANDS = (max(_GROUP_OF) + 1) ** 2
_RING_EDGES = (2.5, 4, 5.7, 7.6, 9.8, 12.3)


def cell_means(planes: Tensor) -> Tensor:
    """``(B, C, H, W)`` to ``(B, C, h, w)``."""
    for axis in (2, 3):
        planes = sliding_windows(planes, axis, SIZE, STRIDE).mean(-1)
    return planes


def to_pixels(cells: Tensor, rows: slice, columns: slice) -> Tensor:
    """Interpolate ``(B, C, h, w)`` at these pixels. A single cell stands for them all."""
    if cells.shape[2:] == (1, 1):
        return cells
    for axis, span in ((3, columns), (2, rows)):
        before, after, weight = _make_interpolation(span.start, span.stop, cells.shape[axis], cells)
        first, second = (cells[..., at] if axis == 3 else cells[:, :, at] for at in (before, after))
        cells = torch.lerp(first, second, weight if axis == 3 else weight.unsqueeze(1))
    return cells


@cache_by_size
def _make_interpolation(
    start: int, stop: int, cell_count: int, like: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the indices of each pixel's two nearest cells, and the second one's weight."""
    pixel = torch.arange(start, stop, device=like.device)
    position = ((pixel.to(like.dtype) - (SIZE - 1) / 2) / STRIDE).clamp(0, cell_count - 1)
    before = position.long()
    return before, (before + 1).clamp_max(cell_count - 1), position - before


def _members(band_of: Callable[[int, int], Hashable]) -> np.ndarray:
    """For each band, the weights that average its coefficients. None is in no band."""
    bands = [band_of(row, column) for row in range(SIZE) for column in range(SIZE)]
    names = [name for name in dict.fromkeys(bands) if name is not None]
    return np.array([[(band == name) / bands.count(name) for band in bands] for name in names])


def _ring_or_axis(row: int, column: int) -> Hashable:
    if row == 0 or column == 0:  # banding lies on the axes
        return None if row == column else (row == 0, (row + column) // 4)
    return sum(math.hypot(row, column) > edge for edge in _RING_EDGES)


def _clear_of_mosaic(row: int, column: int) -> Hashable:
    return True if row % 2 == column % 2 == 0 and min(row, column) >= 4 else None


# The spectrum is measured in the first set of bands, and the network sees the other two.
_SETS = (
    _members(lambda row, column: (_GROUP_OF[row], _GROUP_OF[column])),
    np.concatenate([_members(_ring_or_axis), _members(_clear_of_mosaic)]),
    _members(lambda row, column: None if row + column < 4 else row + column > 11),
)
MEMBERS, SET_SIZES = np.concatenate(_SETS), [len(each) for each in _SETS]


@constant
def band_members(like: Tensor) -> Tensor:
    return torch.as_tensor(MEMBERS).to(like).mT


def as_density(bands: Tensor) -> Tensor:
    """Powers ``(..., BANDS)`` on an unshifted FFT grid of 24 x 24."""
    index = _fold(bands)
    square = bands.unflatten(-1, (math.isqrt(BANDS), -1))
    return square.index_select(-2, index).index_select(-1, index)


@constant
def _fold(like: Tensor) -> Tensor:
    # Cosine k of a cell has frequency k on a grid of twice the cell's size.
    fold = [_GROUP_OF[min(index, 2 * SIZE - index, SIZE - 1)] for index in range(2 * SIZE)]
    return torch.tensor(fold, device=like.device)


def smoothed(cells: Tensor) -> Tensor:
    """The mean of each cell and its neighbours."""
    return F.avg_pool2d(cells, 3, 1, 1, count_include_pad=False)
