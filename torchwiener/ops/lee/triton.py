"""Lee's filter in Triton, with a thread per pixel."""

import triton
import triton.language as tl
from torch import Tensor

from torchwiener.ops.triton_primitives.launch import Kernel, ceil_div

_BLOCK_SIZE = 256


def apply_lee_filter(
    image: Tensor, sigma: Tensor, variance_scale: Tensor, window_size: int
) -> Tensor:
    output, strides = image.new_empty(image.shape), sigma.expand_as(image).stride()
    batch_size, channels, height, width = image.shape
    _lee_kernel.launch(
        ceil_div(image.numel(), _BLOCK_SIZE),
        4,
        output_ptr=output,
        image_ptr=image.contiguous(),
        sigma_ptr=sigma,
        scale_ptr=variance_scale,
        element_count=image.numel(),
        channels=channels,
        height=height,
        width=width,
        sigma_batch_stride=strides[0],
        sigma_channel_stride=strides[1],
        sigma_row_stride=strides[2],
        sigma_column_stride=strides[3],
        scale_stride=variance_scale.stride(0) if variance_scale.shape[0] == batch_size else 0,
        WINDOW_SIZE=window_size,
        BLOCK_SIZE=_BLOCK_SIZE,
    )
    return output


@triton.jit
def _mirror_index(indices: tl.tensor, size: tl.int32) -> tl.tensor:
    phase = tl.where(indices < 0, -1 - indices, indices) % (2 * size)
    return tl.minimum(phase, 2 * size - 1 - phase)


@Kernel
def _lee_kernel(
    output_ptr: tl.tensor,
    image_ptr: tl.tensor,
    sigma_ptr: tl.tensor,
    scale_ptr: tl.tensor,
    element_count: tl.int32,
    channels: tl.int32,
    height: tl.int32,
    width: tl.int32,
    sigma_batch_stride: tl.int32,
    sigma_channel_stride: tl.int32,
    sigma_row_stride: tl.int32,
    sigma_column_stride: tl.int32,
    scale_stride: tl.int32,
    WINDOW_SIZE: tl.constexpr,
    BLOCK_SIZE: tl.constexpr,
) -> None:
    offsets = tl.program_id(0) * BLOCK_SIZE + tl.arange(0, BLOCK_SIZE)
    mask = offsets < element_count
    columns, rows, planes = offsets % width, offsets // width % height, offsets // width // height
    centre = tl.load(image_ptr + offsets, mask, other=0.0)

    # Moments about the centre pixel: its squared distance from the mean is at most
    # WINDOW_SIZE ** 2 variances, which bounds the cancellation in the variance.
    total, total_squares = tl.zeros([BLOCK_SIZE], tl.float32), tl.zeros([BLOCK_SIZE], tl.float32)
    for row_shift in range(WINDOW_SIZE):
        window_rows = _mirror_index(rows + row_shift - WINDOW_SIZE // 2, height)
        row_ptrs = image_ptr + (planes * height + window_rows) * width
        for column_shift in tl.static_range(WINDOW_SIZE):
            window_columns = _mirror_index(columns + column_shift - WINDOW_SIZE // 2, width)
            difference = tl.load(row_ptrs + window_columns, mask, other=0.0) - centre
            total += difference
            total_squares += difference * difference
    mean_difference = total / (WINDOW_SIZE * WINDOW_SIZE)
    variance = total_squares / (WINDOW_SIZE * WINDOW_SIZE) - mean_difference * mean_difference

    images = planes // channels
    sigma_ptrs = sigma_ptr + images * sigma_batch_stride + planes % channels * sigma_channel_stride
    sigma_ptrs += rows * sigma_row_stride + columns * sigma_column_stride
    sigma = tl.load(sigma_ptrs, mask, other=1.0)
    noise_variance = tl.load(scale_ptr + images * scale_stride, mask, other=1.0) * (sigma * sigma)
    noise_fraction = noise_variance / tl.maximum(variance, noise_variance)
    tl.store(output_ptr + offsets, centre + noise_fraction * mean_difference, mask)
