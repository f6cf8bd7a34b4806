"""The calling convention: what every filter does before and after its own mathematics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchwiener.core.checks import HostRead, read_together
from torchwiener.core.shapes import as_batch, as_given, as_mask, as_sigma, require_finite
from torchwiener.core.tracing import is_eager
from torchwiener.noise.model import Noise
from torchwiener.noise.resolve import STABILISED_MODELS, NoiseModel, resolve_noise
from torchwiener.noise.resolved import GaussianNoise, ResolvedNoise, Stabilised
from torchwiener.ops.borders import fill_missing
from torchwiener.ops.image_statistics import compute_image_statistics
from torchwiener.ops.image_statistics.reference import (
    MAXIMUM,
    MEAN,
    MINIMUM,
    ROBUST_HIGH,
    ROBUST_LOW,
    STATISTIC_COUNT,
)
from torchwiener.stats.colour import Components
from torchwiener.stats.outliers import Fenced, exceeds_fence


class Pooled(NamedTuple):
    """A filter's statistics of a whole image. Given none, it takes those of its input."""

    statistics: Any
    units: Sequence[Tensor] | None = None  # the offset and unit that they are in


@dataclass
class ForTile:
    """What a layer gives its function as ``sigma`` for a tile, with the image's statistics."""

    sigma: Any
    pooled: Pooled


Sigma = Tensor | float | Noise | ResolvedNoise | ForTile | None

# Relative to the image's spread: under float32's resolution, yet its square cannot underflow.
_LEAST_SIGMA = 1e-7
_NORMAL_SIGMA_RANGE = 1e-30, 1e30  # a number in it is neither 0 nor Inf in float32

# Upper bounds of structural arguments, far above any use. A typo, or a few bytes in a checkpoint,
# must not be able to request terabytes.
SIZE_LIMITS = {
    "block_size": 1024,
    "blocks": 4096,
    "context": 512,
    "features": 256,
    "depth": 64,
    "hidden": 512,
    "levels": 32,
    "num_clusters": 1024,
    "num_patches": 1024,
    "patch_size": 64,
    "search_size": 255,
    "stages": 32,
    "steps": 100_000,
    "stride": 256,
    "temporal_radius": 128,
    "window_size": 255,
}


@dataclass
class Inputs:
    """A filter's checked inputs, in standard units: ``(original - offset) / unit``.

    The image is centred and its largest sigma is about 1, so a filter may use fixed epsilons and
    divide by sigma. Offset and unit carry no gradient, which is exact for any filter that obeys
    ``f(a * x + b, a * sigma) == a * f(x, sigma) + b``.
    """

    image: Tensor  # (B, C, H, W) with B >= 1; missing pixels are interpolated
    sigma: Tensor  # (B, 1 or C, 1 or H, 1 or W), positive
    valid: Tensor | None  # (B, 1 or C, H, W)
    offset: Tensor  # (B, 1, 1, 1)
    unit: Tensor  # (B, 1, 1, 1)
    noiseless: Tensor | None  # where the input is already the answer
    original: Tensor
    stabilised: Stabilised
    pooled: Any = None  # the whole image's statistics, if this is a tile
    kept: Tensor | None = None  # the original's share in a deblurred result, (B, 1 or C, H, W)
    fenced: Fenced | None = None

    def in_components(self) -> tuple[Components, Tensor, Tensor]:
        """The transform to brightness and colour, and in it the image and the noise's variance."""
        colour = Components.of(self.image, self.sigma)
        return colour, colour.split(self.image), colour.split_variance(self.sigma.square())

    def finish(self, restored: Tensor, *, deblurred: bool = False) -> Tensor:
        """Return a result in standard units to the caller's units, shape and dtype."""
        return self._as_original(self.stabilised.undo(self._unscaled(restored, deblurred)))

    def finish_error(self, squared_error: Tensor, restored: Tensor) -> Tensor:
        """The same for the predicted squared error of ``restored``."""
        denoised = self._unscaled(restored.detach(), deblurred=False)
        error = self.stabilised.undo_error(squared_error * self.unit.square(), denoised)
        return self._as_original(error)

    def in_units(self, offset: Tensor, unit: Tensor) -> "Inputs":
        scale = self.unit / unit
        image = ((self.offset - offset) / unit).addcmul(self.image, scale)
        return replace(self, image=image, sigma=self.sigma * scale, offset=offset, unit=unit)

    def _unscaled(self, restored: Tensor, deblurred: bool) -> Tensor:
        result = torch.addcmul(self.offset, restored, self.unit)
        if self.fenced is not None:
            result = self.fenced.restore(result)
        if self.kept is not None:
            result = torch.lerp(result, as_batch(self.original).where(self.kept > 0, 0), self.kept)
        if not deblurred and self.noiseless is not None:
            result = torch.where(self.noiseless, self.stabilised.image, result)
        return result

    def _as_original(self, batch: Tensor) -> Tensor:
        return as_given(batch if self.original.numel() else batch[:0], self.original)


def split_pooled(sigma: Sigma) -> tuple[Any, Pooled | None]:
    return (sigma.sigma, sigma.pooled) if isinstance(sigma, ForTile) else (sigma, None)


def with_pooled(sigma: Any, pooled: Pooled | None) -> Sigma:
    return sigma if pooled is None else ForTile(sigma, pooled)


def prepare(
    image: Tensor,
    sigma: Sigma,
    mask: Tensor | None = None,
    model: NoiseModel = "white",
    *,
    backend: str = "auto",
    reads: Sequence[HostRead | None] = (),
) -> Inputs:
    """Check a filter's arguments, resolve and stabilise the noise, and go to standard units.

    With ``sigma`` given, it waits for the device once. ``reads`` share that transfer.
    """
    given, pooled = split_pooled(sigma)
    batch = as_batch(image)
    valid = as_mask(mask, batch)
    if batch.shape[0] == 0:
        # One blank image spares each filter an empty case; `finish` drops it again.
        batch, given, valid = batch.sum(0, keepdim=True), 1.0, None
    noise = resolve_noise(batch, given, valid, model)
    if not isinstance(noise, GaussianNoise):  # its transform may hide NaN and Inf
        require_finite(batch, valid)
    stable = noise.stabilise(batch, valid, model == "full")
    sigma = 1.0 if stable.sigma is None else stable.sigma
    level = as_sigma(sigma, stable.image, check_finite=False)
    filled = stable.image if valid is None else fill_missing(stable.image, valid)
    robust = model in STABILISED_MODELS  # a linear filter, or a blur, must see every value
    statistics = compute_image_statistics(filled, robust=robust, backend=backend)
    is_uniform = is_eager(level) and level.shape[1:] == (1, 1, 1)
    max_level = level.detach() if is_uniform else level.detach().amax((1, 2, 3), keepdim=True)

    max_sigma = max_level if isinstance(sigma, Tensor) else sigma
    is_finite, is_regular = _inspect_statistics(statistics, max_sigma, reads)
    if not is_finite:
        require_finite(batch, valid)
        as_sigma(sigma, filled)  # raises if it is not finite
    fenced = noiseless = None
    if is_regular:
        unit = max_level.expand(filled.shape[0], -1, -1, -1)
    else:
        if robust:
            fenced = Fenced.of(filled, statistics[ROBUST_LOW], statistics[ROBUST_HIGH], level)
            if fenced.excess is not None:
                filled = fenced.image
                statistics = compute_image_statistics(filled, robust=False, backend=backend)
        unit = torch.maximum(max_level, _LEAST_SIGMA * (statistics[MAXIMUM] - statistics[MINIMUM]))
        unit = torch.where(unit > 0, unit, 1)
    standard_level = level / unit
    if not (is_regular and is_uniform):
        spread = statistics[MAXIMUM] - statistics[MINIMUM]
        min_level = (_LEAST_SIGMA / 2 * spread / unit).clamp_min(_LEAST_SIGMA)
        standard_level = torch.maximum(standard_level, min_level)
        if not isinstance(sigma, (int, float)) or sigma == 0:  # torch 2.9 cannot compile `|` here
            noiseless = level == 0 if valid is None else (level == 0) & valid
    offset = statistics[MEAN]
    standard = ((filled - offset) / unit).contiguous()
    inputs = Inputs(
        standard, standard_level, valid, offset, unit, noiseless, image, stable, fenced=fenced
    )
    if pooled is None:
        return inputs
    inputs.pooled = pooled.statistics
    return inputs if pooled.units is None else inputs.in_units(*pooled.units)


def _inspect_statistics(
    statistics: Tensor, max_sigma: Tensor | float, reads: Sequence[HostRead | None]
) -> tuple[bool, bool]:
    """Return whether all values are finite, and whether all images are regular.

    A regular image needs no fence, and can take ``max_sigma`` as its unit. Both results are False
    where the host cannot read the values. It completes ``reads`` in the same transfer.
    """
    if not is_eager(statistics) or (isinstance(max_sigma, Tensor) and not is_eager(max_sigma)):
        return False, False
    statistics_read = HostRead(statistics)
    sigma_read = HostRead(max_sigma) if isinstance(max_sigma, Tensor) else None
    read_together([statistics_read, sigma_read, *reads])
    sigmas = [float(max_sigma)] if sigma_read is None else sigma_read.get_values().tolist()
    images = statistics_read.get_values().reshape(STATISTIC_COUNT, -1).T.tolist()
    is_finite = math.isfinite(sum(sigmas) + sum(sum(row[: MEAN + 1]) for row in images))
    return is_finite, is_finite and all(
        max(_NORMAL_SIGMA_RANGE[0], _LEAST_SIGMA * (maximum - minimum))
        < sigma
        < _NORMAL_SIGMA_RANGE[1]
        and not exceeds_fence(minimum, maximum, low, high, sigma)
        for (minimum, maximum, _, low, high), sigma in zip(images, cycle(sigmas))
    )


def require_count(name: str, value: int, least: int = 1, *, odd: bool = False) -> None:
    """Check a structural argument, such as a window size, also against `SIZE_LIMITS`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < least or (odd and value % 2 == 0):
        kind = "an odd integer" if odd else "an integer"
        raise ValueError(f"{name} must be {kind} of at least {least}, got {value}")
    if name in SIZE_LIMITS and value > SIZE_LIMITS[name]:
        raise ValueError(f"{name} = {value} is over the limit of {SIZE_LIMITS[name]}")


def require_grouping(patch_size: int, search_size: int, num_patches: int, stride: int) -> None:
    """Check the structure of a filter that groups similar patches."""
    require_count("patch_size", patch_size)
    require_count("search_size", search_size, odd=True)
    require_count("num_patches", num_patches)
    require_count("stride", stride)
    if stride > patch_size:
        raise ValueError(
            f"stride {stride} would leave pixels between patches; use at most "
            f"patch_size = {patch_size}"
        )
    if num_patches > search_size**2:
        raise ValueError(
            f"num_patches = {num_patches} is more than the {search_size**2} patches in a search "
            f"window of {search_size}; lower it, or raise search_size"
        )
