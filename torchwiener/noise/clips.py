"""The noise of whole clips: steady over each shot, and with how much of it repeats."""

from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchwiener.core.clips import as_clip_sigma, as_clips
from torchwiener.core.tracing import has_values, unmapped
from torchwiener.noise.changes import persistence_of, spread_over, without_texture
from torchwiener.noise.estimate import estimate_noise, follow_noise
from torchwiener.noise.estimated import EstimatedNoise, Transformed
from torchwiener.noise.model import Noise
from torchwiener.noise.resolved import ResolvedNoise, Stabilised
from torchwiener.noise.shots import find_cuts
from torchwiener.noise.spectrum import shape_and_level

_SAMPLED = 6  # frames of a shot that set its kind of noise


@dataclass(frozen=True)
class ClipNoise(ResolvedNoise):
    frames: list[list[Noise]]  # of each frame, for each clip of a batch
    persistence: Tensor  # its correlation from one frame to the next, (B,)
    strength: Tensor | float = 1.0

    def stabilise(self, image: Tensor, mask: Tensor | None, spectral: bool) -> Stabilised:
        """Frame by frame. The result has five axes."""
        clips, valid = as_clips(image, mask)
        batch, length = clips.shape[:2]
        masks = None if valid is None else valid.expand(batch, length, -1, -1, -1)
        factors = as_clip_sigma(self.strength, clips, "strength").expand(batch, length, -1, -1, -1)
        frames = [
            EstimatedNoise(each, factors[b, t]).stabilise(
                clips[b, t], None if masks is None else masks[b, t], spectral
            )
            for b, noises in enumerate(self.frames)
            for t, each in enumerate(noises)
        ]

        def joined(parts: list[Tensor]) -> Tensor:
            return torch.cat(torch.broadcast_tensors(*parts)).unflatten(0, (batch, length))

        sigma, spectrum = joined([frame.sigma for frame in frames]), None
        if any(frame.spectrum is not None for frame in frames):
            # A clip has one spectrum, in which its louder frames count for more.
            loudness = sigma.detach().square().mean((2, 3, 4), keepdim=True)
            colours = joined([frame.noise.filter_colour for frame in frames])
            spectrum = shape_and_level((colours * loudness).sum(1))[0]
        stable = joined([frame.image for frame in frames])
        return _StabilisedClip(stable, sigma, spectrum, self.persistence, frames=frames, like=image)

    def scaled(self, strength: Tensor | float) -> "ClipNoise":
        return replace(self, strength=self.strength * strength)

    def window(self, rows: slice, columns: slice) -> "ClipNoise":
        windows = [[noise.window(rows, columns) for noise in clip] for clip in self.frames]
        return replace(self, frames=windows)

    def during(self, frames: slice) -> "ClipNoise":
        return replace(self, frames=[clip[frames] for clip in self.frames])

    def transferred(self, image: Tensor) -> "ClipNoise":
        shots = [frames[len(frames) // 2] for frames in self.frames]
        pairs = zip(as_clips(image, None)[0], shots, strict=True)
        return replace(self, frames=[_of_shot(clip, None, shot) for clip, shot in pairs])


@dataclass(kw_only=True)
class _StabilisedClip(Stabilised):
    frames: list[Transformed]
    like: Tensor

    def undo(self, denoised: Tensor) -> Tensor:
        pairs = zip(self.frames, denoised.flatten(0, 1).split(1), strict=True)
        restored = torch.stack([frame.unbiased(result) for frame, result in pairs])
        return restored.reshape(self.like.shape).to(self.like.dtype)


def estimate_clip_noise(clips: Tensor, valid: Tensor | None = None) -> ClipNoise:
    """For ``(B, T, C, H, W)``."""
    masks = [None] * len(clips) if valid is None else list(valid.expand_as(clips))
    frames = list(map(_shot_by_shot, clips, masks))
    return ClipNoise(frames, torch.stack(list(map(persistence_of, clips, masks, frames))))


def _of_shot(clip: Tensor, valid: Tensor | None, shot: Noise) -> list[Noise]:
    """Each frame's own levels, for the shot's kind of noise."""
    masks = [None] * len(clip) if valid is None else list(valid)
    noises = [estimate_noise(x, mask=mask, like=shot) for x, mask in zip(clip, masks, strict=True)]
    return without_texture(clip, valid, noises)


def _shot_by_shot(clip: Tensor, valid: Tensor | None) -> list[Noise]:
    masks = [None] * len(clip) if valid is None else list(valid)
    if has_values(clip) and unmapped(clip).ndim > clip.ndim:
        raise NotImplementedError(
            "vmap cannot find each clip's own shots and their noise; give sigma, or stack the "
            "clips as (B, T, C, H, W)"
        )
    alone = [estimate_noise(frame, mask=mask) for frame, mask in zip(clip, masks, strict=True)]
    cuts = find_cuts(alone) if has_values(clip) else []
    noises = []
    for start, stop in pairwise([0, *cuts, len(clip)]):
        first, *others = (start + n for n in spread_over(stop - start, _SAMPLED))
        shot = alone[first]
        for count, n in enumerate(others, 2):
            shot = follow_noise(clip[n], masks[n], shot, 1 / count)
        known = None if valid is None else valid[start:stop]
        noises += _of_shot(clip[start:stop], known, shot) if others else [shot]
    return noises
