"""A stage whose patches are several frames deep, and are matched across frames."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchwiener.filters.cascade.montage import Montage
from torchwiener.filters.cascade.stage import Colouring, Groups, Stage, coefficient_noise
from torchwiener.filters.cascade.transients import with_lone_pixels
from torchwiener.ops.cosine import cosine_basis
from torchwiener.ops.patch_matching import match_patches
from torchwiener.ops.patches.groups import group_means
from torchwiener.ops.temporal_matching import match_temporal

REACH = 32  # pixels up or down that a search may follow motion
_PENALTY = 0.3  # on a match in another frame, in noise variances times the persistence


class SequenceNoise(NamedTuple):
    variance: Tensor  # (B, 1 or T, 1 or C, 1 or H, 1 or W)
    spectrum: Tensor | None  # (B, 1 or C, h, w); None for white noise
    persistence: Tensor  # its correlation from one frame to the next, (B,)

    def of_brightness(self) -> Tensor:
        """The standard deviation of the first component."""
        variance = self.variance[:, :, :1]
        if self.spectrum is not None:
            variance = variance * self.spectrum[:, :1].mean((2, 3))[..., None, None, None]
        return (variance + 1e-20).sqrt()


class Search(NamedTuple):
    """In the other slabs."""

    radius: int  # slabs on each side
    window_size: int
    paths: Tensor | None  # `trajectories`, or None where nothing moves


class SequenceStage(Stage):
    """`Stage`, on a `Montage` of the clip."""

    def __init__(
        self, sizes: list[int], hidden: int, context: int, first: bool, generator: torch.Generator
    ) -> None:
        super().__init__(sizes[:4], hidden, context, first, generator)
        self.depth = sizes[4]

    def _add_conditions(self, biases: int) -> None:
        self.by_condition = nn.Parameter(torch.zeros(biases, len(Colouring._fields)))
        self.by_timing = nn.Parameter(torch.zeros(biases, len(Timing._fields)))

    def forward(  # type: ignore[override]
        self, noisy: Tensor, pilot: Tensor, noise: SequenceNoise, search: Search, backend: str
    ) -> Tensor:
        """The next estimate, from ``(B, T, C, H, W)`` in standard units."""
        frames, colours, height, width = noisy.shape[1:]
        depth, area = min(self.depth, frames), self.patch_size + search.window_size - 1
        montage = Montage(frames, height, width, depth, self.stride, area, self.patch_size // 2)
        variance = montage.lay_variance(noise.variance)
        groups = self._match(montage, noisy, pilot, variance, noise.persistence, search, backend)

        of_frame = coefficient_noise(noise.spectrum, self.patch_size, noisy[:, 0])
        shares = _shares_in_time(noise.persistence, depth)
        spectrum = (shares[:, :, None, None] * of_frame.unsqueeze(1)).flatten(1, 2)
        timing = torch.stack(Timing.of(noise.persistence, frames, depth), -1)
        timing = timing.repeat_interleave(colours, 1)
        biases = self.by_condition.to(noisy) @ torch.stack(Colouring.of(spectrum, colours), 2)
        biases = biases + (timing @ self.by_timing.to(noisy).mT).unsqueeze(-1)
        if variance.shape[1] > 1:
            variance = variance.repeat(1, depth, 1, 1)
        weighted, weights = self._solve(groups, variance, spectrum, biases, backend)
        removed = montage.collect(weighted / weights, weights[:, :colours])
        estimate = self._carried(removed, noisy, pilot)
        return estimate if frames == 1 else with_lone_pixels(estimate, noisy, noise.of_brightness())

    def _match(
        self,
        montage: Montage,
        noisy: Tensor,
        pilot: Tensor,
        variance: Tensor,
        persistence: Tensor,
        search: Search,
        backend: str,
    ) -> Groups:
        """First in a patch's own slab, then along its motion in the others."""
        laid = montage.lay(noisy)
        grid = self._grid(laid, 2 * montage.least_side + REACH * (search.paths is not None))
        padded = grid.pad(laid)
        guide = padded if pilot is noisy else grid.pad(montage.lay(pilot))
        matches = match_patches(guide, grid, backend=backend)
        if montage.panes > 1 and search.radius > 0:
            corners = montage.window_corners(
                grid, search.paths, search.radius, search.window_size, noisy
            )
            # Noise that repeats makes a patch look like itself in the next frame, to no avail.
            level = group_means(variance.detach().mean(1, keepdim=True), matches, grid)[:, 0]
            penalties = (
                _PENALTY * guide.shape[1] * self.patch_size**2 * persistence[:, None] * level
            )
            matches = match_temporal(
                *(guide, matches, corners.expand(noisy.shape[0], -1, -1), penalties),
                *(self.patch_size, search.window_size, backend),
            )
        return Groups(grid, matches, padded, guide)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, depth={self.depth}"


def _shares_in_time(persistence: Tensor, depth: int) -> Tensor:
    """``(B, depth)``: the variance of each cosine over time, for noise that fades geometrically."""
    powers = [torch.ones_like(persistence)]
    for _ in range(depth - 1):
        powers.append(powers[-1] * persistence)
    basis = cosine_basis(depth, persistence)
    frame = torch.arange(depth, device=persistence.device)
    lags = (frame - frame.unsqueeze(1)).abs().flatten()
    correlation = torch.stack(powers, 1).index_select(1, lags).unflatten(1, (depth, depth))
    return (basis @ correlation * basis).sum(-1)


class Timing(NamedTuple):
    """What sets each cosine over time apart from a still image. Each is ``(B, depth)``."""

    in_clip: Tensor
    changing: Tensor
    pace: Tensor
    persistence: Tensor
    changing_persistence: Tensor
    persistence_squared: Tensor

    @classmethod
    def of(cls, persistence: Tensor, frames: int, depth: int) -> "Timing":
        frequency = torch.arange(depth, dtype=persistence.dtype, device=persistence.device)
        frequency, repeats = torch.broadcast_tensors(frequency, persistence.unsqueeze(1))
        changing = (frequency > 0).to(frequency)
        in_clip = torch.full_like(frequency, frames > 1)
        repeats = repeats * in_clip
        return cls(
            in_clip=in_clip,
            changing=changing,
            pace=(frequency - 1).relu() / 2,
            persistence=repeats,
            changing_persistence=repeats * changing,
            persistence_squared=repeats.square(),
        )
