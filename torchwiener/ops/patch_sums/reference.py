"""Sums of patches in PyTorch operators, which define the results."""

from collections.abc import Sequence

from torch import Tensor

from torchwiener.ops.patches.groups import pixel_steps


def take_patches(planes: Tensor, positions: Tensor, size: int) -> Tensor:
    """Return every patch, ``(S, M, K, G)``."""
    pixels = _compute_pixel_indices(positions, size, planes.shape[-1])
    return planes.flatten().index_select(0, pixels.flatten()).view(pixels.shape)


def blend_patches(planes: Tensor, positions: Tensor, weights: Tensor, size: int) -> Tensor:
    return (take_patches(planes, positions, size) * weights.unsqueeze(2)).sum(1)


def spread_patches(
    patches: Tensor, positions: Tensor, weights: Tensor, shape: Sequence[int]
) -> Tensor:
    pixels = _compute_pixel_indices(positions, get_patch_size(patches), shape[-1])
    values = patches.unsqueeze(1) * weights.unsqueeze(2)
    total = patches.new_zeros(shape).flatten()
    return total.index_add(0, pixels.flatten(), values.flatten()).view(shape)


def patch_distances(planes: Tensor, positions: Tensor, size: int) -> Tensor:
    patches = take_patches(planes, positions, size)
    return (patches - patches[:, :1]).square().sum(2)


def get_patch_size(patches: Tensor) -> int:
    return round(int(patches.shape[1]) ** 0.5)


def _compute_pixel_indices(positions: Tensor, size: int, width: int) -> Tensor:
    return positions.unsqueeze(2) + pixel_steps(size, width, positions).unsqueeze(1)
