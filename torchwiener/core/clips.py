"""Bring clips, and their masks and noise levels, to the layout that the library computes in."""

from collections.abc import Iterable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torchwiener.core.shapes import MOST_COLOURS, as_batch, as_mask, as_sigma
from torchwiener.core.tracing import is_free


def require_clip(clip: Tensor) -> None:
    if not isinstance(clip, Tensor) or not clip.is_floating_point():
        as_batch(clip, "clip")
    if clip.ndim not in (4, 5):
        raise ValueError(
            f"clip must have shape (B, T, C, H, W) or (T, C, H, W), got {tuple(clip.shape)}; "
            "give grey frames (T, H, W) as clip[:, None], and one frame (C, H, W) as clip[None]"
        )
    frames, channels = clip.shape[-4:-2]
    if not is_free(frames, channels) and channels > MOST_COLOURS and 0 < frames <= MOST_COLOURS:
        raise ValueError(
            f"clip of shape {tuple(clip.shape)} would be read as {frames} frame(s) of {channels} "
            "channels; for a volume (B, C, D, H, W), give clip.transpose(-4, -3); if those are "
            f"its channels, give at most {MOST_COLOURS} at a time, or more frames"
        )


def by_frame(value: Any, clip: Tensor, name: str) -> Sequence[Any]:
    """Split a sigma or mask that broadcasts to the clip into one for each frame."""
    length = clip.shape[-4]
    if isinstance(value, Tensor) and name != "mask" and value.ndim == 1:
        clips = clip.shape[0] if clip.ndim == 5 else 1
        if len(value) != 1 and len(value) != clips:
            raise ValueError(
                f"a 1-d {name} has one level for each clip, got {len(value)} for {clips} clip(s); "
                "for one level per frame, use shape (T, 1, 1, 1)"
            )
    if not isinstance(value, Tensor) or value.ndim < 4:
        return [value] * length
    if value.ndim > 5 or value.shape[-4] not in (1, length):
        raise ValueError(
            f"{name} of shape {tuple(value.shape)} does not broadcast to the clip's "
            f"{tuple(clip.shape)}"
        )
    if value.shape[-4] == 1:
        return [value.select(-4, 0)] * length
    return value.unbind(-4)


def as_clips(clip: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """``(B, T, C, H, W)`` in float32 or float64, and the mask with five axes."""
    first = as_batch(clip.select(-4, 0), "a frame")
    clips = clip.to(first.dtype).reshape(first.shape[0], *clip.shape[-4:])
    if mask is None:
        return clips, None
    masks = [cast(Tensor, as_mask(each, first)) for each in by_frame(mask, clip, "mask")]
    return clips, torch.stack(masks, 1)


def as_clip_sigma(value: Tensor | float, clips: Tensor, name: str) -> Tensor:
    """A sigma or strength as ``(1 or B, 1 or T, 1 or C, 1 or H, 1 or W)``."""
    each = by_frame(value, clips, name)
    varies = isinstance(value, Tensor) and value.ndim >= 4 and value.shape[-4] > 1
    return torch.stack([as_sigma(x, clips[:, 0], name) for x in (each if varies else each[:1])], 1)


def stack_frames(frames: Iterable[tuple[Tensor, Tensor | None]]) -> tuple[Tensor, Tensor | None]:
    """A clip and its valid pixels, from frames with theirs. None stands for all pixels."""
    images, masks = zip(*frames, strict=True)
    if all(mask is None for mask in masks):
        return torch.stack(images), None
    everywhere = torch.ones_like(images[0], dtype=torch.bool)
    whole = [everywhere if mask is None else mask.expand_as(everywhere) for mask in masks]
    return torch.stack(images), torch.stack(whole)
