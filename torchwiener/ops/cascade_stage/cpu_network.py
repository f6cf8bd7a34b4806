"""The fused form of a cascade stage's network, and its gradient."""

import math
from typing import Any

from torchwiener.ops.cascade_stage.reference import (
    BOUND,
    ENERGIES,
    FEATURES,
    FLOOR,
    GROUP_OUTPUTS,
    MEASURED,
    SUMMARISED,
)
from torchwiener.ops.cpu_primitives.products import ADD, SET, matmul, sum_of
from torchwiener.ops.simd.compiling import inlined, step
from torchwiener.ops.simd.tables import folded, part
from torchwiener.ops.simd.vectors import reciprocal, where

# `signals` holds the features (FEATURES, K), then the hidden units' shifts, then the group's
# outputs, so that one product from the context fills the hints and all that follows them.


@inlined
def _column(signals: Any, start: int, stop: int) -> Any:
    return folded(part(signals, start, stop), stop - start, 1)


@inlined
def group_outputs(signals: Any) -> Any:
    return part(signals, signals.shape[0] - GROUP_OUTPUTS, signals.shape[0])


@step
def _add_neighbours(out: Any, values: Any, size: int) -> None:
    """The mean of the four neighbours, mirrored at the edges. It is its own adjoint."""
    target, square = folded(out, size, size), folded(values, size, size)
    for u in range(size):
        above, line, below = square[max(u - 1, 0)], square[u], square[min(u + 1, size - 1)]
        for v in range(size):
            beside = line[max(v - 1, 0)] + line[min(v + 1, size - 1)]
            target[u, v] += 0.25 * (above[v] + below[v] + beside)


@inlined
def run_network(c: int, size: int, model: Any, state: Any) -> None:
    """From the state's energies to its outputs."""
    signals, energies, hidden = state.signals, state.energies, state.hidden
    units, count = hidden.shape
    for i in range(SUMMARISED):
        for k in range(count):
            energies[ENERGIES + i, k] = 0
        _add_neighbours(energies[ENERGIES + i], energies[i], size)
    for i in range(MEASURED * count):
        signals[i] = 0.5 * math.log(energies.flat[i] + FLOOR)

    context = _column(state.context, 0, state.context.shape[0])
    matmul(context, model.to_context, _column(signals, 0, SUMMARISED * count), SET)
    for i in range(context.shape[0]):
        state.context[i] = max(state.context[i] + model.context_bias[c, i], 0)
    matmul(_column(signals, MEASURED * count, signals.shape[0]), model.from_context, context, SET)

    matmul(hidden, model.to_hidden, folded(signals, FEATURES, count), SET)
    for i in range(units):
        shift, unit, bias = signals[FEATURES * count + i], hidden[i], model.hidden_bias[c, i]
        for k in range(count):
            unit[k] = max(unit[k] + shift + bias[k], 0)
    matmul(state.outputs, model.to_output, hidden, SET)
    _add_within_bounds(state.outputs.flat, model.output_bias[c].flat)
    _add_within_bounds(group_outputs(signals), model.group_bias[c])


@step
def _add_within_bounds(outputs: Any, bias: Any) -> None:
    for i in range(outputs.shape[0]):
        outputs[i] = max(min(outputs[i] + bias[i], BOUND), -BOUND)


@step
def _bounds_backward(gradient: Any, outputs: Any, of_bias: Any) -> None:
    for i in range(outputs.shape[0]):
        gradient[i] = where(abs(outputs[i]) < BOUND, gradient[i], 0)
        of_bias[i] += gradient[i]


@step
def _rectifier_backward(gradient: Any, units: Any, of_bias: Any) -> None:
    for i in range(units.shape[0]):
        gradient[i] = where(units[i] > 0, gradient[i], 0)
        of_bias[i] += gradient[i]


@step
def network_backward(c: int, size: int, model: Any, state: Any, back: Any, sums: Any) -> None:
    """From the gradients of the outputs to those of the weights, and add to the energies'."""
    signals, of_signals = state.signals, back.signals
    units, count = state.hidden.shape
    _bounds_backward(back.outputs.flat, state.outputs.flat, sums.output_bias[c].flat)
    _bounds_backward(group_outputs(of_signals), group_outputs(signals), sums.group_bias[c])
    matmul(sums.to_output, back.outputs, state.hidden.T, ADD)
    matmul(back.hidden, model.to_output.T, back.outputs, SET)
    for i in range(units):
        _rectifier_backward(back.hidden[i], state.hidden[i], sums.hidden_bias[c, i])
        of_signals[FEATURES * count + i] = sum_of(back.hidden[i])
    matmul(sums.to_hidden, back.hidden, folded(signals, FEATURES, count).T, ADD)
    matmul(folded(of_signals, FEATURES, count), model.to_hidden.T, back.hidden, SET)

    of_spread = _column(of_signals, MEASURED * count, signals.shape[0])
    of_context = _column(back.context, 0, back.context.shape[0])
    _add_outer(
        sums.from_context, part(of_signals, MEASURED * count, signals.shape[0]), state.context
    )
    matmul(of_context, model.from_context.T, of_spread, SET)
    _rectifier_backward(back.context, state.context, sums.context_bias[c])
    _add_outer(sums.to_context, back.context, signals)
    matmul(_column(of_signals, 0, SUMMARISED * count), model.to_context.T, of_context, ADD)

    for i in range(MEASURED * count):
        slope = 0.5 * of_signals[i] * reciprocal(state.energies.flat[i] + FLOOR)
        back.energies.flat[i] += slope
    for i in range(SUMMARISED):
        _add_neighbours(back.energies[i], back.energies[ENERGIES + i], size)


@step
def _add_outer(out: Any, left: Any, right: Any) -> None:
    for i in range(out.shape[0]):
        row, factor = out[i], left[i]
        for j in range(out.shape[1]):
            row[j] += factor * right[j]
