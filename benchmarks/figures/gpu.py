"""The device memory that each method needs, counted on meta tensors."""

from collections.abc import Iterator
from typing import Any

import torch

from benchmarks.figures import Bench, Figure, quality
from benchmarks.operators import Operators
from torchwiener.filters.layer import clip_radius
from torchwiener.filters.registry import METHODS
from torchwiener.pipeline.methods import make_layer
from torchwiener.pipeline.options import MethodOptions
from torchwiener.tiling.tiled import default_tile_size


@quality
def memory(bench: Bench) -> Iterator[Figure]:
    """Live tensors, forward and backward, on the tile that the command line would take."""
    for method, jobs in METHODS.items():
        if bench.leaves_out(method):
            continue
        for psf in [None] * jobs.denoises + ["gaussian:1.5"] * jobs.deblurs:
            peak = peak_on_a_tile(make_layer(MethodOptions(method=method), psf))
            yield Figure(f"{method}{', deblurring' if psf else ''}", peak / 1e9, "GB", at_most=3)


def peak_on_a_tile(layer: Any) -> int:
    frames = 5 * layer._tiling.frame_overlap or 2 * (clip_radius(layer) or 0) + 1
    side = default_tile_size(layer, torch.empty(frames, 3, 1, 1))
    layer = layer.to("meta")
    with Operators() as operators:
        image = torch.empty(frames, 3, side, side, device="meta", requires_grad=True)
        layer(image, 0.1).sum().backward()
    return operators.peak
