"""Physical values that a file stores as scaled integers, as FITS, NIfTI and DICOM do."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchwiener.io.depth import saturate
from torchwiener.io.nodata import step_aside

# The fraction of a type's range by which a value may exceed it and still be saturated.
CLIPPING_TOLERANCE = 0.01


@dataclass(frozen=True)
class Packing:
    """physical = slope * stored + intercept, and ``blank`` stands for NaN."""

    dtype: np.dtype
    slope: Any  # a float, or with the intercept a tuple that has one for each page
    intercept: Any
    blank: int | None = None

    @property
    def is_per_page(self) -> bool:
        return isinstance(self.slope, tuple)

    def of_page(self, page: int) -> "Packing":
        if not self.is_per_page:
            return self
        return replace(self, slope=self.slope[page], intercept=self.intercept[page])

    def fit_slope(
        self, values: np.ndarray, stored_range: tuple[int, int], *, refine: bool = False
    ) -> "Packing":
        """Scale the slope by a power of 2, so that ``values`` pack into ``stored_range``.

        It decreases only with ``refine``. The intercept stays, as the floor of an unsigned type.
        """
        (low, high), fill = stored_range, 0.0
        for page, plane in enumerate(values):
            scaling, finite = self.of_page(page), plane[np.isfinite(plane)]
            for value in (finite.min(), finite.max()) if finite.size else ():
                stored = (float(value) - scaling.intercept) / scaling.slope
                fill = max(fill, stored / high, stored / low if low else 0)
        if fill == 0 or (not refine and fill <= 1 + CLIPPING_TOLERANCE):
            return self
        factor = 2.0 ** math.ceil(math.log2(fill))
        slope = tuple(factor * s for s in self.slope) if self.is_per_page else factor * self.slope
        return replace(self, slope=slope)

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        """Float32 where that tells all the steps apart, or else float64."""
        near = np.all(np.abs(self.intercept) < 2**20 * np.abs(self.slope))
        coarse = self.dtype.itemsize <= 2 and near
        values = np.empty(stored.shape, np.float32 if coarse else np.float64)
        for page, plane in enumerate(np.ndindex(stored.shape[:-2])):  # bounds the temporary copy
            own = self.of_page(page)
            values[plane] = stored[plane].astype(np.float64) * own.slope + own.intercept
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        return values

    def pack(self, values: np.ndarray) -> np.ndarray:
        stored = np.empty(values.shape, self.dtype)
        for page, plane in enumerate(np.ndindex(values.shape[:-2])):
            own = self.of_page(page)
            exact = (values[plane].astype(np.float64) - own.intercept) / own.slope
            holes = np.isnan(exact) & (self.blank is not None)
            stored[plane] = saturate(np.where(holes, 0, exact), self.dtype)
            step_aside(stored[plane], exact, self.blank)
            if self.blank is not None:
                stored[plane][holes] = self.blank
        return stored
