"""Move pixel values between the types that files store and the floats that filters compute in."""

from typing import Any

import numpy as np


def as_float(values: np.ndarray) -> np.ndarray:
    """A contiguous copy in float32, or in float64 where float32 would drop bits."""
    exact = np.can_cast(values.dtype, np.float32)
    return values.astype(np.float32 if exact else np.float64, order="C")


def saturate(values: np.ndarray, dtype: Any, maximum: int | None = None) -> np.ndarray:
    """Convert to ``dtype``, rounding to the nearest value that it holds, never wrapping."""
    dtype = np.dtype(dtype)
    if values.dtype == dtype and maximum is None:
        return values
    if dtype.kind == "f":
        if np.can_cast(values.dtype, dtype):
            return values.astype(dtype)
        return values.clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    low, high = np.iinfo(dtype).min, maximum or np.iinfo(dtype).max
    # The largest 64-bit integers round up as floats, and would wrap.
    top = float(high) if float(high) <= high else np.nextafter(float(high), 0)
    exact = np.result_type(values.dtype, dtype, np.float32)
    result = np.empty(values.shape, dtype)
    for plane in np.ndindex(values.shape[:-2]):  # bounds the temporary copy
        rounded = np.rint(values[plane], dtype=exact)
        if np.isnan(rounded).any():
            raise ValueError(f"NaN cannot be stored as {dtype}; use a floating-point TIFF or .npy")
        result[plane] = rounded.clip(low, top, out=rounded)
    return result


def rescale(values: np.ndarray, black: float, white: float, dtype: Any) -> np.ndarray:
    """Map ``black`` to ``white`` onto the whole range of an unsigned type."""
    scaled = as_float(values)
    scaled -= black
    scaled *= np.iinfo(dtype).max / (white - black)
    return saturate(scaled, dtype)


def occupied_range(values: np.ndarray, outliers: float = 0.0) -> tuple[float, float]:
    """The lowest and highest finite value, less a fraction of ``outliers`` at each end."""
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        values = values[np.isfinite(values)]
    if values.size == 0:
        return 0.0, 1.0
    if outliers:
        sample = values.flat[:: values.size // 1_000_000 + 1].astype(np.float64)
        low, high = map(float, np.quantile(sample, [outliers, 1 - outliers]))
    else:
        low, high = float(values.min()), float(values.max())
    return (low, high) if high > low else (low, low + max(abs(low), 1.0))
