"""Where a volume's voxels lie in space and time, on its way from one format to another."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Grid:
    affine: np.ndarray  # from (column, row, slice) to millimetres, as NIfTI counts them
    is_placed: bool  # if not, the affine holds only the voxel's size
    interval: float | None  # seconds from one volume to the next
