"""Gather groups of patches, and add their estimates back, in chunks of bounded size."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.tracing import is_exporting_onnx, is_free, is_host_bound
from torchwiener.ops.mappable import in_place, sliding_windows
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.recompute import recomputed


def chunks(count: int, values_each: int, device: torch.device, least: int = 1) -> list[slice]:
    """Split ``count`` items so that a chunk's largest tensor suits the device."""
    # A CPU wants to stay near its caches; a GPU wants few, large launches.
    return spans(count, values_each, 1 << 22 if device.type == "cpu" else 1 << 26, least)


def spans(count: int, values_each: int, budget: int, least: int = 1) -> list[slice]:
    """Split ``count`` items into runs of about ``budget`` values."""
    # A graph holds each run's steps again, and cannot loop over a free size.
    if is_free(count, values_each) or is_exporting_onnx():
        return [slice(0, count)]
    size = max(budget // max(values_each, 1), least)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def gather_patches(padded: Tensor, positions: Tensor, patch_size: int) -> Tensor:
    """Patches of ``(B, C, H, W)`` at positions ``(B, G, M)``, as ``(B, C, G, M, K)``."""
    batch, channels, height, width = padded.shape
    if _are_few(positions, height, width):
        index = _pixel_numbers(positions, width, patch_size).expand(-1, channels, -1)
        return padded.flatten(2).gather(2, index).unflatten(2, (*positions.shape[1:], -1))
    patches = F.unfold(padded, patch_size).mT
    index = _patch_numbers(positions, width, patch_size).expand(-1, -1, patches.shape[-1])
    picked = patches.gather(1, index).reshape(batch, *positions.shape[1:], channels, patch_size**2)
    return picked.permute(0, 3, 1, 2, 4)


def scatter_patches(
    patches: Tensor, positions: Tensor, height: int, width: int, window: Tensor | None = None
) -> Tensor:
    """The adjoint of `gather_patches`: add ``(B, C, G, M, K)`` into ``(B, C, height, width)``.

    ``window`` ``(K,)`` weights the pixels of every patch.
    """
    patch_size = round(patches.shape[-1] ** 0.5)
    if _are_few(positions, height, width):
        values = (patches if window is None else patches * window).flatten(2)
        index = _pixel_numbers(positions, width, patch_size).expand_as(values)
        summed = values.new_zeros(*values.shape[:2], height * width).scatter_add(2, index, values)
        return summed.unflatten(2, (height, width))
    values = patches.permute(0, 2, 3, 1, 4).flatten(3).flatten(1, 2)
    index = _patch_numbers(positions, width, patch_size).expand_as(values)
    count = (height - patch_size + 1) * (width - patch_size + 1)
    summed = values.new_zeros(values.shape[0], count, values.shape[-1]).scatter_add(
        1, index, values
    )
    if window is not None:
        summed = summed * window.repeat(patches.shape[1])
    return F.fold(summed.mT, (height, width), patch_size)


def patch_sums(padded: Tensor, positions: Tensor, patch_size: int) -> Tensor:
    """The sum of each group's pixels, ``(B, C, G)``, without gathering its patches."""
    down = sliding_windows(padded, 2, patch_size).sum(-1)
    sums = sliding_windows(down, 3, patch_size).sum(-1).flatten(2)
    index = _patch_numbers(positions, padded.shape[-1], patch_size).mT
    picked = sums.gather(2, index.expand(-1, sums.shape[1], -1))
    return picked.unflatten(2, positions.shape[1:]).sum(-1)


def group_means(plane: Tensor, matches: Tensor, grid: PatchGrid) -> Tensor:
    """Each group's mean ``(B, C, G)`` of an unpadded map ``(B, C, 1 or H, 1 or W)``."""
    if plane.shape[2:] == (1, 1):
        return plane.squeeze(3).expand(-1, -1, matches.shape[1])
    padded = grid.pad(plane.expand(-1, -1, grid.height, grid.width))
    return patch_sums(padded, matches, grid.patch_size) / (grid.num_patches * grid.patch_size**2)


def spread_weights(weights: Tensor, taper: Tensor) -> Tensor:
    """Spread each patch's weight from its first pixel over the patch, by ``taper`` on each axis."""
    size = len(taper)
    total = F.pad(weights, (size - 1, 0, size - 1, 0))
    if is_host_bound(weights):
        taps = taper.flip(0)
        for axis in (-2, -1):
            total = (total.unfold(axis, size, 1) * taps).sum(-1)
        return total
    for axis in (-2, -1):
        wider, total = total, total.narrow(axis, size - 1, weights.shape[axis]) * taper[0]
        for shift in range(1, size):
            moved = wider.narrow(axis, size - 1 - shift, weights.shape[axis])
            total = in_place(total, "addcmul", moved, taper[shift])
    return total


def _patch_numbers(positions: Tensor, width: int, patch_size: int) -> Tensor:
    flat = positions.flatten(1).long().unsqueeze(-1)
    return flat - flat // width * (patch_size - 1)


def pixel_steps(patch_size: int, width: int, like: Tensor) -> Tensor:
    """``(K,)``: from a patch's position to each of its pixels."""
    steps = torch.arange(patch_size, dtype=like.dtype, device=like.device)
    return (steps.unsqueeze(1) * width + steps).flatten()


def _pixel_numbers(positions: Tensor, width: int, patch_size: int) -> Tensor:
    """``(B, 1, G M K)``."""
    first = positions.long().unsqueeze(-1)
    return (first + pixel_steps(patch_size, width, first)).flatten(1).unsqueeze(1)


def _are_few(positions: Tensor, height: int, width: int) -> bool:
    """Whether most of the patches that ``unfold`` writes out would go unused."""
    if is_free(height, width) or is_exporting_onnx():
        return True
    return 4 * positions.shape[1] * positions.shape[2] < height * width


def aggregate(
    estimate: Callable[..., tuple[Tensor, Tensor]],
    planes: Sequence[Tensor],
    shared: Sequence[Tensor],
    matches: Tensor,
    grid: PatchGrid,
    values_per_group: int,
    window: Tensor | None = None,
) -> Tensor:
    """Sum every group's estimated patches at the places that they came from.

    ``estimate(groups, shared, *patches)`` gets a slice of the groups, the other tensors that need
    gradients and, from each padded plane, patches ``(B, C, G, M, K)``. For the first N patches of
    each group it returns weighted estimates ``(B, D, G, N, K)``, and weights ``(B, E, G, N)``,
    which are summed at each patch's first pixel. The sums are ``(B, D + E, *grid.padded_shape)``.
    ``window`` is as for `scatter_patches`. Backward computes each chunk again and stores none.
    """
    height, width = grid.padded_shape

    def summed(groups: slice, rows: slice, *tensors: Tensor) -> Tensor:
        positions = matches[:, groups] - rows.start * width
        gathered = (gather_patches(b, positions, grid.patch_size) for b in tensors[: len(planes)])
        patches, weights = estimate(groups, tensors[len(planes) :], *gathered)
        positions, lines = positions[..., : patches.shape[3]], rows.stop - rows.start
        marks = weights.new_zeros(*weights.shape[:2], lines * width)
        index = positions.flatten(1).long().unsqueeze(1).expand(-1, weights.shape[1], -1)
        marks = marks.scatter_add(2, index, weights.flatten(2)).unflatten(2, (lines, width))
        return torch.cat([scatter_patches(patches, positions, lines, width, window), marks], 1)

    total = None
    for groups in chunks(matches.shape[1], matches.shape[0] * values_per_group, matches.device):
        rows = grid.rows_reached(groups)
        work, tensors = partial(summed, groups, rows), [*(p[:, :, rows] for p in planes), *shared]
        band = recomputed(work, *tensors)
        if total is None:
            total = band.new_zeros(*band.shape[:2], height, width)
        total[:, :, rows] += band
    assert total is not None
    return total
