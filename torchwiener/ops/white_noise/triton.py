"""The white-noise estimate in two launches: statistics of each patch, then of each plane."""

# mypy: allow-untyped-defs

import triton
import triton.language as tl
from torch import Tensor

from torchwiener.ops.triton_primitives.launch import Kernel, ceil_div, compute_block_size
from torchwiener.ops.white_noise.samples import LEAST_ENERGY, OUTLIER_MARGIN

_PATCH_BLOCK = 32
_MIN_PLANE_BLOCK = 2048  # limits the number of compiled variants
_MIN_ENERGY, _OUTLIER_MARGIN = tl.constexpr(LEAST_ENERGY), tl.constexpr(OUTLIER_MARGIN)
# The bands of `Samples.energies` for 8 x 8 patches, as indices of the sorted frequencies.
_MIDDLE_START, _FINE_START, _AREA = tl.constexpr(21), tl.constexpr(43), tl.constexpr(64)
# Rows of the statistics buffer, (planes, _ROW_COUNT, patches). Energies are relative to the
# square of the patch's own range. The second kernel writes _WEIGHT.
_MIN, _MAX, _MIN_COUNT, _MAX_COUNT, _BLANK, _COARSE, _FINE, _WEIGHT, _ROW_COUNT = (
    tl.constexpr(row) for row in range(9)
)


def estimate_variance(
    batch: Tensor, low: Tensor, high: Tensor, basis: Tensor, step: int
) -> tuple[Tensor, Tensor]:
    """Return `estimate_white_variance` for the 8 x 8 patches at multiples of ``step``."""
    batch_size, channel_count, height, width = batch.shape
    plane_count, column_count = batch_size * channel_count, (width - 8) // step + 1
    patch_count = ((height - 8) // step + 1) * column_count
    energies = batch.new_empty(plane_count, patch_count, _AREA.value)
    statistics = batch.new_empty(plane_count, _ROW_COUNT.value, patch_count)
    variance, unit = batch.new_empty(batch_size, channel_count), batch.new_empty(batch_size)
    if max(batch.stride()) >= 2**31:  # a crop of a larger tensor; kernel arguments are int32
        batch = batch.new_empty(batch.shape).copy_(batch)
    batch_stride, channel_stride, row_stride, column_stride = batch.stride()
    _measure_patches.launch(
        plane_count * ceil_div(patch_count, _PATCH_BLOCK),
        4,  # warps
        image_ptr=batch,
        low_ptr=low.contiguous(),
        high_ptr=high.contiguous(),
        basis_ptr=basis.contiguous(),
        energies_ptr=energies,
        statistics_ptr=statistics,
        batch_stride=batch_stride,
        channel_stride=channel_stride,
        row_stride=row_stride,
        column_stride=column_stride,
        channel_count=channel_count,
        column_count=column_count,
        patch_count=patch_count,
        step=step,
        BLOCK=_PATCH_BLOCK,
    )
    _reduce_patches.launch(
        plane_count,
        16,  # warps
        energies_ptr=energies,
        statistics_ptr=statistics,
        variance_ptr=variance,
        unit_ptr=unit,
        channel_count=channel_count,
        patch_count=patch_count,
        BLOCK=max(compute_block_size(patch_count), _MIN_PLANE_BLOCK),
    )
    return variance, unit


@Kernel
def _measure_patches(
    image_ptr,
    low_ptr,
    high_ptr,
    basis_ptr,
    energies_ptr,
    statistics_ptr,
    batch_stride,
    channel_stride,
    row_stride,
    column_stride,
    channel_count,
    column_count,
    patch_count,
    step,
    BLOCK: tl.constexpr,
):
    block_count = tl.cdiv(patch_count, BLOCK)
    plane = (tl.program_id(0) // block_count).to(tl.int64)
    patch = tl.program_id(0) % block_count * BLOCK + tl.arange(0, BLOCK)
    patch_mask = patch < patch_count
    image_index, pixel = plane // channel_count, tl.arange(0, _AREA)
    row = tl.where(patch_mask, patch // column_count * step, 0).to(tl.int64)
    column = (patch % column_count * step).to(tl.int64)
    corner_ptrs = image_ptr + image_index * batch_stride + plane % channel_count * channel_stride
    corner_ptrs += row * row_stride + column * column_stride
    offsets = (pixel // 8).to(tl.int64) * row_stride + (pixel % 8).to(tl.int64) * column_stride
    pixels = tl.load(corner_ptrs[:, None] + offsets[None, :])

    low, high = tl.load(low_ptr + image_index), tl.load(high_ptr + image_index)
    margin = tl.where(high > low, _OUTLIER_MARGIN * (high - low), float("inf"))
    pixels = tl.minimum(tl.maximum(pixels, low - margin), high + margin)
    minimum, maximum = tl.min(pixels, 1), tl.max(pixels, 1)
    square = tl.reshape(pixels, (BLOCK, 8, 8))
    constant_column = tl.min(tl.max(square, 1) - tl.min(square, 1), 1) == 0
    constant_row = tl.min(tl.max(square, 2) - tl.min(square, 2), 1) == 0

    relative = (pixels - minimum[:, None]) / tl.where(maximum > minimum, maximum - minimum, 1.0)[
        :, None
    ]
    relative -= tl.sum(relative, 1)[:, None] / _AREA
    basis = tl.load(basis_ptr + pixel[:, None] * _AREA + pixel[None, :])
    coefficients = tl.dot(relative, basis, input_precision="tf32x3")
    energy = coefficients * coefficients
    energy_offsets = (plane * patch_count + patch)[:, None] * _AREA + pixel[None, :]
    tl.store(energies_ptr + energy_offsets, energy, patch_mask[:, None])

    is_fine = pixel[None, :] >= _FINE_START
    coarse = tl.sum(tl.where(is_fine, 0.0, energy), 1) / (_FINE_START - 1)
    fine = tl.sum(tl.where(is_fine, energy, 0.0), 1) / (_AREA - _FINE_START)
    min_count = tl.sum((pixels == minimum[:, None]).to(tl.float32), 1)
    max_count = tl.sum((pixels == maximum[:, None]).to(tl.float32), 1)
    blank = (constant_row | constant_column).to(tl.float32)
    ptrs = statistics_ptr + plane * _ROW_COUNT * patch_count + patch
    tl.store(ptrs + _MIN * patch_count, minimum, patch_mask)
    tl.store(ptrs + _MAX * patch_count, maximum, patch_mask)
    tl.store(ptrs + _MIN_COUNT * patch_count, min_count, patch_mask)
    tl.store(ptrs + _MAX_COUNT * patch_count, max_count, patch_mask)
    tl.store(ptrs + _BLANK * patch_count, blank, patch_mask)
    tl.store(ptrs + _COARSE * patch_count, coarse, patch_mask)
    tl.store(ptrs + _FINE * patch_count, fine, patch_mask)


@Kernel
def _reduce_patches(
    energies_ptr,
    statistics_ptr,
    variance_ptr,
    unit_ptr,
    channel_count,
    patch_count,
    BLOCK: tl.constexpr,
):
    plane, patch = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    mask, count = patch < patch_count, patch_count.to(tl.float32)
    plane_stride, image_index = _ROW_COUNT * patch_count, plane // channel_count
    unit = 0.0
    for channel in range(channel_count):
        channel_ptr = statistics_ptr + (image_index * channel_count + channel) * plane_stride
        channel_min = tl.min(tl.load(channel_ptr + _MIN * patch_count + patch, mask, float("inf")))
        channel_max = tl.max(tl.load(channel_ptr + _MAX * patch_count + patch, mask, -float("inf")))
        unit = tl.maximum(unit, channel_max - channel_min)
    unit = tl.where(unit > 0, unit, 1.0)
    tl.store(unit_ptr + image_index, unit, plane % channel_count == 0)

    plane_ptr = statistics_ptr + plane * plane_stride
    minimum = tl.load(plane_ptr + _MIN * patch_count + patch, mask, float("inf"))
    maximum = tl.load(plane_ptr + _MAX * patch_count + patch, mask, -float("inf"))
    extreme_count = tl.load(
        plane_ptr + _MIN_COUNT * patch_count + patch, mask & (minimum == tl.min(minimum)), 0.0
    )
    extreme_count += tl.load(
        plane_ptr + _MAX_COUNT * patch_count + patch, mask & (maximum == tl.max(maximum)), 0.0
    )
    blank = tl.load(plane_ptr + _BLANK * patch_count + patch, mask, 0.0)
    excess = tl.minimum(tl.maximum((extreme_count - 1) / _AREA, 0.0), 0.3)
    confidence = tl.where(mask & (blank == 0), tl.exp(-40 * excess), 0.0)
    mean_confidence, blank_fraction = tl.sum(confidence) / count, tl.sum(blank) / count
    scale = tl.where(mask, (maximum - minimum) / unit, 0.0)
    scale *= scale

    coarse = scale * tl.load(plane_ptr + _COARSE * patch_count + patch, mask, 0.0) + _MIN_ENERGY
    fraction = tl.minimum(0.02 + 20 / count, 1.0)
    flattest = _compute_lowest_mean(coarse, confidence, fraction) + _MIN_ENERGY
    # sigmoid(8 * log(1 / ratio)) = 1 / (1 + ratio ** 8). The bound prevents overflow.
    ratio = tl.minimum(coarse / (1.3 * flattest), 6e4)
    weight = confidence / (1 + _raise_to_fourth(ratio * ratio))
    weight /= tl.maximum(tl.sum(weight), 1e-15)
    mean_coarse = tl.sum(weight * coarse)
    tl.store(plane_ptr + _WEIGHT * patch_count + patch, weight * scale, mask)
    fine = scale * tl.load(plane_ptr + _FINE * patch_count + patch, mask, 0.0)
    background_variance = _compute_lowest_mean(fine, mask.to(tl.float32), 0.1)
    tl.debug_barrier()  # other threads read the weights

    frequency = tl.arange(0, _AREA)
    totals = tl.zeros((128, _AREA), tl.float32)
    for start in range(0, patch_count, 128):
        rows = (start + tl.arange(0, 128))[:, None]
        row_weight = tl.load(plane_ptr + _WEIGHT * patch_count + rows, rows < patch_count, 0.0)
        offsets = (plane * patch_count + rows) * _AREA + frequency[None, :]
        totals += row_weight * tl.load(energies_ptr + offsets, rows < patch_count, 0.0)
    spectrum, inverse_root = tl.sum(totals, 0), tl.rsqrt(count)
    peak_limit = 1.3 + 12 * inverse_root
    variance = _compute_band_mean(spectrum, peak_limit, _FINE_START, _AREA)
    middle = _compute_band_mean(spectrum, peak_limit, _MIDDLE_START, _FINE_START)
    decay = middle / (variance + _MIN_ENERGY) - 4 * inverse_root
    textured = variance / tl.minimum(tl.maximum(decay, 1.0), 3.0)

    steepness = mean_coarse / (variance + _MIN_ENERGY) - 1.5 - 4 * inverse_root
    ink = _raise_to_fourth((1 - mean_confidence) * tl.minimum(tl.maximum(steepness, 0.0), 100.0))
    lower = tl.minimum(background_variance, textured)
    variance = lower + (textured - lower) / (1 + ink)
    trusted, drawn = mean_confidence * mean_confidence, 4e-3 * _raise_to_fourth(blank_fraction)
    tl.store(variance_ptr + plane, variance * (trusted / (trusted + drawn * drawn + 1e-30)))


@triton.jit
def _raise_to_fourth(value):
    square = value * value
    return square * square


@triton.jit
def _compute_lowest_mean(values, weights, fraction):
    """Return `lowest_mean` of non-negative ``values``, by bisection on their bit patterns."""
    target = tl.maximum(fraction * tl.sum(weights), 1e-30)
    keys, threshold = values.to(tl.int32, bitcast=True), 0
    for index in range(31):
        candidate = threshold | (0x40000000 >> index)
        weight_below = tl.sum(tl.where(keys < candidate, weights, 0.0))
        threshold = tl.where(weight_below < target, candidate, threshold)
    threshold = tl.minimum(threshold, tl.max(keys))
    included = tl.where(keys < threshold, weights, 0.0) / target
    at_threshold = tl.sum(tl.where(keys == threshold, weights, 0.0)) / target
    remainder = tl.minimum(tl.maximum(1 - tl.sum(included), 0.0), at_threshold)
    return tl.sum(included * values) + remainder * threshold.to(tl.float32, bitcast=True)


@triton.jit
def _compute_band_mean(spectrum, peak_limit, START: tl.constexpr, STOP: tl.constexpr):
    """Return the mean of ``spectrum[START:STOP]``, clamped at ``peak_limit`` times its median."""
    frequency = tl.arange(0, _AREA)
    in_band = (frequency >= START) & (frequency < STOP)
    rank = tl.sum((in_band[None, :] & (spectrum[None, :] <= spectrum[:, None])).to(tl.int32), 1)
    median = tl.min(tl.where(in_band & (rank > (STOP - START) // 2), spectrum, float("inf")))
    return tl.sum(tl.where(in_band, tl.minimum(spectrum, peak_limit * median), 0.0)) / (
        STOP - START
    )
