"""The blurred-spectrum fit in one launch, with a program for each plane.

The 9 weights are padded to 16, the minimum size of ``tl.dot``.
"""

# mypy: allow-untyped-defs

import triton
import triton.language as tl
from torch import Tensor

from torchwiener.ops.spectrum_fit.reference import ROUGHNESS, STEP_COUNT
from torchwiener.ops.triton_primitives.launch import Kernel

_ROUGHNESS, _STEP_COUNT = tl.constexpr(ROUGHNESS), tl.constexpr(STEP_COUNT)
# Indices of the weights that follow the law's six, and the number of weights.
_FLOOR, _SIZE_ERROR, _SHAPE_ERROR, _WEIGHT_COUNT = (tl.constexpr(index) for index in range(6, 10))


def fit_spectrum(
    observed: Tensor,
    noise: Tensor,
    law: Tensor,
    passed: Tensor,
    prior: Tensor,
    scatter: float,
    error_penalty: float,
) -> tuple[Tensor, Tensor]:
    *plane_shape, cell_count = observed.shape
    weights = observed.new_empty(*plane_shape, _WEIGHT_COUNT.value)
    cost = observed.new_empty(plane_shape)
    _fit_spectrum.launch(
        cost.numel(),
        8,  # warps
        observed_ptr=observed.contiguous(),
        noise_ptr=noise.contiguous(),
        law_ptr=law.contiguous(),
        passed_ptr=passed.contiguous(),
        prior_ptr=prior.contiguous(),
        weights_ptr=weights,
        cost_ptr=cost,
        cell_count=cell_count,
        scatter=float(scatter),
        error_penalty=float(error_penalty),
        BLOCK=256,
    )
    return weights, cost


@Kernel
def _fit_spectrum(
    observed_ptr,
    noise_ptr,
    law_ptr,
    passed_ptr,
    prior_ptr,
    weights_ptr,
    cost_ptr,
    cell_count,
    scatter,
    error_penalty,
    BLOCK: tl.constexpr,
):
    plane, index = tl.program_id(0), tl.arange(0, 16)
    observed_ptr += plane * cell_count
    noise_ptr += plane * cell_count
    passed_ptr += plane.to(tl.int64) * 3 * cell_count
    prior = tl.load(prior_ptr + index, index < _WEIGHT_COUNT, 0.0)
    is_error = (index == _SIZE_ERROR) | (index == _SHAPE_ERROR)
    is_diagonal = index[:, None] == index[None, :]
    weights = _initialize_weights(observed_ptr, passed_ptr, cell_count, BLOCK)

    for _ in range(_STEP_COUNT):
        information, scores = tl.zeros((16, 16), tl.float32), tl.zeros((16, BLOCK), tl.float32)
        for start in range(0, cell_count, BLOCK):
            cell = start + tl.arange(0, BLOCK)
            ratio, variance, jacobian = _evaluate_model(
                observed_ptr, noise_ptr, law_ptr, passed_ptr, weights, cell, cell_count, scatter
            )
            residual = tl.minimum(ratio, 3.0) - 1 + 3 * tl.log(tl.maximum(ratio / 3, 1.0))
            weighted = jacobian * (1 / variance)[None, :]
            scores += weighted * residual[None, :]
            information = tl.dot(weighted, tl.trans(jacobian), information, input_precision="ieee")
        penalty = tl.where(is_error, error_penalty * tl.exp(tl.minimum(weights, 0.0) / 2), 0.0)
        score = tl.sum(scores, 1) - prior * weights - penalty
        damping = (0.3 + prior + penalty / 2)[:, None] + 1e-4 * information
        step = _solve_positive_definite(information + tl.where(is_diagonal, damping, 0.0), score)
        weights += tl.minimum(tl.maximum(step, -1.5), 1.5)
        weights = tl.where(is_error, tl.minimum(weights, 0.0), weights)

    costs = tl.zeros((BLOCK,), tl.float32)
    for start in range(0, cell_count, BLOCK):
        cell = start + tl.arange(0, BLOCK)
        ratio, variance, _jacobian = _evaluate_model(
            observed_ptr, noise_ptr, law_ptr, passed_ptr, weights, cell, cell_count, scatter
        )
        log_ratio = tl.log(ratio)
        cost = 3 * tl.log(1 + log_ratio * log_ratio / (5 * variance)) + tl.log(variance) / 2
        costs += tl.where(cell < cell_count, cost, 0.0)
    tl.store(cost_ptr + plane, tl.sum(costs) + tl.sum(prior * weights * weights) / 2)
    tl.store(weights_ptr + plane * _WEIGHT_COUNT + index, weights, index < _WEIGHT_COUNT)


@triton.jit
def _initialize_weights(observed_ptr, passed_ptr, cell_count, BLOCK: tl.constexpr):
    level_sum, signal_sum, log_sum = 0.0, 0.0, 0.0
    for start in range(0, cell_count, BLOCK):
        cell = start + tl.arange(0, BLOCK)
        log_observed = tl.log(tl.load(observed_ptr + cell, cell < cell_count, 1.0))
        signal = tl.load(passed_ptr + cell, cell < cell_count, 0.0) + 1e-30
        weight = tl.where(cell < cell_count, signal, 0.0)
        level_sum += tl.sum(weight * (log_observed - tl.log(signal)))
        signal_sum += tl.sum(weight)
        log_sum += tl.sum(log_observed)
    index = tl.arange(0, 16)
    weights = tl.where((index == _SIZE_ERROR) | (index == _SHAPE_ERROR), -6.0, 0.0)
    weights = tl.where(index == _FLOOR, log_sum / cell_count - 2, weights)
    return tl.where(index == 0, level_sum / signal_sum, weights)


@triton.jit
def _get_weight(weights, INDEX: tl.constexpr):
    return tl.sum(tl.where(tl.arange(0, 16) == INDEX, weights, 0.0))


@triton.jit
def _evaluate_model(
    observed_ptr, noise_ptr, law_ptr, passed_ptr, weights, cell, cell_count, scatter
):
    """Return observed / model, its variance, and the Jacobian of log(model), ``(16, cells)``."""
    row, mask = tl.arange(0, 16)[:, None], cell < cell_count
    law = tl.load(law_ptr + row * cell_count + cell[None, :], (row < _FLOOR) & mask[None, :], 0.0)
    signal = tl.exp(tl.minimum(tl.maximum(tl.sum(weights[:, None] * law, 0), -40.0), 40.0))
    blurred = signal * tl.load(passed_ptr + cell, mask, 0.0)
    floor = tl.where(mask, tl.exp(_get_weight(weights, _FLOOR)), 0.0)
    size_error = signal * tl.load(passed_ptr + cell_count + cell, mask, 0.0)
    size_error *= tl.exp(_get_weight(weights, _SIZE_ERROR))
    shape_error = signal * tl.load(passed_ptr + 2 * cell_count + cell, mask, 0.0)
    shape_error *= tl.exp(_get_weight(weights, _SHAPE_ERROR))
    model = blurred + floor + size_error + shape_error + tl.load(noise_ptr + cell, mask, 1.0)
    scene_fraction = (blurred + size_error + shape_error) / model
    jacobian = tl.where(row == _FLOOR, (floor / model)[None, :], scene_fraction[None, :] * law)
    jacobian = tl.where(row == _SIZE_ERROR, (size_error / model)[None, :], jacobian)
    jacobian = tl.where(row == _SHAPE_ERROR, (shape_error / model)[None, :], jacobian)
    variance = scatter + _ROUGHNESS * scene_fraction * scene_fraction
    return tl.load(observed_ptr + cell, mask, 1.0) / model, variance, jacobian


@triton.jit
def _solve_positive_definite(matrix, rhs):
    """Solve by Gauss-Jordan elimination. The padding rows of ``rhs`` are 0, and stay 0."""
    row, column = tl.arange(0, 16)[:, None], tl.arange(0, 16)[None, :]
    augmented = tl.where(column == 15, rhs[:, None], matrix)
    for pivot in range(_WEIGHT_COUNT):
        pivot_row = tl.sum(tl.where(row == pivot, augmented, 0.0), 0, keep_dims=True)
        pivot_column = tl.sum(tl.where(column == pivot, augmented, 0.0), 1, keep_dims=True)
        pivot_row /= tl.sum(tl.where(column == pivot, pivot_row, 0.0), 1, keep_dims=True)
        augmented = tl.where(row == pivot, pivot_row, augmented - pivot_column * pivot_row)
    return tl.sum(tl.where(column == 15, augmented, 0.0), 1)
