"""Temporal matching in PyTorch operators, which defines the result."""

import torch
from torch import Tensor

from torchwiener.core.tracing import is_exporting_onnx
from torchwiener.ops.mappable import bits_of
from torchwiener.ops.patch_matching.reference import FAR, label_mask, search_offsets
from torchwiener.ops.patches.groups import chunks, gather_patches


def window_steps(window_size: int, width: int, device: torch.device) -> Tensor:
    """From a window's first patch to each of its patches, the central ones first."""
    offsets = search_offsets(window_size, device) + window_size // 2
    return (offsets[:, 0] * width + offsets[:, 1]).int()


def match_temporal(
    padded: Tensor, matches: Tensor, corners: Tensor, penalties: Tensor, size: int, window: int
) -> Tensor:
    batch, groups, count = matches.shape
    steps = window_steps(window, padded.shape[-1], padded.device)
    total = count - 1 + corners.shape[2] * window**2
    integer = torch.int32 if padded.dtype == torch.float32 else torch.int64
    labels = torch.arange(total, dtype=integer, device=padded.device)
    mask = label_mask(total, padded.dtype)
    found = []
    for part in chunks(groups, batch * padded.shape[1] * total * size**2, padded.device):
        reference, own = matches[:, part].split([1, count - 1], -1)
        candidates = torch.cat([own, (corners[:, part].unsqueeze(-1) + steps).flatten(2)], -1)
        gaps = gather_patches(padded, candidates, size) - gather_patches(padded, reference, size)
        distances = gaps.pow_(2).sum((1, 4))
        distances = distances + penalties[:, part].unsqueeze(-1) * (labels >= count - 1)
        if is_exporting_onnx():  # it cannot view the bits, and keeps the order of ties itself
            nearest = distances.topk(count - 1, largest=False).indices
        else:
            keys = bits_of(distances.clamp_max(FAR), integer) & ~mask | labels
            nearest = keys.topk(count - 1, largest=False).values & mask
        found.append(torch.cat([reference, candidates.gather(2, nearest.long())], -1))
    return torch.cat(found, 1)
