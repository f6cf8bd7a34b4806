"""The Triton kernels of CAWF's forward pass.

A thread per group builds A and reduces it to tridiagonal form (triton_similarity.py). Then a thread
per group and coefficient solves in R's eigenbasis, for two right-hand sides: the patches, and a
group of ones, whose response normalises the weights. Changes of basis run on tensor cores.

For patches of up to 32 pixels, one kernel does all that follows the reduction in registers. For
larger patches and for backward, three kernels pass values through tables.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchwiener.ops.cawf import reference
from torchwiener.ops.cawf.reference import CorrelationBasis, GroupModel
from torchwiener.ops.cawf.triton_similarity import MEAN, MOMENTS, SHIFT, similarity_kernel
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.triton_primitives.instructions import load, reciprocal, store
from torchwiener.ops.triton_primitives.launch import Kernel, compute_block_size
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
    TILE_LANES,
    TILES_PER_BLOCK,
    apply_transform,
    compute_pixel_offsets,
    gather_patches,
    get_tile_ptrs,
    load_column,
    load_matrix,
    load_tile,
    locate_tile,
    matmul,
    prepare_transform,
    scatter_patches,
    select_tile_warps,
    store_tile,
)
from torchwiener.ops.triton_primitives.tridiagonal import (
    load_tridiagonal,
    multiply_tridiagonal,
    rotate,
    solve_tridiagonal,
)

MIN_RESPONSE = tl.constexpr(reference.LEAST_RESPONSE)
MAX_FUSED_BLOCK = 32


def sum_group_estimates(
    model: GroupModel,
    matches: Tensor,
    window: Tensor,
    eigenvalues: Tensor | None,
    vectors: Tensor | None,
    vector_sums: Tensor | None,
    projection: Tensor | None,
    sizes: list[int],
    aggregating: bool,
) -> Tensor:
    grid, (batch_size, channels, height, width) = PatchGrid(*sizes), model.padded.shape
    basis = resolve_basis(model, eigenvalues, vectors, vector_sums, projection)
    sums = model.padded.new_zeros((batch_size, channels + 1, height, width))
    arguments = collect_arguments(model, matches, window, basis, grid, aggregating)
    is_fused, solve_rows = arguments["BLOCK"] <= MAX_FUSED_BLOCK, count_solve_rows(arguments)
    row_count = grid.num_patches**2 + MOMENTS.value + (0 if is_fused else 2 * solve_rows)
    chunks = split_blocks(matches, channels, row_count)
    arguments |= allocate_similarity_tables(arguments, chunks[0])
    arguments |= {"sums_ptr": sums, "distance_table": sums, "for_backward": 0}
    if not is_fused:
        for name in "rhs_table", "mixed_table":
            arguments[name] = allocate_table(sums, chunks[0].block_count, solve_rows)
        arguments["solution_table"] = sums  # not written
    for chunk in chunks:
        arguments["first_block"], tile_count = (
            chunk.first_block,
            chunk.block_count * TILES_PER_BLOCK,
        )
        similarity_kernel.launch(chunk.block_count // channels, 1, arguments)
        if is_fused:
            fused_estimate_kernel.launch(tile_count, arguments["BLOCK"] // 8, arguments)
        else:
            solve_chunk(arguments, chunk)
            aggregate_kernel.launch(tile_count, select_tile_warps(arguments["BLOCK"]), arguments)
    return reference.with_spread_counts(sums, window, grid)


def resolve_basis(
    model: GroupModel,
    eigenvalues: Tensor | None,
    vectors: Tensor | None,
    vector_sums: Tensor | None,
    projection: Tensor | None,
) -> CorrelationBasis:
    """Return the basis that the caller passed, or else compute it from ``model``."""
    if eigenvalues is None or vectors is None or vector_sums is None or projection is None:
        image_count = 1 if model.correlation.stride(0) == model.cross.stride(0) == 0 else None
        return reference.compute_correlation_basis(
            model.correlation[:image_count], model.cross[:image_count]
        )
    return CorrelationBasis(eigenvalues, vectors, vector_sums, projection)


def collect_arguments(
    model: GroupModel,
    matches: Tensor,
    window: Tensor,
    basis: CorrelationBasis,
    grid: PatchGrid,
    aggregating: bool,
) -> dict[str, Any]:
    """Return the kernel arguments that all chunks share, by parameter name."""
    _, channels, height, width = model.padded.shape
    patch_size, noise_strides = grid.patch_size, model.noise.stride()
    output_size = patch_size if aggregating else grid.stride
    arguments: dict[str, Any] = {
        f"{name}_ptr": tensor.contiguous() for name, tensor in basis._asdict().items()
    }
    for name, tensor in ("alpha", model.alpha), ("d0", model.d0):
        arguments[f"{name}_ptr"] = tensor
        arguments[f"{name}_image_stride"] = tensor.stride(0)
        arguments[f"{name}_group_stride"] = tensor.stride(1) if tensor.shape[1] > 1 else 0
    return arguments | {
        "padded_ptr": model.padded.contiguous(),
        "matches_ptr": matches.contiguous(),
        "window_ptr": window.contiguous(),
        "noise_ptr": model.noise,
        "noise_image_stride": noise_strides[0],
        "noise_channel_stride": noise_strides[1],
        "noise_group_stride": noise_strides[2],
        "basis_step": int(basis.vectors.shape[0] > 1),
        "channels": channels,
        "plane_size": height * width,
        "width": width,
        "group_count": matches.shape[1],
        "estimated_patches": grid.num_patches if aggregating else 1,
        "output_offset": (patch_size - output_size) // 2 * (width + 1),
        "PATCH_SIZE": patch_size,
        "OUTPUT_SIZE": output_size,
        "K": patch_size**2,
        "J": output_size**2,
        "M": grid.num_patches,
        "num_patches": grid.num_patches,
        "BLOCK": compute_block_size(patch_size**2),
        "BLOCK_OUTPUT": compute_block_size(output_size**2),
    }


def count_solve_rows(arguments: dict[str, Any]) -> int:
    """Return the rows of a table ``(M, 2, K)``, which has both right-hand sides."""
    return arguments["M"] * 2 * arguments["K"]


def allocate_similarity_tables(arguments: dict[str, Any], chunk: Chunk) -> dict[str, Tensor]:
    padded, group_blocks = arguments["padded_ptr"], chunk.block_count // arguments["channels"]
    return {
        "factor_table": allocate_table(padded, group_blocks, arguments["M"] ** 2),
        "moment_table": allocate_table(padded, chunk.block_count, MOMENTS.value),
    }


def solve_chunk(arguments: dict[str, Any], chunk: Chunk) -> None:
    """Fill ``rhs_table`` from the image, and solve for it and for the ones."""
    tile_count = chunk.block_count * TILES_PER_BLOCK
    transform_kernel.launch(tile_count, select_tile_warps(arguments["BLOCK"]), arguments)
    solve_tables(arguments, chunk, solves_ones=1)


def solve_tables(arguments: dict[str, Any], chunk: Chunk, **overrides: Any) -> None:
    program_count = 2 * count_solve_programs(chunk.block_count, arguments["K"])
    solve_kernel.launch(program_count, SOLVE_WARPS, arguments, **overrides)


@triton.jit
def load_moment(
    moment_table: tl.tensor, block: tl.tensor, lanes: tl.tensor, ROW: tl.constexpr
) -> tl.tensor:
    return load(moment_table + (block * MOMENTS + ROW) * LANES + lanes)


@triton.jit
def compute_min_response(shift: tl.tensor) -> tl.tensor:
    return reciprocal(1 + shift) * MIN_RESPONSE


@Kernel
def fused_estimate_kernel(
    sums_ptr: tl.tensor,
    factor_table: tl.tensor,
    moment_table: tl.tensor,
    padded_ptr: tl.tensor,
    matches_ptr: tl.tensor,
    window_ptr: tl.tensor,
    eigenvalues_ptr: tl.tensor,
    vectors_ptr: tl.tensor,
    vector_sums_ptr: tl.tensor,
    projection_ptr: tl.tensor,
    basis_step: tl.int32,
    first_block: tl.int32,
    channels: tl.int32,
    plane_size: tl.int32,
    width: tl.int32,
    group_count: tl.int32,
    num_patches: tl.int32,
    estimated_patches: tl.int32,
    output_offset: tl.int32,
    PATCH_SIZE: tl.constexpr,
    OUTPUT_SIZE: tl.constexpr,
    K: tl.constexpr,
    J: tl.constexpr,
    M: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Transform, solve and aggregate. Its tiles are ``(TILE_LANES, BLOCK)``: 4 values a thread."""
    block, lanes = locate_tile()
    image, channel, groups, lane_mask = locate_groups(
        first_block + block, lanes, channels, group_count
    )
    match_ptrs = get_match_ptrs(matches_ptr, image, groups, group_count, M)
    plane_ptr = padded_ptr + (image * channels + channel) * plane_size
    offsets = compute_pixel_offsets(width, PATCH_SIZE, BLOCK)
    basis_index, k = image * basis_step, tl.arange(0, BLOCK)[None, :]
    vectors = load_matrix(vectors_ptr + basis_index * K * K, K, K, K, 1, BLOCK, BLOCK)
    mean = load_moment(moment_table, block, lanes[:, None], MEAN)
    patches, rhs, ones = (), (), ()
    for m in tl.static_range(M):
        patches += (gather_patches(plane_ptr, load(match_ptrs + m), offsets),)
        ones += (tl.full((TILE_LANES, 1), 1.0, tl.float32),)
    for m in tl.static_range(M):
        coefficients = tl.zeros((TILE_LANES, BLOCK), tl.float32)
        # Always true. Triton compiles all products of one region in cubic time: minutes for M = 10.
        if m < num_patches:
            coefficients = matmul(patches[m] - mean, vectors)
        rhs += (coefficients,)

    # Padded coefficients repeat the last eigenvalue, and meet zero rows of the projection.
    eigenvalues = load(eigenvalues_ptr + basis_index * K + tl.minimum(k, K - 1))
    eigenvalues += 0 * rhs[0]  # gives the solve for the ones the layout of the products
    shift = load_moment(moment_table, block, lanes[:, None], SHIFT)
    factor_ptrs = factor_table + block // channels * (M * M * LANES) + lanes[:, None]
    rhs, ones = rotate(rhs, factor_ptrs, True), rotate(ones, factor_ptrs, True)
    diagonal, subdiagonal = load_tridiagonal(factor_ptrs, M)
    rhs = solve_tridiagonal(diagonal, subdiagonal, eigenvalues, shift, rhs)
    ones = solve_tridiagonal(diagonal, subdiagonal, eigenvalues, shift, ones)
    rhs = multiply_tridiagonal(diagonal, subdiagonal, rhs)
    ones = multiply_tridiagonal(diagonal, subdiagonal, ones)
    if num_patches > 1:  # also keeps the assembler from loading the reflectors early, and spilling
        factor_ptrs += num_patches - M  # adds zero, so that the first loads are not reused
        rhs, ones = rotate(rhs, factor_ptrs, False), rotate(ones, factor_ptrs, False)

    projection = load_matrix(projection_ptr + basis_index * K * J, K, J, J, 1, BLOCK, BLOCK)
    vector_sums = load(vector_sums_ptr + basis_index * K + tl.minimum(k, K - 1))
    window, min_response = load(window_ptr + tl.minimum(k, J - 1)), compute_min_response(shift)
    output_ptr = sums_ptr + (image * (channels + 1) + channel) * plane_size + output_offset
    output_offsets = compute_pixel_offsets(width, OUTPUT_SIZE, BLOCK)
    for m in tl.static_range(M):
        if m < estimated_patches:
            response = tl.maximum(matmul(ones[m] * vector_sums, projection), min_response)
            estimate = (mean + matmul(rhs[m], projection) * reciprocal(response)) * window
            scatter_patches(
                output_ptr, load(match_ptrs + m), output_offsets, estimate, lane_mask, J
            )


@Kernel
def transform_kernel(
    rhs_table: tl.tensor,
    moment_table: tl.tensor,
    padded_ptr: tl.tensor,
    matches_ptr: tl.tensor,
    vectors_ptr: tl.tensor,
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
    """Store the patches, less their mean, in R's eigenbasis."""
    block, lanes = locate_tile()
    image, channel, groups, _ = locate_groups(first_block + block, lanes, channels, group_count)
    match_ptrs = get_match_ptrs(matches_ptr, image, groups, group_count, M)
    plane_ptr = padded_ptr + (image * channels + channel) * plane_size
    offsets, basis_index = compute_pixel_offsets(width, PATCH_SIZE, BLOCK), image * basis_step
    analysis = prepare_transform(vectors_ptr + basis_index * K * K, K, K, 1, K, BLOCK, BLOCK)
    mean = load_moment(moment_table, block, lanes[:, None], MEAN)
    rhs_ptrs = get_tile_ptrs(rhs_table, block, lanes, M * 2 * K, BLOCK)
    for m in range(M):
        patches = gather_patches(plane_ptr, tl.load(match_ptrs + m), offsets) - mean
        store_tile(rhs_ptrs, 2 * m, apply_transform(analysis, tl.trans(patches)), K)


@Kernel
def solve_kernel(
    mixed_table: tl.tensor,
    solution_table: tl.tensor,
    rhs_table: tl.tensor,
    factor_table: tl.tensor,
    moment_table: tl.tensor,
    eigenvalues_ptr: tl.tensor,
    vector_sums_ptr: tl.tensor,
    basis_step: tl.int32,
    solves_ones: tl.int32,
    first_block: tl.int32,
    channels: tl.int32,
    group_count: tl.int32,
    for_backward: tl.int32,
    K: tl.constexpr,
    M: tl.constexpr,
) -> None:
    """Solve ``(lambda_k A + nu I) x = rhs``. Store ``A x``, and with ``for_backward`` also x.

    With ``solves_ones``, the second side is the group of ones. By symmetry most of its coefficients
    are zero: the basis lists those last, and without ``for_backward`` they are not stored.
    """
    side_index, lanes, k, first_k = locate_coefficients(K)
    block, side = side_index // 2, side_index % 2
    image, _, _, _ = locate_groups(first_block + block, lanes, channels, group_count)
    vector_sums_ptr += image * basis_step * K
    is_ones = (side == 1) & (solves_ones != 0)
    if is_ones & (for_backward == 0) & (tl.load(vector_sums_ptr + first_k) == 0):
        return
    offsets = ((block * M * 2 + side) * K + k) * LANES + lanes
    rhs_ptrs = tl.where(is_ones, vector_sums_ptr + k, rhs_table + offsets)
    rhs_stride, rhs = tl.where(is_ones, 0, 2 * K * LANES), ()
    for m in tl.static_range(M):
        rhs += (load(rhs_ptrs + m * rhs_stride),)
    eigenvalues = load(eigenvalues_ptr + image * basis_step * K + k)
    shift = load_moment(moment_table, block, lanes, SHIFT)
    factor_ptrs = factor_table + block // channels * (M * M * LANES) + lanes
    diagonal, subdiagonal = load_tridiagonal(factor_ptrs, M)
    rotated = rotate(rhs, factor_ptrs, True)
    rotated = solve_tridiagonal(diagonal, subdiagonal, eigenvalues, shift, rotated)
    mixed = rotate(multiply_tridiagonal(diagonal, subdiagonal, rotated), factor_ptrs, False)
    mixed_ptrs, solution_ptrs = mixed_table + offsets, solution_table + offsets
    for m in tl.static_range(M):
        store(mixed_ptrs + m * 2 * K * LANES, mixed[m])
    if for_backward:
        solution = rotate(rotated, factor_ptrs, False)
        for m in tl.static_range(M):
            store(solution_ptrs + m * 2 * K * LANES, solution[m])


@Kernel
def aggregate_kernel(
    sums_ptr: tl.tensor,
    mixed_table: tl.tensor,
    moment_table: tl.tensor,
    matches_ptr: tl.tensor,
    window_ptr: tl.tensor,
    vector_sums_ptr: tl.tensor,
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
    """Project ``A x`` onto the estimated pixels, normalise it, and add it to the sums."""
    block, lanes = locate_tile()
    image, channel, groups, lane_mask = locate_groups(
        first_block + block, lanes, channels, group_count
    )
    match_ptrs = get_match_ptrs(matches_ptr, image, groups, group_count, M)
    projection_ptr += image * basis_step * K * J
    synthesis = prepare_transform(projection_ptr, J, K, 1, J, BLOCK_OUTPUT, BLOCK)
    mean = load_moment(moment_table, block, lanes[None, :], MEAN)
    min_response = compute_min_response(load_moment(moment_table, block, lanes[None, :], SHIFT))
    window = load_column(window_ptr, J, BLOCK_OUTPUT)
    mixed_ptrs = get_tile_ptrs(mixed_table, block, lanes, M * 2 * K, BLOCK)
    output_ptr = sums_ptr + (image * (channels + 1) + channel) * plane_size + output_offset
    offsets = compute_pixel_offsets(width, OUTPUT_SIZE, BLOCK_OUTPUT)
    has_ones = load_column(vector_sums_ptr + image * basis_step * K, K, BLOCK) != 0
    for m in range(estimated_patches):
        mixed_ones = tl.load(mixed_ptrs + (2 * m + 1) * (K * LANES), has_ones, other=0.0)
        weighted = apply_transform(synthesis, load_tile(mixed_ptrs, 2 * m, K))
        response = tl.maximum(apply_transform(synthesis, mixed_ones), min_response)
        estimate = tl.trans((mean + weighted * reciprocal(response)) * window)
        scatter_patches(output_ptr, tl.load(match_ptrs + m), offsets, estimate, lane_mask, J)
