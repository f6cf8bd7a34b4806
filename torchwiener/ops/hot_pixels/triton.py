"""Hot-pixel repair in one pass over the image."""

# mypy: allow-untyped-defs, disable-error-code="assignment, misc, var-annotated"

import triton
import triton.language as tl
from torch import Tensor

from torchwiener.ops.hot_pixels.reference import CHANNEL_THRESHOLD, COLOUR_THRESHOLD
from torchwiener.ops.triton_primitives.launch import Kernel, ceil_div

_BLOCK = 256
_CHANNEL_THRESHOLD = tl.constexpr(CHANNEL_THRESHOLD)
_COLOUR_THRESHOLD = tl.constexpr(COLOUR_THRESHOLD)
_COLOUR_SIGMA_GAIN = tl.constexpr(1.5**0.5)


def repair_hot_pixels(image: Tensor, sigma: Tensor) -> Tensor:
    batch_size, channel_count, height, width = image.shape
    group_size = 3 if channel_count == 3 else 1
    output, sigma = image.new_empty(image.shape), sigma.expand(image.shape)
    batch_stride, channel_stride, row_stride, column_stride = sigma.stride()
    _repair_pixels.launch(
        batch_size * channel_count // group_size * ceil_div(height * width, _BLOCK),
        8,  # warps
        image_ptr=image.contiguous(),
        sigma_ptr=sigma,
        output_ptr=output,
        sigma_batch_stride=batch_stride,
        sigma_channel_stride=channel_stride,
        sigma_row_stride=row_stride,
        sigma_column_stride=column_stride,
        channel_count=channel_count,
        height=height,
        width=width,
        GROUP_SIZE=group_size,
        BLOCK=_BLOCK,
    )
    return output


@Kernel
def _repair_pixels(
    image_ptr,
    sigma_ptr,
    output_ptr,
    sigma_batch_stride,
    sigma_channel_stride,
    sigma_row_stride,
    sigma_column_stride,
    channel_count,
    height,
    width,
    GROUP_SIZE: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """Repair ``BLOCK`` pixels of one plane, or of the three planes of an RGB image."""
    area = height * width
    block_count = tl.cdiv(area, BLOCK)
    plane = tl.program_id(0) // block_count * GROUP_SIZE
    pixel = tl.program_id(0) % block_count * BLOCK + tl.arange(0, BLOCK)
    mask = pixel < area
    row, column = tl.minimum(pixel // width, height - 1), pixel % width
    sigma_ptrs = sigma_ptr + row * sigma_row_stride + column * sigma_column_stride
    sigma_ptrs += plane // channel_count * sigma_batch_stride
    sigma_ptrs += plane % channel_count * sigma_channel_stride

    windows = ()
    for channel in tl.static_range(GROUP_SIZE):
        windows += (_load_window(image_ptr + (plane + channel) * area, row, column, height, width),)
    results, max_change = (), tl.zeros((BLOCK,), tl.float32)
    for channel in tl.static_range(GROUP_SIZE):
        sigma = tl.load(sigma_ptrs + channel * sigma_channel_stride)
        stuck, replacement = _detect_stuck(windows[channel], sigma, _CHANNEL_THRESHOLD)
        max_change = tl.maximum(max_change, tl.abs(windows[channel][0] - replacement))
        results += ((stuck, replacement, sigma),)
    for channel in tl.static_range(GROUP_SIZE):
        stuck, replacement, sigma = results[channel]
        centre = windows[channel][0]
        if GROUP_SIZE == 3:
            difference = ()
            for index in tl.static_range(13):
                total = windows[0][index] + windows[1][index] + windows[2][index]
                difference += (1.5 * windows[channel][index] - 0.5 * total,)
            colour_stuck, _ = _detect_stuck(
                difference, _COLOUR_SIGMA_GAIN * sigma, _COLOUR_THRESHOLD
            )
            stuck |= colour_stuck & (tl.abs(centre - replacement) >= max_change)
        tl.store(
            output_ptr + (plane + channel) * area + pixel,
            tl.where(stuck, replacement, centre),
            mask,
        )


@triton.jit
def _reflect_index(index, size):
    return size - 1 - tl.abs(size - 1 - tl.abs(index))


@triton.jit
def _load_window(plane_ptr, row, column, height, width):
    """Return the centre, then 4 side neighbours, 4 diagonal ones, and 4 side ones at distance 2."""
    left, right = _reflect_index(column - 1, width), _reflect_index(column + 1, width)
    centre_ptrs = plane_ptr + row * width
    above_ptrs = plane_ptr + _reflect_index(row - 1, height) * width
    below_ptrs = plane_ptr + _reflect_index(row + 1, height) * width
    return (
        tl.load(centre_ptrs + column),
        tl.load(centre_ptrs + right),
        tl.load(below_ptrs + column),
        tl.load(centre_ptrs + left),
        tl.load(above_ptrs + column),
        tl.load(above_ptrs + left),
        tl.load(above_ptrs + right),
        tl.load(below_ptrs + left),
        tl.load(below_ptrs + right),
        tl.load(centre_ptrs + _reflect_index(column + 2, width)),
        tl.load(plane_ptr + _reflect_index(row + 2, height) * width + column),
        tl.load(centre_ptrs + _reflect_index(column - 2, width)),
        tl.load(plane_ptr + _reflect_index(row - 2, height) * width + column),
    )


@triton.jit
def _detect_stuck(window, sigma, THRESHOLD: tl.constexpr):
    """Return the mask and replacement values of the reference's ``stuck_pixels``."""
    centre, low, high = window[0], window[1], window[1]
    for index in tl.static_range(2, 9):
        low, high = tl.minimum(low, window[index]), tl.maximum(high, window[index])
    spread = high - low
    margin = THRESHOLD * sigma + 0.5 * spread + 2 * tl.maximum(spread - 4 * sigma, 0.0)
    near_mean = (window[1] + window[2] + window[3] + window[4]) * 0.25
    # The middle two of the four values at distance 2, in either order.
    first = tl.minimum(tl.maximum(window[9], window[10]), tl.maximum(window[11], window[12]))
    second = tl.maximum(tl.minimum(window[9], window[10]), tl.minimum(window[11], window[12]))
    far_median = (first + second) * 0.5
    low = tl.minimum(low, tl.minimum(first, second))
    high = tl.maximum(high, tl.maximum(first, second))
    isolated = (tl.maximum(centre - high, low - centre) > margin) & (sigma > 0)
    excess, halo = centre - near_mean, near_mean - far_median
    stuck = isolated & (tl.where(excess > 0, halo, -halo) < 0.06 * tl.abs(excess) + 0.7 * sigma)
    return stuck, tl.where(tl.abs(halo) > margin, far_median, near_mean)
