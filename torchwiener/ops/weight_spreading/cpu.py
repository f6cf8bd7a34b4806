"""The Numba kernel of a cascade stage's estimate, one band of rows at a time."""

from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchwiener.ops.simd.compiling import kernel
from torchwiener.ops.simd.tables import Table
from torchwiener.ops.simd.threads import run_tasks

_PIXELS_PER_TASK = 1 << 16


def compute_stage_estimate(
    sums: Tensor, taper: Tensor, carry: Tensor, noisy: Tensor, pilot: Tensor, border: int
) -> Tensor:
    batch_size, _, height, width = noisy.shape
    estimate = torch.empty_like(noisy, memory_format=torch.contiguous_format)
    # With `lanes`, a table's `scalars` have a last stride of 1 at compile time, so loops vectorise.
    tables = [Table(t.contiguous().numpy(), lanes=True) for t in (estimate, sums, noisy, pilot)]
    taps = Table(taper.contiguous().numpy())
    coefficients = Table(torch.stack([carry[0], carry.sum() - 1]).numpy())
    band_height = max(_PIXELS_PER_TASK // width, 1)

    def run_band(task: tuple[int, ...]) -> None:
        image, top = task
        scratch = Table(np.empty((2, width + border + len(taper)), taps.array.dtype), lanes=True)
        bottom = min(top + band_height, height)
        _estimate_band(*tables, scratch, taps, coefficients, image, top, bottom, width, border)

    list(run_tasks(run_band, product(range(batch_size), range(0, height, band_height))))
    return estimate


@kernel
def _estimate_band(
    estimate: Any,
    sums: Any,
    noisy: Any,
    pilot: Any,
    scratch: Any,
    taper: Any,
    coefficients: Any,
    image: int,
    top: int,
    bottom: int,
    width: int,
    border: int,
) -> None:
    channels, size = noisy.shape[1], taper.shape[0]
    column_sums, weights = scratch.scalars[0], scratch.scalars[1]
    pilot_scale, noise_scale = coefficients[0], coefficients[1]
    for channel in range(channels):
        for row in range(top, bottom):
            for x in range(width + border + size):
                column_sums[x] = 0
                weights[x] = 0
            # Addresses ascend in both loops, or LLVM's alias check selects the scalar version.
            for source_row in range(max(row + border - size + 1, 0), row + border + 1):
                source = sums.scalars[image, channels + channel, source_row]
                tap = taper[row + border - source_row]
                for x in range(width + border):
                    column_sums[size + x] += tap * source[x]
            for start in range(border + 1, border + size + 1):
                tap = taper[size + border - start]
                for x in range(width):
                    weights[x] += tap * column_sums[start + x]
            index = image, channel, row
            noise, output = sums.scalars[image, channel, row + border], estimate.scalars[index]
            noisy_row, pilot_row = noisy.scalars[index], pilot.scalars[index]
            for x in range(width):
                blend = noisy_row[x] + pilot_scale * (pilot_row[x] - noisy_row[x])
                output[x] = blend + noise_scale * (noise[border + x] / weights[x])
