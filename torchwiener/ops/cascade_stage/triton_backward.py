"""The Triton kernels of a cascade stage's backward pass.

Each chunk is estimated again. Then these kernels retrace the forward kernels in reverse order, and
differentiate the solve implicitly. For a network output that is a logarithm, ``grad_signal`` and
the like are gradients with respect to that output.
"""

import triton
import triton.language as tl
from torch import Tensor

from torchwiener.ops.cascade_stage.reference import StageModel
from torchwiener.ops.cascade_stage.triton import (
    GAINS,
    LIKENESS,
    MEAN_NOISE,
    MEAN_SIGNAL,
    MEAN_TRUST,
    MIN_RIDGE,
    NOISY_MEAN,
    NOISY_MEAN_INDEX,
    NOISY_SPREAD,
    PILOT_MEAN,
    PILOT_MEAN_INDEX,
    PILOT_SPREAD,
    RESIDUAL_MEAN,
    RESIDUAL_SPREAD,
    RIDGE,
    SHARING,
    SIGNAL,
    SPARSITY,
    SPARSITY_GAIN,
    STATISTICS,
    TRUST,
    TRUST_GAIN,
    WEIGHT,
    allocate_tables,
    collect_arguments,
    count_table_rows,
    estimate_chunk,
    load_gram_scaling,
    load_precision,
    load_sharing,
    solve_shifted,
)
from torchwiener.ops.cascade_stage.triton_network import (
    BOUND,
    ENERGIES,
    GROUP_OUTPUTS,
    OUTPUTS,
    backpropagate_features,
    backpropagate_outputs,
    compute_features,
    compute_outputs,
)
from torchwiener.ops.triton_primitives.instructions import load, reciprocal, store
from torchwiener.ops.triton_primitives.launch import Kernel
from torchwiener.ops.triton_primitives.outer_products import sum_outer_products
from torchwiener.ops.triton_primitives.tables import (
    LANES,
    SOLVE_WARPS,
    allocate_table,
    count_solve_programs,
    get_match_ptrs,
    locate_coefficients,
    locate_groups,
    split_blocks,
)
from torchwiener.ops.triton_primitives.tiles import (
    TILES_PER_BLOCK,
    add_column,
    apply_transform,
    compute_pixel_offsets,
    gather_patches,
    get_tile_ptrs,
    load_column,
    load_tile,
    locate_tile,
    mix_patches,
    prepare_transform,
    scatter_patches,
    select_tile_warps,
    store_tile,
)

# The table `grad_gains` has the gradients of these network outputs, and of the mean's noise.
GRAD_MEAN_NOISE = tl.constexpr(MEAN_SIGNAL.value)
GRAD_GAINS = tl.constexpr(GRAD_MEAN_NOISE.value + 1)
# The table `grad_statistics` has the gradients of the three sums of squares over the patches, each
# times 2, and of the two mean patches.
PILOT_SCALE, NOISY_SCALE, RESIDUAL_SCALE, GRAD_PILOT_MEAN, GRAD_NOISY_MEAN = map(
    tl.constexpr, range(5)
)
GRAD_STATISTICS = tl.constexpr(5)


def compute_gradients(
    model: StageModel,
    matches: Tensor,
    basis: Tensor,
    sizes: list[int],
    grad_output: Tensor,
) -> StageModel:
    arguments = collect_arguments(model, matches, basis, for_backward=True)
    channels, num_patches, coefficient_count = arguments["channels"], arguments["M"], arguments["K"]
    chunks = split_blocks(matches, channels, 3 * count_table_rows(arguments))
    grads = StageModel(*(tensor.new_zeros(tensor.shape) for tensor in model))
    table_rows = {
        "grad_noisy_table": num_patches * coefficient_count,
        "grad_pilot_table": num_patches * coefficient_count,
        "grad_estimate_table": num_patches * coefficient_count,
        "grad_log_weight_table": num_patches,
        "grad_gains_table": GRAD_GAINS.value * coefficient_count,
        "grad_statistics_table": GRAD_STATISTICS.value * coefficient_count,
        "grad_group_table": GROUP_OUTPUTS.value,
        "grad_gram_table": num_patches**2,
        "product_table": num_patches**2,
    }
    arguments |= allocate_tables(arguments, chunks[0])._asdict()
    for name, row_count in table_rows.items():
        arguments[name] = allocate_table(grad_output, chunks[0].block_count, row_count)
    arguments |= {f"grad_{name}_ptr": grad for name, grad in grads._asdict().items()}
    arguments["grad_output_ptr"] = grad_output.contiguous()
    tile_warps = select_tile_warps(arguments["BLOCK"])
    for chunk in chunks:
        arguments["first_block"], block_count = chunk
        tile_count = block_count * TILES_PER_BLOCK
        estimate_chunk(arguments, chunk)
        aggregate_backward_kernel.launch(tile_count, tile_warps, arguments)
        solve_count = count_solve_programs(block_count, coefficient_count)
        solve_backward_kernel.launch(solve_count, SOLVE_WARPS, arguments)
        sum_outer_products(
            arguments["product_table"],
            arguments["grad_noisy_table"],
            arguments["solution_table"],
            arguments["signal_table"],
            block_count,
            num_patches,
        )
        factor_backward_kernel.launch(block_count // channels, 1, arguments)
        gram_backward_kernel.launch(tile_count, tile_warps, arguments)
        network_backward_kernel.launch(tile_count, min(2 * tile_warps, 8), arguments)
        transform_backward_kernel.launch(tile_count, tile_warps, arguments)
    return grads


@Kernel
def aggregate_backward_kernel(
    grad_estimate_table: tl.tensor,
    grad_log_weight_table: tl.tensor,
    grad_window_ptr: tl.tensor,
    grad_output_ptr: tl.tensor,
    estimate_table: tl.tensor,
    weight_table: tl.tensor,
    matches_ptr: tl.tensor,
    basis_ptr: tl.tensor,
    window_ptr: tl.tensor,
    first_block: tl.int32,
    channels: tl.int32,
    plane_size: tl.int32,
    width: tl.int32,
    group_count: tl.int32,
    PATCH_SIZE: tl.constexpr,
    K: tl.constexpr,
    M: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Lanes past the last group have zero weights, so from here on their gradients are zero."""
    block, lanes = locate_tile()
    image, channel, groups, _ = locate_groups(first_block + block, lanes, channels, group_count)
    match_ptrs = get_match_ptrs(matches_ptr, image, groups, group_count, M)
    offsets, window = (
        compute_pixel_offsets(width, PATCH_SIZE, BLOCK),
        load_column(window_ptr, K, BLOCK),
    )
    grad_output_ptr += (2 * image * channels + channel) * plane_size
    weight_offsets = block * (M * LANES) + lanes

    synthesis = prepare_transform(basis_ptr, K, K, 1, K, BLOCK, BLOCK)
    estimate_ptrs = get_tile_ptrs(estimate_table, block, lanes, M * K, BLOCK)
    grad_window = tl.zeros(estimate_ptrs.shape, tl.float32)
    for m in range(M):
        positions = tl.load(match_ptrs + m)
        weights = tl.load(weight_table + weight_offsets + m * LANES)
        products = apply_transform(synthesis, load_tile(estimate_ptrs, m, K) * weights[None, :])
        products *= tl.trans(gather_patches(grad_output_ptr, positions, offsets))
        grad_window += products
        grad_weights = tl.load(grad_output_ptr + channels * plane_size + positions)
        grad_log_weights = tl.sum(products * window, 0) + grad_weights * weights
        tl.store(grad_log_weight_table + weight_offsets + m * LANES, grad_log_weights)
    add_column(grad_window_ptr, grad_window, K)

    analysis = prepare_transform(basis_ptr, K, K, K, 1, BLOCK, BLOCK)
    grad_estimate_ptrs = get_tile_ptrs(grad_estimate_table, block, lanes, M * K, BLOCK)
    for m in range(M):
        grad_patches = gather_patches(grad_output_ptr, tl.load(match_ptrs + m), offsets)
        grad_patches *= tl.load(weight_table + weight_offsets + m * LANES)[:, None]
        store_tile(
            grad_estimate_ptrs, m, apply_transform(analysis, tl.trans(grad_patches) * window), K
        )


@Kernel
def solve_backward_kernel(
    grad_noisy_table: tl.tensor,
    grad_pilot_table: tl.tensor,
    grad_gains_table: tl.tensor,
    grad_estimate_table: tl.tensor,
    solution_table: tl.tensor,
    pilot_table: tl.tensor,
    noisy_table: tl.tensor,
    signal_table: tl.tensor,
    gains_table: tl.tensor,
    factor_table: tl.tensor,
    K: tl.constexpr,
    M: tl.constexpr,
) -> None:
    """The gradient of the right-hand side solves the same system, for the solution's gradient."""
    block, lanes, k, _ = locate_coefficients(K)
    offsets = (block * M * K + k) * LANES + lanes
    gain_ptrs = gains_table + ((block * GAINS * K + k) * LANES + lanes)
    trust = load(gain_ptrs + TRUST_GAIN * K * LANES)
    sparsity = load(gain_ptrs + SPARSITY_GAIN * K * LANES)
    pilot_ptrs, grad_estimate_ptrs = pilot_table + offsets, grad_estimate_table + offsets
    grad_solution, grad_mean_noise = (), tl.zeros_like(trust)
    for m in tl.static_range(M):
        pilot = load(pilot_ptrs + m * K * LANES)
        grad_estimate = load(grad_estimate_ptrs + m * K * LANES)
        grad_solution += (grad_estimate * reciprocal(1 + sparsity * pilot * pilot),)
        grad_mean_noise += grad_estimate
    signal = load(signal_table + (block * K + k) * LANES + lanes)
    grad_rhs = solve_shifted(grad_solution, signal, factor_table + block * (M * M * LANES) + lanes)

    noisy_ptrs, solution_ptrs = noisy_table + offsets, solution_table + offsets
    grad_noisy_ptrs, grad_pilot_ptrs = grad_noisy_table + offsets, grad_pilot_table + offsets
    grad_signal, grad_trust = tl.zeros_like(trust), tl.zeros_like(trust)
    grad_sparsity = tl.zeros_like(trust)
    for m in tl.static_range(M):
        pilot, solution = load(pilot_ptrs + m * K * LANES), load(solution_ptrs + m * K * LANES)
        rhs = load(noisy_ptrs + m * K * LANES) - trust * pilot
        grad_pilot = -grad_solution[m] * solution * sparsity * pilot
        grad_pilot *= reciprocal(1 + sparsity * pilot * pilot)
        grad_sparsity += grad_pilot * pilot
        grad_signal += grad_rhs[m] * (solution - rhs)
        grad_trust -= grad_rhs[m] * pilot
        store(grad_noisy_ptrs + m * K * LANES, grad_rhs[m])
        store(grad_pilot_ptrs + m * K * LANES, 2 * grad_pilot - trust * grad_rhs[m])
    grad_gain_ptrs = grad_gains_table + ((block * GRAD_GAINS * K + k) * LANES + lanes)
    store(grad_gain_ptrs + SIGNAL * K * LANES, grad_signal)
    store(grad_gain_ptrs + TRUST * K * LANES, grad_trust)
    store(grad_gain_ptrs + SPARSITY * K * LANES, grad_sparsity)
    store(grad_gain_ptrs + GRAD_MEAN_NOISE * K * LANES, grad_mean_noise)


@Kernel
def factor_backward_kernel(
    grad_gram_table: tl.tensor,
    grad_group_table: tl.tensor,
    grad_ranks_ptr: tl.tensor,
    grad_tilt_ptr: tl.tensor,
    product_table: tl.tensor,
    grad_log_weight_table: tl.tensor,
    gram_table: tl.tensor,
    group_table: tl.tensor,
    tilt_ptr: tl.tensor,
    channels: tl.int32,
    M: tl.constexpr,
    BLOCK_PATCHES: tl.constexpr,
) -> None:
    """Propagate A's gradient, ``-product_table`` plus the weights' part, to the Gram matrices.

    ``grad_gram_table`` gets the gradient plus its transpose. A thread takes all of a group's
    channels, and channel 0 last, as the other channels' A share in its own.
    """
    first, lanes = tl.program_id(0) * channels, tl.arange(0, LANES)[None, :]
    columns = tl.arange(0, BLOCK_PATCHES)[:, None]
    mask, tilt = columns < M, tl.load(tilt_ptr)
    first_scale, first_ridge = load_gram_scaling(gram_table, group_table, first, lanes, M)
    first_gram_ptrs = gram_table + first * (M * M * LANES) + lanes
    # Until channel 0's turn, its block accumulates what the other channels pass to it.
    shared_ptrs = grad_gram_table + (first * M * M + columns) * LANES + lanes
    for i in range(M):
        tl.store(shared_ptrs + i * (M * LANES), 0.0, mask)
    for step in range(channels):
        channel = channels - 1 - step
        block = first + channel
        scale, ridge = load_gram_scaling(gram_table, group_table, block, lanes, M)
        sharing = load_sharing(group_table, block, lanes, channel)
        gram_ptrs = gram_table + block * (M * M * LANES) + lanes
        product_ptrs = product_table + block * (M * M * LANES) + lanes
        grad_gram_ptrs = grad_gram_table + block * (M * M * LANES) + lanes

        weight_ptrs = grad_log_weight_table + (block * M + columns) * LANES + lanes
        grad_log_weights = tl.load(weight_ptrs, mask, other=0.0)
        diagonal_offsets = columns * ((M + 1) * LANES)
        diagonal = scale * tl.load(gram_ptrs + diagonal_offsets, mask, other=0.0) + ridge
        first_diagonal = tl.load(first_gram_ptrs + diagonal_offsets, mask, other=0.0)
        diagonal += sharing * (first_scale * first_diagonal + first_ridge - diagonal)
        add_column(grad_ranks_ptr, grad_log_weights, M)
        tl.atomic_add(grad_tilt_ptr, tl.sum(grad_log_weights * tl.log(diagonal)), sem="relaxed")
        grad_diagonal = grad_log_weights * tilt / diagonal

        grad_ridge = tl.zeros((BLOCK_PATCHES, LANES), tl.float32)
        grad_scale, grad_sharing = tl.zeros_like(grad_ridge), tl.zeros_like(grad_ridge)
        tl.debug_barrier()
        for i in range(M):
            lower_offsets = (tl.maximum(i, columns) * M + tl.minimum(i, columns)) * LANES
            gram = tl.load(gram_ptrs + lower_offsets, mask, other=0.0)
            first_gram = tl.load(first_gram_ptrs + lower_offsets, mask, other=0.0)
            grad_matrix = tl.load(product_ptrs + (i * M + columns) * LANES, mask, other=0.0)
            grad_matrix += tl.load(product_ptrs + (columns * M + i) * LANES, mask, other=0.0)
            grad_matrix = tl.where(columns == i, grad_diagonal, 0.0) - 0.5 * grad_matrix
            difference = first_scale * first_gram - scale * gram
            difference += tl.where(columns == i, first_ridge - ridge, 0.0)
            grad_sharing += grad_matrix * difference
            shared = tl.load(shared_ptrs + i * (M * LANES), mask, other=0.0)
            grad_own = (1 - sharing) * grad_matrix + tl.where(channel == 0, shared, 0.0)
            if channel > 0:
                tl.store(shared_ptrs + i * (M * LANES), shared + sharing * grad_matrix, mask)
            grad_ridge += tl.where(columns == i, grad_own, 0.0)
            grad_scale += grad_own * gram
            tl.store(grad_gram_ptrs + (i * M + columns) * LANES, 2 * scale * grad_own, mask)
        tl.debug_barrier()
        grad_trace = -tl.sum(grad_scale, 0, keep_dims=True) * scale * scale * (1 / M)
        grad_gram_diagonal = tl.load(grad_gram_ptrs + diagonal_offsets, mask) + 2 * grad_trace
        tl.store(grad_gram_ptrs + diagonal_offsets, grad_gram_diagonal, mask)

        grad_group_ptrs = grad_group_table + block * (GROUP_OUTPUTS * LANES) + lanes
        _store_sum(grad_group_ptrs + RIDGE * LANES, grad_ridge * (ridge - MIN_RIDGE))
        _store_sum(grad_group_ptrs + WEIGHT * LANES, grad_log_weights)
        _store_sum(grad_group_ptrs + SHARING * LANES, grad_sharing * sharing * (1 - sharing))


@triton.jit
def _store_sum(row_ptrs: tl.tensor, values: tl.tensor) -> None:
    tl.store(row_ptrs, tl.sum(values, 0, keep_dims=True))


@Kernel
def gram_backward_kernel(
    grad_pilot_table: tl.tensor,
    grad_gains_table: tl.tensor,
    grad_gram_table: tl.tensor,
    pilot_table: tl.tensor,
    emphasis_table: tl.tensor,
    K: tl.constexpr,
    M: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    block, lanes = locate_tile()
    pilot_ptrs = get_tile_ptrs(pilot_table, block, lanes, M * K, BLOCK)
    grad_pilot_ptrs = get_tile_ptrs(grad_pilot_table, block, lanes, M * K, BLOCK)
    grad_gram_ptrs = grad_gram_table + block * (M * M * LANES) + lanes[None, :]
    emphasis = load_tile(get_tile_ptrs(emphasis_table, block, lanes, K, BLOCK), 0, K)
    grad_likeness = tl.zeros_like(emphasis)
    for m in range(M):
        grad_pilot = emphasis * mix_patches(grad_gram_ptrs + m * (M * LANES), pilot_ptrs, M, K, 1)
        grad_likeness += 0.5 * grad_pilot * load_tile(pilot_ptrs, m, K)
        store_tile(grad_pilot_ptrs, m, load_tile(grad_pilot_ptrs, m, K) + grad_pilot, K)
    grad_gain_ptrs = get_tile_ptrs(grad_gains_table, block, lanes, GRAD_GAINS * K, BLOCK)
    store_tile(grad_gain_ptrs, LIKENESS, grad_likeness, K)


@Kernel
def network_backward_kernel(
    grad_statistics_table: tl.tensor,
    grad_noise_ptr: tl.tensor,
    grad_precision_ptr: tl.tensor,
    grad_context_bias_ptr: tl.tensor,
    grad_hidden_bias_ptr: tl.tensor,
    grad_output_bias_ptr: tl.tensor,
    grad_group_bias_ptr: tl.tensor,
    grad_to_context_ptr: tl.tensor,
    grad_from_context_ptr: tl.tensor,
    grad_to_hidden_ptr: tl.tensor,
    grad_to_output_ptr: tl.tensor,
    grad_gains_table: tl.tensor,
    grad_group_table: tl.tensor,
    statistics_table: tl.tensor,
    gains_table: tl.tensor,
    group_table: tl.tensor,
    noise_ptr: tl.tensor,
    precision_ptr: tl.tensor,
    context_bias_ptr: tl.tensor,
    hidden_bias_ptr: tl.tensor,
    output_bias_ptr: tl.tensor,
    to_context_ptr: tl.tensor,
    from_context_ptr: tl.tensor,
    to_hidden_ptr: tl.tensor,
    to_output_ptr: tl.tensor,
    noise_image_stride: tl.int32,
    noise_channel_stride: tl.int32,
    noise_group_stride: tl.int32,
    first_block: tl.int32,
    channels: tl.int32,
    group_count: tl.int32,
    context_units: tl.int32,
    hidden_units: tl.int32,
    PATCH_SIZE: tl.constexpr,
    K: tl.constexpr,
    M: tl.constexpr,
    BLOCK: tl.constexpr,
    BLOCK_CONTEXT: tl.constexpr,
) -> None:
    """Add the gradients of the network's weights and of the noise; store those of its inputs."""
    block, lanes = locate_tile()
    image, channel, groups, lane_mask = locate_groups(
        first_block + block, lanes, channels, group_count
    )
    plane = image * channels + channel
    hidden_bias_ptr += plane * hidden_units * K
    statistics_ptrs = get_tile_ptrs(statistics_table, block, lanes, STATISTICS * K, BLOCK)
    features, context = compute_features(
        statistics_ptrs,
        to_context_ptr,
        context_bias_ptr + plane * context_units,
        from_context_ptr,
        context_units,
        PATCH_SIZE,
        K,
        BLOCK_CONTEXT,
    )
    outputs = compute_outputs(
        features,
        context,
        from_context_ptr,
        to_hidden_ptr,
        hidden_bias_ptr,
        to_output_ptr,
        output_bias_ptr + plane * OUTPUTS * K,
        context_units,
        hidden_units,
        K,
    )

    grad_gain_ptrs = get_tile_ptrs(grad_gains_table, block, lanes, GRAD_GAINS * K, BLOCK)
    mean_signal = tl.exp(outputs[MEAN_SIGNAL] + 2 * features[PILOT_MEAN])
    grad_noisy_mean = load_tile(grad_gain_ptrs, GRAD_MEAN_NOISE, K) * reciprocal(1 + mean_signal)
    grad_pilot_mean = -outputs[MEAN_TRUST] * grad_noisy_mean
    mean_noise = load_tile(
        get_tile_ptrs(gains_table, block, lanes, GAINS * K, BLOCK), MEAN_NOISE, K
    )
    grad_outputs = ()
    for i in tl.static_range(MEAN_SIGNAL):
        grad_outputs += (load_tile(grad_gain_ptrs, i, K),)
    grad_outputs += (
        -grad_noisy_mean * mean_noise * mean_signal,
        -grad_noisy_mean * load_tile(statistics_ptrs, PILOT_MEAN_INDEX, K),
    )
    unclamped, grad_group_outputs = (), ()
    for i in tl.static_range(OUTPUTS):
        unclamped += (tl.where(tl.abs(outputs[i]) < BOUND, grad_outputs[i], 0.0),)
        add_column(grad_output_bias_ptr + (plane * OUTPUTS + i) * K, unclamped[i], K)
    for i in tl.static_range(GROUP_OUTPUTS):
        group_offsets = (block * GROUP_OUTPUTS + i) * LANES + lanes[None, :]
        is_unclamped = tl.abs(load(group_table + group_offsets)) < BOUND
        grad_group_outputs += (tl.where(is_unclamped, load(grad_group_table + group_offsets), 0.0),)
        grad_bias = tl.sum(grad_group_outputs[i])
        tl.atomic_add(grad_group_bias_ptr + plane * GROUP_OUTPUTS + i, grad_bias, sem="relaxed")
    grad_features, grad_context = backpropagate_outputs(
        unclamped,
        grad_group_outputs,
        features,
        context,
        grad_from_context_ptr,
        grad_to_hidden_ptr,
        grad_hidden_bias_ptr + plane * hidden_units * K,
        grad_to_output_ptr,
        from_context_ptr,
        to_hidden_ptr,
        hidden_bias_ptr,
        to_output_ptr,
        context_units,
        hidden_units,
        K,
    )
    output_ptrs = get_tile_ptrs(grad_statistics_table, block, lanes, GRAD_STATISTICS * K, BLOCK)
    grad_energies = backpropagate_features(
        grad_features,
        grad_context,
        features,
        context,
        grad_to_context_ptr,
        grad_context_bias_ptr + plane * context_units,
        grad_from_context_ptr,
        output_ptrs,
        to_context_ptr,
        from_context_ptr,
        context_units,
        PATCH_SIZE,
        K,
    )

    # Two energies also scale the signal and the emphasis directly.
    grad_likeness = load_tile(grad_gain_ptrs, LIKENESS, K)
    grad_log_precision, totals = grad_likeness + load_tile(grad_gain_ptrs, SPARSITY, K), ()
    for i in tl.static_range(ENERGIES):
        total = grad_energies[i]
        if i == PILOT_MEAN:
            total += grad_outputs[MEAN_SIGNAL] * tl.exp(-2 * features[i])
        if i == PILOT_SPREAD:
            grad_signal = load_tile(grad_gain_ptrs, SIGNAL, K)
            total += (grad_signal - 0.5 * grad_likeness) * tl.exp(-2 * features[i])
        grad_log_precision += total * load_tile(statistics_ptrs, i, K)
        totals += (total,)
    relative, inverse_variance = load_precision(
        precision_ptr + plane * K,
        noise_ptr + image * noise_image_stride + channel * noise_channel_stride,
        groups * noise_group_stride,
        K,
        BLOCK,
    )
    grad_relative = grad_log_precision / tl.where(relative > 0, relative, 1.0)
    add_column(grad_precision_ptr + plane * K, grad_relative, K)
    grad_noise = -tl.sum(grad_log_precision * inverse_variance, 0)
    tl.store(grad_noise_ptr + plane * group_count + groups, grad_noise, lane_mask)

    scale = 2 * relative * inverse_variance
    pilot_mean = load_tile(statistics_ptrs, PILOT_MEAN_INDEX, K)
    noisy_mean = load_tile(statistics_ptrs, NOISY_MEAN_INDEX, K)
    grad_residual_mean = M * scale * totals[RESIDUAL_MEAN] * (noisy_mean - pilot_mean)
    grad_noisy_mean += M * scale * totals[NOISY_MEAN] * noisy_mean + grad_residual_mean
    grad_pilot_mean += M * scale * totals[PILOT_MEAN] * pilot_mean - grad_residual_mean
    is_constant_term = (tl.arange(0, BLOCK) == 0)[:, None]
    grad_pilot_mean = tl.where(is_constant_term, -grad_noisy_mean, grad_pilot_mean)
    store_tile(output_ptrs, PILOT_SCALE, scale * totals[PILOT_SPREAD] * (1 / M), K)
    store_tile(output_ptrs, NOISY_SCALE, scale * totals[NOISY_SPREAD] * (1 / M), K)
    store_tile(output_ptrs, RESIDUAL_SCALE, scale * totals[RESIDUAL_SPREAD] * (1 / M), K)
    store_tile(output_ptrs, GRAD_PILOT_MEAN, grad_pilot_mean, K)
    store_tile(output_ptrs, GRAD_NOISY_MEAN, grad_noisy_mean, K)


@Kernel
def transform_backward_kernel(
    grad_noisy_ptr: tl.tensor,
    grad_pilot_ptr: tl.tensor,
    grad_noisy_table: tl.tensor,
    grad_pilot_table: tl.tensor,
    grad_statistics_table: tl.tensor,
    noisy_table: tl.tensor,
    pilot_table: tl.tensor,
    matches_ptr: tl.tensor,
    basis_ptr: tl.tensor,
    first_block: tl.int32,
    channels: tl.int32,
    plane_size: tl.int32,
    width: tl.int32,
    group_count: tl.int32,
    PATCH_SIZE: tl.constexpr,
    K: tl.constexpr,
    M: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Add the pixels' gradients, through each patch's coefficients and the group's mean patch."""
    block, lanes = locate_tile()
    image, channel, groups, lane_mask = locate_groups(
        first_block + block, lanes, channels, group_count
    )
    grad_noisy_ptrs = get_tile_ptrs(grad_noisy_table, block, lanes, M * K, BLOCK)
    grad_pilot_ptrs = get_tile_ptrs(grad_pilot_table, block, lanes, M * K, BLOCK)
    statistics_ptrs = get_tile_ptrs(grad_statistics_table, block, lanes, GRAD_STATISTICS * K, BLOCK)
    grad_noisy_mean = load_tile(statistics_ptrs, GRAD_NOISY_MEAN, K)
    grad_pilot_mean = load_tile(statistics_ptrs, GRAD_PILOT_MEAN, K)
    for m in range(M):
        grad_noisy_mean -= load_tile(grad_noisy_ptrs, m, K)
        grad_pilot_mean -= load_tile(grad_pilot_ptrs, m, K)

    noisy_scale = load_tile(statistics_ptrs, NOISY_SCALE, K)
    pilot_scale = load_tile(statistics_ptrs, PILOT_SCALE, K)
    residual_scale = load_tile(statistics_ptrs, RESIDUAL_SCALE, K)
    noisy_ptrs = get_tile_ptrs(noisy_table, block, lanes, M * K, BLOCK)
    pilot_ptrs = get_tile_ptrs(pilot_table, block, lanes, M * K, BLOCK)
    match_ptrs = get_match_ptrs(matches_ptr, image, groups, group_count, M)
    offsets = compute_pixel_offsets(width, PATCH_SIZE, BLOCK)
    synthesis = prepare_transform(basis_ptr, K, K, 1, K, BLOCK, BLOCK)
    plane_offset = (image * channels + channel) * plane_size
    for m in range(M):
        noisy, pilot = load_tile(noisy_ptrs, m, K), load_tile(pilot_ptrs, m, K)
        grad_residual = residual_scale * (noisy - pilot)
        grad_noisy = load_tile(grad_noisy_ptrs, m, K) + grad_noisy_mean * (1 / M)
        grad_pilot = load_tile(grad_pilot_ptrs, m, K) + grad_pilot_mean * (1 / M)
        grad_noisy = tl.trans(
            apply_transform(synthesis, grad_noisy + noisy_scale * noisy + grad_residual)
        )
        grad_pilot = tl.trans(
            apply_transform(synthesis, grad_pilot + pilot_scale * pilot - grad_residual)
        )
        positions = tl.load(match_ptrs + m)
        scatter_patches(grad_noisy_ptr + plane_offset, positions, offsets, grad_noisy, lane_mask, K)
        scatter_patches(grad_pilot_ptr + plane_offset, positions, offsets, grad_pilot, lane_mask, K)
