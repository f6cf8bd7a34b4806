"""Patch matching in PyTorch operators, which defines the result."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.constants import constant
from torchwiener.core.tracing import is_exporting_onnx
from torchwiener.ops.mappable import bits_of
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.patches.groups import chunks

# Distances are capped at FAR, so that every patch inside the image comes before any outside it.
FAR, OUTSIDE = 1e36, 1e37


def reference_positions(grid: PatchGrid, device: torch.device) -> Tensor:
    """``(rows, columns)``, int32."""
    top, left = (
        torch.arange(count, dtype=torch.int32, device=device) * grid.stride + grid.margin
        for count in (grid.rows, grid.columns)
    )
    return top.unsqueeze(1) * grid.padded_shape[1] + left


def search_offsets(search_size: int, device: torch.device) -> Tensor:
    """``(search_size ** 2, 2)`` steps down and across, the shortest first."""
    steps = torch.arange(search_size, device=device) - search_size // 2
    offsets = torch.stack(torch.meshgrid(steps, steps, indexing="ij"), -1).flatten(0, 1)
    numbers = torch.arange(search_size**2, device=device)  # they settle ties
    return offsets[(offsets.square().sum(1) * search_size**2 + numbers).argsort()]


@constant
def candidate_labels(search_size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """`search_offsets`, and the place among them of each of the window's pixels; both int32."""
    offsets = search_offsets(search_size, like.device)
    return offsets.int(), (offsets[:, 0] * search_size + offsets[:, 1]).argsort().int()


def label_mask(candidates: int, dtype: torch.dtype) -> int:
    """The low bits of a distance, which give way to the candidate's number."""
    # Mirrored patches tie but for rounding. Doubles can spare the bits to make that a true tie.
    mask = 1 if dtype == torch.float32 else 2**20 - 1
    while mask < candidates - 1:
        mask = 2 * mask + 1
    return mask


def match_patches(padded: Tensor, grid: PatchGrid, norm: float) -> Tensor:
    if is_exporting_onnx():
        return _match_by_pooling(padded, grid, norm)
    size, search, stride = grid.patch_size, grid.search_size, grid.stride
    radius, device = search // 2, padded.device
    (height, width), mask = grid.padded_shape, label_mask(search**2, padded.dtype)
    integer = torch.int32 if padded.dtype == torch.float32 else torch.int64
    offsets, labels = candidate_labels(search, padded)
    steps = offsets[:, 0] * width + offsets[:, 1]
    labels = labels.reshape(search, search).to(integer)
    references = reference_positions(grid, device)
    shifts = torch.arange(search, device=device) - radius

    def outside(starts: Tensor, length: int) -> Tensor:
        """Bits that rank a patch past the image's edge behind any distance."""
        moved = starts.unsqueeze(1) + shifts
        return ((moved < 0) | (moved > length - size)).to(integer) * (
            torch.iinfo(integer).max - mask
        )

    row_bits = outside(references[:, 0] // width, height)[:, None, :, None]
    column_bits = outside(references[0] % width, width)[:, None, :] | labels

    def windows(plane: Tensor) -> Tensor:
        """Each pixel of the reference patches' area, with its search window: (B, C, H, W, S, S)."""
        wider = F.pad(plane, (radius - grid.margin,) * 4)
        return wider.unfold(2, search, 1).unfold(3, search, 1)

    def patch_sums(values: Tensor) -> Tensor:
        if size <= 2 * stride:  # so little overlap that one pass beats two
            return values.unfold(1, size, stride).unfold(2, size, stride).sum((-2, -1))
        return values.unfold(1, size, stride).sum(-1).unfold(2, size, stride).sum(-1)

    def centre(window: Tensor) -> Tensor:
        return window[..., radius : radius + 1, radius : radius + 1]

    def distances_at(lines: slice, downs: slice) -> Tensor:
        near = pixels[:, :, lines]
        gaps = _powered_gaps(near[..., downs, :], centre(near), norm)
        return patch_sums(gaps[:, 0] if gaps.shape[1] == 1 else gaps.sum(1))

    pixels = windows(padded)
    found, planes = [], padded.shape[0] * padded.shape[1]
    # A band pays for size - stride extra lines. Rather than get too thin, it takes fewer offsets.
    for band in chunks(grid.rows, planes * stride * width * search**2, device, 3 * size // stride):
        lines = slice(band.start * stride, (band.stop - 1) * stride + size)
        per_down = planes * (band.stop - band.start) * stride * width * search
        parts = [distances_at(lines, downs) for downs in chunks(search, per_down, device)]
        distances = parts[0] if len(parts) == 1 else torch.cat(parts, 3)
        keys = bits_of(distances, integer).bitwise_and(~mask).bitwise_or_(column_bits)
        if lines.start < radius or lines.stop + radius > height - 2 * grid.margin:
            keys = keys.bitwise_or_(row_bits[band])
        keys = keys.flatten(3)
        keys.select(3, search**2 // 2).zero_()
        nearest = keys.topk(grid.num_patches, largest=False).values & mask
        found.append(references[band].unsqueeze(-1) + steps[nearest])
    return torch.cat(found, 1).flatten(1, 2)


def _match_by_pooling(padded: Tensor, grid: PatchGrid, norm: float) -> Tensor:
    """For ONNX, which cannot view a distance's bits, and whose top k keeps the order of ties."""
    search, radius = grid.search_size, grid.search_size // 2
    height, width = (side - 2 * grid.margin for side in grid.padded_shape)
    wider = F.pad(padded, (radius - grid.margin,) * 4, value=1e15)
    centre = wider.narrow(2, radius, height).narrow(3, radius, width).unsqueeze(2)
    across = torch.stack([wider.narrow(3, step, width) for step in range(search)], 2)
    parts = []
    for down in range(search):
        gaps = across.narrow(3, down, height) - centre
        powers = gaps * gaps if norm == 2 else gaps.abs().pow(norm)
        parts.append(F.avg_pool2d(powers.sum(1), grid.patch_size, grid.stride))
    offsets = search_offsets(search, padded.device)
    order = (offsets[:, 0] + radius) * search + offsets[:, 1] + radius
    distances = torch.cat(parts, 1).index_select(1, order).flatten(2).mT
    nearest = distances.topk(grid.num_patches, largest=False).indices
    steps = offsets[:, 0] * grid.padded_shape[1] + offsets[:, 1]
    return reference_positions(grid, padded.device).reshape(-1, 1) + steps[nearest].int()


def _powered_gaps(first: Tensor, second: Tensor, norm: float) -> Tensor:
    if norm == 2:  # one pass, where a subtraction and a square would make three
        return F.mse_loss(first, second.expand_as(first), reduction="none")
    return (first - second).abs_().pow_(norm)
