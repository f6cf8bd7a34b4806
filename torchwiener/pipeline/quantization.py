"""Measure the error that an integer output adds to restored values, by clipping and rounding."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from torchwiener.io.packing import CLIPPING_TOLERANCE

# Limits on the shift of the mean, as fractions of the mean and of its height above the pedestal.
_MAX_SHIFT_OF_MEAN, _MAX_SHIFT_OF_HEIGHT = 0.02, 0.1


@dataclass
class QuantizationError:
    """Running statistics of the exact values, and of their difference from the stored ones."""

    sample_count: int = 0
    # Of the exact values, the errors and the squared errors.
    sums: np.ndarray = field(default_factory=lambda: np.zeros(3))
    peak: float = -math.inf
    is_clipped: bool = False

    def add_samples(self, exact: np.ndarray, stored: np.ndarray) -> None:
        exact = exact.astype(np.float64).ravel()
        error = stored.ravel() - exact
        self.sample_count += exact.size
        self.sums += exact.sum(), error.sum(), np.square(error).sum()

    def add_extremes(self, exact: np.ndarray, low: float, high: float, has_floor: bool) -> None:
        """Record values outside ``low`` to ``high``; with ``has_floor``, only those above."""
        peak = float(exact.max(initial=low))
        excess = max(peak - high, 0 if has_floor else low - float(exact.min(initial=high)))
        self.peak = max(self.peak, peak)
        self.is_clipped |= excess > CLIPPING_TOLERANCE * (high - low)

    def merge(self, other: "QuantizationError") -> None:
        self.sample_count += other.sample_count
        self.sums += other.sums
        self.peak = max(self.peak, other.peak)
        self.is_clipped |= other.is_clipped

    def shifts_mean(self, step: float, get_pedestal: Callable[[], float]) -> bool:
        """Whether the mean moves by more than sampling error and a negligible fraction."""
        if not self.sample_count:
            return False
        mean, shift, error_power = self.sums / self.sample_count
        sampling_error = 4 * math.sqrt(error_power / self.sample_count)
        if abs(shift) <= max(sampling_error, 1e-3 * step, 1e-6 * abs(mean)):
            return False
        limit = _MAX_SHIFT_OF_HEIGHT * abs(mean - get_pedestal())
        return bool(abs(shift) > limit or 0 < _MAX_SHIFT_OF_MEAN * mean < abs(shift))

    def describe_loss(self, dtype: np.dtype) -> str:
        if self.is_clipped:
            return f"{dtype.name} clips the deblurred values, which reach {self.peak:.6g}"
        mean, shift, _ = self.sums / self.sample_count
        digits = max(3, 2 + math.ceil(math.log10(abs(mean / shift) + 1)))
        return f"{dtype.name} shifts the mean from {mean:.{digits}g} to {mean + shift:.{digits}g}"
