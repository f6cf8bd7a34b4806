"""The power-law fit in one launch, with a program for each plane."""

# mypy: allow-untyped-defs

import triton
import triton.language as tl
from torch import Tensor

from torchwiener.ops.power_law_fit.reference import MIN_LEVEL, SLOPE_PRIOR, STEP_COUNT
from torchwiener.ops.triton_primitives.launch import Kernel, compute_block_size

_MIN_BLOCK = 2048  # limits the number of compiled variants
_MIN_LEVEL, _SLOPE_PRIOR = tl.constexpr(MIN_LEVEL), tl.constexpr(SLOPE_PRIOR)
_STEP_COUNT = tl.constexpr(STEP_COUNT)


def fit_power_law(
    observed: Tensor, default_signal: Tensor, log_frequency: Tensor, cell_area: int
) -> tuple[Tensor, Tensor]:
    *plane_shape, cell_count = observed.shape
    level, slope = observed.new_empty(*plane_shape, 1), observed.new_empty(*plane_shape, 1)
    _fit_power_law.launch(
        level.numel(),
        8,  # warps
        observed_ptr=observed.contiguous(),
        default_signal_ptr=default_signal.contiguous(),
        log_frequency_ptr=log_frequency.contiguous(),
        level_ptr=level,
        slope_ptr=slope,
        cell_count=cell_count,
        cell_area=float(cell_area),
        BLOCK=max(compute_block_size(cell_count), _MIN_BLOCK),
    )
    return level, slope


@Kernel
def _fit_power_law(
    observed_ptr,
    default_signal_ptr,
    log_frequency_ptr,
    level_ptr,
    slope_ptr,
    cell_count,
    cell_area,
    BLOCK: tl.constexpr,
):
    plane, cell = tl.program_id(0), tl.arange(0, BLOCK)
    mask = cell < cell_count  # a cell whose signal is 0 adds nothing to any sum
    observed = tl.load(observed_ptr + plane * cell_count + cell, mask, 0.0)
    default_signal = tl.load(default_signal_ptr + plane * cell_count + cell, mask, 0.0)
    log_frequency = tl.load(log_frequency_ptr + cell, mask, 0.0)
    fraction = default_signal / (default_signal + 0.1)
    start = tl.sum(observed * fraction / (default_signal + 0.1))
    level = tl.log(start / (tl.sum(fraction * fraction) + 1e-6) + _MIN_LEVEL)
    slope = 0.0
    for _ in range(_STEP_COUNT):
        signal = default_signal * tl.exp(level - slope * log_frequency)
        fraction = signal / (signal + 1)
        score = cell_area * fraction * (observed / (signal + 1) - 1)
        weight = cell_area * fraction * fraction
        a, b = tl.sum(weight) + 1, -tl.sum(weight * log_frequency)
        c = tl.sum(weight * log_frequency * log_frequency) + _SLOPE_PRIOR
        level_score = tl.sum(score)
        slope_score = -tl.sum(score * log_frequency) - _SLOPE_PRIOR * slope
        determinant = a * c - b * b
        level += _limit_step((c * level_score - b * slope_score) / determinant, 2.0)
        slope += _limit_step((a * slope_score - b * level_score) / determinant, 0.5)
        slope = tl.minimum(tl.maximum(slope, -2.5), 2.5)
    tl.store(level_ptr + plane, level)
    tl.store(slope_ptr + plane, slope)


@triton.jit
def _limit_step(step, MAXIMUM: tl.constexpr):
    """Return ``MAXIMUM * tanh(step / MAXIMUM)``."""
    decay = tl.exp(-2 * tl.abs(step) / MAXIMUM)
    return tl.where(step < 0, -MAXIMUM, MAXIMUM) * (1 - decay) / (1 + decay)
