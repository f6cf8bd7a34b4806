"""Clipped highlights in a blurred image: pixels of unknown excess, whose cut edge would ring."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchwiener.core.tracing import maybe_any
from torchwiener.ops.borders import box_mean, fill_missing
from torchwiener.ops.fourier.periodic import bridge_borders, periodic_shape
from torchwiener.ops.fourier.spectra import (
    apply_gain,
    regularised_inverse,
    squared_frequency,
    transfer_parts,
)
from torchwiener.stats.blur import as_psf

_LEAST_CLIPPED = 6  # pixels at the very same greatest value
_STEPS = 40
_RATIO = 0.05  # of noise to signal, over the squared frequency
_OVERSHOOT = 0.6  # of the image's range


class Unclipped(NamedTuple):
    image: Tensor
    saturated: Tensor | None  # many times white, so that their excess is unknown: (B, 1, H, W)
    inside: Tensor | None  # further than the blur reaches from any pixel that is not clipped


def find_clipped(batch: Tensor, ceiling: Tensor) -> Tensor:
    """Return a mask of the pixels at ``ceiling``, in the images that have enough of them."""
    clipped = batch >= ceiling
    return clipped & (clipped.sum((1, 2, 3), keepdim=True) >= _LEAST_CLIPPED)


def unclip(batch: Tensor, valid: Tensor | None, ceiling: Tensor, psf: Tensor) -> Unclipped:
    """Raise clipped pixels to what makes the image a blurred one again.

    ``psf`` is validated and normalised only if a pixel is clipped.
    """
    known = batch.detach() if valid is None else fill_missing(batch.detach(), valid)
    clipped = find_clipped(known, ceiling)
    if not maybe_any(clipped):
        return Unclipped(batch, None, None)
    psf = as_psf(psf, batch)
    height, width = batch.shape[2:]
    shape = periodic_shape((height, width), (psf.shape[1], psf.shape[2]))
    parts = transfer_parts(psf.detach().unsqueeze(1), shape)
    ratio = _RATIO * squared_frequency(shape, batch)
    stopped = ratio / (parts[0].square() + parts[1].square() + ratio)
    start = bridge_borders(known - ceiling, shape)

    # Take out what the blur would have stopped, by projected descent with momentum. Pixels past
    # the frame are free, and clipped ones may only rise.
    beyond = (0, shape[1] - width, 0, shape[0] - height)
    free = torch.nn.functional.pad(clipped.to(batch.dtype), beyond, value=1.0)
    least = torch.nn.functional.pad(torch.zeros_like(known), beyond, value=-torch.inf)
    excess = ahead = torch.zeros_like(start)
    for step in range(_STEPS):
        moved = torch.maximum(
            ahead.addcmul(free, apply_gain(start + ahead, stopped), value=-1), least
        )
        excess, ahead = moved, torch.lerp(moved, excess, -step / (step + 3))

    sharp = apply_gain(start + excess, regularised_inverse(parts, ratio + 0.01))
    span = ceiling - known.amin((1, 2, 3), keepdim=True)
    saturated = (sharp[..., :height, :width] > _OVERSHOOT * span) & clipped & (span > 0)
    size = max(psf.shape[1:]) | 1
    saturated = _grown((_grown(saturated, size) & clipped).any(1, keepdim=True), 5)
    none = not maybe_any(saturated)
    raised = batch + excess[..., :height, :width]
    return Unclipped(raised, None if none else saturated, ~_grown(~clipped, size))


def _grown(marks: Tensor, size: int) -> Tensor:
    return box_mean(marks.to(torch.float32), size) > 0
