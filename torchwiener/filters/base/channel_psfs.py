"""Deblur each channel alone, where each has a PSF of its own."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchwiener.core.shapes import as_batch
from torchwiener.noise.model import Noise
from torchwiener.stats.blur import differs_by_channel, split_channels

Filter = TypeVar("Filter", bound=Callable[..., Any])
_BY_CHANNEL = "sigma", "mask", "strength", "signal_spectrum", "noise_spectrum"


def with_channel_psfs(deblur: Filter) -> Filter:
    """Let ``deblur(image, sigma, psf=...)`` take a PSF ``(1 or B, C, h, w)``."""

    @wraps(deblur)
    def by_channel(image: Tensor, sigma: Any = None, **options: Any) -> Any:
        if not differs_by_channel(options.get("psf")):
            return deblur(image, sigma, **options)
        psfs = split_channels(options["psf"], as_batch(image))
        if isinstance(sigma, Noise):
            raise ValueError("with a psf for each channel, give sigma as a number, a map or None")
        given, results = options | {"sigma": sigma}, []
        for channel, psf in enumerate(psfs):
            own = {n: _of_channel(given[n], channel, len(psfs)) for n in _BY_CHANNEL if n in given}
            results.append(deblur(image.narrow(-3, channel, 1), **given | own | {"psf": psf}))
        if isinstance(results[0], Tensor):
            return torch.cat(results, -3)
        return tuple(torch.cat(parts, -3) for parts in zip(*results, strict=True))

    return cast(Filter, by_channel)


def _of_channel(value: Any, channel: int, channels: int) -> Any:
    varies = isinstance(value, Tensor) and value.ndim > 2 and value.shape[-3] == channels
    return value.narrow(-3, channel, 1) if varies else value
