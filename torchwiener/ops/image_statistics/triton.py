"""Image statistics in Triton: reduce chunks of each image, then combine them and rank a sample."""

import triton.language as tl
from torch import Tensor

from torchwiener.ops.image_statistics.reference import SAMPLE_COUNT, STATISTIC_COUNT, TRIM_DIVISOR
from torchwiener.ops.triton_primitives.launch import Kernel, ceil_div

_BLOCK_SIZE = 2048
_MAX_CHUNKS = 1024  # per image


def compute_image_statistics(batch: Tensor, column_fractions: Tensor, robust: bool) -> Tensor:
    batch = batch.contiguous()
    batch_size, channels, height, width = batch.shape
    element_count = channels * height * width
    chunk_count = min(ceil_div(element_count, _BLOCK_SIZE), _MAX_CHUNKS)
    partials = batch.new_empty(batch_size * chunk_count * 3)
    statistics = batch.new_empty(STATISTIC_COUNT, batch_size, 1, 1, 1)
    _reduce_chunks_kernel.launch(
        batch_size * chunk_count,
        8,
        batch_ptr=batch,
        partials_ptr=partials,
        element_count=element_count,
        chunk_count=chunk_count,
        BLOCK_SIZE=_BLOCK_SIZE,
    )
    _combine_statistics_kernel.launch(
        batch_size,
        4,
        batch_ptr=batch,
        partials_ptr=partials,
        fractions_ptr=column_fractions,
        statistics_ptr=statistics,
        batch_size=batch_size,
        channels=channels,
        height=height,
        width=width,
        chunk_count=chunk_count,
        robust=int(robust),
        MAX_CHUNKS=_MAX_CHUNKS,
        SAMPLE_COUNT=SAMPLE_COUNT,
        TRIM_DIVISOR=TRIM_DIVISOR,
    )
    return statistics


@Kernel
def _reduce_chunks_kernel(
    batch_ptr: tl.tensor,
    partials_ptr: tl.tensor,
    element_count: tl.int32,
    chunk_count: tl.int32,
    BLOCK_SIZE: tl.constexpr,
) -> None:
    """Store the minimum, maximum and sum of every ``chunk_count``-th block of one image."""
    program = tl.program_id(0)
    image_ptr = batch_ptr + program // chunk_count * element_count
    minimum = tl.full([BLOCK_SIZE], float("inf"), tl.float32)
    maximum = tl.full([BLOCK_SIZE], float("-inf"), tl.float32)
    total = tl.zeros([BLOCK_SIZE], tl.float32)
    start = program % chunk_count * BLOCK_SIZE
    while start < element_count:
        offsets = start + tl.arange(0, BLOCK_SIZE)
        mask = offsets < element_count
        values = tl.load(image_ptr + offsets, mask, other=0.0)
        minimum = tl.where(mask & (values < minimum), values, minimum)
        maximum = tl.where(mask & (values > maximum), values, maximum)
        total += values
        start += chunk_count * BLOCK_SIZE
    tl.store(partials_ptr + 3 * program, tl.min(minimum, 0))
    tl.store(partials_ptr + 3 * program + 1, tl.max(maximum, 0))
    tl.store(partials_ptr + 3 * program + 2, tl.sum(total, 0))


@Kernel
def _combine_statistics_kernel(
    batch_ptr: tl.tensor,
    partials_ptr: tl.tensor,
    fractions_ptr: tl.tensor,
    statistics_ptr: tl.tensor,
    batch_size: tl.int32,
    channels: tl.int32,
    height: tl.int32,
    width: tl.int32,
    chunk_count: tl.int32,
    robust: tl.int32,
    MAX_CHUNKS: tl.constexpr,
    SAMPLE_COUNT: tl.constexpr,
    TRIM_DIVISOR: tl.constexpr,
) -> None:
    image, element_count = tl.program_id(0), channels * height * width
    chunks = tl.arange(0, MAX_CHUNKS)
    chunk_ptrs, chunk_mask = partials_ptr + 3 * (image * chunk_count + chunks), chunks < chunk_count
    minimum = tl.min(tl.load(chunk_ptrs, chunk_mask, other=float("inf")), 0)
    maximum = tl.max(tl.load(chunk_ptrs + 1, chunk_mask, other=float("-inf")), 0)
    mean = tl.sum(tl.load(chunk_ptrs + 2, chunk_mask, other=0.0), 0) / element_count
    # Unlike tl.clamp, this keeps a NaN, which is the only trace of a NaN pixel.
    mean = tl.where(mean < minimum, minimum, tl.where(mean > maximum, maximum, mean))

    low, high = minimum, maximum
    if robust != 0:
        indices = tl.arange(0, SAMPLE_COUNT)
        rows = (indices.to(tl.int64) * height // SAMPLE_COUNT).to(tl.int32)
        columns = tl.minimum((tl.load(fractions_ptr + indices) * width).to(tl.int32), width - 1)
        offsets = image * element_count + (indices % channels * height + rows) * width + columns
        sample = tl.load(batch_ptr + offsets)
        finite = tl.abs(sample) < float("inf")
        sample_minimum = tl.min(tl.where(finite, sample, float("inf")), 0)
        sample_maximum = tl.max(tl.where(finite, sample, float("-inf")), 0)
        inner = (sample > sample_minimum) & (sample < sample_maximum)
        rank = tl.sum(inner.to(tl.int32), 0) // TRIM_DIVISOR
        # The rank is at most 10, so stepping through distinct values is cheaper than a sort.
        low, high = sample_minimum, sample_maximum
        for _ in range(SAMPLE_COUNT // TRIM_DIVISOR + 1):
            next_low = tl.min(tl.where(inner & (sample > low), sample, float("inf")), 0)
            next_high = tl.max(tl.where(inner & (sample < high), sample, float("-inf")), 0)
            count_below = tl.sum((inner & (sample <= low)).to(tl.int32), 0)
            count_above = tl.sum((inner & (sample >= high)).to(tl.int32), 0)
            low = tl.where(count_below <= rank, next_low, low)
            high = tl.where(count_above <= rank, next_high, high)
        has_width = high > low
        low = tl.where(has_width, low, sample_minimum)
        high = tl.where(has_width, high, sample_maximum)

    tl.store(statistics_ptr + image, minimum)
    tl.store(statistics_ptr + batch_size + image, maximum)
    tl.store(statistics_ptr + 2 * batch_size + image, mean)
    tl.store(statistics_ptr + 3 * batch_size + image, low)
    tl.store(statistics_ptr + 4 * batch_size + image, high)
