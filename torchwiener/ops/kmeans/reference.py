"""K-means in PyTorch operators, which defines the result."""

import torch
from torch import Tensor

from torchwiener.ops.mappable import in_place


def fit_centres(points: Tensor, count: int, iterations: int) -> Tensor:
    labels = _split(points, count)
    centres = points.new_zeros(points.shape[0], count, points.shape[1])
    for _ in range(iterations):
        members = _membership(labels, count, points)
        sizes = members.sum(2, keepdim=True)
        centres = torch.where(sizes > 0, members @ points.mT / sizes.clamp_min(1), centres)
        labels = nearest_centre(points, centres)
    return centres


def nearest_centre(points: Tensor, centres: Tensor) -> Tensor:
    """``(B, N)``; among equally near centres, the first."""
    lengths = centres.square().sum(2).unsqueeze(1)
    return torch.baddbmm(lengths, points.mT, centres.mT, alpha=-2).min(2).indices


def _split(points: Tensor, count: int) -> Tensor:
    labels = torch.zeros_like(points[:, 0], dtype=torch.long)
    powers = torch.cat([points, points.square()], 1)
    for new in range(1, count):
        members = _membership(labels, new, points)
        sums, squares = (members @ powers.mT).chunk(2, 2)
        means = sums / members.sum(2, keepdim=True).clamp_min(1)
        scatter = squares - sums * means
        widest = scatter.sum(2).argmax(1, keepdim=True)
        axis = scatter.argmax(2).gather(1, widest)
        middle = means.flatten(1).gather(1, widest * points.shape[1] + axis)
        along = points.gather(1, axis.unsqueeze(2).expand(-1, 1, points.shape[2])).squeeze(1)
        labels = torch.where((labels == widest) & (along > middle), new, labels)
    return labels


def _membership(labels: Tensor, count: int, like: Tensor) -> Tensor:
    members = like.new_zeros(labels.shape[0], count, labels.shape[1])
    return in_place(members, "scatter", 1, labels.unsqueeze(1), 1.0)
