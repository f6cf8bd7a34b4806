"""Cut the groups of a stack of planes into pieces of bounded size, matching as they are needed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchwiener.ops.dispatch import select_implementation
from torchwiener.ops.patch_matching import match_patches
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.patches.groups import chunks, spans

_MATCHES_AT_ONCE = 1 << 25


@dataclass
class Piece:
    """Some groups of some planes. Plane ``b * C + c`` is channel c of image b."""

    planes: slice
    groups: slice
    rows: slice  # of the padded planes
    positions: Tensor  # (P, G, M): flat indices into `band`

    def band(self, padded: Tensor) -> Tensor:
        return padded[self.planes, self.rows]

    def own(self, values: Tensor) -> Tensor:
        """This piece's share of ``(planes, groups, ...)``."""
        return values[self.planes, self.groups]


def values_per_group(grid: PatchGrid, like: Tensor, backend: str) -> int:
    """The fused operators hold one patch for a group; the portable ones all, and an index."""
    is_reference = select_implementation("patch_sums", backend, [like]) == "reference"
    return grid.patch_size**2 * (2 * grid.num_patches if is_reference else 1)


def pieces(
    guide: Tensor, channels: int, grid: PatchGrid, values_per_group: int, backend: str = "auto"
) -> Iterator[Piece]:
    """Every group of every plane, once. An image's planes share the matches found on its guide.

    ``guide`` is padded, ``(B, any, H, W)``. A plane is cut alike whether alone or in a batch.
    """
    device, width = guide.device, grid.padded_shape[1]
    per_image = grid.rows * grid.columns * grid.num_patches
    for images in spans(guide.shape[0], per_image, _MATCHES_AT_ONCE):
        for first, matches in _matched_strips(guide[images], grid, backend):
            count, base = matches.shape[1], images.start * channels
            for some in chunks(matches.shape[0] * channels, count * values_per_group, device):
                numbers = torch.arange(some.stop - some.start, dtype=torch.int32, device=device)
                owners = (numbers + some.start) // channels
                for part in chunks(count, values_per_group, device):
                    groups = slice(first + part.start, first + part.stop)
                    rows = grid.rows_reached(groups)
                    starts = (numbers * (rows.stop - rows.start) - rows.start) * width
                    positions = matches[:, part].index_select(0, owners) + starts.view(-1, 1, 1)
                    yield Piece(slice(base + some.start, base + some.stop), groups, rows, positions)


def _matched_strips(guide: Tensor, grid: PatchGrid, backend: str) -> Iterator[tuple[int, Tensor]]:
    """The number of each strip's first group, and the strip's matches."""
    context = grid.search_size // 2 // grid.stride + 1
    strips = spans(grid.rows, grid.columns * grid.num_patches, _MATCHES_AT_ONCE, context)
    if len(strips) == 1:
        yield 0, match_patches(guide, grid, backend=backend)
        return
    for rows in strips:
        first, last = rows.start, rows.stop
        above, below = max(first - context, 0), min(last + context, grid.rows)
        strip, top = replace(grid, height=(below - above) * grid.stride), above * grid.stride
        matches = match_patches(guide.narrow(2, top, strip.padded_shape[0]), strip, backend=backend)
        matches = matches[:, (first - above) * grid.columns : (last - above) * grid.columns]
        yield first * grid.columns, matches.add_(top * grid.padded_shape[1])


def at_references(values: Tensor, grid: PatchGrid) -> Tensor:
    """Of a value for each padded patch, or each plane, those of the groups: ``(P, G)``."""
    if values.shape[1:] == (1, 1):
        return values[:, 0].expand(-1, grid.rows * grid.columns)
    inner = values[:, grid.margin :: grid.stride, grid.margin :: grid.stride]
    return inner[:, : grid.rows, : grid.columns].flatten(1)


def coverage(grid: PatchGrid, like: Tensor) -> Tensor:
    """How many reference patches hold each pixel of the image, ``(H, W)``."""

    def along(length: int, references: int) -> Tensor:
        pixel = torch.arange(length, device=like.device) + grid.border - grid.margin
        first = ((pixel - grid.patch_size) // grid.stride + 1).clamp_min(0)
        return ((pixel // grid.stride).clamp_max(references - 1) - first + 1).to(like.dtype)

    return along(grid.height, grid.rows).unsqueeze(1) * along(grid.width, grid.columns)
