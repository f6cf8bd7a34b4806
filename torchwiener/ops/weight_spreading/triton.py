"""Triton kernels that spread each patch's weight from its first pixel, with a thread per pixel."""

import math

import triton
import triton.language as tl
from torch import Tensor

from torchwiener.ops.triton_primitives.launch import Kernel, ceil_div

_BLOCK_SIZE = 256
_NUM_WARPS = 4


def compute_stage_estimate(
    sums: Tensor, taper: Tensor, carry: Tensor, noisy: Tensor, pilot: Tensor, border: int
) -> Tensor:
    estimate = noisy.new_empty(noisy.shape)
    _, channels, height, width = noisy.shape
    _stage_estimate_kernel.launch(
        ceil_div(noisy.numel(), _BLOCK_SIZE),
        _NUM_WARPS,
        estimate_ptr=estimate,
        sums_ptr=sums.contiguous(),
        taper_ptr=taper.contiguous(),
        carry_ptr=carry.contiguous(),
        noisy_ptr=noisy.contiguous(),
        pilot_ptr=pilot.contiguous(),
        element_count=noisy.numel(),
        channels=channels,
        height=height,
        width=width,
        padded_height=sums.shape[2],
        padded_width=sums.shape[3],
        border=border,
        PATCH_SIZE=taper.shape[0],
        BLOCK_SIZE=_BLOCK_SIZE,
    )
    return estimate


def spread_counts(sums: Tensor, window: Tensor, patch_size: int) -> Tensor:
    """Return `with_spread_counts` of ``sums``, in one launch."""
    output, window_size = sums.new_empty(sums.shape), math.isqrt(window.shape[0])
    _, plane_count, height, width = sums.shape
    _spread_counts_kernel.launch(
        ceil_div(sums.numel(), _BLOCK_SIZE),
        _NUM_WARPS,
        output_ptr=output,
        sums_ptr=sums.contiguous(),
        window_ptr=window.contiguous(),
        element_count=sums.numel(),
        plane_count=plane_count,
        height=height,
        width=width,
        margin=(patch_size - window_size) // 2,
        WINDOW_SIZE=window_size,
        BLOCK_SIZE=_BLOCK_SIZE,
    )
    return output


@triton.jit
def _sum_row(
    weight_ptrs: tl.tensor,
    columns: tl.tensor,
    mask: tl.tensor,
    taps_ptr: tl.tensor,
    SIZE: tl.constexpr,
) -> tl.tensor:
    """Return the sum over ``shift`` of ``taps[shift]`` times the weight ``shift`` columns left."""
    total = tl.zeros(columns.shape, tl.float32)
    for shift in tl.static_range(SIZE):
        weights = tl.load(weight_ptrs - shift, mask & (columns >= shift), other=0.0)
        total += tl.load(taps_ptr + shift) * weights
    return total


@Kernel
def _stage_estimate_kernel(
    estimate_ptr: tl.tensor,
    sums_ptr: tl.tensor,
    taper_ptr: tl.tensor,
    carry_ptr: tl.tensor,
    noisy_ptr: tl.tensor,
    pilot_ptr: tl.tensor,
    element_count: tl.int32,
    channels: tl.int32,
    height: tl.int32,
    width: tl.int32,
    padded_height: tl.int32,
    padded_width: tl.int32,
    border: tl.int32,
    PATCH_SIZE: tl.constexpr,
    BLOCK_SIZE: tl.constexpr,
) -> None:
    offsets = tl.program_id(0) * BLOCK_SIZE + tl.arange(0, BLOCK_SIZE)
    mask = offsets < element_count
    columns, rows = offsets % width + border, offsets // width % height + border
    planes = offsets // width // height
    planes += planes // channels * channels  # an image has 2 * channels planes of sums
    noise_ptrs = sums_ptr + (planes * padded_height + rows) * padded_width + columns
    weight_ptrs = noise_ptrs + channels * padded_height * padded_width
    weights = tl.zeros([BLOCK_SIZE], tl.float32)
    for shift in range(PATCH_SIZE):
        row_ptrs, row_mask = weight_ptrs - shift * padded_width, mask & (rows >= shift)
        row_sums = _sum_row(row_ptrs, columns, row_mask, taper_ptr, PATCH_SIZE)
        weights += tl.load(taper_ptr + shift) * row_sums
    noise = tl.load(noise_ptrs, mask, other=0.0) / tl.where(mask, weights, 1.0)
    noisy = tl.load(noisy_ptr + offsets, mask, other=0.0)
    pilot = tl.load(pilot_ptr + offsets, mask, other=0.0)
    pilot_scale = tl.load(carry_ptr)
    noise_scale = pilot_scale + tl.load(carry_ptr + 1) - 1
    blend = noisy + pilot_scale * (pilot - noisy)
    tl.store(estimate_ptr + offsets, blend + noise_scale * noise, mask)


@Kernel
def _spread_counts_kernel(
    output_ptr: tl.tensor,
    sums_ptr: tl.tensor,
    window_ptr: tl.tensor,
    element_count: tl.int32,
    plane_count: tl.int32,
    height: tl.int32,
    width: tl.int32,
    margin: tl.int32,
    WINDOW_SIZE: tl.constexpr,
    BLOCK_SIZE: tl.constexpr,
) -> None:
    offsets = tl.program_id(0) * BLOCK_SIZE + tl.arange(0, BLOCK_SIZE)
    mask = offsets < element_count
    columns, rows = offsets % width - margin, offsets // width % height - margin
    is_count = offsets // width // height % plane_count == plane_count - 1
    count_ptrs = sums_ptr + offsets - margin * (width + 1)
    output = tl.load(sums_ptr + offsets, mask & ~is_count, other=0.0)
    for shift in range(WINDOW_SIZE):
        row_mask, taps_ptr = mask & is_count & (rows >= shift), window_ptr + shift * WINDOW_SIZE
        output += _sum_row(count_ptrs - shift * width, columns, row_mask, taps_ptr, WINDOW_SIZE)
    tl.store(output_ptr + offsets, output, mask)
