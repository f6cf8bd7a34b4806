"""Extend an image past its borders, and into its holes."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.cache import TensorCache
from torchwiener.core.tracing import is_free, is_host_bound

_MIRROR_INDICES = TensorCache(64)


def mirror_pad(image: Tensor, top: int, bottom: int, left: int, right: int) -> Tensor:
    """Mirror the last two axes about their edges (``c b a | a b c``), by any amount."""
    if not (is_host_bound(image) and (top or bottom or left or right)):
        return _mirror_axis(_mirror_axis(image, -1, left, right), -2, top, bottom)
    height, width = image.shape[-2:]

    def compute_indices() -> tuple[Tensor, Tensor]:
        rows = _compute_mirror_indices(height, top, bottom, image.device)
        columns = _compute_mirror_indices(width, left, right, image.device)
        return rows.unsqueeze(1) if image.is_cpu else rows, columns

    key = height, width, top, bottom, left, right
    rows, columns = _MIRROR_INDICES.get_or_compute(key, image, compute_indices)
    if image.is_cpu:  # its index_select copies one slice at a time
        return image[..., rows, columns]
    return image.index_select(-1, columns).index_select(-2, rows)


def _mirror_axis(image: Tensor, axis: int, before: int, after: int) -> Tensor:
    size = image.shape[axis]
    if not is_free(size, after) and before <= size and after <= size:
        if before == 0 and after == 0:
            return image
        head, tail = image.narrow(axis, 0, before), image.narrow(axis, size - after, after)
        return torch.cat([head.flip(axis), image, tail.flip(axis)], axis)
    return image.index_select(axis, _compute_mirror_indices(size, before, after, image.device))


def _compute_mirror_indices(size: int, before: int, after: int, device: torch.device) -> Tensor:
    phase = torch.arange(-before, size + after, device=device) % (2 * size)
    return torch.minimum(phase, 2 * size - 1 - phase)


def top_left(image: Tensor, height: int, width: int) -> Tensor:
    """Crop the last two axes. A view would tie an exported graph to whether anything is cut."""
    if not is_free(height, width):
        return image[..., :height, :width]
    rows, columns = (torch.arange(size, device=image.device) for size in (height, width))
    return image.index_select(-1, columns).index_select(-2, rows)


def box_mean(image: Tensor, size: int) -> Tensor:
    """Mean of the ``size`` x ``size`` window about each pixel, with mirrored borders."""
    before, after = size // 2, (size - 1) // 2
    total = mirror_pad(image, before, after, before, after)
    for axis in (-2, -1):
        shifts = [total.narrow(axis, shift, image.shape[axis]) for shift in range(size)]
        total = shifts[0] + shifts[1] if size > 1 else shifts[0]
        for shifted in shifts[2:]:
            total += shifted  # in place: fresh memory for each sum would cost more than the sum
    return total / size**2


def fill_missing(image: Tensor, valid: Tensor) -> Tensor:
    """Fill the invalid pixels of ``(B, C, H, W)`` from the nearest scale that has valid ones."""
    weight = valid.expand_as(image).to(image.dtype)
    return torch.where(valid, image, _local_mean(torch.where(valid, image, 0), weight))


def _local_mean(weighted: Tensor, weight: Tensor) -> Tensor:
    height, width = weighted.shape[-2:]
    total, support = box_mean(weighted, 3), box_mean(weight, 3)
    mean = total / torch.where(support > 0, support, 1)
    if max(height, width) <= 2:
        return mean
    halved = (F.avg_pool2d(plane, 2, ceil_mode=True) for plane in (weighted, weight))
    coarse = F.interpolate(_local_mean(*halved), scale_factor=2.0, mode="bilinear")
    return torch.where(support > 0, mean, coarse[..., :height, :width])
