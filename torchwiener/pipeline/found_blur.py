"""A blur that each picture shows: its shake, or the width of ``--psf gaussian`` or ``disk``."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchwiener.io import Picture
from torchwiener.ops.borders import fill_missing
from torchwiener.pipeline.pages import read_page
from torchwiener.psf.blind.ringing import ringing_share
from torchwiener.psf.blind.shake import UNEVEN, find_shake
from torchwiener.psf.width import KINDS, estimate_width

SHAKE = "shake"
_MAX_RINGING_FRACTION = 0.1  # of the frame
_MAX_SCENE_FRACTION = 0.4  # stripes reach 0.16 in Levin's photographs
_MAX_STRENGTH = 8.0
ONLY_PHOTOGRAPHS = (
    "camera shake is found in single photographs; a stack or a video needs --psf, "
    "such as --psf gaussian or --psf FILE"
)


class FoundBlur(NamedTuple):
    psf: Tensor
    remark: str
    white: float | None = None  # if the blur lies beneath a gamma curve, which ends here
    is_absent: bool = False  # so the picture stays as it is


def find_blur(kind: str, picture: Picture, mask: Tensor | None, device: torch.device) -> FoundBlur:
    """In the middle page."""
    if kind == SHAKE and len(picture.pixels) > 1:
        raise ValueError(ONLY_PHOTOGRAPHS)
    image, valid = read_page(mask, picture, len(picture.pixels) // 2)
    if kind != SHAKE:
        width = round(float(estimate_width(image, kind, mask=valid)), 2)
        remark = f"blur {kind}:{width:g}" if width else "found no blur"
        return FoundBlur(KINDS[kind].shape(width), remark)
    psf, white, is_uneven = find_shake(
        image.to(device), None if valid is None else valid.to(device)
    )
    if len(psf) == 1:
        absent = "no camera shake was found, and the picture was left as it is; for defocus, try "
        warnings.warn(UNEVEN if is_uneven else absent + "the PSF 'disk'", stacklevel=2)
        return FoundBlur(psf, "found uneven blur" if is_uneven else "found no shake", None, True)
    lit = (psf > 0.05 * psf.max()).nonzero()
    height, width = (lit.amax(0) - lit.amin(0) + 1).tolist()
    remark = f"shake of {width}x{height} pixels" + ", undone in linear light" * (white is not None)
    return FoundBlur(psf, remark, white)


def deblur_without_ringing(
    deblur: Callable[[float], tuple[Picture, Picture | None]], psf: Tensor
) -> tuple[tuple[Picture, Picture | None], float]:
    """Return ``deblur(strength)`` and ``strength``, doubled for as long as that removes ringing.

    Stripes in the scene also measure as ringing, but hardly respond to the strength.
    """
    strength, results = 1.0, deblur(1.0)
    fraction = _measure_ringing(results[0], psf)
    while fraction > _MAX_RINGING_FRACTION and strength < _MAX_STRENGTH:
        candidate = deblur(2 * strength)
        remaining = _measure_ringing(candidate[0], psf)
        if fraction - remaining < min(fraction / 2, _MAX_RINGING_FRACTION):
            break
        strength, results, fraction = 2 * strength, candidate, remaining
    if fraction > _MAX_SCENE_FRACTION:
        raise ValueError(
            f"ringing remains in {fraction:.0%} of the image, so the estimated camera shake is "
            "inaccurate; give --psf, or a --strength other than 1 to accept the result"
        )
    if fraction > _MAX_RINGING_FRACTION:
        warnings.warn(
            f"{fraction:.0%} of the image has ripples that a higher strength does not remove; "
            "they are stripes in the scene, or ringing from an inaccurate shake estimate",
            stacklevel=2,
        )
    return results, strength


def _measure_ringing(restored: Picture, psf: Tensor) -> float:
    image, valid = read_page(None, restored, 0)
    image = image if valid is None else fill_missing(image[None], valid[None])[0]
    return ringing_share(image, psf)
