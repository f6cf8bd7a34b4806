"""Lay a clip out as one wide image, so that a stage can group patches across its frames.

A *slab* is a few consecutive frames. Their cosine transform over time gives the channels of one
*pane*, so a patch of a pane is that many frames deep. The panes lie side by side on the *montage*.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchwiener.core.constants import constant
from torchwiener.ops.borders import mirror_pad
from torchwiener.ops.cosine import cosine_basis
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.stats.flow import CELL


@dataclass(frozen=True)
class Montage:
    frames: int
    height: int
    width: int
    depth: int  # frames in a slab; at most all of them
    stride: int  # of the reference patches
    least_side: int  # of a pane
    gutter: int  # mirrored pixels around a frame

    @property
    def panes(self) -> int:
        """A slab begins at every frame that leaves room for one."""
        return self.frames - self.depth + 1

    @property
    def pane_shape(self) -> tuple[int, int]:
        height, width = (
            max(side + 2 * self.gutter + self.stride - 1, self.least_side)
            for side in (self.height, self.width)
        )
        return height, width + -width % self.stride

    @property
    def origins(self) -> list[tuple[int, int]]:
        """Where the frames begin in each pane. In a still scene, equal grids would repeat work."""
        return _compute_origins(self.panes, self.stride, self.gutter)

    def lay(self, clip: Tensor) -> Tensor:
        """``(B, T, C, H, W)`` to ``(B, depth C, height, panes x width)``."""
        return self._mixed(clip, cosine_basis(self.depth, clip))

    def lay_variance(self, variance: Tensor) -> Tensor:
        """The same for ``(B, 1 or T, C, 1 or H, 1 or W)``, with one mean for each slab."""
        if variance.shape[1] == 1 and variance.shape[3:] == (1, 1):
            return variance[:, 0]
        every = variance.expand(-1, self.frames, -1, self.height, self.width)
        return self._mixed(every, variance.new_full((1, self.depth), 1 / self.depth))

    def collect(self, values: Tensor, weights: Tensor) -> Tensor:
        """From the montage to the clip: each frame is the weighted mean of its slabs."""
        synthesis = cosine_basis(self.depth, values).mT
        sums: list[list[tuple[Tensor, Tensor]]] = [[] for _ in range(self.frames)]
        panes = zip(*(x.split(self.pane_shape[1], -1) for x in (values, weights)), strict=True)
        for start, ((top, left), pair) in enumerate(zip(self.origins, panes, strict=True)):
            pane, weight = (x.narrow(2, top, self.height).narrow(3, left, self.width) for x in pair)
            slab = synthesis @ pane.reshape(pane.shape[0], self.depth, -1)
            for index, frame in enumerate(slab.unbind(1), start):
                sums[index].append((frame.reshape(weight.shape), weight))
        return torch.stack([_weighted_mean(each) for each in sums], 1)

    def window_corners(
        self, grid: PatchGrid, paths: Tensor | None, radius: int, window: int, like: Tensor
    ) -> Tensor:
        """``(1 or B, G, F)``: where each group is to search in the ``2 radius`` nearest panes.

        ``paths`` are `trajectories` of at least ``2 radius`` frames; None for no motion.
        """
        count, (height, width), device = self.panes, self.pane_shape, like.device
        others = min(2 * radius, count - 1)
        targets, origins = _build_pane_tables(count, others, self.stride, self.gutter, like)
        top, left = (
            torch.arange(n, device=device) * grid.stride + grid.margin - grid.border
            for n in (grid.rows, width // grid.stride)
        )
        # From here on: (B, rows, panes, columns, F).
        top, left = top[:, None, None, None], left[:, None]
        down, across = (origins[targets] - origins.unsqueeze(1)).unsqueeze(1).unbind(-1)
        if paths is not None:
            moved = self._motion(paths, targets, top, left, grid.patch_size)
            down, across = down + moved[..., 1], across + moved[..., 0]
        slack, span = grid.reach - window - grid.border, grid.patch_size + window - 1
        y = (top + down.clamp(-slack, slack) - window // 2).clamp(0, height - span)
        x = (left + across - window // 2).clamp(0, width - span) + targets.unsqueeze(1) * width
        corners = (y + grid.border) * grid.padded_shape[1] + x + grid.border
        return corners.int().reshape(-1, grid.rows * grid.columns, others)

    def _motion(
        self, paths: Tensor, targets: Tensor, top: Tensor, left: Tensor, size: int
    ) -> Tensor:
        """Whole pixels across and down, from the middle of each slab to that of its targets."""
        middles = torch.arange(self.panes, device=paths.device) + (self.depth - 1) // 2
        lags = middles[targets] - middles.unsqueeze(1) + paths.shape[2] // 2
        which = (middles.unsqueeze(1) * paths.shape[2] + lags).flatten()
        moved = (CELL * paths.flatten(1, 2).index_select(1, which)).round().int()
        for axis, first in ((3, top), (4, left)):
            centre = first.flatten() + size // 2 - self.gutter - self.stride // 2
            moved = moved.index_select(axis, (centre // CELL).clamp(0, moved.shape[axis] - 1))
        return moved.unflatten(1, targets.shape).permute(0, 4, 1, 5, 2, 3)

    def _mixed(self, clip: Tensor, mixing: Tensor) -> Tensor:
        (height, width), most = self.pane_shape, self.gutter + self.stride - 1
        below, right = height - self.height - self.gutter, width - self.width - self.gutter
        frames = mirror_pad(clip, most, below, most, right).unbind(1)
        panes = []
        for start, (top, left) in enumerate(self.origins):
            slab = torch.stack(
                [
                    frame.narrow(2, most - top, height).narrow(3, most - left, width)
                    for frame in frames[start : start + self.depth]
                ],
                1,
            )
            panes.append((mixing @ slab.flatten(2)).reshape(clip.shape[0], -1, height, width))
        return torch.cat(panes, -1)


def _compute_origins(pane_count: int, stride: int, gutter: int) -> list[tuple[int, int]]:
    half = (stride + 1) // 2
    shifts = [(n * half + n // 4, n * half + n // 2) for n in range(pane_count)]
    return [(gutter + y % stride, gutter + x % stride) for y, x in shifts]


@constant
def _build_pane_tables(
    pane_count: int, target_count: int, stride: int, gutter: int, like: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the indices of each pane's ``target_count`` nearest panes, and each pane's origin."""
    nearest = [_nearest(pane, target_count, pane_count) for pane in range(pane_count)]
    targets = torch.tensor(nearest, dtype=torch.long, device=like.device)
    return targets, torch.tensor(_compute_origins(pane_count, stride, gutter), device=like.device)


def _nearest(pane: int, others: int, count: int) -> list[int]:
    """The nearest first. At an end of the clip, more lie on the other side."""
    either = (pane + sign * step for step in range(1, others + 1) for sign in (-1, 1))
    return [other for other in either if 0 <= other < count][:others]


def _weighted_mean(parts: list[tuple[Tensor, Tensor]]) -> Tensor:
    if len(parts) == 1:
        return parts[0][0]
    total, weight = parts[0][0] * parts[0][1], parts[0][1]
    for value, more in parts[1:]:
        total, weight = torch.addcmul(total, value, more), weight + more
    return total / weight
