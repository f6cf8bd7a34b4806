"""Decide whether a photograph is shaken, and by what."""

import warnings
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.precision import full_precision
from torchwiener.core.shapes import as_batch, as_mask, require_finite
from torchwiener.core.tracing import has_values
from torchwiener.noise.estimate import LEAST_SIDE
from torchwiener.ops.borders import fill_missing
from torchwiener.psf.blind.curve import to_light
from torchwiener.psf.blind.pyramid import follow
from torchwiener.psf.blind.support import framed
from torchwiener.psf.blind.views import View

_CLIPPED = 0.98  # of the greatest value; compression moves clipped pixels off it
_LEAST_EVIDENCE = 0.015  # a sharp photograph gives about zero
# The evidence against a kernel in some blocks, over that for it in the rest: for no blur, for it
# turned and for it mirrored. Rolled crops of Train400 give 0.22 and 0.18 or more for the last two,
# and Levin's captures at most 0.14 and 0.05.
_MOST_DISSENT = 0.05, 0.18, 0.05
UNEVEN = (
    "the blur differs over the frame, so that undoing it would ring, and it was left as it is; "
    "crop to a part with one blur, or give a PSF"
)


class Shake(NamedTuple):
    psf: Tensor  # a single pixel, if there is nothing to undo
    white: float | None = None  # if the blur acted on `to_light(image, white)`
    is_uneven: bool = False


def estimate(image: Tensor, size: int | None = None, *, mask: Tensor | None = None) -> Tensor:
    """Estimate the camera shake that blurred a photograph.

    A sharp image gives a single bright pixel. So does one whose blur differs over the frame, with
    a warning. The kernel is that of the light: `torchwiener.deblur` also finds out whether the
    image has a gamma curve, and undoes the blur beneath it.

    Parameters
    ----------
    image : Tensor
        ``(B, C, H, W)``, ``(C, H, W)`` or ``(H, W)``, at least 32 pixels on a side. All channels
        share one kernel.
    size : int, optional
        The kernel's side, which is odd. By default it is as large as the shake, up to an eighth of
        the image's longer side and a third of its shorter one.
    mask : Tensor, optional
        False at dead or missing pixels.

    Returns
    -------
    Tensor
        ``(B, size, size)`` for a batch, else ``(size, size)``. Each sums to 1, and has its
        centroid in the middle pixel. It has no gradient.

    Examples
    --------
    >>> import skimage.data, torch, torchwiener as tw
    >>> clean = torch.tensor(skimage.data.camera()[60:220, 170:330] / 255).float()
    >>> psf = tw.psf.estimate(tw.degrade(clean, 0.005, tw.psf.motion(9), seed=0))
    >>> int((psf.sum(0) > 0.05).sum())
    9
    """
    batch = as_batch(image)
    valid = as_mask(mask, batch)
    require_finite(batch, valid)
    _require_room(batch, size)
    masks = [None] * len(batch) if valid is None else valid.expand(len(batch), -1, -1, -1)
    found = [find_shake(each, seen, size) for each, seen in zip(batch, masks, strict=True)]
    if uneven := [index for index, shake in enumerate(found) if shake.is_uneven]:
        warnings.warn(f"in images {uneven}, " * (image.ndim == 4) + UNEVEN, stacklevel=2)
    side = size or max((len(shake.psf) for shake in found), default=1)
    kernels = batch.new_zeros(len(batch), side, side)
    for kernel, shake in zip(kernels, found, strict=True):
        kernel.copy_(framed(shake.psf, side // 2))
    return kernels if image.ndim == 4 else kernels[0]


@torch.inference_mode(False)  # the likelihood is maximised by its gradient
@torch.no_grad()
def find_shake(image: Tensor, valid: Tensor | None, size: int | None = None) -> Shake:
    """Of one image ``(C, H, W)``."""
    _require_room(image, size)
    if not has_values(image):
        raise RuntimeError("finding a shake reads the pixels, so do it outside a compiled graph")
    image = image.float()
    if valid is not None:
        image = fill_missing(image[None], valid[None])[0]
    none = Shake(image.new_ones(1, 1))
    low, high = map(float, image.aminmax())
    if low == high or size == 1:
        return none
    spoilt = image.amax(0) >= low + _CLIPPED * (high - low)
    spoilt = (spoilt if valid is None else spoilt | ~valid.all(0)).float()
    sides = image.shape[1:]
    radius = size // 2 if size else min(-(-max(sides) // 16), min(sides) // 6)

    def grey(white: float | None) -> Tensor:
        planes = (plane if white is None else to_light(plane, white) for plane in image)
        return sum(planes, image.new_zeros(())) / (len(image) * (high - low))

    with full_precision(image):
        whites = [None, high] if high > 0 else [None]
        candidates = {white: follow(View(grey(white), spoilt), radius) for white in whites}
        white, best = max(candidates.items(), key=lambda item: item[1].evidence)
        if not best.evidence > _LEAST_EVIDENCE:
            return none
        local = best.local_evidence()
        if (F.relu(-local).sum(1) > local.new_tensor(_MOST_DISSENT) * F.relu(local[0]).sum()).any():
            return none._replace(is_uneven=True)
        return Shake(best.kernel(), white)


def _require_room(image: Tensor, size: int | None) -> None:
    height, width = image.shape[-2:]
    if min(height, width) < LEAST_SIDE:
        raise ValueError(
            f"an image of {width}x{height} is too small to show its shake; it needs {LEAST_SIDE} "
            "pixels on a side, or a PSF"
        )
    most = min(height, width) // 2
    if size is not None and (type(size) is not int or size % 2 == 0 or not 0 < size <= most):
        raise ValueError(
            f"size must be an odd number from 1 to {most}, half the image's side, got {size!r}"
        )
