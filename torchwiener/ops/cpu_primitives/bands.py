"""Cut the groups into tasks, each of which reads and adds to its own band of the image."""

import math
from typing import NamedTuple

import numpy as np

from torchwiener.ops.cpu_primitives.patches import RUN
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.simd.tables import Table
from torchwiener.ops.simd.vectors import LANES

_LARGE, _LEAST_BANDS = 1 << 16, 12


class Band(NamedTuple):
    image: int
    groups: slice
    blocks: slice
    pixels: slice  # of the flat padded image

    def of(self, planes: np.ndarray) -> Table:
        """This band of `flat_planes`."""
        return Table(planes[self.image, :, self.pixels.start : self.pixels.stop + RUN])

    def blocks_of(self, values: np.ndarray) -> Table:
        """This band of `in_blocks`."""
        return Table(values[self.image, :, self.blocks], True)

    def blank(self, planes: int, dtype: np.dtype) -> Table:
        return Table(np.zeros((planes, self.pixels.stop - self.pixels.start + RUN), dtype))

    def add(self, part: Table, total: np.ndarray) -> None:
        """Add a `blank` that a kernel has filled to ``(B, C, H, W)``."""
        total[self.image].reshape(total.shape[1], -1)[:, self.pixels] += part.array[:, :-RUN]


def lane_spacing(grid: PatchGrid) -> int:
    """Groups from one lane to the next. Adding patches that overlap in memory stalls the CPU."""
    return RUN if grid.stride == 1 and grid.num_patches > 1 else 1


def bands(matches: np.ndarray, grid: PatchGrid, groups_each: int) -> list[Band]:
    """Tasks of about this many groups. They do not depend on the number of threads."""
    count, width = grid.rows * grid.columns, grid.padded_shape[1]
    if grid.rows * grid.stride * width >= _LARGE:  # wide strides leave few groups to share out
        groups_each = min(groups_each, count // _LEAST_BANDS)
    # A band that is much thinner than its reach may be mostly margin.
    number = math.ceil(count / max(groups_each, grid.columns * (grid.reach // grid.stride)))
    number += number % 2 * (number > 1)  # an odd one would run alone
    unit = LANES * lane_spacing(grid)
    size = math.ceil(count / number / unit) * unit
    tasks = []
    for image in range(len(matches)):
        for start in range(0, count, size):
            groups = slice(start, min(start + size, count))
            if grid.reach:  # it allows for more motion than most clips have
                used = matches[image, groups]
                rows = slice(int(used.min()) // width, int(used.max()) // width + grid.patch_size)
            else:
                rows = grid.rows_reached(groups)
            blocks = slice(start // LANES, (start + size) // LANES)
            tasks.append(Band(image, groups, blocks, slice(rows.start * width, rows.stop * width)))
    return tasks
