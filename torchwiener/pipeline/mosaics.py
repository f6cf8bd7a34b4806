"""Denoise a colour sensor's mosaic: a raw file's, or a FITS frame's that names its pattern."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchwiener.io.mosaic import Pattern, from_planes, to_planes
from torchwiener.io.picture import Mosaic, Picture
from torchwiener.noise.mosaic import Demosaiced
from torchwiener.noise.resolved import GaussianNoise
from torchwiener.noise.summary import Summary, summarise_sensor
from torchwiener.pipeline.reporting import counter
from torchwiener.tiling.tiled import restore_over


def sensor_values(
    mosaic: Mosaic, mask: Tensor | None, whole: bool
) -> tuple[Picture, Tensor | None]:
    """A raw file's linear values, whole or as planes, and the developed picture's mask on them."""
    sensor = mosaic.planes
    alive = None if mask is None else mosaic.split(mask.all(1).all(0).numpy())
    if whole:
        sensor = replace(sensor, pixels=from_planes(sensor.pixels[0])[None, None])
        alive = None if alive is None else from_planes(alive)[None]
    return sensor, None if alive is None else torch.from_numpy(alive)[None]


def develop(mosaic: Mosaic, values: np.ndarray, whole: bool) -> Picture:
    """From restored `sensor_values`."""
    period = math.isqrt(mosaic.planes.pixels.shape[1])
    return mosaic.develop(to_planes(values[0, 0], period)[None] if whole else values)


@torch.no_grad()
def denoise_mosaic(
    layer: Any,
    mosaic: Tensor,
    valid: Tensor | None,
    pattern: Pattern,
    sigma: float | None,
    found: list[Summary],
    **how: Any,
) -> Tensor:
    """Restore ``(1, H, W)``. ``found`` gains its noise, and ``how`` is for the tiles."""
    if valid is not None and not valid.any():  # there is nothing to repair it from
        return mosaic
    known = None if valid is None else valid[None]
    stable = Demosaiced.of(mosaic[None], known, torch.tensor(pattern), sigma)
    if sigma is None:
        values = mosaic.flatten() if valid is None else mosaic[valid]
        found.append(summarise_sensor(stable.sensor, values))
    noise = GaussianNoise(stable.sigma, tuple(stable.image.shape), stable.spectrum)
    with counter("tiles") as count:
        denoised = restore_over(layer, stable.image, noise, mask=None, progress=count, **how)
    return stable.undo(denoised)[0]
