"""The reference implementation of the power-law fit."""

import torch
from torch import Tensor

SLOPE_PRIOR = 4.0  # inverse variance about the default slope; it dominates for tiny images
MIN_LEVEL = 1e-6  # relative to the noise power
STEP_COUNT = 8


def fit_power_law(
    observed: Tensor, default_signal: Tensor, log_frequency: Tensor, cell_area: int
) -> tuple[Tensor, Tensor]:
    def sum_cells(values: Tensor) -> Tensor:
        return values.sum(-1, keepdim=True)

    softened = default_signal + 0.1
    start = sum_cells(observed * default_signal / softened.square())
    level = (start / (sum_cells((default_signal / softened).square()) + 1e-6) + MIN_LEVEL).log()
    slope = torch.zeros_like(level)
    for _ in range(STEP_COUNT):
        signal = default_signal * torch.exp(level - slope * log_frequency)
        total = signal + 1
        fraction = signal / total
        score = cell_area * fraction * (observed / total - 1)
        weight = cell_area * fraction.square()
        # The information matrix is [[a, b], [b, c]].
        a, b = sum_cells(weight) + 1, -sum_cells(weight * log_frequency)
        c = sum_cells(weight * log_frequency.square()) + SLOPE_PRIOR
        level_score = sum_cells(score)
        slope_score = -sum_cells(score * log_frequency) - SLOPE_PRIOR * slope
        determinant = a * c - b * b
        level = level + _limit_step((c * level_score - b * slope_score) / determinant, 2.0)
        slope = slope + _limit_step((a * slope_score - b * level_score) / determinant, 0.5)
        slope = slope.clamp(-2.5, 2.5)
    return level, slope


def _limit_step(step: Tensor, maximum: float) -> Tensor:
    return maximum * torch.tanh(step / maximum)
