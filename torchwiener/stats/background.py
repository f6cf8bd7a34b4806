"""The level under all sources of light: a camera's offset, and the sky."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.ops.borders import box_mean, fill_missing

_WINDOW = 11  # side of the local means
_LEAST_CELL = 32
_CHANCE = 2.0  # standard errors by which the least of a cell's means lies under a flat sky


def darkest_level(
    volumes: Tensor, valid: Tensor | None, psf_side: int, gain: Tensor, intercept: Tensor
) -> Tensor:
    """The least local mean of ``(B, C, D, H, W)`` near each place, as ``(B, C, 1, H, W)``.

    It varies only over distances that the blur does not reach, so it holds no source's halo. The
    noise has the variance ``gain * value + intercept``.
    """
    planes = volumes.flatten(1, 2)
    if valid is not None:
        known = valid.flatten(1, 2)
        brightest = volumes.amax((2, 3, 4), keepdim=True).expand(-1, -1, volumes.shape[2], 1, 1)
        planes = fill_missing(planes, known)
        planes = planes.where(known.any(-1, True).any(-2, True), brightest.flatten(1, 2))
    means = box_mean(planes, _WINDOW).reshape(volumes.shape)
    sides = means.shape[-2:]
    cells = [max(side // max(2 * psf_side, _LEAST_CELL), 1) for side in sides]
    # The pooling's own backward raises on CUDA under deterministic algorithms; gather's does not.
    minima = means.amin(2)
    _, indices = F.adaptive_max_pool2d(-minima.detach(), cells, return_indices=True)
    least = minima.flatten(2).gather(2, indices.flatten(2)).reshape(indices.shape)
    least = F.interpolate(least, sides, mode="bilinear").unsqueeze(2)
    error = (gain * least + intercept).mean(2, keepdim=True).clamp_min(1e-30).sqrt() / _WINDOW
    return torch.minimum(least + _CHANCE * error, means.amin(2, keepdim=True))
