"""A stage's network, on tiles of ops/triton_primitives/tiles.py."""

import triton
import triton.language as tl

from torchwiener.ops.cascade_stage import reference
from torchwiener.ops.triton_primitives.instructions import log_sqrt
from torchwiener.ops.triton_primitives.tables import LANES
from torchwiener.ops.triton_primitives.tiles import (
    add_column,
    add_matrix,
    load_column,
    load_matrix,
    load_tile,
    matmul,
    store_tile,
)

ENERGIES, SUMMARISED = tl.constexpr(reference.ENERGIES), tl.constexpr(reference.SUMMARISED)
HINTS, FEATURES = tl.constexpr(reference.HINTS), tl.constexpr(reference.FEATURES)
OUTPUTS, GROUP_OUTPUTS = tl.constexpr(reference.OUTPUTS), tl.constexpr(reference.GROUP_OUTPUTS)
BOUND, FLOOR = tl.constexpr(reference.BOUND), tl.constexpr(reference.FLOOR)


@triton.jit
def load_neighbour_means(
    tile_ptrs: tl.tensor, index: tl.tensor, PATCH_SIZE: tl.constexpr, K: tl.constexpr
) -> tl.tensor:
    """Load the mean of the four frequencies beside each, mirrored at the ends: a symmetric map."""
    k = tl.arange(0, tile_ptrs.shape[0])[:, None]
    row, column, ptrs = k // PATCH_SIZE, k % PATCH_SIZE, tile_ptrs + index * (K * LANES)
    total = tl.load(ptrs - tl.where(row > 0, PATCH_SIZE * LANES, 0), k < K, other=0.0)
    total += tl.load(ptrs + tl.where(row < PATCH_SIZE - 1, PATCH_SIZE * LANES, 0), k < K, other=0.0)
    total += tl.load(ptrs - tl.where(column > 0, LANES, 0), k < K, other=0.0)
    total += tl.load(ptrs + tl.where(column < PATCH_SIZE - 1, LANES, 0), k < K, other=0.0)
    return 0.25 * total


@triton.jit
def compute_features(
    energy_ptrs: tl.tensor,
    to_context_ptr: tl.tensor,
    context_bias_ptr: tl.tensor,
    from_context_ptr: tl.tensor,
    context_units: tl.tensor,
    PATCH_SIZE: tl.constexpr,
    K: tl.constexpr,
    BLOCK_CONTEXT: tl.constexpr,
) -> tl.tuple:
    """Return the ``FEATURES`` tiles, and the context ``(BLOCK_CONTEXT, TILE_LANES)``."""
    BLOCK: tl.constexpr = energy_ptrs.shape[0]
    hints, features = (), ()
    context = tl.zeros((BLOCK_CONTEXT, energy_ptrs.shape[1]), tl.float32)
    for index in range(SUMMARISED):  # unrolled, the operands of all products would spill
        weights = load_matrix(
            to_context_ptr + index * K, context_units, K, SUMMARISED * K, 1, BLOCK_CONTEXT, BLOCK
        )
        context = matmul(weights, log_sqrt(load_tile(energy_ptrs, index, K) + FLOOR), context)
    context = tl.maximum(context + load_column(context_bias_ptr, context_units, BLOCK_CONTEXT), 0.0)
    for i in tl.static_range(HINTS):
        hint_weights = load_matrix(
            from_context_ptr + i * K * context_units,
            K,
            context_units,
            context_units,
            1,
            BLOCK,
            BLOCK_CONTEXT,
        )
        hints += (matmul(hint_weights, context),)
    # With the layout of a product, it spares `compute_outputs` a conversion for each hidden unit.
    floor = 0 * hints[0] + FLOOR
    for i in tl.static_range(ENERGIES):
        features += (log_sqrt(floor + load_tile(energy_ptrs, i, K)),)
    for i in tl.static_range(SUMMARISED):
        features += (log_sqrt(floor + load_neighbour_means(energy_ptrs, i, PATCH_SIZE, K)),)
    return features + hints, context


@triton.jit
def project_context(
    context: tl.tensor, from_context_ptr: tl.tensor, row: tl.tensor, context_units: tl.tensor
) -> tl.tensor:
    """Return one row of ``from_context @ context``, as ``(1, TILE_LANES)``."""
    weights = load_column(from_context_ptr + row * context_units, context_units, context.shape[0])
    return tl.sum(weights * context, 0, keep_dims=True)


@triton.jit
def compute_hidden_unit(
    unit: tl.tensor,
    features: tl.tuple,
    context: tl.tensor,
    from_context_ptr: tl.tensor,
    to_hidden_ptr: tl.tensor,
    hidden_bias_ptr: tl.tensor,
    context_units: tl.tensor,
    K: tl.constexpr,
) -> tl.tensor:
    hidden = load_column(hidden_bias_ptr + unit * K, K, features[0].shape[0])
    hidden += project_context(context, from_context_ptr, HINTS * K + unit, context_units)
    for i in tl.static_range(FEATURES):
        hidden += features[i] * tl.load(to_hidden_ptr + unit * FEATURES + i)
    return tl.maximum(hidden, 0.0)


@triton.jit
def compute_outputs(
    features: tl.tuple,
    context: tl.tensor,
    from_context_ptr: tl.tensor,
    to_hidden_ptr: tl.tensor,
    hidden_bias_ptr: tl.tensor,
    to_output_ptr: tl.tensor,
    output_bias_ptr: tl.tensor,
    context_units: tl.tensor,
    hidden_units: tl.tensor,
    K: tl.constexpr,
) -> tl.tuple:
    """Return the ``OUTPUTS`` tiles, clamped to ``BOUND``."""
    outputs = ()
    for _ in tl.static_range(OUTPUTS):
        outputs += (tl.zeros_like(features[0]),)
    for unit in range(hidden_units):
        hidden = compute_hidden_unit(
            unit,
            features,
            context,
            from_context_ptr,
            to_hidden_ptr,
            hidden_bias_ptr,
            context_units,
            K,
        )
        updated = ()
        for i in tl.static_range(OUTPUTS):
            updated += (outputs[i] + hidden * tl.load(to_output_ptr + i * hidden_units + unit),)
        outputs = updated
    clamped = ()
    for i in tl.static_range(OUTPUTS):
        bias = load_column(output_bias_ptr + i * K, K, features[0].shape[0])
        clamped += (tl.clamp(outputs[i] + bias, -BOUND, BOUND),)
    return clamped


@triton.jit
def backpropagate_outputs(
    grad_outputs: tl.tuple,
    grad_group_outputs: tl.tuple,
    features: tl.tuple,
    context: tl.tensor,
    grad_from_context_ptr: tl.tensor,
    grad_to_hidden_ptr: tl.tensor,
    grad_hidden_bias_ptr: tl.tensor,
    grad_to_output_ptr: tl.tensor,
    from_context_ptr: tl.tensor,
    to_hidden_ptr: tl.tensor,
    hidden_bias_ptr: tl.tensor,
    to_output_ptr: tl.tensor,
    context_units: tl.tensor,
    hidden_units: tl.tensor,
    K: tl.constexpr,
) -> tl.tuple:
    """Add the weights' gradients; return those of the features and the context."""
    grad_features, grad_context = (), tl.zeros_like(context)
    for _ in tl.static_range(FEATURES):
        grad_features += (tl.zeros_like(features[0]),)
    for i in tl.static_range(GROUP_OUTPUTS):
        offset = (HINTS * K + hidden_units + i) * context_units
        grad_context += _backpropagate_projection(
            grad_group_outputs[i],
            context,
            grad_from_context_ptr + offset,
            from_context_ptr + offset,
            context_units,
        )
    for unit in range(hidden_units):
        hidden = compute_hidden_unit(
            unit,
            features,
            context,
            from_context_ptr,
            to_hidden_ptr,
            hidden_bias_ptr,
            context_units,
            K,
        )
        grad_hidden, updated = tl.zeros_like(hidden), ()
        for i in tl.static_range(OUTPUTS):
            grad_hidden += grad_outputs[i] * tl.load(to_output_ptr + i * hidden_units + unit)
            _add_total(grad_to_output_ptr + i * hidden_units + unit, grad_outputs[i] * hidden)
        grad_hidden = tl.where(hidden > 0, grad_hidden, 0.0)
        for i in tl.static_range(FEATURES):
            weight = tl.load(to_hidden_ptr + unit * FEATURES + i)
            updated += (grad_features[i] + grad_hidden * weight,)
            _add_total(grad_to_hidden_ptr + unit * FEATURES + i, grad_hidden * features[i])
        grad_features = updated
        add_column(grad_hidden_bias_ptr + unit * K, grad_hidden, K)
        unit_offset = (HINTS * K + unit) * context_units
        grad_context += _backpropagate_projection(
            tl.sum(grad_hidden, 0, keep_dims=True),
            context,
            grad_from_context_ptr + unit_offset,
            from_context_ptr + unit_offset,
            context_units,
        )
    return grad_features, grad_context


@triton.jit
def _backpropagate_projection(
    grad_row: tl.tensor,
    context: tl.tensor,
    grad_weights_ptr: tl.tensor,
    weights_ptr: tl.tensor,
    context_units: tl.tensor,
) -> tl.tensor:
    """The backward pass of `project_context`: returns the context's gradient."""
    add_column(grad_weights_ptr, grad_row * context, context_units)
    return grad_row * load_column(weights_ptr, context_units, context.shape[0])


@triton.jit
def _add_total(scalar_ptr: tl.tensor, values: tl.tensor) -> None:
    tl.atomic_add(scalar_ptr, tl.sum(tl.sum(values, 1), 0), sem="relaxed")


@triton.jit
def backpropagate_features(
    grad_features: tl.tuple,
    grad_context: tl.tensor,
    features: tl.tuple,
    context: tl.tensor,
    grad_to_context_ptr: tl.tensor,
    grad_context_bias_ptr: tl.tensor,
    grad_from_context_ptr: tl.tensor,
    scratch_ptrs: tl.tensor,
    to_context_ptr: tl.tensor,
    from_context_ptr: tl.tensor,
    context_units: tl.tensor,
    PATCH_SIZE: tl.constexpr,
    K: tl.constexpr,
) -> tl.tuple:
    """Add the weights' gradients; return those of the ``ENERGIES`` tiles.

    It overwrites ``SUMMARISED`` tiles at ``scratch_ptrs``.
    """
    BLOCK: tl.constexpr = features[0].shape[0]
    BLOCK_CONTEXT: tl.constexpr = context.shape[0]
    for i in tl.static_range(HINTS):
        grad_hint, offset = grad_features[ENERGIES + SUMMARISED + i], i * K * context_units
        grad_hint_weights = matmul(grad_hint, tl.trans(context))
        add_matrix(
            grad_from_context_ptr + offset, grad_hint_weights, K, context_units, context_units
        )
        hint_weights = load_matrix(
            from_context_ptr + offset, context_units, K, 1, context_units, BLOCK_CONTEXT, BLOCK
        )
        grad_context += matmul(hint_weights, grad_hint)
    grad_context = tl.where(context > 0, grad_context, 0.0)
    add_column(grad_context_bias_ptr, grad_context, context_units)

    for i in tl.static_range(SUMMARISED):
        grad_mean = 0.5 * grad_features[ENERGIES + i] * tl.exp(-2 * features[ENERGIES + i])
        store_tile(scratch_ptrs, i, grad_mean, K)
    tl.debug_barrier()
    grad_energies = ()
    for i in tl.static_range(ENERGIES):
        grad_feature, grad_energy = grad_features[i], tl.zeros_like(features[0])
        if i < SUMMARISED:
            grad_weights = matmul(grad_context, tl.trans(features[i]))
            add_matrix(grad_to_context_ptr + i * K, grad_weights, context_units, K, SUMMARISED * K)
            weights = load_matrix(
                to_context_ptr + i * K, K, context_units, 1, SUMMARISED * K, BLOCK, BLOCK_CONTEXT
            )
            grad_feature += matmul(weights, grad_context)
            grad_energy = load_neighbour_means(scratch_ptrs, i, PATCH_SIZE, K)
        grad_energies += (grad_energy + 0.5 * grad_feature * tl.exp(-2 * features[i]),)
    tl.debug_barrier()
    return grad_energies
