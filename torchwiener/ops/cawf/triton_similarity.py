"""The Triton kernels of ops/cawf/similarity.py and its gradient, with a thread per group.

Their tables have one block per ``LANES`` groups, for all channels; only ``moment_table`` and
``product_table`` have one per channel.
"""

import triton
import triton.language as tl

from torchwiener.ops.cawf import reference, similarity
from torchwiener.ops.triton_primitives.instructions import load, reciprocal, reload, store
from torchwiener.ops.triton_primitives.launch import Kernel
from torchwiener.ops.triton_primitives.tables import LANES, get_match_ptrs, locate_groups
from torchwiener.ops.triton_primitives.tridiagonal import (
    load_tridiagonal,
    rotate,
    solve_tridiagonal,
    tridiagonalize,
)

MIN_SIGNAL, MIN_NOISE = tl.constexpr(reference.LEAST_SIGNAL), tl.constexpr(reference.LEAST_NOISE)
MIN_EIGENVALUE = tl.constexpr(similarity.LEAST_EIGENVALUE)
MAX_DECAY, MIN_DISTANCE = tl.constexpr(similarity.MOST_DECAY), tl.constexpr(similarity.NEGLIGIBLE)
BISECTION_STEPS = tl.constexpr(24)  # from an interval of up to 8 to float32's resolution near 1
# Inverse iteration shifts A's smallest eigenvalue to this, which rounding cannot make negative.
ITERATION_EIGENVALUE, INVERSE_ITERATIONS = tl.constexpr(2e-5), tl.constexpr(4)
# The rows of `moment_table`. SHIFT is nu. INVERSE_SIGNAL is zero where a bound determines nu.
MEAN, SHIFT, INVERSE_SIGNAL = map(tl.constexpr, range(3))
MOMENTS = tl.constexpr(3)


@triton.jit
def _compute_decay(distance: tl.tensor, inverse_alpha: tl.tensor, d0: tl.tensor) -> tl.tensor:
    return tl.clamp((distance - d0) * inverse_alpha, 0.0, MAX_DECAY)


@Kernel
def similarity_kernel(
    factor_table: tl.tensor,
    moment_table: tl.tensor,
    distance_table: tl.tensor,
    sums_ptr: tl.tensor,
    padded_ptr: tl.tensor,
    matches_ptr: tl.tensor,
    noise_ptr: tl.tensor,
    alpha_ptr: tl.tensor,
    d0_ptr: tl.tensor,
    noise_image_stride: tl.int32,
    noise_channel_stride: tl.int32,
    noise_group_stride: tl.int32,
    alpha_image_stride: tl.int32,
    alpha_group_stride: tl.int32,
    d0_image_stride: tl.int32,
    d0_group_stride: tl.int32,
    first_block: tl.int32,
    channels: tl.int32,
    plane_size: tl.int32,
    width: tl.int32,
    group_count: tl.int32,
    estimated_patches: tl.int32,
    for_backward: tl.int32,
    PATCH_SIZE: tl.constexpr,
    M: tl.constexpr,
) -> None:
    """Store the factors of A and each channel's moments, and count the estimated patches.

    With ``for_backward`` nothing is counted. Then ``distance_table`` ``(M, M)`` gets the distances
    below its diagonal, and the diagonal loading of A in its first row.
    """
    VALUES: tl.constexpr = M * PATCH_SIZE * PATCH_SIZE
    block, lanes = tl.program_id(0), tl.arange(0, LANES)
    image, _channel, groups, lane_mask = locate_groups(
        first_block + block * channels, lanes, channels, group_count
    )
    match_ptrs = get_match_ptrs(matches_ptr, image, groups, group_count, M)
    count_ptr = sums_ptr + (image * (channels + 1) + channels) * plane_size
    zero = tl.zeros((LANES,), tl.float32)
    positions, squared_distances = (), ()
    for i in tl.static_range(M):
        positions += (load(match_ptrs + i),)
        row = ()
        for _ in tl.static_range(i + 1):
            row += (zero,)
        squared_distances += (row,)
    if for_backward == 0:
        for m in range(estimated_patches):
            position = load(match_ptrs + m)
            tl.atomic_add(count_ptr + position, 1.0, lane_mask, sem="relaxed")

    noise_ptrs = noise_ptr + image * noise_image_stride + groups * noise_group_stride
    total_noise = zero
    for channel in range(channels):
        plane_ptr = padded_ptr + (image * channels + channel) * plane_size
        level = load(plane_ptr + positions[0])  # subtracted against cancellation
        total, squares = zero, zero
        for pixel in tl.range(PATCH_SIZE * PATCH_SIZE, loop_unroll_factor=PATCH_SIZE):
            pixel_ptr = plane_ptr + (pixel // PATCH_SIZE * width + pixel % PATCH_SIZE)
            values, updated = (), ()
            for i in tl.static_range(M):
                values += (load(pixel_ptr + positions[i]) - level,)
                total += values[i]
                squares = tl.fma(values[i], values[i], squares)
                new_row = ()
                for j in tl.static_range(i):
                    difference = values[i] - values[j]
                    new_row += (tl.fma(difference, difference, squared_distances[i][j]),)
                updated += (new_row + (zero,),)
            squared_distances = updated
        noise = load(noise_ptrs + channel * noise_channel_stride)
        total_noise += noise
        mean = total * (1 / VALUES)
        signal = (squares - total * mean) * (1 / max(VALUES - 1, 1)) - noise
        shift = tl.maximum(noise / tl.maximum(signal, noise * MIN_SIGNAL), MIN_NOISE)
        is_unbounded = (signal > noise * MIN_SIGNAL) & (shift > MIN_NOISE)
        moment_ptrs = moment_table + (block * channels + channel) * (MOMENTS * LANES) + lanes
        store(moment_ptrs + MEAN * LANES, level + mean)
        store(moment_ptrs + SHIFT * LANES, shift)
        store(moment_ptrs + INVERSE_SIGNAL * LANES, tl.where(is_unbounded, shift / noise, 0.0))

    inverse_alpha = 1 / load(alpha_ptr + image * alpha_image_stride + groups * alpha_group_stride)
    d0 = load(d0_ptr + image * d0_image_stride + groups * d0_group_stride)
    inverse_unit = 1 / (total_noise * (2 * PATCH_SIZE * PATCH_SIZE))
    distance_ptrs = distance_table + block * (M * M * LANES) + lanes
    distances, lower = (), ()
    for i in tl.static_range(M):
        distance_row, row = (), ()
        for j in tl.static_range(i):
            distance_row += (tl.sqrt(squared_distances[i][j] * inverse_unit),)
            row += (tl.exp(-_compute_decay(distance_row[j], inverse_alpha, d0)),)
        distances += (distance_row + (zero,),)
        lower += (row + (zero + 1,),)
    if for_backward:
        for i in tl.static_range(M):
            for j in tl.static_range(i):
                store(distance_ptrs + (i * M + j) * LANES, distances[i][j])
    factor_ptrs = factor_table + block * (M * M * LANES) + lanes
    tridiagonalize(lower, factor_ptrs)
    loading = _add_diagonal_loading(factor_ptrs, M)
    if for_backward:
        store(distance_ptrs, loading)


@triton.jit
def _add_diagonal_loading(factor_ptrs: tl.tensor, M: tl.constexpr) -> tl.tensor:
    """Add the multiple of I that raises T's smallest eigenvalue to MIN_EIGENVALUE; return it."""
    diagonal, couplings = (reload(factor_ptrs),), ()
    for i in tl.static_range(1, M):
        diagonal += (reload(factor_ptrs + i * (M + 1) * LANES),)
        entry = reload(factor_ptrs + (i * (M + 1) - 1) * LANES)
        couplings += (entry * entry,)
    # No matrix with entries from 0 to 1 has an eigenvalue under -M / 2.
    low = tl.full(factor_ptrs.shape, -0.5 * M, tl.float32)
    high = tl.full(factor_ptrs.shape, MIN_EIGENVALUE, tl.float32)
    for _ in range(BISECTION_STEPS if M > 1 else 0):
        middle = 0.5 * (low + high)
        pivot = diagonal[0] - middle
        is_definite = pivot > 0
        for i in tl.static_range(1, M):
            pivot = diagonal[i] - middle - couplings[i - 1] * reciprocal(pivot)
            is_definite = is_definite & (pivot > 0)
        low, high = tl.where(is_definite, middle, low), tl.where(is_definite, high, middle)
    loading = MIN_EIGENVALUE - high
    for i in tl.static_range(M):
        store(factor_ptrs + i * (M + 1) * LANES, diagonal[i] + loading)
    return loading


@Kernel
def similarity_backward_kernel(
    laplacian_table: tl.tensor,
    grad_noise_ptr: tl.tensor,
    grad_alpha_ptr: tl.tensor,
    grad_d0_ptr: tl.tensor,
    product_table: tl.tensor,
    factor_table: tl.tensor,
    moment_table: tl.tensor,
    distance_table: tl.tensor,
    noise_ptr: tl.tensor,
    alpha_ptr: tl.tensor,
    d0_ptr: tl.tensor,
    noise_image_stride: tl.int32,
    noise_channel_stride: tl.int32,
    noise_group_stride: tl.int32,
    alpha_image_stride: tl.int32,
    alpha_group_stride: tl.int32,
    d0_image_stride: tl.int32,
    d0_group_stride: tl.int32,
    first_block: tl.int32,
    channels: tl.int32,
    group_count: tl.int32,
    K: tl.constexpr,
    M: tl.constexpr,
) -> None:
    """Propagate A's gradient, the sum over channels of nu times ``product_table``.

    The gradient of a group's patches is ``laplacian_table`` ``(M, M)`` times those patches.
    """
    block, lanes = tl.program_id(0), tl.arange(0, LANES)
    image, _channel, groups, lane_mask = locate_groups(
        first_block + block * channels, lanes, channels, group_count
    )
    zero = tl.zeros((LANES,), tl.float32)
    noise_ptrs = noise_ptr + image * noise_image_stride + groups * noise_group_stride
    grad_lower, total_noise, grad_loading = (), zero, zero
    for i in tl.static_range(M):
        row = ()
        for _ in tl.static_range(i + 1):
            row += (zero,)
        grad_lower += (row,)
    for channel in range(channels):
        total_noise += load(noise_ptrs + channel * noise_channel_stride)
        channel_block = block * channels + channel
        shift = load(moment_table + (channel_block * MOMENTS + SHIFT) * LANES + lanes)
        product_ptrs = product_table + channel_block * (M * M * LANES) + lanes
        updated = ()
        for i in tl.static_range(M):
            grad_loading += shift * load(product_ptrs + i * (M + 1) * LANES)
            new_row = ()
            for j in tl.static_range(i):
                pair = load(product_ptrs + (i * M + j) * LANES)
                pair += load(product_ptrs + (j * M + i) * LANES)
                new_row += (grad_lower[i][j] + shift * pair,)
            updated += (new_row + (zero,),)
        grad_lower = updated

    distance_ptrs = distance_table + block * (M * M * LANES) + lanes
    grad_loading = tl.where(load(distance_ptrs) > 0, grad_loading, 0.0)
    eigenvector = _find_smallest_eigenvector(factor_table + block * (M * M * LANES) + lanes, M)
    inverse_alpha = 1 / load(alpha_ptr + image * alpha_image_stride + groups * alpha_group_stride)
    d0 = load(d0_ptr + image * d0_image_stride + groups * d0_group_stride)
    inverse_unit = 1 / (total_noise * (2 * K))
    laplacian_ptrs = laplacian_table + block * (M * M * LANES) + lanes
    grad_alpha, grad_d0, grad_noise, couplings = zero, zero, zero, ()
    for i in tl.static_range(M):
        row = ()
        for j in tl.static_range(i):
            distance = load(distance_ptrs + (i * M + j) * LANES)
            decay = _compute_decay(distance, inverse_alpha, d0)
            grad_entry = grad_lower[i][j] - 2 * grad_loading * eigenvector[i] * eigenvector[j]
            grad_distance = -grad_entry * tl.exp(-decay) * inverse_alpha
            grad_distance = tl.where((decay > 0) & (decay < MAX_DECAY), grad_distance, 0.0)
            grad_alpha -= grad_distance * decay
            grad_d0 -= grad_distance
            grad_noise -= grad_distance * distance
            coupling = grad_distance * inverse_unit * reciprocal(distance)
            row += (tl.where(distance > 2 * MIN_DISTANCE, coupling, 0.0),)
        couplings += (row + (zero,),)
    for i in tl.static_range(M):
        degree = zero
        for j in tl.static_range(M):
            if i != j:
                degree += couplings[max(i, j)][min(i, j)]
                store(laplacian_ptrs + (i * M + j) * LANES, -couplings[max(i, j)][min(i, j)])
        store(laplacian_ptrs + i * (M + 1) * LANES, degree)
    tl.store(grad_alpha_ptr + image * group_count + groups, grad_alpha, lane_mask)
    tl.store(grad_d0_ptr + image * group_count + groups, grad_d0, lane_mask)
    for channel in range(channels):
        grad_noise_ptrs = grad_noise_ptr + (image * channels + channel) * group_count + groups
        tl.store(grad_noise_ptrs, grad_noise / (2 * total_noise), lane_mask)


@triton.jit
def _find_smallest_eigenvector(factor_ptrs: tl.tensor, M: tl.constexpr) -> tl.tuple:
    """By inverse iteration. It converges where A was loaded, and is finite elsewhere."""
    diagonal, subdiagonal = load_tridiagonal(factor_ptrs, M)
    vector = ()
    for i in tl.static_range(M):  # any start without a symmetry
        vector += (tl.full(factor_ptrs.shape, (i * 0.618034 + 0.3) % 1 - 0.5, tl.float32),)
    for _ in range(INVERSE_ITERATIONS):
        shift = ITERATION_EIGENVALUE - MIN_EIGENVALUE
        solution = solve_tridiagonal(diagonal, subdiagonal, 1.0, shift, vector)
        squared_norm, normalized = solution[0] * solution[0], ()
        for i in tl.static_range(1, M):
            squared_norm += solution[i] * solution[i]
        for i in tl.static_range(M):
            normalized += (solution[i] * tl.rsqrt(squared_norm),)
        vector = normalized
    return rotate(vector, factor_ptrs, False)
