"""The cascade for video and volumes, as a function and as a layer."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchwiener import presets
from torchwiener.core.clips import as_clip_sigma, as_clips, require_clip
from torchwiener.core.precision import full_precision
from torchwiener.core.shapes import per_image
from torchwiener.core.tracing import surely_any
from torchwiener.filters.base.clips import alike, in_windows, window_length
from torchwiener.filters.base.serialization import read_layer
from torchwiener.filters.base.volumes import FRAME_OVERLAP, as_volumes, checked_offset, halo_of
from torchwiener.filters.cascade.cascade import checked_stages
from torchwiener.filters.cascade.counts import deconvolve
from torchwiener.filters.cascade.frozen import frozen_preset
from torchwiener.filters.cascade.sequence_stage import Search, SequenceNoise, SequenceStage
from torchwiener.filters.cascade.transients import with_spots
from torchwiener.filters.convention import prepare, require_count
from torchwiener.filters.layer import Layer, Tiling
from torchwiener.noise.changes import MOST_PERSISTENCE
from torchwiener.noise.counts import CountNoise
from torchwiener.noise.resolve import resolve_noise
from torchwiener.ops.dispatch import require_backend
from torchwiener.ops.recompute import checkpointed
from torchwiener.stats.colour import Components
from torchwiener.stats.flow import CELL, flow_between_frames, trajectories
from torchwiener.stats.volume_blur import as_volume_psf, has_depth, require_volume_psf

_PRESETS = ("video", "video-fast", "volume")
# As a prior, the stages take a large stack in windows: they need the most memory.
_MOST_VOXELS, _OVERLAP = 3_000_000, 6


def sequence_cascade(
    clip: Tensor,
    sigma: Tensor | float | None = None,
    *,
    mask: Tensor | None = None,
    psf: Tensor | None = None,
    offset: float | None = None,
    spectrum: Tensor | None = None,
    persistence: Tensor | float | None = None,
    strength: Tensor | float = 1.0,
    weights: "str | SequenceCascade" = "video",
    backend: str = "auto",
) -> Tensor:
    """Denoise a video or a volume, or deconvolve a stack, on groups from several frames.

    Parameters
    ----------
    clip : Tensor
        ``(T, C, H, W)`` or ``(B, T, C, H, W)``, floating point, on any scale. A volume has its
        depth for T.
    sigma : float or Tensor, optional
        A number, ``(B,)``, or whatever broadcasts to the clip, as ``(T, 1, 1, 1)`` does. With
        neither this nor ``spectrum``, the noise is found as for `wiener_cascade`, and is held
        steady over each shot.
    mask : Tensor, optional
        False at dead or missing pixels, which are estimated. It broadcasts to the clip.
    psf : Tensor, optional
        The blur, ``(d, h, w)`` or ``(h, w)``. Each channel is then deconvolved as photon counts,
        which never fall below their background. A given ``sigma`` holds at every brightness;
        without one, the camera's gain and read noise are found.
    offset : float, optional
        With a ``psf``, the value of no light, such as the camera's offset. Found by default.
    spectrum : Tensor, optional
        The noise's power in each frame, as for `wiener_cascade`.
    persistence : float or Tensor, optional
        The noise's correlation from one frame to the next, from 0 to 0.9: one number, or
        ``(B,)``. Video coding and resampled slices cause it. By default it is found along with
        the noise, and is 0 for noise that is given.
    strength : float or Tensor
        Scales the noise, found or given.
    weights : {"video", "video-fast", "volume"} or SequenceCascade
        A shipped preset, or the layer whose weights to use.
    backend : {"auto", "portable", "fused", "triton"}

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> noisy = 0.5 + 0.1 * torch.randn(5, 1, 32, 32)
    >>> bool(tw.functional.sequence_cascade(noisy, 0.1).std() < 0.015)
    True
    """
    require_clip(clip)
    layer = frozen_preset(SequenceCascade, weights, clip) if isinstance(weights, str) else weights
    if 0 in clip.shape[:-3]:
        return clip.clone()
    if psf is not None:
        if spectrum is not None or persistence is not None:
            raise ValueError("with a psf the noise is white; give no spectrum or persistence")
        return _deconvolve(layer, backend, clip, sigma, mask, psf, checked_offset(offset), strength)
    if offset is not None:
        raise ValueError("offset is for deconvolution; give a psf too")
    clips, valid = as_clips(clip, mask)
    noise = resolve_noise(clips, sigma, valid, "clip", strength=strength, spectrum=spectrum)
    with full_precision(clips):
        stable = noise.stabilise(clips, valid, spectral=True)
        if persistence is None:
            persistence = 0.0 if stable.persistence is None else stable.persistence
        persistence = _checked_persistence(persistence, clips[:, 0])
        level = as_clip_sigma(stable.sigma, clips, "sigma")
        denoised = _denoise(
            layer, backend, valid, persistence, stable.image, level, stable.spectrum
        )
        return stable.undo(denoised).reshape(clip.shape).to(clip.dtype)


def _deconvolve(
    layer: "SequenceCascade",
    backend: str,
    clip: Tensor,
    sigma: Tensor | float | None,
    mask: Tensor | None,
    psf: Tensor,
    offset: float | None,
    strength: Tensor | float,
) -> Tensor:
    volumes, valid = as_volumes(clip, mask)
    known = None if valid is None else valid.transpose(1, 2)
    noise = resolve_noise(volumes.transpose(1, 2), sigma, known, "counts", strength=strength)
    search = Search(min(layer.temporal_radius, 1), layer.window_size, None)  # more gains nothing

    def through_stages(slices: list[Tensor]) -> Sequence[Tensor]:
        noisy = estimate = torch.stack(slices, 1)
        white = SequenceNoise(
            noisy.new_ones(len(noisy), 1, 1, 1, 1), None, noisy.new_zeros(len(noisy))
        )
        for stage in layer.solves:
            estimate = checkpointed(noisy, stage, noisy, estimate, white, search, backend)
        return estimate.unbind(1)

    def denoise(light: Tensor, level: float) -> Tensor:
        slices = (light / level).flatten(0, 1).unsqueeze(2).unbind(1)
        length = max(_MOST_VOXELS // light.shape[-2:].numel(), 5 * _OVERLAP)
        restored = torch.stack(list(in_windows(through_stages, slices, length, _OVERLAP)), 1)
        return level * restored.reshape(light.shape)

    with full_precision(volumes):
        kernel = as_volume_psf(psf, volumes)
        restored = deconvolve(volumes, valid, kernel, cast(CountNoise, noise), offset, denoise)
    return restored.transpose(1, 2).reshape(clip.shape).to(clip.dtype)


def _denoise(
    layer: "SequenceCascade",
    backend: str,
    valid: Tensor | None,
    persistence: Tensor,
    clips: Tensor,
    sigma: Tensor,
    spectrum: Tensor | None,
) -> Tensor:
    # All frames share one set of standard units, as the channels of an image do.
    known = None if valid is None else valid.expand_as(clips).flatten(1, 2)
    each = sigma if sigma.shape[1:3] == (1, 1) else sigma.expand(-1, *clips.shape[1:3], -1, -1)
    inputs = prepare(clips.flatten(1, 2), each.flatten(1, 2), known)
    image = inputs.image.reshape(clips.shape)
    level = inputs.sigma.unflatten(1, each.shape[1:3])[:, :, : sigma.shape[2]]
    components = Components.of(image[:, 0], level.transpose(1, 2).flatten(2, 3))

    def split(frames: Tensor) -> Tensor:
        return components.split(frames.transpose(1, 2)).transpose(1, 2)

    def merge(frames: Tensor) -> Tensor:
        return components.merge(frames.transpose(1, 2)).transpose(1, 2)

    variance = components.split_variance(level.square().transpose(1, 2)).transpose(1, 2)
    noise = SequenceNoise(variance, spectrum, persistence)
    noisy = estimate = split(image)
    paths = None
    if layer.follows_motion and layer.temporal_radius > 0 and clips.shape[1] > 1:
        flow = flow_between_frames(noisy[:, :, 0], variance[:, :, 0].mean((1, 2, 3)))
        paths = trajectories(flow, min(2 * layer.temporal_radius, clips.shape[1] - 1))
    search = Search(layer.temporal_radius, layer.window_size, paths)
    for stage in layer.solves:
        estimate = checkpointed(noisy, stage, noisy, estimate, noise, search, backend)
        if valid is not None:
            noisy = split(torch.where(valid, image, merge(estimate)))
    if clips.shape[1] > 1:
        estimate = checkpointed(noisy, with_spots, estimate, noisy, noise.of_brightness())
    return inputs.finish(merge(estimate).flatten(1, 2)).reshape(clips.shape)


def _checked_persistence(persistence: Tensor | float, first: Tensor) -> Tensor:
    values = per_image(persistence, first, "persistence").expand(first.shape[0])
    if surely_any(~((values >= 0) & (values <= MOST_PERSISTENCE + 1e-6))):
        raise ValueError(f"persistence must be from 0 to {MOST_PERSISTENCE}, got {persistence}")
    return values


class SequenceCascade(Layer):
    """`WienerCascade` for video and volumes. Start from `pretrained`.

    Its patches are up to a few frames deep, and their groups come from the frames around them.
    The constructor gives untrained weights, for `torchwiener.fit`. See
    `torchwiener.functional.sequence_cascade` for the arguments of a call.

    Parameters
    ----------
    stages : sequence of (patch_size, search_size, num_patches, stride, depth)
        ``search_size`` is for a patch's own frames, and ``depth`` is how many those are.
    temporal_radius : int
        Frames that are searched on each side.
    window_size : int
        Side of the search window in those; odd.
    follows_motion : bool
        Whether the windows move with the optical flow.
    hidden, context : int
        Units in each stage's network: for each coefficient, and for a whole group.
    psf : Tensor, optional
        The blur to undo, ``(d, h, w)`` or ``(h, w)``; learned if it is an ``nn.Parameter``.
    offset : float, optional
        With a ``psf``, the value of no light. Found by default.
    backend : {"auto", "portable", "fused", "triton"}

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> tw.SequenceCascade.pretrained("volume")(torch.rand(6, 1, 24, 24), 0.1).shape
    torch.Size([6, 1, 24, 24])
    """

    psf: Tensor | None

    def __init__(
        self,
        stages: Sequence[Sequence[int]] = ((7, 15, 16, 4, 2), (5, 15, 16, 3, 1)),
        *,
        temporal_radius: int = 3,
        window_size: int = 5,
        follows_motion: bool = True,
        hidden: int = 16,
        context: int = 12,
        psf: Tensor | None = None,
        offset: float | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        require_backend(backend)
        require_count("temporal_radius", temporal_radius, 0)
        require_count("window_size", window_size, odd=True)
        require_count("hidden", hidden)
        require_count("context", context)
        self.stages = checked_stages(stages, "SequenceCascade", "depth")
        self.temporal_radius, self.window_size = temporal_radius, window_size
        self.follows_motion, self.backend = follows_motion, backend
        self.hidden, self.context = hidden, context
        generator = torch.Generator().manual_seed(0)
        self.solves = nn.ModuleList(
            SequenceStage(sizes, hidden, context, index == 0, generator)
            for index, sizes in enumerate(self.stages)
        )
        self.offset = checked_offset(offset)
        self._hold("psf", psf)

    def _require_psf(self, psf: Tensor) -> None:
        require_volume_psf(psf)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "psf"):  # pickled before it could deconvolve
            self._hold("psf", None)

    @classmethod
    def pretrained(
        cls,
        name: str = "video",
        psf: Tensor | None = None,
        *,
        offset: float | None = None,
        backend: str = "auto",
    ) -> "SequenceCascade":
        """The weights ``"video"``, ``"video-fast"`` or ``"volume"``; a ``psf`` deconvolves."""
        if name not in _PRESETS:
            raise ValueError(f"the sequence cascade's presets are {_PRESETS}, got {name!r}")
        if psf is not None:
            require_volume_psf(psf)
        path = presets.path(f"cascade-{name}")
        layer = read_layer(path, psf=psf, offset=checked_offset(offset), backend=backend)
        assert isinstance(layer, SequenceCascade)
        return layer

    @property
    def halo(self) -> int:
        if self.psf is not None:
            return halo_of(self.psf)
        # Matches further away add little that those within this reach do not.
        return max(search // 2 + 2 * patch + stride for patch, search, _, stride, _ in self.stages)

    @property
    def tile_multiple(self) -> int:
        return math.lcm(CELL, *(sizes[3] for sizes in self.stages))

    @property
    def _tiling(self) -> Tiling:
        if self.psf is not None:
            overlap = FRAME_OVERLAP if has_depth(self.psf) else _OVERLAP
            return Tiling("counts", side=1400, frame_overlap=overlap, non_negative=True)
        depth = max(sizes[4] for sizes in self.stages)
        # Deep patches hold more copies of each frame.
        return Tiling("clip", side=2200 if depth <= 2 else 1800, frame_overlap=depth + 2)

    def forward(
        self,
        clip: Tensor,
        sigma: Tensor | float | None = None,
        *,
        mask: Tensor | None = None,
        psf: Tensor | None = None,
        spectrum: Tensor | None = None,
        persistence: Tensor | float | None = None,
        strength: Tensor | float = 1.0,
    ) -> Tensor:
        """Restore a whole clip at once. A ``psf`` given here overrides the layer's."""
        return sequence_cascade(
            clip,
            sigma,
            mask=mask,
            psf=self.psf if psf is None else psf,
            offset=self.offset,
            spectrum=spectrum,
            persistence=persistence,
            strength=strength,
            weights=self,
            backend=self.backend,
        )

    def stream(
        self,
        frames: Iterable[Tensor],
        sigma: Tensor | float | None = None,
        *,
        strength: float = 1.0,
    ) -> Iterator[Tensor]:
        """Yield the restored frames of a clip of any length, in bounded memory.

        ``frames`` are ``(C, H, W)``, or have another of an image's shapes; ``sigma`` is as for
        one image. They go through the layer in windows of some 20 frames, each of which fades
        into the next. Iterate under ``torch.no_grad()`` unless you need gradients.
        """
        frames = alike(frames)
        if (first := next(frames, None)) is None:
            return
        shape, overlap = first.shape, self._tiling.frame_overlap
        level = sigma.unsqueeze(1) if isinstance(sigma, Tensor) and sigma.ndim == 4 else sigma

        def restore(window: list[Tensor]) -> list[Tensor]:
            clip = torch.stack([frame.reshape((1, 1, *shape)[-4:]) for frame in window], 1)
            return [x.reshape(shape) for x in self(clip, level, strength=strength).unbind(1)]

        yield from in_windows(
            restore, chain([first], frames), window_length(overlap, first), overlap
        )
