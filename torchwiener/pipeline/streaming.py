"""Feed frames to a layer that filters them together, with the noise that each one has."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, count
from typing import Any

from torch import Tensor

from torchwiener import tiling
from torchwiener.core.clips import stack_frames
from torchwiener.filters.base.clips import in_windows, window_length
from torchwiener.noise.clips import ClipNoise
from torchwiener.noise.estimated import EstimatedNoise, Transformed
from torchwiener.noise.model import Noise
from torchwiener.noise.resolve import resolve_noise
from torchwiener.noise.spectrum import white_equivalent
from torchwiener.noise.summary import Summary, summarise
from torchwiener.stats.colour import Components


def stream_in_windows(
    layer: Any,
    frames: Iterable[tuple[Tensor, Tensor | None]],
    sigma: float | None,
    strength: float,
    tile_size: int | None,
    found: list[Summary],
) -> Iterator[Tensor]:
    """Restore ``(C, H, W)`` frames, each with its valid pixels. ``found`` gains their noise."""
    frames, overlap, seen = iter(frames), layer._tiling.frame_overlap, 0
    first = next(frames)
    shape = first[0].shape

    def restore(window: list[tuple[Tensor, Tensor | None]]) -> Sequence[Tensor]:
        nonlocal seen
        if others := [tuple(frame.shape) for frame, _ in window if frame.shape != shape]:
            raise ValueError(f"frames must be alike: one is {tuple(shape)}, another {others[0]}")
        clip, mask = stack_frames(window)
        noise = resolve_noise(clip, sigma, mask, "clip")
        if isinstance(noise, ClipNoise):
            found.extend(map(summarise, noise.frames[0][seen:]))
        seen = overlap
        how: Any = {"mask": mask, "strength": strength, "tile_size": tile_size}
        return tiling.restore(layer, clip, noise, **how).unbind()

    return in_windows(restore, chain([first], frames), window_length(overlap, first[0]), overlap)


def stream_blind(
    layer: Any, frames: Iterable[tuple[Tensor, Noise]], strength: float, by_component: bool
) -> Iterator[Tensor]:
    """Restore ``(C, H, W)`` frames. By component, each of those goes as an image of its own."""
    waiting: deque[tuple[Transformed, Components | None]] = deque()
    levels: deque[Tensor] = deque()

    def inputs() -> Iterator[Tensor]:
        for frame, noise in frames:
            stable = EstimatedNoise(noise, strength).stabilise(frame, None, spectral=by_component)
            image, sigma, colours = stable.image, stable.sigma, None
            if by_component:
                colours = Components.of(image, image.new_ones(1, 1, 1, 1))
                shares = white_equivalent(stable.noise.filter_colour.flatten(2))[..., None, None]
                sigma = shares * colours.split_variance(sigma.square()).sqrt()
                image, sigma = colours.split(image).transpose(0, 1), sigma.transpose(0, 1)
            waiting.append((stable, colours))
            levels.append(sigma)
            yield image

    for restored in layer._stream_at(inputs(), (levels.popleft() for _ in count())):
        stable, colours = waiting.popleft()
        merged = restored if colours is None else colours.merge(restored.transpose(0, 1))
        yield stable.unbiased(merged)
