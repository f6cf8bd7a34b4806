"""The combined AWA filter over motion-compensated frames."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import repeat

import torch
from torch import Tensor

from torchwiener.core.clips import by_frame, require_clip
from torchwiener.core.precision import full_precision
from torchwiener.core.renamed import also_strength
from torchwiener.filters.awa import local_wiener
from torchwiener.filters.base.clips import alike
from torchwiener.filters.base.local_tuning import Window, constant
from torchwiener.filters.convention import Inputs, Sigma, prepare, require_count
from torchwiener.filters.wavelet_wiener import WaveletLayer, filter_bands
from torchwiener.noise.model import Noise
from torchwiener.noise.resolve import resolve_noise
from torchwiener.noise.resolved import Stabilised
from torchwiener.ops.patches.groups import chunks
from torchwiener.ops.patches.motion import block_mean, compensate, match_blocks, spread_blocks
from torchwiener.ops.recompute import checkpointed
from torchwiener.ops.wavelets import filter_bank
from torchwiener.stats.adaptive import Neighbours, agreement

__all__ = ["VideoAWA", "video_awa"]

# In noise variances. Without it, flat blocks would move to where the noise happens to match.
_COST_OF_MOVING = 0.2
# A block's mismatch is 1 if only the noise differs. Trust in it falls to zero over this range.
_BLOCK_MISMATCH = (1.2, 2.0)


@also_strength
def video_awa(
    clip: Tensor,
    sigma: Sigma = None,
    *,
    mask: Tensor | None = None,
    window_size: int = 5,
    temporal_radius: int = 2,
    block_size: int = 16,
    search_size: int = 15,
    wavelet: str = "sym8",
    levels: int = 4,
    mix: Tensor | float = 0.6,
    tolerance: Tensor | float = 2.5,
    selectivity: Tensor | float = 100.0,
    variance_scale: Tensor | float = 1.0,
) -> Tensor:
    """Denoise a clip. `torchwiener.VideoAWA` describes the method and its arguments."""
    require_clip(clip)
    _require_motion_sizes(temporal_radius, block_size, search_size)
    require_count("levels", levels)
    method = _Method(
        window_size,
        temporal_radius,
        block_size,
        search_size,
        wavelet,
        levels,
        mix,
        tolerance,
        selectivity,
        variance_scale,
    )
    if clip.shape[-4] == 0:
        return clip.clone()
    stable = Stabilised(clip, sigma)  # each frame resolves its own noise
    if isinstance(sigma, Noise):
        stable = resolve_noise(clip, sigma).stabilise(clip, mask, spectral=False)
    sigmas, masks = by_frame(stable.sigma, clip, "sigma"), by_frame(mask, clip, "mask")
    frames = zip(stable.image.unbind(-4), sigmas, masks, strict=False)
    return stable.undo(torch.stack(list(method.restore_all(frames)), -4))


@dataclass
class _Method:
    window_size: int
    temporal_radius: int
    block_size: int
    search_size: int
    wavelet: str
    levels: int
    mix: Tensor | float
    tolerance: Tensor | float
    selectivity: Tensor | float
    variance_scale: Tensor | float

    def restore_all(
        self, frames: Iterable[tuple[Tensor, Sigma, Tensor | None]]
    ) -> Iterator[Tensor]:
        """Restore each frame as soon as its last neighbour has come."""
        past: deque[Inputs] = deque()
        waiting: deque[Inputs] = deque()

        def advance() -> Tensor:
            current = waiting.popleft()
            restored = checkpointed(current.image, self.restore, current, [*past, *waiting])
            past.append(current)
            if len(past) > self.temporal_radius:
                past.popleft()
            return restored

        for frame, sigma, mask in frames:
            waiting.append(prepare(frame, sigma, mask))
            if len(waiting) > self.temporal_radius:
                yield advance()
        while len(waiting) > 0:
            yield advance()

    def restore(self, current: Inputs, others: list[Inputs]) -> Tensor:
        image = current.image
        window = Window.checked(
            image, self.window_size, True, self.tolerance, self.selectivity, self.variance_scale
        )
        with full_precision(image):
            colour, noisy, noise = current.in_components()
            aligned = []
            for some in chunks(len(others), 4 * image.numel(), image.device):
                frames = torch.stack([_in_units_of(current, other) for other in others[some]], 2)
                aligned.append(self.align(noisy, noise, colour.split(frames)))

            def filtered(some: slice) -> Tensor:
                own, level = noisy[:, some], noise.expand(-1, noisy.shape[1], -1, -1)[:, some]
                neighbours = None
                if aligned:
                    frames = torch.cat([each.frames[:, some] for each in aligned], 2)
                    neighbours = Neighbours(frames, torch.cat([each.trust for each in aligned], 2))
                in_space = local_wiener(own, level, window, neighbours)
                bank = filter_bank(self.wavelet, own)
                in_bands = filter_bands(own, level, window, bank, self.levels, neighbours)
                return torch.lerp(in_space, in_bands, constant("mix", self.mix, image))

            # A large frame goes a component at a time.
            parts = chunks(image.shape[1], 4 * len(others) * image[:, 0].numel(), image.device)
            return current.finish(colour.merge(torch.cat([filtered(some) for some in parts], 1)))

    def align(self, image: Tensor, noise: Tensor, frames: Tensor) -> Neighbours:
        """Move each block of the other frames onto the image, and judge how well it fits."""
        (height, width), block = image.shape[-2:], self.block_size
        noise = noise.expand_as(image)
        penalty = _COST_OF_MOVING * block_mean(noise[:, :1], block)
        shifts = match_blocks(image[:, :1], frames[:, 0], block, self.search_size, penalty)
        aligned = compensate(frames, shifts, block, self.search_size)
        mismatch = ((aligned - image.unsqueeze(2)).square() / (2 * noise.unsqueeze(2))).mean(1)
        trust = agreement(block_mean(mismatch, block), *_BLOCK_MISMATCH)
        return Neighbours(aligned, spread_blocks(trust, block, height, width).unsqueeze(1))


def _in_units_of(current: Inputs, other: Inputs) -> Tensor:
    frame = (other.image * other.unit + (other.offset - current.offset)) / current.unit
    # Next to a blank, noiseless frame this could overflow once squared. Trust is zero long before.
    return frame.clamp(-1e9, 1e9)


def _require_motion_sizes(temporal_radius: int, block_size: int, search_size: int) -> None:
    require_count("temporal_radius", temporal_radius, 0)
    require_count("block_size", block_size)
    require_count("search_size", search_size, odd=True)


class VideoAWA(WaveletLayer):
    """`CombinedAWA` over space and time, for ``(B, T, C, H, W)`` or ``(T, C, H, W)``.

    Block matching aligns the nearby frames to each frame. In the spatial and in the wavelet
    domain, the AWA window then reaches into them, and the Wiener gain acts on the average along
    the motion. A frame counts only where it agrees with the current one to about the noise, so
    at a scene cut, or for one frame alone, the filter falls back on `CombinedAWA`.

    ``sigma`` may also broadcast to the clip, as ``(T, 1, 1, 1)`` does. If it is None, it is
    estimated for each frame. `stream` filters a clip of any length in constant memory.

    Parameters
    ----------
    window_size : int
        Side of the window in the current frame; odd, at least 3. Other frames add 3 x 3 each.
    temporal_radius : int
        Frames used on each side of the current one.
    block_size : int
        Side of the blocks that move as one.
    search_size : int
        Side of the motion search window; odd. 15 follows up to 7 pixels each way.
    wavelet, levels, mix, tolerance, selectivity, variance_scale
        As in `CombinedAWA`. The last four are learnable.

    References
    ----------
    F. Jin, P. Fieguth, L. Winger and E. Jernigan, "Adaptive Wiener filtering of noisy images and
    image sequences", section 5.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> clip = 0.5 + 0.1 * torch.randn(4, 1, 32, 32)
    >>> layer = tw.VideoAWA()
    >>> torch.equal(torch.stack(list(layer.stream(clip, 0.1))), layer(clip, 0.1))
    True
    """

    _function = staticmethod(video_awa)
    mix: Tensor

    @also_strength
    def __init__(
        self,
        window_size: int = 5,
        temporal_radius: int = 2,
        block_size: int = 16,
        *,
        search_size: int = 15,
        wavelet: str = "sym8",
        levels: int = 4,
        mix: Tensor | float = 0.6,
        tolerance: Tensor | float = 2.5,
        selectivity: Tensor | float = 100.0,
        variance_scale: Tensor | float = 1.0,
    ) -> None:
        super().__init__(wavelet, levels, window_size)
        _require_motion_sizes(temporal_radius, block_size, search_size)
        self.temporal_radius, self.block_size = temporal_radius, block_size
        self.search_size = search_size
        self._tune(
            mix=mix, tolerance=tolerance, selectivity=selectivity, variance_scale=variance_scale
        )

    @property
    def halo(self) -> int:
        # Frames are compared over 5 x 5.
        widening = max(2 - self.window_size // 2, 0) << self.levels
        return super().halo + widening + self.block_size + self.search_size // 2

    @property
    def tile_multiple(self) -> int:
        return math.lcm(super().tile_multiple, self.block_size)

    def forward(self, clip: Tensor, sigma: Sigma = None, *, mask: Tensor | None = None) -> Tensor:
        return self._call_function(clip, sigma, mask=mask)

    def stream(self, frames: Iterable[Tensor], sigma: Sigma = None) -> Iterator[Tensor]:
        """Yield what `forward` gives for the whole clip, ``temporal_radius`` frames behind.

        ``frames`` are ``(C, H, W)``, or have another of an image's shapes; ``sigma`` is as for
        one image. Only ``2 * temporal_radius + 1`` frames are held. Iterate under
        ``torch.no_grad()`` unless you need gradients: each result that you keep holds its graph.
        """
        return self._stream_at(frames, repeat(sigma))

    def _stream_at(self, frames: Iterable[Tensor], levels: Iterable[Sigma]) -> Iterator[Tensor]:
        """`stream`, with a sigma for each frame. That is drawn after its frame."""
        each = zip(alike(frames), levels, repeat(None), strict=False)
        return _Method(**self._settings()).restore_all(each)
