"""The Triton kernels of CAWF's backward pass. Each chunk is solved again, then differentiated.

With ``S = lambda_k A + nu I``, the forward pass has ``S x = rhs`` and projects ``A x``. Let
``S s`` be the gradient of ``A x``. Then the gradients are ``A s`` for rhs, ``nu s x^T`` for A,
``-x . A s`` for nu, and ``-(A x)^T (A s)`` for R in its eigenbasis.
"""

import torch
import triton.language as tl
from torch import Tensor

from torchwiener.ops.cawf.reference import GroupModel
from torchwiener.ops.cawf.triton import (
    allocate_similarity_tables,
    collect_arguments,
    compute_min_response,
    count_solve_rows,
    load_moment,
    resolve_basis,
    solve_chunk,
    solve_tables,
)
from torchwiener.ops.cawf.triton_similarity import (
    INVERSE_SIGNAL,
    SHIFT,
    similarity_backward_kernel,
    similarity_kernel,
)
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.triton_primitives.launch import Kernel, ceil_div
from torchwiener.ops.triton_primitives.outer_products import sum_outer_products
from torchwiener.ops.triton_primitives.tables import (
    LANES,
    allocate_table,
    get_match_ptrs,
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
    matmul,
    mix_patches,
    prepare_transform,
    scatter_patches,
    select_tile_warps,
    store_tile,
)

# The groups' gradients of R and P mostly cancel. Accumulate in 32 buffers to limit rounding error.
ACCUMULATORS = tl.constexpr(32)
MATRIX_BLOCK = tl.constexpr(32)
GRAD_MEAN, GRAD_SHIFT = map(tl.constexpr, range(2))  # the rows of `grad_moment_table`


def compute_gradients(
    model: GroupModel,
    matches: Tensor,
    window: Tensor,
    eigenvalues: Tensor | None,
    vectors: Tensor | None,
    vector_sums: Tensor | None,
    projection: Tensor | None,
    sizes: list[int],
    aggregating: bool,
    grad_output: Tensor,
) -> GroupModel:
    grid, padded = PatchGrid(*sizes), model.padded
    (batch_size, group_count, num_patches), channels = matches.shape, padded.shape[1]
    basis = resolve_basis(model, eigenvalues, vectors, vector_sums, projection)
    arguments = collect_arguments(model, matches, window, basis, grid, aggregating)
    coefficient_count, output_count = arguments["K"], arguments["J"]
    solve_rows = count_solve_rows(arguments)
    chunks = split_blocks(matches, channels, 7 * solve_rows + 4 * num_patches**2)
    block_count = chunks[0].block_count

    grad_padded, grad_noise = padded.new_zeros(padded.shape), padded.new_empty(model.noise.shape)
    grad_alpha, grad_d0 = (padded.new_empty((batch_size, group_count)) for _ in range(2))
    grad_correlation, grad_cross = (
        padded.new_zeros((batch_size, ACCUMULATORS.value, coefficient_count, column_count))
        for column_count in (coefficient_count, output_count)
    )
    rhs, solution, mixed, grad_mixed, grad_solution, grad_rhs = (
        allocate_table(padded, block_count, solve_rows) for _ in range(6)
    )
    grad_projected = allocate_table(padded, block_count, num_patches * 2 * output_count)
    products = allocate_table(padded, block_count, num_patches**2)
    arguments |= allocate_similarity_tables(arguments, chunks[0]) | {
        "for_backward": 1,
        "sums_ptr": grad_padded,  # not written
        "grad_output_ptr": grad_output.contiguous(),
        "grad_padded_ptr": grad_padded,
        "grad_noise_ptr": grad_noise,
        "grad_alpha_ptr": grad_alpha,
        "grad_d0_ptr": grad_d0,
        "rhs_table": rhs,
        "solution_table": solution,
        "mixed_table": mixed,
        "grad_mixed_table": grad_mixed,
        "grad_rhs_table": grad_rhs,
        "grad_projected_table": grad_projected,
        "product_table": products,
        "grad_moment_table": allocate_table(padded, block_count, 2),
        "distance_table": allocate_table(padded, block_count // channels, num_patches**2),
        "laplacian_table": allocate_table(padded, block_count // channels, num_patches**2),
    }
    tile_warps = select_tile_warps(arguments["BLOCK"])
    for chunk in chunks:
        arguments["first_block"], block_count = chunk
        similarity_kernel.launch(block_count // channels, 1, arguments)
        solve_chunk(arguments, chunk)
        aggregate_backward_kernel.launch(block_count * TILES_PER_BLOCK, tile_warps, arguments)
        solve_tables(
            arguments,
            chunk,
            solves_ones=0,
            rhs_table=grad_mixed,
            solution_table=grad_solution,
            mixed_table=grad_rhs,
        )
        sum_outer_products(products, grad_solution, solution, None, block_count, num_patches)
        similarity_backward_kernel.launch(block_count // channels, 1, arguments)
        transform_backward_kernel.launch(block_count * TILES_PER_BLOCK, tile_warps, arguments)
        for gradient, right in (grad_correlation, grad_rhs), (grad_cross, grad_projected):
            sections = [ceil_div(size, MATRIX_BLOCK.value) for size in gradient.shape[2:]]
            matrix_gradient_kernel.launch(
                block_count * sections[0] * sections[1],
                2,
                arguments,
                gradient_ptr=gradient,
                right_table=right,
                COLUMNS=gradient.shape[3],
            )

    vectors = basis.vectors.double()
    return GroupModel(
        padded=grad_padded,
        noise=grad_noise,
        correlation=-vectors @ grad_correlation.sum(1, dtype=torch.float64) @ vectors.mT,
        cross=vectors @ grad_cross.sum(1, dtype=torch.float64),
        alpha=grad_alpha.sum_to_size(model.alpha.shape),
        d0=grad_d0.sum_to_size(model.d0.shape),
    )


@Kernel
def aggregate_backward_kernel(
    grad_mixed_table: tl.tensor,
    grad_projected_table: tl.tensor,
    grad_moment_table: tl.tensor,
    grad_output_ptr: tl.tensor,
    mixed_table: tl.tensor,
    moment_table: tl.tensor,
    matches_ptr: tl.tensor,
    window_ptr: tl.tensor,
    projection_ptr: tl.tensor,
    basis_step: tl.int32,
    first_block: tl.int32,
    channels: tl.int32,
    plane_size: tl.int32,
    width: tl.int32,
    group_count: tl.int32,
    estimated_patches: tl.int32,
    output_offset: tl.int32,
    OUTPUT_SIZE: tl.constexpr,
    K: tl.constexpr,
    J: tl.constexpr,
    M: tl.constexpr,
    BLOCK: tl.constexpr,
    BLOCK_OUTPUT: tl.constexpr,
) -> None:
    """Store the gradients of ``A x``, of its projection, and of the mean and nu where direct."""
    block, lanes = locate_tile()
    image, channel, groups, lane_mask = locate_groups(
        first_block + block, lanes, channels, group_count
    )
    match_ptrs = get_match_ptrs(matches_ptr, image, groups, group_count, M)
    projection_ptr += image * basis_step * K * J
    synthesis = prepare_transform(projection_ptr, J, K, 1, J, BLOCK_OUTPUT, BLOCK)
    shift = load_moment(moment_table, block, lanes[None, :], SHIFT)
    min_response = compute_min_response(shift)
    window = load_column(window_ptr, J, BLOCK_OUTPUT)
    mixed_ptrs = get_tile_ptrs(mixed_table, block, lanes, M * 2 * K, BLOCK)
    projected_ptrs = get_tile_ptrs(grad_projected_table, block, lanes, M * 2 * J, BLOCK_OUTPUT)
    grad_output_ptr += (image * (channels + 1) + channel) * plane_size + output_offset
    offsets = compute_pixel_offsets(width, OUTPUT_SIZE, BLOCK_OUTPUT)
    grad_mean = tl.zeros(projected_ptrs.shape, tl.float32)
    grad_min_response = tl.zeros_like(grad_mean)
    for m in range(M):
        weighted = apply_transform(synthesis, load_tile(mixed_ptrs, 2 * m, K))
        response = apply_transform(synthesis, load_tile(mixed_ptrs, 2 * m + 1, K))
        grad_estimate = tl.trans(gather_patches(grad_output_ptr, tl.load(match_ptrs + m), offsets))
        is_estimated = tl.where(lane_mask[None, :], m < estimated_patches, False)
        grad_estimate = tl.where(is_estimated, grad_estimate * window, 0.0)
        divisor = tl.maximum(response, min_response)
        grad_weighted = grad_estimate / divisor
        grad_divisor = -grad_weighted * weighted / divisor
        grad_response = tl.where(response > min_response, grad_divisor, 0.0)
        grad_mean += grad_estimate
        grad_min_response += grad_divisor - grad_response
        store_tile(projected_ptrs, 2 * m, grad_weighted, J)
        store_tile(projected_ptrs, 2 * m + 1, grad_response, J)
    grad_shift = -tl.sum(grad_min_response * min_response / (1 + shift), 0)
    tl.store(grad_moment_table + (block * 2 + GRAD_MEAN) * LANES + lanes, tl.sum(grad_mean, 0))
    tl.store(grad_moment_table + (block * 2 + GRAD_SHIFT) * LANES + lanes, grad_shift)

    # A second loop, so that only one orientation of the projection occupies registers at a time.
    tl.debug_barrier()
    projection = prepare_transform(projection_ptr, K, J, J, 1, BLOCK, BLOCK_OUTPUT)
    grad_mixed_ptrs = get_tile_ptrs(grad_mixed_table, block, lanes, M * 2 * K, BLOCK)
    for index in range(2 * M):
        grad_mixed = apply_transform(projection, load_tile(projected_ptrs, index, J))
        store_tile(grad_mixed_ptrs, index, grad_mixed, K)


@Kernel
def transform_backward_kernel(
    grad_padded_ptr: tl.tensor,
    grad_noise_ptr: tl.tensor,
    grad_rhs_table: tl.tensor,
    grad_moment_table: tl.tensor,
    laplacian_table: tl.tensor,
    rhs_table: tl.tensor,
    solution_table: tl.tensor,
    moment_table: tl.tensor,
    matches_ptr: tl.tensor,
    vectors_ptr: tl.tensor,
    vector_sums_ptr: tl.tensor,
    basis_step: tl.int32,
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
    """Add the pixels' gradients: through the solve, the mean, the variance and the distances."""
    block, lanes = locate_tile()
    image, channel, groups, lane_mask = locate_groups(
        first_block + block, lanes, channels, group_count
    )
    plane, basis_index = image * channels + channel, image * basis_step
    vector_sums = load_column(vector_sums_ptr + basis_index * K, K, BLOCK)
    rhs_ptrs = get_tile_ptrs(rhs_table, block, lanes, M * 2 * K, BLOCK)
    solution_ptrs = get_tile_ptrs(solution_table, block, lanes, M * 2 * K, BLOCK)
    grad_rhs_ptrs = get_tile_ptrs(grad_rhs_table, block, lanes, M * 2 * K, BLOCK)
    products = tl.zeros(rhs_ptrs.shape, tl.float32)
    grad_rhs_sum = tl.zeros_like(products)
    for m in range(M):
        grad_rhs = load_tile(grad_rhs_ptrs, 2 * m, K)
        grad_rhs_sum += grad_rhs
        products += grad_rhs * load_tile(solution_ptrs, 2 * m, K)
        products += load_tile(grad_rhs_ptrs, 2 * m + 1, K) * load_tile(solution_ptrs, 2 * m + 1, K)
    grad_moment_ptrs = grad_moment_table + block * (2 * LANES) + lanes
    grad_mean = tl.load(grad_moment_ptrs + GRAD_MEAN * LANES)
    grad_mean = (grad_mean - tl.sum(grad_rhs_sum * vector_sums, 0)) / (M * K)
    grad_shift = tl.load(grad_moment_ptrs + GRAD_SHIFT * LANES) - tl.sum(products, 0)
    grad_shift *= load_moment(moment_table, block, lanes, INVERSE_SIGNAL)
    shift = load_moment(moment_table, block, lanes, SHIFT)
    grad_noise_ptrs = grad_noise_ptr + plane * group_count + groups
    tl.atomic_add(grad_noise_ptrs, grad_shift * (1 + shift), lane_mask, sem="relaxed")
    rhs_scale = -2 * grad_shift * shift / max(M * K - 1, 1)

    match_ptrs = get_match_ptrs(matches_ptr, image, groups, group_count, M)
    offsets = compute_pixel_offsets(width, PATCH_SIZE, BLOCK)
    vectors = prepare_transform(vectors_ptr + basis_index * K * K, K, K, K, 1, BLOCK, BLOCK)
    laplacian_ptrs = laplacian_table + block // channels * (M * M * LANES) + lanes[None, :]
    for m in range(M):
        grad_rhs = load_tile(grad_rhs_ptrs, 2 * m, K)
        grad_rhs += rhs_scale[None, :] * load_tile(rhs_ptrs, 2 * m, K)
        grad_rhs += mix_patches(laplacian_ptrs + m * (M * LANES), rhs_ptrs, M, K, 2)
        grad_patches = tl.trans(apply_transform(vectors, grad_rhs) + grad_mean[None, :])
        plane_ptr, positions = grad_padded_ptr + plane * plane_size, tl.load(match_ptrs + m)
        scatter_patches(plane_ptr, positions, offsets, grad_patches, lane_mask, K)


@Kernel
def matrix_gradient_kernel(
    gradient_ptr: tl.tensor,
    mixed_table: tl.tensor,
    right_table: tl.tensor,
    first_block: tl.int32,
    channels: tl.int32,
    group_count: tl.int32,
    K: tl.constexpr,
    M: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Add ``mixed^T right`` ``(K, COLUMNS)``, summed over a block's groups, patches and sides."""
    ROW_SECTIONS: tl.constexpr = (K + MATRIX_BLOCK - 1) // MATRIX_BLOCK
    COLUMN_SECTIONS: tl.constexpr = (COLUMNS + MATRIX_BLOCK - 1) // MATRIX_BLOCK
    block, lanes = tl.program_id(0) // (ROW_SECTIONS * COLUMN_SECTIONS), tl.arange(0, LANES)
    image, _, _, _ = locate_groups(first_block + block, lanes, channels, group_count)
    section = tl.arange(0, MATRIX_BLOCK)
    rows = (tl.program_id(0) // COLUMN_SECTIONS % ROW_SECTIONS * MATRIX_BLOCK + section)[:, None]
    columns = (tl.program_id(0) % COLUMN_SECTIONS * MATRIX_BLOCK + section)[None, :]
    total = tl.zeros((MATRIX_BLOCK, MATRIX_BLOCK), tl.float32)
    for index in range(block * 2 * M, (block + 1) * 2 * M):
        left_ptrs = mixed_table + (index * K + rows) * LANES + lanes[None, :]
        right_ptrs = right_table + (index * COLUMNS + columns) * LANES + lanes[:, None]
        left = tl.load(left_ptrs, rows < K, other=0.0)
        total += matmul(left, tl.load(right_ptrs, columns < COLUMNS, other=0.0))
    gradient_ptr += (image * ACCUMULATORS + block % ACCUMULATORS).to(tl.int64) * (K * COLUMNS)
    mask = (rows < K) & (columns < COLUMNS)
    tl.atomic_add(gradient_ptr + rows * COLUMNS + columns, total, mask, sem="relaxed")
