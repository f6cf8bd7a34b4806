"""Simulate what people's files hold: a scene, its noise, and how both were stored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchwiener import psf
from torchwiener.simulate import coding, graphics, noises, scenes
from torchwiener.simulate.degradation import degrade
from torchwiener.simulate.draws import (
    below,
    blurred,
    by_weight,
    chance,
    log_uniform,
    one_of,
    resized,
    uniform,
)
from torchwiener.simulate.scenes import Photograph

SCENES: dict[str, Callable[[Sequence[Photograph], int], Tensor]] = {
    "photograph": scenes.photograph,
    "close-up": scenes.close_up,
    "texture": scenes.texture,
    "specimen": scenes.specimen,
    "stars": scenes.stars,
    "anatomy": scenes.anatomy,
    "plain": scenes.plain,
    "page": lambda photographs, side: graphics.page(side),
    "line art": lambda photographs, side: graphics.line_art(side),
    "screen": lambda photographs, side: graphics.screen(side, scenes.photograph(photographs, side)),
}
DRAWN = ("page", "line art", "screen")
DEVELOPED = (noises.camera, noises.phone, noises.micrograph)  # through a tone curve
SPARSE = ("few-photons", "render")  # kinds of noise whose lone bright pixels hold the light

# How often each scene goes with a kind of noise, in the order of SCENES.
_ANY = (40, 25, 12, 6, 4, 3, 3, 6, 3, 2)
_CLEAN = (30, 8, 30, 4, 5, 3, 1, 9, 5, 7)
_SHOT = (20, 64, 5, 0, 2, 0, 2, 5, 2, 0)
_INDOORS = (10, 74, 4, 0, 1, 0, 5, 5, 1, 0)
_MEASURED = (14, 10, 3, 58, 13, 3, 2, 0, 0, 0)
_SURVEYED = (45, 20, 10, 22, 0, 5, 3, 0, 0, 0)
_NOISE_LIKE = (8, 2, 15, 10, 45, 20, 0, 0, 0, 0)
_SCANNED = (5, 5, 2, 15, 0, 70, 3, 0, 0, 0)


# From a scene to the noisy image, or to that and the right answer where this is not the scene.
AddNoise = Callable[[Tensor], Tensor | tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Kind:
    noises: tuple[AddNoise, ...]  # one of these is drawn
    scenes: tuple[int, ...]
    colour: float  # the share of files in colour
    eight_bit: float  # the share that is clipped and rounded
    jpeg: float  # the share of those that is compressed


KINDS = {
    "clean": Kind((torch.clone,), _CLEAN, 0.55, 0.9, 0.45),
    "faint": Kind((noises.faint,), _CLEAN, 0.5, 1, 0.5),
    "slight": Kind((noises.slight,), _NOISE_LIKE, 0.15, 0, 0),
    "white": Kind((noises.white,), _ANY, 0.45, 0.55, 0.4),
    "uneven": Kind((noises.uneven,), _ANY, 0.45, 0.7, 0.25),
    "correlated": Kind((noises.correlated,), _ANY, 0.55, 0.7, 0.25),
    "grain": Kind((noises.grain,), _ANY, 0.4, 1, 0.4),
    "banding": Kind((noises.banding,), _ANY, 0.35, 0.7, 0.15),
    "photons": Kind((noises.photons,), _MEASURED, 0.2, 0.5, 0.08),
    "few-photons": Kind((noises.few_photons,), _MEASURED, 0.1, 0, 0),
    "render": Kind((noises.render,), _SHOT, 0.8, 0, 0),
    "ct": Kind((noises.back_projected,), _SCANNED, 0, 0.25, 0.2),
    "speckle": Kind((noises.speckle,), _SURVEYED, 0.05, 0.3, 0.1),
    "magnitude": Kind((noises.magnitude,), _SCANNED, 0, 0.4, 0.1),
    "mosaic": Kind((noises.white, noises.photons), _SHOT, 0, 0.3, 0),
    "camera": Kind((noises.camera,), _SHOT, 0.88, 1, 0.55),
    "phone": Kind((noises.phone,), _INDOORS, 0.96, 0.92, 0.12),
    "micrograph": Kind((noises.micrograph,), _MEASURED, 0.2, 0.9, 0.05),
    "video": Kind((noises.white, noises.correlated, noises.grain), _SHOT, 0.85, 1, 0),
    "enlarged": Kind((noises.white, noises.camera), _ANY, 0.6, 0.9, 0.3),
}


@dataclass(frozen=True)
class File:
    """Images are ``(C, side, side)``, with white at about 1."""

    kind: str
    scene: str
    noise_name: str
    clean: Tensor
    stored: Tensor
    noise: Tensor  # the difference, but for clipping and hot pixels
    rounded: bool = False
    cut_off: tuple[float, float] = (0, 0)  # the mean of what clipping took, at black and at white
    coded: bool = False
    overlaid: bool = False
    copied: bool = False  # grey, stored as three channels


def simulate_file(
    photographs: Sequence[Photograph], kind: str, side: int, scene: str | None = None
) -> File:
    """Draw a file with this kind of noise."""
    settings = KINDS[kind]
    scene = scene or by_weight(dict(zip(SCENES, settings.scenes, strict=True)))
    first_side = max(round(side / uniform(1.3, 4)), 24) if kind == "enlarged" else side
    light = SCENES[scene](photographs, first_side)
    if chance(0.06):
        light = _out_of_focus(light)
    if kind == "mosaic":
        light = _mosaic(light)
    elif not chance(settings.colour):
        light = light[1:2] if chance(0.5) else light.mean(0, keepdim=True)
    add = one_of(settings.noises)
    light, noisy = _exposed(light, kind, add)
    if kind == "enlarged":
        mode = one_of(["bicubic", "bicubic", "bilinear", "nearest"])
        light, noisy = resized(light, side, mode), resized(noisy, side, mode)
    file = File(kind, scene, add.__name__, light, noisy, noisy - light)
    if kind not in ("clean", *SPARSE) and chance(0.1):
        file = _overlaid(file)
    if scene not in DRAWN and kind not in ("clean", *SPARSE) and chance(0.07):
        file = _with_hot_pixels(file)
    if len(light) == 1 and chance(0.04):
        copies = {
            name: getattr(file, name).expand(3, -1, -1) for name in ("clean", "stored", "noise")
        }
        file = replace(file, copied=True, **copies)
    if not chance(settings.eight_bit):
        return _with_fill_values(file) if chance(0.06) else file
    file = _rounded(file)
    if kind == "video" or (kind == "clean" and chance(0.06)):
        return _coded(file, _as_video(file))
    if chance(settings.jpeg):
        return _coded(file, coding.jpeg(file.stored, one_of([75, 50 + below(46), 80 + below(17)])))
    return file


def _exposed(light: Tensor, kind: str, add: AddNoise) -> tuple[Tensor, Tensor]:
    """The right answer, and the noisy image."""
    if kind == "magnitude":
        light = (light - light.min() * chance(0.7)).clamp_min(0)
    if kind in ("phone", "micrograph") and chance(0.7):  # pixels outresolve the lens, in dim light
        light = blurred(light, log_uniform(0.4, 2)) * log_uniform(0.3, 1)
    if kind == "speckle":
        light = light.clamp_min(0) ** uniform(1, 2.2) + log_uniform(1e-3, 0.05)
    noisy = add(light)
    if isinstance(noisy, tuple):
        return noisy[1], noisy[0]
    if kind in ("photons", "speckle"):  # such files are scaled to fit, and often have a pedestal
        pedestal = log_uniform(0.005, 0.1) * chance(0.7 if kind == "photons" else 0.1)
        scale = uniform(0.5, 1.15) / noisy.max().clamp_min(1e-6)
        return light * scale + pedestal, noisy * scale + pedestal
    return light.clamp(0, 1) if add is noises.camera else light, noisy


def _out_of_focus(scene: Tensor) -> Tensor:
    blurs = (
        psf.gaussian(uniform(0.7, 3)),
        psf.disk(uniform(1, 6)),
        psf.motion(uniform(3, 19), uniform(0, 180)),
    )
    return degrade(scene, 0.0, one_of(blurs), seed=0)


def _mosaic(scene: Tensor) -> Tensor:
    """Behind a Bayer filter."""
    gains = torch.tensor([uniform(0.35, 0.9), 1, uniform(0.35, 0.9)]).reshape(3, 1, 1)
    light, place = gains * scene.clamp_min(0) ** uniform(1, 2.2), torch.arange(scene.shape[-1])
    site = (place[:, None] + below(2)) % 2 + (place + below(2)) % 2
    return light.gather(0, site[None]) + uniform(0, 0.12)


def _overlaid(file: File) -> File:
    where, values = graphics.caption(file.clean.shape[-1])
    faint = max(uniform(-0.1, 0.05), 0) * file.noise
    clean, noise = values.where(where, file.clean), faint.where(where, file.noise)
    return replace(file, clean=clean, stored=clean + noise, noise=noise, overlaid=True)


def _with_hot_pixels(file: File) -> File:
    shape = file.stored.shape if chance(0.5) else file.stored.shape[1:]
    hot = torch.rand(shape) < log_uniform(1e-4, 5e-3)
    excess = uniform(0.2, 1) + uniform(0, 0.5) * torch.rand(shape)
    return replace(file, stored=file.stored + hot * excess)


def _with_fill_values(file: File) -> File:
    """A corner, or a few pixels, hold a number that stands for no data."""
    side = file.clean.shape[-1]
    where = torch.rand(side, side) < log_uniform(1e-4, 5e-3)
    if chance(0.6):
        where = torch.zeros_like(where)
        where[: 1 + below(side // 2), : 1 + below(side)] = True
    fill = one_of([-1, 1]) * log_uniform(2, 30) * float(file.stored.abs().max())
    clean, stored = (each.masked_fill(where, fill) for each in (file.clean, file.stored))
    noise = file.noise.masked_fill(where, 0)
    return replace(file, clean=clean, stored=stored, noise=noise)


def _rounded(file: File) -> File:
    clipped = file.stored.clamp(0, 1)
    stored = (clipped * 255).round() / 255
    clean = stored if file.kind == "clean" else file.clean.clamp(0, 1)
    noise = file.noise if file.kind == "clean" else file.noise + stored - clipped
    cut_off = (
        float((-file.stored).relu().mean()),
        float((file.clean + file.noise - 1).relu().mean()),
    )
    return replace(file, clean=clean, stored=stored, noise=noise, rounded=True, cut_off=cut_off)


def _coded(file: File, decoded: Tensor) -> File:
    # Nobody asked for a clean picture to change: only half of its coding error is to go.
    clean = (file.clean + decoded) / 2 if file.kind == "clean" else file.clean
    noise = file.noise + decoded - file.stored - (clean - file.clean)
    return replace(file, clean=clean, stored=decoded, noise=noise, coded=True)


def _as_video(file: File) -> Tensor:
    """The file's picture as one frame of a slow pan. The others get its noise, displaced."""
    count, side, speed = 5, file.clean.shape[-1], below(3)
    shown = below(count)
    frames = [
        file.clean.roll(speed * (time - shown), -1)
        + file.noise.rot90(time, (1, 2)).roll((below(side), below(side)), (1, 2))
        for time in range(count)
    ]
    frames[shown] = file.stored
    return coding.h264(frames, 14 + below(17), shown)
