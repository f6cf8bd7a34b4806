"""Load a source's images into memory, pair them, and hold some out."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchwiener import io
from torchwiener.io.folders import sequence_files

ImageSet = str | Path | Tensor | list | tuple
_USUAL_WHITES = (1.0, 255.0, 65535.0)


@dataclass(frozen=True)
class Scene:
    """A clean image, a noisy one, or both, as ``(pages, C, H, W)``. Files are scaled to 0-1."""

    name: str
    clean: Tensor | None
    noisy: Tensor | None
    data_range: float  # the file's own units, in which sigma is given
    sigma: float | None = None  # of `noisy`, once known

    @property
    def images(self) -> list[Tensor]:
        return [image for image in (self.clean, self.noisy) if image is not None]


@dataclass(frozen=True)
class _Image:
    origin: str
    pixels: Tensor  # in the file's own units
    data_range: float
    range_is_guessed: bool = False

    def scaled(self) -> Tensor:
        """In place, so that a folder is not held twice. A caller's tensors have a range of 1."""
        return self.pixels if self.data_range == 1 else self.pixels.div_(self.data_range)


def load_scenes(
    clean: ImageSet | None, noisy: ImageSet | None, *, clips: bool = False
) -> list[Scene]:
    """Read every image. Files are paired by name, whatever their extension, tensors by position.

    With ``clips``, a subfolder is one scene, whose pages are its files.
    """
    if noisy is None:
        loaded = _load(clean, "clean", clips).items()
        return [Scene(name, image.scaled(), None, image.data_range) for name, image in loaded]
    if clean is None:
        loaded = _load(noisy, "noisy", clips).items()
        return [Scene(name, None, image.scaled(), image.data_range) for name, image in loaded]
    targets, inputs = _load(clean, "clean", clips), _load(noisy, "noisy", clips)
    for these, others, role in ((inputs, targets, "clean"), (targets, inputs, "noisy")):
        if alone := [image.origin for name, image in these.items() if name not in others]:
            more = f" (nor have {len(alone) - 1} more)" if len(alone) > 1 else ""
            raise ValueError(f"{alone[0]}: has no {role} image of the same name{more}")
    return [_pair(name, targets[name], image) for name, image in inputs.items()]


def split(scenes: list[Scene], fraction: float, seed: int) -> tuple[list[Scene], list[Scene]]:
    """Training and validation scenes. The choice depends on the names and the seed alone."""
    if len(scenes) == 1:
        return _split_one(scenes[0], fraction)
    shuffled = sorted(scenes, key=lambda scene: stable_hash(seed, scene.name))
    held = count_held_out(len(scenes), fraction)
    return shuffled[held:], shuffled[:held]


def stable_hash(*parts: object) -> int:
    """A 64-bit number that is the same in every process and run."""
    return int.from_bytes(hashlib.blake2b(ascii(parts).encode(), digest_size=8).digest())


def count_held_out(count: int, fraction: float) -> int:
    """Return ``fraction`` of ``count``, from 1 to ``count - 1``."""
    return min(max(round(count * fraction), 1), count - 1)


def _split_one(scene: Scene, fraction: float) -> tuple[list[Scene], list[Scene]]:
    """A lone image holds out a strip on its right."""
    width = scene.images[0].shape[-1]
    if width < 2:
        raise ValueError(f"{scene.name}: one image, too small to hold a part out for validation")

    def columns(part: slice) -> list[Scene]:
        clean, noisy = (None if x is None else x[..., part] for x in (scene.clean, scene.noisy))
        return [replace(scene, clean=clean, noisy=noisy)]

    cut = width - count_held_out(width, fraction)
    return columns(slice(cut)), columns(slice(cut, None))


def _pair(name: str, clean: _Image, noisy: _Image) -> Scene:
    if clean.pixels.shape != noisy.pixels.shape:
        raise ValueError(
            f"{noisy.origin}: has (pages, C, H, W) = {tuple(noisy.pixels.shape)}, "
            f"but {clean.origin} has {tuple(clean.pixels.shape)}"
        )
    if noisy.range_is_guessed:
        noisy = replace(noisy, data_range=_range_beside(noisy, clean))
    elif clean.range_is_guessed:
        clean = replace(clean, data_range=_range_beside(clean, noisy))
    return Scene(name, clean.scaled(), noisy.scaled(), noisy.data_range)


def _range_beside(image: _Image, partner: _Image) -> float:
    """The partner's range, unless the values show the image to be on another of the usual scales.

    A guess from each image alone would differ between them, and the fit would learn that gain.
    """
    ours, theirs = (float(each.pixels.mean(dtype=torch.float64)) for each in (image, partner))
    # Noise does not move a mean, but one that is near zero says nothing about the scale.
    if abs(theirs) > 0.5 * float(partner.pixels.abs().mean()):
        for white in _USUAL_WHITES:
            gain = white / partner.data_range  # a small one is more likely real than a unit
            if not 0.25 < gain < 4 and 0.8 < ours / (gain * theirs) < 1.25:
                return white
    return partner.data_range


def _load(images: ImageSet | None, role: str, clips: bool) -> dict[str, _Image]:
    if isinstance(images, str | Path):
        loaded = _read_folder(Path(images).expanduser(), clips)
    else:
        one = isinstance(images, Tensor) and images.ndim < 4
        listed = [images] if one or images is None else list(images)
        loaded = {str(i): _from_tensor(image, f"{role}[{i}]") for i, image in enumerate(listed)}
        if not loaded:
            raise ValueError(f"{role} holds no images")
    for image in loaded.values():
        if not image.pixels.isfinite().all():
            raise ValueError(f"{image.origin}: holds NaN or Inf")
    return loaded


def _read_folder(folder: Path, clips: bool) -> dict[str, _Image]:
    if folder.is_file():
        return {"": _read_file(folder)}
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder}: no such folder")
    inner = [p for p in sorted(folder.iterdir()) if clips and p.is_dir() and io.image_files(p)]
    loaded: dict[str, _Image] = {}
    for path in [*io.image_files(folder), *inner]:
        name = path.name if path in inner else path.stem
        if name in loaded:
            raise ValueError(f"{path}: has the same name as {loaded[name].origin}")
        loaded[name] = _read_frames(path) if path in inner else _read_file(path)
    if not loaded:
        raise ValueError(f"{folder}: holds no images")
    return loaded


def _read_file(path: Path) -> _Image:
    picture = io.read(path)
    if picture.valid() is not None:
        raise ValueError(f"{path}: holds NaN or other no-data; crop it out before fitting")
    guessed = picture.pixels.dtype not in (np.uint8, np.uint16)
    return _Image(str(path), picture.tensor(), picture.data_range, guessed)


def _read_frames(folder: Path) -> _Image:
    first, *others = frames = [_read_file(path) for path in sequence_files(folder)]
    for frame in others:
        if frame.pixels.shape != first.pixels.shape:
            raise ValueError(f"{frame.origin}: is not of the size and kind of {first.origin}")
    pixels = torch.cat([frame.pixels for frame in frames])
    white = max(frame.data_range for frame in frames)
    return _Image(str(folder), pixels, white, first.range_is_guessed)


def _from_tensor(image: object, origin: str) -> _Image:
    if not isinstance(image, Tensor) or not image.is_floating_point():
        given = image.dtype if isinstance(image, Tensor) else type(image).__name__
        raise TypeError(f"{origin} must be a floating tensor, got {given}")
    if image.ndim not in (2, 3, 4) or image.numel() == 0:
        raise ValueError(
            f"{origin} must be (H, W), (C, H, W) or (T, C, H, W), got {tuple(image.shape)}"
        )
    pixels = image.detach().to("cpu", torch.float32)
    return _Image(origin, pixels[(None,) * (4 - image.ndim)], 1.0)
