"""Deconvolve photon counts, a channel and time point at a time: stacks, beads and star fields."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchwiener import tiling
from torchwiener.core.clips import stack_frames
from torchwiener.io import Picture
from torchwiener.io.depth import as_float
from torchwiener.noise.counts import calibrated_noise
from torchwiener.ops.borders import box_mean
from torchwiener.pipeline.masks import valid_pixels
from torchwiener.pipeline.options import MethodOptions
from torchwiener.pipeline.pages import read_page
from torchwiener.pipeline.reporting import counter
from torchwiener.pipeline.volumes import volumes_of

_PROCESSED_FORMATS = "JPEG", "WebP", "HEIC", "AVIF", "camera raw"
_DARK_GROUND = 0.04  # the ground's height over the darkest parts, as a share of the brightest's


def shows_lights_on_dark_ground(picture: Picture, mask: Tensor | None) -> bool:
    """Whether most of it is sky, so that a linear filter would ring far below that."""
    if picture.metadata.format in _PROCESSED_FORMATS:
        return False  # compression and development correlate the noise, and apply a tone curve
    image, valid = read_page(mask, picture, len(picture.pixels) // 2)
    if picture.metadata.time is not None or (len(image) > 1 and picture.pixels.itemsize == 1):
        return False  # a photograph, whose values are not linear in the light
    means = box_mean(image.mean(0), 3)
    if valid is not None:
        means = means[box_mean((~valid.all(0)).float(), 3) == 0]
    if means.numel() < 256:
        return False
    # Many photographs and medical scans are half black, so they need a higher fraction of sky.
    is_linear = picture.pixels.itemsize > 1 and not picture.metadata.exif
    share = 0.5 if is_linear and picture.metadata.format not in ("DICOM", "NIfTI") else 0.9
    darkest, ground, brightest = np.quantile(means.numpy(), [0.01, share, 1])
    return bool(ground - darkest < _DARK_GROUND * (brightest - darkest))


@torch.no_grad()
def deconvolved_pages(
    layers: Sequence[Any],
    picture: Picture,
    in_depth: bool,
    mask: Tensor | None,
    sigma: float | None,
    options: MethodOptions,
) -> Iterator[tuple[int, Tensor]]:
    """There is a layer for each channel."""
    for pages, volumes in itertools.groupby(volumes_of(picture, in_depth), lambda each: each[1]):
        masks = [valid_pixels(mask, picture, page) for page in pages]
        results = []
        for channel, _, sample in volumes:
            slices = torch.from_numpy(as_float(picture.pixels[pages, sample : sample + 1]))
            own = (None if each is None else each[sample % len(each), None] for each in masks)
            stack, valid = stack_frames(zip(slices, own, strict=True))
            del slices
            results.append(_deconvolved(layers[channel], stack, valid, sigma, options))
        for index, page in enumerate(pages):
            yield page, torch.cat([result[index] for result in results])


def _deconvolved(
    layer: Any, stack: Tensor, valid: Tensor | None, sigma: Any, options: MethodOptions
) -> Tensor:
    if valid is not None and not valid.any():  # there is nothing to estimate it from
        return stack
    measured = stack if valid is None else stack[valid]
    if layer.offset is not None and (measured < layer.offset).float().mean() > 0.9:
        raise ValueError(f"offset {layer.offset:g} is above nearly all of the image")
    if options.strength is not None and layer._tiling.noise != "counts":
        raise ValueError("richardson-lucy has no --strength; to smooth more, try --set steps=15")
    if options.anscombe:
        known = None if valid is None else valid[None]
        sigma = calibrated_noise(stack[None], known, options.gain, sigma, layer.offset or 0.0)
    strength = 1.0 if options.strength is None else options.strength
    with counter("blocks") as count:
        return tiling.restore(
            layer,
            stack,
            sigma,
            mask=valid,
            strength=strength,
            tile_size=options.tile_size,
            progress=count,
        )
