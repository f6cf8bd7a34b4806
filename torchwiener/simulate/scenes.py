"""Clean scenes ``(3, side, side)`` in about 0-1: photographs, textures, specimens and skies."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw
from torch import Tensor

from torchwiener.ops.borders import mirror_pad
from torchwiener.simulate.draws import (
    below,
    blurred,
    chance,
    log_uniform,
    one_of,
    resized,
    smooth_field,
    uniform,
)
from torchwiener.simulate.graphics import as_planes


class Photograph(NamedTuple):
    """Both are ``(3, H, W)`` in 0-1."""

    taken: Tensor
    calmed: Tensor  # without its own faint noise, which enlarged would pass for a camera's


def photograph(photographs: Sequence[Photograph], side: int) -> Tensor:
    """As sharp as pictures on the web are."""
    zoom = 1.0 if chance(0.6) else log_uniform(0.5, 1.3)
    return _recoloured(_crop(one_of(photographs).taken, side, zoom))


def close_up(photographs: Sequence[Photograph], side: int) -> Tensor:
    """As soft as a camera's own pixels are, and often dark or dull."""
    scene = _recoloured(_crop(one_of(photographs).calmed, side, log_uniform(0.7, 4.5)))
    if chance(0.25):  # man-made things have sharp edges between plain colours
        edge = uniform(5, 40) * (smooth_field(side, 3 + below(6)) - uniform(-0.5, 1))
        scene = torch.lerp(scene, torch.rand(3, 1, 1).expand_as(scene), edge.sigmoid())
    if chance(0.2):
        scene = scene * (1 + log_uniform(0.02, 0.25) * _weave(side) * _region(side))
    if chance(0.15):  # indoors at night
        return scene * log_uniform(0.15, 0.7)
    contrast = min(log_uniform(0.15, 2), 1)
    return (scene * contrast + (1 - contrast) * uniform(0, 0.85) ** 2).clamp(0, 1)


def texture(photographs: Sequence[Photograph], side: int) -> Tensor:
    """Fine detail from edge to edge, with no calm part to read the noise from."""
    if chance(0.2):
        tint = 0.2 + 0.5 * torch.rand(1) + 0.1 * torch.randn(3, 1, 1)
        pattern = _weave(side) if chance(0.5) else _pebbles(side)
        shading = 0.1 * smooth_field(side, 2 + below(8))
        return (tint * (1 + log_uniform(0.1, 0.5) * pattern + shading)).clamp(0, 1)
    part, zoom = min(side, one_of([64, 96, 128, 200])), min(log_uniform(0.3, 1.6), 1)
    crops = (_crop(one_of(photographs).taken, part, zoom) for _ in range(one_of([3, 8, 20])))
    busiest = max(crops, key=_calmest_detail)
    return _recoloured(mirror_pad(busiest, 0, side - part, 0, side - part))


def specimen(photographs: Sequence[Photograph], side: int) -> Tensor:
    """Bright things on a dark ground, as a microscope or a medical scanner shows them."""
    count = 3 if chance(0.5) else 1
    stains = torch.cat([_stain(photographs, side) for _ in range(count)])
    sharp = blurred(stains, log_uniform(0.5, 3))
    haze = resized(blurred(resized(stains, 24), uniform(0.7, 3)), side).clamp_min(0)
    light = sharp + max(uniform(-1, 1.5), 0) * haze
    light = light / light.max().clamp_min(1e-6)
    ground = log_uniform(0.001, 0.25)
    return (ground + (1 - ground) * light).expand(3, -1, -1)


def stars(photographs: Sequence[Photograph], side: int) -> Tensor:
    """Points over a faint sky, from sparse to crowded: unequal as stars are, or alike as beads."""
    count = max(round(side**2 * one_of([log_uniform(3e-4, 3e-2), log_uniform(0.02, 0.25)])), 2)
    flux = torch.rand(count).clamp_min(1e-3) ** -(uniform(0.5, 1.3) if chance(0.75) else 0.1)
    points = torch.zeros(3, 4 * side**2)
    points[:, torch.randint(4 * side**2, (count,))] = flux * (0.15 * torch.randn(3, count)).exp()
    sky = F.avg_pool2d(blurred(points.unflatten(1, (2 * side, -1)), log_uniform(1, 4)), 2)
    sky = sky / sky.max() * log_uniform(0.7, 8)
    nebula = close_up(photographs, side) ** 2 * max(uniform(-0.3, 0.3), 0)
    return (sky + nebula + log_uniform(0.003, 0.15)).clamp_max(1)


def anatomy(photographs: Sequence[Photograph], side: int) -> Tensor:
    """A scanner's section: a body in empty space, with organs or with folds a few pixels wide."""
    body = _ellipse(side, 0.1, uniform(0.55, 1.3))
    tissue = uniform(0.3, 0.6) + uniform(0, 0.04) * smooth_field(side, 4)
    if chance(0.55):
        folds = smooth_field(side, max(round(side / log_uniform(1.5, 9)), 2))
        for _ in range(2):
            step = (uniform(2, 8) * (folds - uniform(-1.2, 1))).sigmoid() - 0.5
            tissue = tissue + uniform(0.05, 0.3) * step * (_region(side) if chance(0.4) else 1)
    for _ in range(below(14)):
        contrast = log_uniform(0.01, 0.5) * one_of([-0.6, 1])
        tissue = tissue + contrast * _ellipse(side, 0.55, log_uniform(0.03, 0.35))
    if chance(0.4):
        tissue = tissue * (1 + uniform(0.1, 0.8) * (photograph(photographs, side)[1:2] - 0.5))
    return blurred(body * tissue, uniform(0.3, 1.1)).clamp(0, 1).expand(3, -1, -1)


def plain(photographs: Sequence[Photograph], side: int) -> Tensor:
    """A wall, a sky or a test ramp."""
    slope = log_uniform(0.002, 0.3) * smooth_field(side, 2 + below(2))
    return (uniform(0.1, 0.9) + 0.05 * torch.randn(3, 1, 1) + slope).clamp(0, 1)


def _crop(image: Tensor, side: int, zoom: float) -> Tensor:
    taken = min(round(side / zoom), *image.shape[1:])
    top, left = (below(extent - taken + 1) for extent in image.shape[1:])
    part = image[:, top : top + taken, left : left + taken].float().rot90(below(4), (1, 2))
    return resized(part.contiguous(), side).clamp(0, 1)


def _recoloured(scene: Tensor) -> Tensor:
    scene = scene[torch.randperm(3)] if chance(0.3) else scene
    if chance(0.5):
        scene = torch.lerp(scene.mean(0, keepdim=True), scene, uniform(0.2, 1.5)).clamp(0, 1)
    return scene ** log_uniform(0.7, 1.8) if chance(0.3) else scene


def _calmest_detail(image: Tensor) -> float:
    return float(F.avg_pool2d(image[1:2].diff().abs(), 12).quantile(0.1))


def _region(side: int) -> Tensor:
    return (uniform(4, 20) * (smooth_field(side, 3 + below(8)) - uniform(-0.3, 1.3))).sigmoid()


def _ellipse(side: int, off_centre: float, radius: float) -> Tensor:
    place, turn = torch.linspace(-1, 1, side), uniform(0, math.pi)
    down, across = (place - uniform(-off_centre, off_centre) for _ in range(2))
    along = down[:, None] * math.sin(turn) + across * math.cos(turn)
    athwart = (down[:, None] * math.cos(turn) - across * math.sin(turn)) * uniform(1, 1.7)
    return ((radius - torch.hypot(along, athwart)) * side / 2).clamp(0, 1)[None]


def _weave(side: int) -> Tensor:
    place, turn = torch.arange(side), uniform(0, math.pi) * chance(0.7)
    waves = []
    for angle in (turn, turn + math.pi / 2):
        along = place[:, None] * math.sin(angle) + place * math.cos(angle)
        phase = 2 * math.pi * along / log_uniform(2.5, 14) + uniform(0, 2) * smooth_field(side, 6)
        waves.append((uniform(1, 3) * phase.sin()).tanh())
    return waves[0] * waves[1] if chance(0.4) else torch.lerp(waves[0], waves[1], uniform(0, 1))


def _pebbles(side: int) -> Tensor:
    """Overlapping discs or blades."""
    sheet, size = Image.new("L", (2 * side, 2 * side), 128), log_uniform(4, 14)
    draw, blades = ImageDraw.Draw(sheet), chance(0.5)
    for x, y, a, b, grey in torch.rand(min(int(3 * (side / size) ** 2), 4000), 5).tolist():
        x, y, fill = 2 * side * x, 2 * side * y, int(255 * grey)
        if blades:
            draw.line((x, y, x + 10 * size * (a - 0.5), y + 10 * size * b), fill, int(size / 3) + 1)
        else:
            draw.ellipse((x, y, x + size * (1 + 3 * a), y + size * (1 + 3 * b)), fill, fill // 3)
    return 4 * (resized(as_planes(sheet), side) - 0.5)


def _stain(photographs: Sequence[Photograph], side: int) -> Tensor:
    kind = below(4)
    if kind == 0:  # fibres and specks
        sheet, length = Image.new("L", (side, side), 0), log_uniform(0.1, 4)
        for _ in range(round(side**2 * log_uniform(2e-4, 6e-3)) + 2):
            path = torch.rand(2) * side + (torch.randn(8, 2).cumsum(0) * length).cumsum(0)
            ImageDraw.Draw(sheet).line(path.flatten().tolist(), 40 + below(216), 1 + below(2))
        return as_planes(sheet) * (0.05 + _region(side))
    if kind == 1:  # textured bodies
        grain = smooth_field(side, max(round(side / log_uniform(2, 10)), 2))
        return _region(side) * (uniform(0.1, 0.6) * grain + 0.3 * smooth_field(side, 4)).exp()
    tissue = _crop(one_of(photographs).calmed, side, log_uniform(0.6, 2))[1:2]
    return tissue * _region(side) if kind == 2 else tissue ** uniform(2, 5)
