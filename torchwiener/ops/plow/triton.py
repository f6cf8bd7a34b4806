"""PLOW's sums in Triton.

A counting sort groups the patches into slabs of one cluster each, so that a program multiplies a
slab by its cluster's matrix on tensor cores. A slab's unused entries hold the index -1.
"""

import torch
import torch.nn.functional as F
import triton
import triton.language as tl
from torch import Tensor

from torchwiener.ops.plow.reference import MOST_DECAY
from torchwiener.ops.triton_primitives.launch import (
    WARP_SIZE,
    Kernel,
    ceil_div,
    compute_block_size,
)

_MAX_DECAY = tl.constexpr(MOST_DECAY)
_SORT_BLOCK = tl.constexpr(1024)
_BLEND_GROUPS = tl.constexpr(16)
_POWERS_SLAB_LENGTH = 512
_ESTIMATES_SLAB_LENGTH = 128  # 16 rows of a product for each of 8 warps


def sum_powers(
    planes: Tensor, positions: Tensor, labels: Tensor, level: Tensor, patch_size: int
) -> Tensor:
    pixel_count = patch_size**2
    sums = planes.new_zeros(*level.shape[:2], pixel_count, pixel_count + 1)
    members = _sort_into_slabs(labels, level.shape[1], _POWERS_SLAB_LENGTH)
    block = compute_block_size(pixel_count + 1)
    _accumulate_powers.launch(
        members.shape[0],
        8 if block > 64 else 4,
        sums_ptr=sums,
        planes_ptr=planes.contiguous(),
        positions_ptr=positions.contiguous(),
        members_ptr=members,
        level_ptr=level.contiguous(),
        width=planes.shape[-1],
        PATCH_SIZE=patch_size,
        SLAB_LENGTH=_POWERS_SLAB_LENGTH,
        BLOCK=block,
        STEP=32,
    )
    return sums


def sum_estimates(
    guide: Tensor,
    noisy: Tensor,
    positions: Tensor,
    labels: Tensor,
    rules: Tensor,
    mean: Tensor,
    basis: Tensor,
    variances: Tensor,
    patch_size: int,
    with_error: bool,
) -> Tensor:
    group_count, block = labels.numel(), compute_block_size(patch_size**2)
    blends, totals = noisy.new_empty(group_count, block), noisy.new_empty(group_count)
    blend_args = {
        "blends_ptr": blends,
        "totals_ptr": totals,
        "PATCH_SIZE": patch_size,
        "BLOCK": block,
    }
    group_args = {
        "positions_ptr": positions.contiguous(),
        "rules_ptr": rules.contiguous(),
        "width": noisy.shape[-1],
        "num_patches": positions.shape[-1],
    }
    _blend_neighbours.launch(
        ceil_div(group_count, _BLEND_GROUPS.value),
        8,
        guide_ptr=guide.contiguous(),
        noisy_ptr=noisy.contiguous(),
        group_count=group_count,
        has_guide=int(not guide.is_set_to(noisy)),
        LANES=min(block, WARP_SIZE),
        **blend_args,
        **group_args,
    )
    members = _sort_into_slabs(labels, mean.shape[1], _ESTIMATES_SLAB_LENGTH)
    slab_args = {
        "members_ptr": members,
        "mean_ptr": mean.contiguous(),
        "basis_ptr": F.pad(basis, (0, block - patch_size**2) * 2).contiguous(),
        "variances_ptr": variances.contiguous(),
        "SLAB_LENGTH": _ESTIMATES_SLAB_LENGTH,
        "STEP": min(block, 32),
    }
    _filter_blends.launch(members.shape[0], 8, **blend_args, **slab_args)
    sums, tile = noisy.new_zeros(2 + with_error, *noisy.shape), min(block, 64)
    _accumulate_estimates.launch(
        members.shape[0] * (block // tile),
        8,
        sums_ptr=sums,
        sums_stride=noisy.numel(),
        TILE=tile,
        WITH_ERROR=with_error,
        **blend_args,
        **group_args,
        **slab_args,
    )
    return sums


def _sort_into_slabs(labels: Tensor, num_clusters: int, slab_length: int) -> Tensor:
    """Return ``(S, slab_length + 1)``: flat indices into ``labels`` ``(P, G)``, then the cluster.

    The cluster is an index among ``P * num_clusters``, and -1 for an empty slab.
    """
    plane_count, group_count = labels.shape
    block_count = ceil_div(group_count, _SORT_BLOCK.value)
    slabs_per_plane = group_count // slab_length + min(num_clusters, group_count)
    counts = labels.new_empty(plane_count, num_clusters, block_count, dtype=torch.int32)
    members = counts.new_full((plane_count * slabs_per_plane, slab_length + 1), -1)
    shared = {
        "labels_ptr": labels.int().contiguous(),
        "group_count": group_count,
        "block_count": block_count,
        "num_clusters": num_clusters,
    }
    _count_labels.launch(plane_count * block_count, 4, counts_ptr=counts, **shared)
    _fill_slabs.launch(
        plane_count * block_count,
        4,
        members_ptr=members,
        cumulative_counts_ptr=counts.cumsum(2, dtype=torch.int32),
        slabs_per_plane=slabs_per_plane,
        SLAB_LENGTH=slab_length,
        **shared,
    )
    return members


@triton.jit
def _load_label_block(
    labels_ptr: tl.tensor, group_count: tl.tensor, block_count: tl.tensor
) -> tl.tuple:
    """Return the program's plane and block, and the block's flat indices and labels."""
    plane = tl.program_id(0) // block_count
    block = tl.program_id(0) % block_count
    indices = block * _SORT_BLOCK + tl.arange(0, _SORT_BLOCK)
    groups = plane * group_count + indices
    return plane, block, groups, tl.load(labels_ptr + groups, indices < group_count, -1)


@Kernel
def _count_labels(
    counts_ptr: tl.tensor,
    labels_ptr: tl.tensor,
    group_count: tl.int32,
    block_count: tl.int32,
    num_clusters: tl.int32,
) -> None:
    plane, block, _, labels = _load_label_block(labels_ptr, group_count, block_count)
    for label in range(num_clusters):
        count = tl.sum((labels == label).to(tl.int32))
        tl.store(counts_ptr + (plane * num_clusters + label) * block_count + block, count)


@Kernel
def _fill_slabs(
    members_ptr: tl.tensor,
    cumulative_counts_ptr: tl.tensor,
    labels_ptr: tl.tensor,
    group_count: tl.int32,
    block_count: tl.int32,
    num_clusters: tl.int32,
    slabs_per_plane: tl.int32,
    SLAB_LENGTH: tl.constexpr,
) -> None:
    plane, block, groups, labels = _load_label_block(labels_ptr, group_count, block_count)
    first_slab = plane * slabs_per_plane
    for label in range(num_clusters):
        cluster = plane * num_clusters + label
        counts_ptr = cumulative_counts_ptr + cluster * block_count
        mask = labels == label
        ranks = tl.load(counts_ptr + block - 1, block > 0, 0) + tl.cumsum(mask.to(tl.int32), 0) - 1
        slab_ptr = members_ptr + (first_slab + ranks // SLAB_LENGTH) * (SLAB_LENGTH + 1)
        tl.store(slab_ptr + ranks % SLAB_LENGTH, groups, mask)
        tl.store(slab_ptr + SLAB_LENGTH, cluster, mask & (ranks % SLAB_LENGTH == 0))
        first_slab += (tl.load(counts_ptr + block_count - 1) + SLAB_LENGTH - 1) // SLAB_LENGTH


@triton.jit
def _compute_pixel_offsets(
    pixels: tl.tensor, width: tl.tensor, PATCH_SIZE: tl.constexpr
) -> tl.tensor:
    return pixels // PATCH_SIZE * width + pixels % PATCH_SIZE


@triton.jit
def _flatten_to(values: tl.tensor, offsets: tl.tensor) -> tl.tensor:
    """Broadcast ``values`` to the shape of ``offsets``, and flatten them."""
    return tl.ravel(tl.broadcast_to(values, offsets.shape))


@triton.jit
def _gather_pixels(planes_ptr: tl.tensor, offsets: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """Load with a warp along the last axis of ``offsets``, where pixels are mostly adjacent.

    Triton would put it along the first axis, as it cannot prove that any axis is contiguous.
    """
    values = tl.load(planes_ptr + tl.ravel(offsets), _flatten_to(mask, offsets), 0.0)
    return tl.reshape(values, offsets.shape)


@triton.jit
def _scatter_add_pixels(
    planes_ptr: tl.tensor, offsets: tl.tensor, values: tl.tensor, mask: tl.tensor
) -> None:
    """Add atomically, with the thread layout of `_gather_pixels`."""
    pointers = planes_ptr + tl.ravel(offsets)
    tl.atomic_add(pointers, tl.ravel(values), _flatten_to(mask, offsets), sem="relaxed")


@Kernel
def _accumulate_powers(
    sums_ptr: tl.tensor,
    planes_ptr: tl.tensor,
    positions_ptr: tl.tensor,
    members_ptr: tl.tensor,
    level_ptr: tl.tensor,
    width: tl.int32,
    PATCH_SIZE: tl.constexpr,
    SLAB_LENGTH: tl.constexpr,
    BLOCK: tl.constexpr,
    STEP: tl.constexpr,
) -> None:
    """Add one slab's products to its cluster's. A constant pixel of 1 gives the patches' sum."""
    PIXELS: tl.constexpr = PATCH_SIZE * PATCH_SIZE
    members_ptr += tl.program_id(0) * (SLAB_LENGTH + 1)
    cluster = tl.load(members_ptr + SLAB_LENGTH)
    if cluster >= 0:
        level = tl.load(level_ptr + cluster)
        pixels = tl.arange(0, BLOCK)[None, :]
        offsets = _compute_pixel_offsets(pixels, width, PATCH_SIZE)
        products = tl.zeros((BLOCK, BLOCK), tl.float32)
        for start in range(0, SLAB_LENGTH, STEP):
            groups = tl.load(members_ptr + start + tl.arange(0, STEP))[:, None]
            positions = tl.load(positions_ptr + groups, groups >= 0, 0)
            mask = (groups >= 0) & (pixels < PIXELS)
            patches = _gather_pixels(planes_ptr, positions + offsets, mask) - level
            patches = tl.where(groups >= 0, tl.where(pixels < PIXELS, patches, 1.0), 0.0)
            products += tl.dot(tl.trans(patches), patches, input_precision="tf32x3")
        rows = tl.arange(0, BLOCK)[:, None]
        sums_ptr += cluster.to(tl.int64) * PIXELS * (PIXELS + 1)
        sums_mask = (rows < PIXELS) & (pixels <= PIXELS)
        tl.atomic_add(sums_ptr + rows * (PIXELS + 1) + pixels, products, sums_mask, sem="relaxed")


@Kernel
def _blend_neighbours(
    blends_ptr: tl.tensor,
    totals_ptr: tl.tensor,
    guide_ptr: tl.tensor,
    noisy_ptr: tl.tensor,
    positions_ptr: tl.tensor,
    rules_ptr: tl.tensor,
    group_count: tl.int32,
    num_patches: tl.int32,
    width: tl.int32,
    has_guide: tl.int32,
    PATCH_SIZE: tl.constexpr,
    BLOCK: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Store each group's weighted sum of noisy patches, and its sum of weights.

    Groups are in raster order, so a program's search windows overlap in the cache. The axes are
    (pixels of a thread, groups, pixels across a warp), so no reduction crosses warps.
    """
    groups = tl.program_id(0) * _BLEND_GROUPS + tl.arange(0, _BLEND_GROUPS)[None, :, None]
    group_mask = groups < group_count
    groups = tl.minimum(groups, group_count - 1)
    pixels = tl.arange(0, BLOCK // LANES)[:, None, None] * LANES
    pixels += tl.arange(0, LANES)[None, None, :]
    mask = pixels < PATCH_SIZE * PATCH_SIZE
    offsets = _compute_pixel_offsets(pixels, width, PATCH_SIZE)
    bandwidth = tl.load(rules_ptr + 4 * groups + 1)
    max_distance = tl.load(rules_ptr + 4 * groups + 2)

    positions_ptr += groups * num_patches
    reference_offsets = tl.load(positions_ptr) + offsets
    reference = _gather_pixels(guide_ptr, reference_offsets, mask)
    blends = _gather_pixels(noisy_ptr, reference_offsets, mask)
    totals = tl.full((1, _BLEND_GROUPS, 1), 1.0, tl.float32)
    similar_count = tl.full((1, _BLEND_GROUPS, 1), 1.0, tl.float32)
    for neighbour in range(1, num_patches):
        patch_offsets = tl.load(positions_ptr + neighbour) + offsets
        guide = _gather_pixels(guide_ptr, patch_offsets, mask)
        noisy = _gather_pixels(noisy_ptr, patch_offsets, mask & (has_guide != 0))
        squares = (guide - reference) * (guide - reference)
        distances = tl.sum(tl.sum(squares, 0, keep_dims=True), 2, keep_dims=True)
        similar = (distances <= max_distance).to(tl.float32)
        weights = similar * tl.exp(-tl.minimum(distances, bandwidth * _MAX_DECAY) / bandwidth)
        blends += weights * tl.where(has_guide != 0, noisy, guide)
        totals += weights
        similar_count += similar

    boost = tl.where(tl.load(rules_ptr + 4 * groups + 3) > 0, similar_count, 1.0)
    factor = boost / tl.load(rules_ptr + 4 * groups)
    tl.store(blends_ptr + groups.to(tl.int64) * BLOCK + pixels, blends * factor, group_mask)
    tl.store(totals_ptr + groups, totals * factor, group_mask)


@Kernel
def _filter_blends(
    blends_ptr: tl.tensor,
    totals_ptr: tl.tensor,
    members_ptr: tl.tensor,
    mean_ptr: tl.tensor,
    basis_ptr: tl.tensor,
    variances_ptr: tl.tensor,
    PATCH_SIZE: tl.constexpr,
    SLAB_LENGTH: tl.constexpr,
    BLOCK: tl.constexpr,
    STEP: tl.constexpr,
) -> None:
    """Overwrite one slab's blends with their filtered coefficients in its cluster's eigenbasis."""
    PIXELS: tl.constexpr = PATCH_SIZE * PATCH_SIZE
    members_ptr += tl.program_id(0) * (SLAB_LENGTH + 1)
    cluster = tl.load(members_ptr + SLAB_LENGTH)
    if cluster >= 0:
        mean_ptr += cluster * PIXELS
        basis_ptr += cluster.to(tl.int64) * BLOCK * BLOCK
        groups = tl.load(members_ptr + tl.arange(0, SLAB_LENGTH))[:, None]
        totals = tl.load(totals_ptr + groups, groups >= 0, 1.0)
        rows = tl.maximum(groups, 0).to(tl.int64)  # unused entries load row 0 and store nothing
        columns = tl.arange(0, BLOCK)[None, :]
        coefficients = tl.zeros((SLAB_LENGTH, BLOCK), tl.float32)
        for start in range(0, PIXELS, STEP):
            pixels = start + tl.arange(0, STEP)
            evidence = tl.load(_locate_tile(blends_ptr, rows, pixels[None, :], BLOCK))
            evidence -= totals * tl.load(mean_ptr + pixels, pixels < PIXELS, 0.0)[None, :]
            basis = tl.load(_locate_tile(basis_ptr, pixels[:, None], columns, BLOCK))
            coefficients += tl.dot(evidence, basis, input_precision="tf32x3")
        coefficients *= _compute_gains(variances_ptr + cluster * PIXELS, columns, totals, PIXELS)
        tl.debug_barrier()
        tl.store(_locate_tile(blends_ptr, rows, columns, BLOCK), coefficients, groups >= 0)


@Kernel
def _accumulate_estimates(
    sums_ptr: tl.tensor,
    blends_ptr: tl.tensor,
    totals_ptr: tl.tensor,
    positions_ptr: tl.tensor,
    rules_ptr: tl.tensor,
    members_ptr: tl.tensor,
    mean_ptr: tl.tensor,
    basis_ptr: tl.tensor,
    variances_ptr: tl.tensor,
    num_patches: tl.int32,
    width: tl.int32,
    sums_stride: tl.int32,
    PATCH_SIZE: tl.constexpr,
    SLAB_LENGTH: tl.constexpr,
    BLOCK: tl.constexpr,
    TILE: tl.constexpr,
    STEP: tl.constexpr,
    WITH_ERROR: tl.constexpr,
) -> None:
    """Add ``TILE`` pixels of one slab's estimates to ``sums``, from `_filter_blends`' output."""
    PIXELS: tl.constexpr = PATCH_SIZE * PATCH_SIZE
    members_ptr += tl.program_id(0) // (BLOCK // TILE) * (SLAB_LENGTH + 1)
    cluster = tl.load(members_ptr + SLAB_LENGTH)
    if cluster >= 0:
        variances_ptr += cluster * PIXELS
        basis_ptr += cluster.to(tl.int64) * BLOCK * BLOCK
        groups = tl.load(members_ptr + tl.arange(0, SLAB_LENGTH))[:, None]
        totals = tl.load(totals_ptr + groups, groups >= 0, 1.0)
        noise_precisions = 1.0 / tl.load(rules_ptr + 4 * groups, groups >= 0, 1.0)
        rows = tl.maximum(groups, 0).to(tl.int64)  # unused entries load row 0 and store nothing
        pixels = tl.program_id(0) % (BLOCK // TILE) * TILE + tl.arange(0, TILE)[None, :]

        estimates = tl.zeros((SLAB_LENGTH, TILE), tl.float32)
        variances = tl.zeros((SLAB_LENGTH, TILE), tl.float32)
        errors = tl.zeros((SLAB_LENGTH, TILE), tl.float32)
        for start in range(0, PIXELS, STEP):
            indices = start + tl.arange(0, STEP)
            basis_tile_ptr = _locate_tile(basis_ptr, tl.trans(pixels), indices[None, :], BLOCK)
            vectors = tl.trans(tl.load(basis_tile_ptr))
            coefficients = tl.load(_locate_tile(blends_ptr, rows, indices[None, :], BLOCK))
            estimates += tl.dot(coefficients, vectors, input_precision="tf32x3")
            gains = _compute_gains(variances_ptr, indices[None, :], totals, PIXELS)
            variances += tl.dot(gains, vectors * vectors, input_precision="tf32x3")
            if WITH_ERROR:
                gains = _compute_gains(variances_ptr, indices[None, :], noise_precisions, PIXELS)
                errors += tl.dot(gains, vectors * vectors, input_precision="tf32x3")
        estimates += tl.load(mean_ptr + cluster * PIXELS + pixels, pixels < PIXELS, 0.0)

        mask = (groups >= 0) & (pixels < PIXELS)
        weights = 1.0 / tl.where(pixels < PIXELS, variances, 1.0)
        positions = tl.load(positions_ptr + groups * num_patches, groups >= 0, 0)
        offsets = positions + _compute_pixel_offsets(pixels, width, PATCH_SIZE)
        _scatter_add_pixels(sums_ptr, offsets, weights, mask)
        _scatter_add_pixels(sums_ptr + sums_stride, offsets, weights * estimates, mask)
        if WITH_ERROR:
            _scatter_add_pixels(sums_ptr + 2 * sums_stride, offsets, weights * errors, mask)


@triton.jit
def _compute_gains(
    variances_ptr: tl.tensor, indices: tl.tensor, precisions: tl.tensor, PIXELS: tl.constexpr
) -> tl.tensor:
    """Return the eigenvalues of ``C (I + precision * C)^-1`` at ``indices``."""
    variances = tl.load(variances_ptr + indices, indices < PIXELS, 0.0)
    root = tl.rsqrt(1.0 + variances * precisions)  # a third of a division's instructions
    return variances * root * root


@triton.jit
def _locate_tile(
    matrix_ptr: tl.tensor, rows: tl.tensor, columns: tl.tensor, BLOCK: tl.constexpr
) -> tl.tensor:
    """Return pointers into a newly allocated matrix of ``BLOCK`` columns, for 16-byte accesses."""
    return tl.multiple_of(matrix_ptr + (rows * BLOCK + columns), (1, 16))
