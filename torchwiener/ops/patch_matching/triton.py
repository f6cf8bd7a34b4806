"""The Triton kernels of patch matching: one for a stride of 1, and one for larger strides."""

import triton
import triton.language as tl
from torch import Tensor

from torchwiener.ops.patch_matching import reference
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.triton_primitives.instructions import load
from torchwiener.ops.triton_primitives.launch import WARP_SIZE, Kernel, ceil_div, compute_block_size
from torchwiener.ops.triton_primitives.tables import LANES

MAX_DISTANCE = tl.constexpr(reference.FAR)
INVALID_KEY = tl.constexpr(2**31 - 1)
DENSE_ROWS = tl.constexpr(4)  # reference patches per thread of `match_dense_kernel`
_STRIDED_WARPS = 4


def match_patches(padded: Tensor, offsets: Tensor, labels: Tensor, sizes: list[int]) -> Tensor:
    grid = PatchGrid(*sizes)
    (batch_size, channels, height, width), rows, columns = padded.shape, grid.rows, grid.columns
    matches = offsets.new_empty((batch_size, rows * columns, grid.num_patches))
    arguments = {
        "matches_ptr": matches,
        "padded_ptr": padded.contiguous(),
        "offsets_ptr": offsets.contiguous(),
        "labels_ptr": labels.contiguous(),
        "channels": channels,
        "height": height,
        "width": width,
        "grid_rows": rows,
        "grid_columns": columns,
        "stride": grid.stride,
        "margin": grid.margin,
        "label_mask": reference.label_mask(grid.search_size**2, padded.dtype),
        "PATCH_SIZE": grid.patch_size,
    }
    if grid.stride == 1:
        strip_count = ceil_div(columns, WARP_SIZE - grid.patch_size + 1)
        match_dense_kernel.launch(
            batch_size * ceil_div(rows, DENSE_ROWS.value) * strip_count,
            1,
            arguments,
            candidate_count=grid.search_size**2,
            NUM_PATCHES=grid.num_patches,
        )
    else:
        block_columns = compute_block_size(grid.search_size)
        block_groups = _STRIDED_WARPS * WARP_SIZE // block_columns
        match_strided_kernel.launch(
            batch_size * ceil_div(rows * columns, block_groups),
            _STRIDED_WARPS,
            arguments,
            num_patches=grid.num_patches,
            SEARCH_SIZE=grid.search_size,
            BLOCK_GROUPS=block_groups,
            BLOCK_COLUMNS=block_columns,
        )
    return matches


@triton.jit
def _clamp_index(index: tl.tensor, maximum: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(index, 0), maximum)


@triton.jit
def _pack_key(distance: tl.tensor, label: tl.tensor, label_mask: tl.tensor) -> tl.tensor:
    """Put the candidate's label in the distance's low bits, so that all keys are distinct."""
    return tl.minimum(distance, MAX_DISTANCE).to(tl.int32, bitcast=True) & ~label_mask | label


@triton.jit
def _decode_offset(
    key: tl.tensor, label_mask: tl.tensor, offsets_ptr: tl.tensor, width: tl.tensor
) -> tl.tensor:
    """Return the offset from the reference patch's position to that of the key's candidate."""
    offset_ptrs = offsets_ptr + 2 * (key & label_mask)
    return load(offset_ptrs) * width + load(offset_ptrs + 1)


@Kernel
def match_dense_kernel(
    matches_ptr: tl.tensor,
    padded_ptr: tl.tensor,
    offsets_ptr: tl.tensor,
    channels: tl.int32,
    height: tl.int32,
    width: tl.int32,
    grid_rows: tl.int32,
    grid_columns: tl.int32,
    margin: tl.int32,
    candidate_count: tl.int32,
    label_mask: tl.int32,
    PATCH_SIZE: tl.constexpr,
    NUM_PATCHES: tl.constexpr,
) -> None:
    """For each offset, box-filter the squared differences, which adjacent patches share.

    A thread takes one column of pixels, and keeps the smallest keys of ``DENSE_ROWS`` patches.
    """
    STRIP_WIDTH: tl.constexpr = LANES - PATCH_SIZE + 1
    strip_count, band_count = tl.cdiv(grid_columns, STRIP_WIDTH), tl.cdiv(grid_rows, DENSE_ROWS)
    image, lanes = tl.program_id(0) // (strip_count * band_count), tl.arange(0, LANES)
    first_row = tl.program_id(0) // strip_count % band_count * DENSE_ROWS
    columns = tl.program_id(0) % strip_count * STRIP_WIDTH + lanes
    top, left = first_row + margin, columns + margin
    padded_ptr += image * channels * height * width
    best, anchor_offsets = (), ()
    for _ in tl.static_range(DENSE_ROWS):
        keys = ()
        for _ in tl.static_range(NUM_PATCHES - 1):
            keys += (tl.full((LANES,), INVALID_KEY, tl.int32),)
        best += (keys,)
    for row in tl.static_range(DENSE_ROWS + PATCH_SIZE - 1):
        anchor_offsets += (tl.minimum(top + row, height - 1) * width + tl.minimum(left, width - 1),)

    for label in range(1, candidate_count):  # label 0 is the reference patch itself
        candidate_top = top + tl.load(offsets_ptr + 2 * label)
        candidate_left = left + tl.load(offsets_ptr + 2 * label + 1)
        squares, candidate_offsets = (), ()
        for row in tl.static_range(DENSE_ROWS + PATCH_SIZE - 1):
            row_offset = _clamp_index(candidate_top + row, height - 1) * width
            candidate_offsets += (row_offset + _clamp_index(candidate_left, width - 1),)
            squares += (tl.zeros((LANES,), tl.float32),)
        for channel in range(channels):
            plane_ptr, updated = padded_ptr + channel * height * width, ()
            for row in tl.static_range(DENSE_ROWS + PATCH_SIZE - 1):
                difference = load(plane_ptr + candidate_offsets[row])
                difference -= load(plane_ptr + anchor_offsets[row])
                updated += (tl.fma(difference, difference, squares[row]),)
            squares = updated
        is_inside = (candidate_left >= 0) & (candidate_left <= width - PATCH_SIZE)
        updated_best = ()
        for row in tl.static_range(DENSE_ROWS):
            column_sum = squares[row]
            for shift in tl.static_range(1, PATCH_SIZE):
                column_sum += squares[row + shift]
            key = _pack_key(_sum_adjacent_lanes(column_sum, PATCH_SIZE), label, label_mask)
            is_row_inside = (
                _clamp_index(candidate_top + row, height - PATCH_SIZE) - row == candidate_top
            )
            key = tl.where(is_row_inside, tl.where(is_inside, key, INVALID_KEY), INVALID_KEY)
            inserted = ()
            for rank in tl.static_range(NUM_PATCHES - 1):
                inserted += (tl.minimum(best[row][rank], key),)
                key = tl.maximum(best[row][rank], key)
            updated_best += (inserted,)
        best = updated_best

    for row in tl.static_range(DENSE_ROWS):
        mask = (lanes < STRIP_WIDTH) & (
            columns < tl.where(first_row + row < grid_rows, grid_columns, 0)
        )
        group = ((image * grid_rows + first_row + row) * grid_columns + columns).to(tl.int64)
        position = (top + row) * width + left
        tl.store(matches_ptr + group * NUM_PATCHES, position, mask)
        for rank in tl.static_range(NUM_PATCHES - 1):
            offset = _decode_offset(
                tl.where(mask, best[row][rank], 0), label_mask, offsets_ptr, width
            )
            tl.store(matches_ptr + group * NUM_PATCHES + rank + 1, position + offset, mask)


@triton.jit
def _sum_adjacent_lanes(values: tl.tensor, COUNT: tl.constexpr) -> tl.tensor:
    """Return in each lane the sum of ``COUNT`` lanes from there on, by repeated doubling."""
    total = values
    if COUNT > 1:
        lanes = tl.arange(0, LANES)
        total = _sum_adjacent_lanes(values, COUNT // 2)
        total += tl.gather(total, (lanes + COUNT // 2) % LANES, 0)
        if COUNT % 2 == 1:
            total += tl.gather(values, (lanes + COUNT - 1) % LANES, 0)
    return total


@Kernel
def match_strided_kernel(
    matches_ptr: tl.tensor,
    padded_ptr: tl.tensor,
    offsets_ptr: tl.tensor,
    labels_ptr: tl.tensor,
    channels: tl.int32,
    height: tl.int32,
    width: tl.int32,
    grid_rows: tl.int32,
    grid_columns: tl.int32,
    stride: tl.int32,
    margin: tl.int32,
    num_patches: tl.int32,
    label_mask: tl.int32,
    PATCH_SIZE: tl.constexpr,
    SEARCH_SIZE: tl.constexpr,
    BLOCK_GROUPS: tl.constexpr,
    BLOCK_COLUMNS: tl.constexpr,
) -> None:
    """A thread takes one column of one search window, and keeps its distances in registers.

    So each pixel that it loads serves ``PATCH_SIZE`` candidates.
    """
    RADIUS: tl.constexpr = SEARCH_SIZE // 2
    group_count = grid_rows * grid_columns
    programs_per_image = tl.cdiv(group_count, BLOCK_GROUPS)
    image = tl.program_id(0) // programs_per_image
    thread = tl.arange(0, BLOCK_GROUPS * BLOCK_COLUMNS)
    group = tl.program_id(0) % programs_per_image * BLOCK_GROUPS + thread // BLOCK_COLUMNS
    group = tl.minimum(group, group_count - 1)
    top, left = group // grid_columns * stride + margin, group % grid_columns * stride + margin
    window_column = tl.minimum(thread % BLOCK_COLUMNS, SEARCH_SIZE - 1)
    candidate_left = left + window_column - RADIUS
    clamped_left = _clamp_index(candidate_left, width - PATCH_SIZE)

    row_offsets, distances = (), ()
    for row in tl.static_range(SEARCH_SIZE + PATCH_SIZE - 1):
        clamped_row = _clamp_index(top + (row - RADIUS), height - 1)
        row_offsets += (clamped_row * width + clamped_left,)
    for _ in tl.static_range(SEARCH_SIZE):
        distances += (tl.zeros(thread.shape, tl.float32),)
    position = top * width + left
    for step in range(channels * PATCH_SIZE):
        plane = image * channels + step // PATCH_SIZE
        column_ptr = padded_ptr + (plane * height * width + step % PATCH_SIZE)
        anchors, pixels, updated = (), (), ()
        for row in tl.static_range(PATCH_SIZE):
            anchors += (load(column_ptr + (position + row * width)),)
        for row in tl.static_range(SEARCH_SIZE + PATCH_SIZE - 1):
            pixels += (load(column_ptr + row_offsets[row]),)
        for window_row in tl.static_range(SEARCH_SIZE):
            distance = distances[window_row]
            for row in tl.static_range(PATCH_SIZE):
                difference = pixels[window_row + row] - anchors[row]
                distance = tl.fma(difference, difference, distance)
            updated += (distance,)
        distances = updated

    keys = ()
    for window_row in tl.static_range(SEARCH_SIZE):
        label = tl.load(labels_ptr + window_row * SEARCH_SIZE + window_column)
        candidate_top = top + (window_row - RADIUS)
        valid = (candidate_top >= 0) & (candidate_top <= height - PATCH_SIZE)
        valid = valid & (candidate_left == clamped_left)
        if window_row == RADIUS:
            valid = valid & (label != 0)  # the reference patch itself
        keys += (tl.where(valid, _pack_key(distances[window_row], label, label_mask), INVALID_KEY),)

    # Threads past the window repeat its last column, and groups past the last repeat that group.
    output_ptrs = matches_ptr + (image * group_count + group).to(tl.int64) * num_patches
    is_writer = thread % BLOCK_COLUMNS == 0
    tl.store(output_ptrs, position, is_writer)
    lower_bound = tl.zeros(thread.shape, tl.int32)
    for rank in range(1, num_patches):
        # As unsigned numbers, keys below `lower_bound` wrap around and exceed all others.
        excess = (keys[0] - lower_bound).to(tl.uint32)
        for window_row in tl.static_range(1, SEARCH_SIZE):
            excess = tl.minimum(excess, (keys[window_row] - lower_bound).to(tl.uint32))
        by_group = tl.reshape(excess, (BLOCK_GROUPS, BLOCK_COLUMNS))
        minimum = tl.broadcast_to(tl.min(by_group, 1, keep_dims=True), by_group.shape)
        key = lower_bound + tl.reshape(minimum, thread.shape).to(tl.int32)
        match = position + _decode_offset(key, label_mask, offsets_ptr, width)
        tl.store(output_ptrs + rank, match, is_writer)
        lower_bound = key + 1
