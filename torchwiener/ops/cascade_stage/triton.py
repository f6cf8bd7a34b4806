"""The Triton kernels of a cascade stage's forward pass.

Each of six kernels has the layout that suits its step, and they pass values through the tables of
ops/triton_primitives/tables.py. The transforms and the network run on tiles, with tensor cores.
The Gram matrix and its reduction have a thread per group, and the solve has a thread per group and
pair of coefficients, so none of them communicates between threads.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from torchwiener.ops.cascade_stage import reference
from torchwiener.ops.cascade_stage.reference import PER_IMAGE, WEIGHTS, StageModel
from torchwiener.ops.cascade_stage.triton_network import (
    BOUND,
    ENERGIES,
    FLOOR,
    GROUP_OUTPUTS,
    HINTS,
    OUTPUTS,
    compute_features,
    compute_outputs,
    project_context,
)
from torchwiener.ops.triton_primitives.instructions import load, log_sqrt, reciprocal, store
from torchwiener.ops.triton_primitives.launch import Kernel, compute_block_size
from torchwiener.ops.triton_primitives.outer_products import sum_outer_products
from torchwiener.ops.triton_primitives.tables import (
    LANES,
    SOLVE_WARPS,
    Chunk,
    allocate_table,
    count_solve_programs,
    get_match_ptrs,
    locate_coefficients,
    locate_groups,
    split_blocks,
)
from torchwiener.ops.triton_primitives.tiles import (
    TILES_PER_BLOCK,
    apply_transform,
    compute_pixel_offsets,
    gather_patches,
    get_tile_ptrs,
    load_column,
    load_tile,
    locate_tile,
    prepare_transform,
    scatter_patches,
    select_tile_warps,
    store_tile,
)
from torchwiener.ops.triton_primitives.tridiagonal import (
    load_tridiagonal,
    rotate,
    solve_tridiagonal,
    tridiagonalize,
)

SIGNAL, LIKENESS, TRUST, SPARSITY, MEAN_SIGNAL, MEAN_TRUST = map(tl.constexpr, range(OUTPUTS.value))
RIDGE, WEIGHT, SHARING = map(tl.constexpr, range(GROUP_OUTPUTS.value))
PILOT_MEAN, NOISY_MEAN, PILOT_SPREAD, NOISY_SPREAD, RESIDUAL_MEAN, RESIDUAL_SPREAD = map(
    tl.constexpr, range(ENERGIES.value)
)
MIN_RIDGE = tl.constexpr(reference.LEAST_RIDGE)
# The table `statistics` has the energies, then these.
PILOT_MEAN_INDEX, NOISY_MEAN_INDEX = tl.constexpr(ENERGIES.value), tl.constexpr(ENERGIES.value + 1)
STATISTICS = tl.constexpr(ENERGIES.value + 2)
# The table `gains` has these.
TRUST_GAIN, SPARSITY_GAIN, MEAN_NOISE = map(tl.constexpr, range(3))
GAINS = tl.constexpr(3)


class StageTables(NamedTuple):
    """A chunk's intermediate tables, named as the kernels' parameters, and their rows."""

    pilot_table: Tensor  # (M, K): DCT coefficients, less the group's mean patch
    noisy_table: Tensor
    estimate_table: Tensor  # (M, K): the coefficients of each patch's noise
    emphasis_table: Tensor  # (K,): weights in the Gram matrix
    signal_table: Tensor  # (K,)
    gains_table: Tensor  # (GAINS, K)
    group_table: Tensor  # (GROUP_OUTPUTS,)
    gram_table: Tensor  # (M, M)
    factor_table: Tensor  # (M, M)
    weight_table: Tensor  # (M,): aggregation weights
    statistics_table: Tensor  # (STATISTICS, K)
    solution_table: Tensor  # (M, K); only for backward


def sum_patch_noise(model: StageModel, matches: Tensor, basis: Tensor, sizes: list[int]) -> Tensor:
    batch_size, channels, height, width = model.noisy.shape
    sums = model.noisy.new_zeros((batch_size, 2 * channels, height, width))
    arguments = collect_arguments(model, matches, basis, for_backward=False)
    chunks = split_blocks(matches, channels, count_table_rows(arguments))
    arguments |= allocate_tables(arguments, chunks[0])._asdict()
    for chunk in chunks:
        estimate_chunk(arguments, chunk)
        aggregate_kernel.launch(
            chunk.block_count * TILES_PER_BLOCK,
            select_tile_warps(arguments["BLOCK"]),
            arguments,
            first_block=chunk.first_block,
            sums_ptr=sums,
        )
    return sums


def collect_arguments(
    model: StageModel, matches: Tensor, basis: Tensor, for_backward: bool
) -> dict[str, Any]:
    """Return the kernel arguments that all chunks share, by parameter name."""
    _, channels, height, width = model.noisy.shape
    _, group_count, num_patches = matches.shape
    noisy, pilot, coefficient_count = model.noisy, model.pilot, basis.shape[0]
    context_units = model.to_context.shape[0]
    noise_strides = model.noise.stride()
    arguments = {f"{name}_ptr": getattr(model, name).contiguous() for name in PER_IMAGE + WEIGHTS}
    return arguments | {
        "noisy_ptr": noisy.contiguous(),
        "pilot_ptr": pilot.contiguous(),
        "matches_ptr": matches.contiguous(),
        "basis_ptr": basis.contiguous(),
        "noise_ptr": model.noise,
        "noise_image_stride": noise_strides[0],
        "noise_channel_stride": noise_strides[1],
        "noise_group_stride": noise_strides[2],
        "channels": channels,
        "plane_size": height * width,
        "width": width,
        "group_count": group_count,
        "context_units": context_units,
        "hidden_units": model.to_hidden.shape[0],
        "PATCH_SIZE": round(coefficient_count**0.5),
        "K": coefficient_count,
        "M": num_patches,
        "BLOCK": compute_block_size(coefficient_count),
        "BLOCK_PATCHES": compute_block_size(num_patches),
        "BLOCK_CONTEXT": compute_block_size(context_units),
        "HAS_PILOT": not noisy.is_set_to(pilot),  # a first stage's pilot is the noisy image
        "for_backward": int(for_backward),
    }


def count_table_rows(arguments: dict[str, Any]) -> int:
    """Return the approximate number of rows in the forward pass's tables."""
    return 3 * arguments["M"] * arguments["K"] + 2 * arguments["M"] ** 2 + 14 * arguments["K"]


def allocate_tables(arguments: dict[str, Any], chunk: Chunk) -> StageTables:
    num_patches, coefficient_count = arguments["M"], arguments["K"]
    for_backward = arguments["for_backward"]

    def allocate(row_count: int) -> Tensor:
        return allocate_table(arguments["noisy_ptr"], chunk.block_count, row_count)

    pilot, estimate = (allocate(num_patches * coefficient_count) for _ in range(2))
    return StageTables(
        pilot_table=pilot,
        noisy_table=allocate(num_patches * coefficient_count) if arguments["HAS_PILOT"] else pilot,
        estimate_table=estimate,
        emphasis_table=allocate(coefficient_count),
        signal_table=allocate(coefficient_count),
        gains_table=allocate(GAINS.value * coefficient_count),
        group_table=allocate(GROUP_OUTPUTS.value),
        gram_table=allocate(num_patches**2),
        factor_table=allocate(num_patches**2),
        weight_table=allocate(num_patches),
        statistics_table=allocate(STATISTICS.value * coefficient_count),
        solution_table=allocate(num_patches * coefficient_count) if for_backward else pilot,
    )


def estimate_chunk(arguments: dict[str, Any], chunk: Chunk) -> None:
    """Fill all tables for one chunk."""
    first_block, block_count = chunk
    tile_count, tile_warps = block_count * TILES_PER_BLOCK, select_tile_warps(arguments["BLOCK"])
    transform_kernel.launch(tile_count, tile_warps, arguments, first_block=first_block)
    network_kernel.launch(tile_count, tile_warps, arguments, first_block=first_block)
    pilot, emphasis = arguments["pilot_table"], arguments["emphasis_table"]
    sum_outer_products(arguments["gram_table"], pilot, pilot, emphasis, block_count, arguments["M"])
    factor_kernel.launch(block_count, 1, arguments, first_block=first_block)
    solve_kernel.launch(count_solve_programs(block_count, arguments["K"]), SOLVE_WARPS, arguments)


@Kernel
def transform_kernel(
    pilot_table: tl.tensor,
    noisy_table: tl.tensor,
    statistics_table: tl.tensor,
    noisy_ptr: tl.tensor,
    pilot_ptr: tl.tensor,
    matches_ptr: tl.tensor,
    basis_ptr: tl.tensor,
    noise_ptr: tl.tensor,
    precision_ptr: tl.tensor,
    noise_image_stride: tl.int32,
    noise_channel_stride: tl.int32,
    noise_group_stride: tl.int32,
    first_block: tl.int32,
    channels: tl.int32,
    plane_size: tl.int32,
    width: tl.int32,
    group_count: tl.int32,
    PATCH_SIZE: tl.constexpr,
    K: tl.constexpr,
    M: tl.constexpr,
    BLOCK: tl.constexpr,
    HAS_PILOT: tl.constexpr,
) -> None:
    """Transform each group's patches, and measure their energies."""
    block, lanes = locate_tile()
    image, channel, groups, _ = locate_groups(first_block + block, lanes, channels, group_count)
    plane = image * channels + channel
    match_ptrs = get_match_ptrs(matches_ptr, image, groups, group_count, M)
    offsets = compute_pixel_offsets(width, PATCH_SIZE, BLOCK)
    noisy_ptr += plane * plane_size
    pilot_ptr += plane * plane_size

    level = tl.load(pilot_ptr + tl.load(match_ptrs))[:, None]  # subtracted against cancellation
    pilot_patch = tl.zeros((lanes.shape[0], BLOCK), tl.float32)
    noisy_patch = tl.zeros_like(pilot_patch)
    for m in tl.range(M, loop_unroll_factor=2):
        positions = tl.load(match_ptrs + m)
        pilot_patch += gather_patches(pilot_ptr, positions, offsets) - level
        if HAS_PILOT:
            noisy_patch += gather_patches(noisy_ptr, positions, offsets) - level
    pilot_patch *= 1 / M
    noisy_patch = noisy_patch * (1 / M) if HAS_PILOT else pilot_patch

    basis = prepare_transform(basis_ptr, K, K, K, 1, BLOCK, BLOCK)
    relative, inverse_variance = load_precision(
        precision_ptr + plane * K,
        noise_ptr + image * noise_image_stride + channel * noise_channel_stride,
        groups * noise_group_stride,
        K,
        BLOCK,
    )
    precision = relative * inverse_variance
    is_constant_term = (tl.arange(0, BLOCK) == 0)[:, None]
    pilot_mean = tl.where(is_constant_term, 0.0, apply_transform(basis, tl.trans(pilot_patch)))
    residual_mean = apply_transform(basis, tl.trans(noisy_patch - pilot_patch))
    noisy_mean = pilot_mean + residual_mean
    statistics_ptrs = get_tile_ptrs(statistics_table, block, lanes, STATISTICS * K, BLOCK)
    store_tile(statistics_ptrs, PILOT_MEAN_INDEX, pilot_mean, K)
    store_tile(statistics_ptrs, NOISY_MEAN_INDEX, noisy_mean, K)
    store_tile(statistics_ptrs, PILOT_MEAN, M * precision * pilot_mean * pilot_mean, K)
    store_tile(statistics_ptrs, NOISY_MEAN, M * precision * noisy_mean * noisy_mean, K)
    store_tile(statistics_ptrs, RESIDUAL_MEAN, M * precision * residual_mean * residual_mean, K)

    pilot_patch, noisy_patch = pilot_patch + level, noisy_patch + level
    pilot_ptrs = get_tile_ptrs(pilot_table, block, lanes, M * K, BLOCK)
    noisy_ptrs = get_tile_ptrs(noisy_table, block, lanes, M * K, BLOCK)
    pilot_power = tl.zeros((BLOCK, lanes.shape[0]), tl.float32)
    noisy_power, residual_power = tl.zeros_like(pilot_power), tl.zeros_like(pilot_power)
    for m in range(M):
        positions = tl.load(match_ptrs + m)
        pilot_pixels = gather_patches(pilot_ptr, positions, offsets) - pilot_patch
        if HAS_PILOT:
            noisy_pixels = gather_patches(noisy_ptr, positions, offsets) - noisy_patch
        pilot = apply_transform(basis, tl.trans(pilot_pixels))
        store_tile(pilot_ptrs, m, pilot, K)
        pilot_power += pilot * pilot
        if HAS_PILOT:
            noisy = apply_transform(basis, tl.trans(noisy_pixels))
            store_tile(noisy_ptrs, m, noisy, K)
            noisy_power += noisy * noisy
            residual_power += (noisy - pilot) * (noisy - pilot)
    if not HAS_PILOT:
        noisy_power = pilot_power
    store_tile(statistics_ptrs, PILOT_SPREAD, precision * pilot_power * (1 / M), K)
    store_tile(statistics_ptrs, NOISY_SPREAD, precision * noisy_power * (1 / M), K)
    store_tile(statistics_ptrs, RESIDUAL_SPREAD, precision * residual_power * (1 / M), K)


@Kernel
def network_kernel(
    emphasis_table: tl.tensor,
    signal_table: tl.tensor,
    gains_table: tl.tensor,
    group_table: tl.tensor,
    statistics_table: tl.tensor,
    noise_ptr: tl.tensor,
    precision_ptr: tl.tensor,
    context_bias_ptr: tl.tensor,
    hidden_bias_ptr: tl.tensor,
    output_bias_ptr: tl.tensor,
    group_bias_ptr: tl.tensor,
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
    BLOCK: tl.constexpr,
    BLOCK_CONTEXT: tl.constexpr,
) -> None:
    """Run the network on the energies, and store the quantities that its outputs scale."""
    block, lanes = locate_tile()
    image, channel, groups, _ = locate_groups(first_block + block, lanes, channels, group_count)
    plane = image * channels + channel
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
    for i in tl.static_range(GROUP_OUTPUTS):
        row = HINTS * K + hidden_units + i
        output = project_context(context, from_context_ptr, row, context_units)
        output += tl.load(group_bias_ptr + plane * GROUP_OUTPUTS + i)
        output_ptrs = group_table + (block * GROUP_OUTPUTS + i) * LANES + lanes[None, :]
        tl.store(output_ptrs, tl.clamp(output, -BOUND, BOUND))
    outputs = compute_outputs(
        features,
        context,
        from_context_ptr,
        to_hidden_ptr,
        hidden_bias_ptr + plane * hidden_units * K,
        to_output_ptr,
        output_bias_ptr + plane * OUTPUTS * K,
        context_units,
        hidden_units,
        K,
    )

    relative, inverse_variance = load_precision(
        precision_ptr + plane * K,
        noise_ptr + image * noise_image_stride + channel * noise_channel_stride,
        groups * noise_group_stride,
        K,
        BLOCK,
    )
    precision = relative * inverse_variance
    pilot_mean = load_tile(statistics_ptrs, PILOT_MEAN_INDEX, K)
    noisy_mean = load_tile(statistics_ptrs, NOISY_MEAN_INDEX, K)
    # A feature is half the logarithm of an energy plus FLOOR.
    emphasis = precision * tl.exp(outputs[LIKENESS] - features[PILOT_SPREAD])
    store_tile(get_tile_ptrs(emphasis_table, block, lanes, K, BLOCK), 0, emphasis, K)
    signal = tl.exp(outputs[SIGNAL] + 2 * features[PILOT_SPREAD])
    store_tile(get_tile_ptrs(signal_table, block, lanes, K, BLOCK), 0, signal, K)
    mean_signal = tl.exp(outputs[MEAN_SIGNAL] + 2 * features[PILOT_MEAN])
    mean_noise = (noisy_mean - outputs[MEAN_TRUST] * pilot_mean) * reciprocal(1 + mean_signal)
    gain_ptrs = get_tile_ptrs(gains_table, block, lanes, GAINS * K, BLOCK)
    store_tile(gain_ptrs, TRUST_GAIN, outputs[TRUST], K)
    store_tile(gain_ptrs, SPARSITY_GAIN, precision * tl.exp(outputs[SPARSITY]), K)
    store_tile(gain_ptrs, MEAN_NOISE, mean_noise, K)


@triton.jit
def load_precision(
    precision_ptr: tl.tensor,
    noise_ptr: tl.tensor,
    noise_offsets: tl.tensor,
    K: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tuple:
    """Return the two factors of the noise's precision: per coefficient, and per group."""
    return load_column(precision_ptr, K, BLOCK), 1 / tl.load(noise_ptr + noise_offsets)[None, :]


@triton.jit
def load_gram_scaling(
    gram_table: tl.tensor,
    group_table: tl.tensor,
    block: tl.tensor,
    lanes: tl.tensor,
    M: tl.constexpr,
) -> tl.tuple:
    """Return the scale and ridge of one channel's own A, ``scale * gram + ridge * I``."""
    trace = tl.zeros(lanes.shape, tl.float32)
    for i in tl.static_range(M):
        trace += load(gram_table + (block * M * M + i * (M + 1)) * LANES + lanes)
    log_ridge = load(group_table + (block * GROUP_OUTPUTS + RIDGE) * LANES + lanes)
    return 1 / (trace * (1 / M) + FLOOR), tl.exp(log_ridge) + MIN_RIDGE


@triton.jit
def load_sharing(
    group_table: tl.tensor, block: tl.tensor, lanes: tl.tensor, channel: tl.tensor
) -> tl.tensor:
    """Return the fraction of this channel's A that is channel 0's."""
    logit = load(group_table + (block * GROUP_OUTPUTS + SHARING) * LANES + lanes)
    return tl.where(channel == 0, 0.0, tl.sigmoid(logit))


@Kernel
def factor_kernel(
    factor_table: tl.tensor,
    weight_table: tl.tensor,
    gram_table: tl.tensor,
    group_table: tl.tensor,
    ranks_ptr: tl.tensor,
    tilt_ptr: tl.tensor,
    first_block: tl.int32,
    channels: tl.int32,
    group_count: tl.int32,
    M: tl.constexpr,
) -> None:
    """Build each group's A, store its factors, and weight the patches by its diagonal."""
    block, lanes = tl.program_id(0), tl.arange(0, LANES)
    _, channel, _, lane_mask = locate_groups(first_block + block, lanes, channels, group_count)
    own_scale, own_ridge = load_gram_scaling(gram_table, group_table, block, lanes, M)
    first_scale, first_ridge = load_gram_scaling(gram_table, group_table, block - channel, lanes, M)
    sharing = load_sharing(group_table, block, lanes, channel)
    own_scale, first_scale = (1 - sharing) * own_scale, sharing * first_scale
    ridge = own_ridge + sharing * (first_ridge - own_ridge)
    own_ptrs = gram_table + block * (M * M * LANES) + lanes
    first_ptrs = own_ptrs - channel * (M * M * LANES)
    log_weight = load(group_table + (block * GROUP_OUTPUTS + WEIGHT) * LANES + lanes)
    lower = ()
    for i in tl.static_range(M):
        row = ()
        for j in tl.static_range(i + 1):
            entry = own_scale * load(own_ptrs + (i * M + j) * LANES)
            entry = tl.fma(first_scale, load(first_ptrs + (i * M + j) * LANES), entry)
            row += (entry + ridge if i == j else entry,)
        lower += (row,)
    for i in tl.static_range(M):
        exponent = (
            log_weight + tl.load(ranks_ptr + i) + 2 * tl.load(tilt_ptr) * log_sqrt(lower[i][i])
        )
        weight = tl.where(lane_mask, tl.exp(exponent), 0.0)
        store(weight_table + (block * M + i) * LANES + lanes, weight)
    tridiagonalize(lower, factor_table + block * (M * M * LANES) + lanes)


@triton.jit
def solve_shifted(rhs: tl.tuple, signal: tl.tensor, factor_ptrs: tl.tensor) -> tl.tuple:
    """Solve ``(signal A + I) x = rhs``."""
    rotated = rotate(rhs, factor_ptrs, True)
    diagonal, subdiagonal = load_tridiagonal(factor_ptrs, len(rhs))
    solution = solve_tridiagonal(diagonal, subdiagonal, signal, 1.0, rotated)
    return rotate(solution, factor_ptrs, False)


@Kernel
def solve_kernel(
    estimate_table: tl.tensor,
    solution_table: tl.tensor,
    pilot_table: tl.tensor,
    noisy_table: tl.tensor,
    signal_table: tl.tensor,
    gains_table: tl.tensor,
    factor_table: tl.tensor,
    for_backward: tl.int32,
    K: tl.constexpr,
    M: tl.constexpr,
) -> None:
    """Estimate the noise in each coefficient of each patch."""
    block, lanes, k, _ = locate_coefficients(K)
    offsets = (block * M * K + k) * LANES + lanes
    pilot_ptrs, noisy_ptrs = pilot_table + offsets, noisy_table + offsets
    gain_ptrs = gains_table + ((block * GAINS * K + k) * LANES + lanes)
    trust = load(gain_ptrs + TRUST_GAIN * K * LANES)
    rhs = ()
    for m in tl.static_range(M):
        pilot = load(pilot_ptrs + m * K * LANES)
        rhs += (load(noisy_ptrs + m * K * LANES) - trust * pilot,)
    signal = load(signal_table + (block * K + k) * LANES + lanes)
    solution = solve_shifted(rhs, signal, factor_table + block * (M * M * LANES) + lanes)

    sparsity = load(gain_ptrs + SPARSITY_GAIN * K * LANES)
    mean_noise = load(gain_ptrs + MEAN_NOISE * K * LANES)
    estimates = ()
    for m in tl.static_range(M):
        pilot = load(pilot_ptrs + m * K * LANES)
        estimates += (solution[m] * reciprocal(1 + sparsity * pilot * pilot) + mean_noise,)
    estimate_ptrs, solution_ptrs = estimate_table + offsets, solution_table + offsets
    for m in tl.static_range(M):
        store(estimate_ptrs + m * K * LANES, estimates[m])
    if for_backward:
        for m in tl.static_range(M):
            store(solution_ptrs + m * K * LANES, solution[m])


@Kernel
def aggregate_kernel(
    sums_ptr: tl.tensor,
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
    """Transform the estimates to pixels, and add them and their weights to the sums."""
    block, lanes = locate_tile()
    image, channel, groups, lane_mask = locate_groups(
        first_block + block, lanes, channels, group_count
    )
    match_ptrs = get_match_ptrs(matches_ptr, image, groups, group_count, M)
    offsets = compute_pixel_offsets(width, PATCH_SIZE, BLOCK)
    synthesis = prepare_transform(basis_ptr, K, K, 1, K, BLOCK, BLOCK)
    window = load_column(window_ptr, K, BLOCK)
    estimate_ptrs = get_tile_ptrs(estimate_table, block, lanes, M * K, BLOCK)
    sums_ptr += (2 * image * channels + channel) * plane_size
    for m in range(M):
        positions = tl.load(match_ptrs + m)
        weights = tl.load(weight_table + (block * M + m) * LANES + lanes)
        patches = (
            apply_transform(synthesis, load_tile(estimate_ptrs, m, K) * weights[None, :]) * window
        )
        scatter_patches(sums_ptr, positions, offsets, tl.trans(patches), lane_mask, K)
        weight_ptrs = sums_ptr + channels * plane_size + positions
        tl.atomic_add(weight_ptrs, weights, lane_mask, sem="relaxed")
