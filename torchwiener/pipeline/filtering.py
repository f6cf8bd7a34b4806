"""Take a picture's pages through the layer: in batches, or together as a sequence."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchwiener import tiling
from torchwiener.filters.anscombe import photon_noise_map
from torchwiener.filters.layer import layers_in, psf_of
from torchwiener.io import Picture
from torchwiener.io.depth import as_float
from torchwiener.noise.model import Noise
from torchwiener.noise.resolve import STABILISED_MODELS
from torchwiener.noise.shots import Shots
from torchwiener.ops.borders import fill_missing
from torchwiener.ops.strips import in_strips
from torchwiener.pipeline.lost_light import region_means, warn_of_lost_light
from torchwiener.pipeline.masks import valid_pixels
from torchwiener.pipeline.methods import method_name
from torchwiener.pipeline.mosaics import denoise_mosaic
from torchwiener.pipeline.pages import is_grey, read_batches, read_page
from torchwiener.pipeline.reporting import counter
from torchwiener.pipeline.restorer import Restorer
from torchwiener.pipeline.streaming import stream_blind, stream_in_windows
from torchwiener.pipeline.volumes import runs_of_one_noise
from torchwiener.psf.blind import curve
from torchwiener.tiling.tiled import restore_over

Pages = Iterator[tuple[int, Tensor, Any]]  # each one's number, result and predicted error


def filtered_pages(restorer: Restorer, picture: Picture, with_error: bool) -> Pages:
    """In floats, and in the picture's units."""
    if restorer.filtered:
        restorer.found.extend(restorer.filtered[1])
        yield 0, restorer.filtered[0], None
        return
    if picture.pixels.shape[1] == 1 and (pattern := restorer.mosaic_pattern(picture)):
        how: Any = {"strength": restorer.strength, "tile_size": restorer.options.tile_size}
        for page in range(len(picture.pixels)):
            image, valid = read_page(restorer.mask, picture, page)
            given = image, valid, pattern, restorer.sigma, restorer.found
            yield page, denoise_mosaic(restorer.layer, *given, **how), None
        return
    if not restorer.is_temporal:
        # Each page has its own range of grey levels, and each frame follows the one before.
        alone = restorer.reads_range or restorer.shared_noise is not None
        blind = restorer.sigma is None and psf_of(restorer.layer) is None
        for run, volume in runs_of_one_noise(restorer.mask, picture, blind):
            of_run = replace(restorer, shared_noise=volume or restorer.shared_noise)
            for pages, image, valid in read_batches(restorer.mask, picture, run, alone):
                restored, errors = _filtered_batch(of_run, picture, image, valid, with_error)
                yield from zip(pages, restored, errors, strict=False)
        return
    numbers = np.arange(len(picture.pixels)).reshape(picture.stack_shape or (1,))
    axis = _sequence_axis(restorer, picture)
    channels = 1 if all(map(is_grey, picture.pixels)) else None
    for sequence in np.moveaxis(numbers, axis, -1).reshape(-1, numbers.shape[axis]).tolist():
        filled = (filled_page(restorer, picture, page, channels) for page in sequence)
        frames = filtered_sequence(restorer, filled)
        yield from ((page, frame, None) for page, frame in zip(sequence, frames, strict=True))


def _sequence_axis(restorer: Restorer, picture: Picture) -> int:
    """Time, or for a volume's method depth; failing that, the other one."""
    method = restorer.options.method and method_name(restorer.options.method)
    is_for_volumes = "cascade-volume" in (method, restorer.options.weights)
    long = [
        a if n > 1 else "" for a, n in zip(picture.stack_axes, picture.stack_shape, strict=False)
    ]
    for axis in "ZT" if is_for_volumes else "TZ":
        if axis in long:
            return long.index(axis)
    return max(picture.stack_axes.find("T"), 0)


@torch.no_grad()
def _filtered_batch(
    restorer: Restorer,
    picture: Picture,
    image: Tensor,
    valid: Tensor | None,
    with_error: bool,
) -> tuple[Tensor, Iterable[Tensor | None]]:
    """Restore a batch of the pages of ``picture``."""
    if valid is not None and not valid.any():  # there is nothing to repair it from
        return image, torch.full_like(image, math.nan)
    noise = None
    level: Tensor | float | None = restorer.sigma
    white = restorer.blur.white if restorer.blur and not restorer.options.anscombe else None
    if white is not None:
        level = level and level * curve.slope(image, white)
        # Over the image, as the caller holds it and would keep both.
        image.copy_(in_strips(partial(curve.to_light, white=white), image))
    if restorer.sigma is None:
        noise = restorer.estimate(image, valid, restorer.shared_noise)
    may_repair = noise is not None and valid is None and psf_of(restorer.layer) is None
    means = region_means(image) if may_repair else None
    unit = 1.0
    if restorer.is_fitted_on_unit_range:
        unit = restorer.data_range or picture.data_range
    else:
        for layer in layers_in(restorer.layer):
            if hasattr(layer, "data_range"):
                layer.data_range = _get_declared_range(restorer, picture)
    image /= unit
    sigma: Noise | Tensor | float | None = None if level is None else level / unit
    if restorer.options.anscombe and psf_of(restorer.layer) is not None:
        sigma = photon_noise_map(image, restorer.sigma, restorer.options.gain, valid)
    elif noise is not None and restorer.layer._tiling.noise in (*STABILISED_MODELS, "blur"):
        sigma = noise
    with counter("tiles") as count:
        how: Any = {"mask": valid, "tile_size": restorer.options.tile_size, "progress": count}
        how["strength"] = restorer.strength
        if with_error:
            restored, error = tiling.restore_with_error(restorer.layer, image, sigma, **how)
        else:
            restored, error = restore_over(restorer.layer, image, sigma, **how), None
    restored.mul_(unit)
    if means is not None and isinstance(sigma, Noise):
        warn_of_lost_light(means, region_means(restored), sigma)
    if white is not None:
        restored = in_strips(partial(curve.from_light, white=white), restored)
        error = None if error is None else error / curve.slope(restored, white).square()
    return restored, itertools.repeat(None) if error is None else error.mul_(unit**2)


def _get_declared_range(restorer: Restorer, picture: Picture) -> float | None:
    """Return None if the layer must infer it: 12 bits stored in 16, or floats in any unit."""
    if restorer.data_range or picture.pixels.dtype == np.uint8:
        return restorer.data_range or picture.data_range
    return None


def filled_page(
    restorer: Restorer, picture: Picture, page: int, channels: int | None = None
) -> tuple[Tensor, Tensor | None]:
    image = torch.from_numpy(as_float(picture.pixels[page]))
    valid = valid_pixels(restorer.mask, picture, page)
    if valid is None:
        return image[:channels], None
    return fill_missing(image[None], valid[None])[0, :channels], valid[:channels]


@torch.no_grad()
def filtered_sequence(
    restorer: Restorer, pages: Iterable[tuple[Tensor, Tensor | None]], *, by_component: bool = False
) -> Iterator[Tensor]:
    if restorer.layer._tiling.frame_overlap:
        how = restorer.sigma, restorer.strength, restorer.options.tile_size, restorer.found
        results = stream_in_windows(restorer.layer, pages, *how)
    elif restorer.sigma is None:
        shots = Shots()
        frames = ((x.to(restorer.device), restorer.estimate(x, valid, shots)) for x, valid in pages)
        results = stream_blind(restorer.layer, frames, restorer.strength, by_component)
    else:
        images = (image.to(restorer.device) for image, _ in pages)
        results = restorer.layer.stream(images, restorer.strength * restorer.sigma)
    yield from (frame.cpu() for frame in results)
