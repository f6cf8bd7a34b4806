"""Choose how a picture is deblurred: in depth or by planes, and as photon counts or not."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchwiener.io import Picture
from torchwiener.pipeline.counts import shows_lights_on_dark_ground
from torchwiener.pipeline.microscope_psf import Beads, Optics
from torchwiener.pipeline.volumes import channel_count, depth_axis
from torchwiener.stats.volume_blur import has_depth


class Deblurring(NamedTuple):
    layers: list[Any]  # for each channel
    in_depth: bool
    remarks: list[str]


def shows_counts(picture: Picture, source: Optics | Beads | None, mask: Tensor | None) -> bool:
    """Whether it is a microscope's stack, or a field of stars or beads."""
    return _is_volume(picture, source) or shows_lights_on_dark_ground(picture, mask)


def _is_volume(picture: Picture, source: Optics | Beads | None) -> bool:
    return source is not None and source.has_depth and depth_axis(picture) is not None


def plan_deblurring(layer: Any, source: Optics | Beads | None, picture: Picture) -> Deblurring:
    """With a ``source``, the layer's own PSF is only a stand-in."""
    axis, is_volume = depth_axis(picture), _is_volume(picture, source)
    takes_volumes, channels = layer._tiling.non_negative, channel_count(picture)

    layers, remarks = [layer] * channels, []
    if source is not None:
        made = [source.psf(picture, each, is_volume and takes_volumes) for each in range(channels)]
        if not takes_volumes and not all(torch.equal(psf, made[0][0]) for psf, _ in made):
            raise ValueError("only cascade-volume and richardson-lucy take a PSF for each channel")
        layers, remarks = [with_psf(layer, psf) for psf, _ in made], [words for _, words in made]
    in_depth = takes_volumes and has_depth(layers[0].psf)
    if in_depth and axis is None:
        raise ValueError("the PSF has depth, and the image has no Z axis; name it with --axes")
    if takes_volumes:
        remarks.append(f"deconvolved as counts, in {'three' if in_depth else 'two'} dimensions")
    elif is_volume:
        remarks.append("slices deblurred alone (--method cascade-volume undoes the blur in depth)")
    return Deblurring(layers, in_depth, [remark for remark in remarks if remark])


def with_psf(layer: Any, psf: Tensor) -> Any:
    layer = copy.deepcopy(layer)
    layer._require_psf(psf)
    layer.psf.data = psf.to(layer.psf)
    return layer
