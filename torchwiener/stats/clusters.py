"""The mean and covariance of the patches in each cluster of an image."""

from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.pooling import ImageParts, Part, Statistics
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.patches.pieces import pieces
from torchwiener.ops.plow import count_values_per_group, sum_powers
from torchwiener.ops.recompute import recomputed


class Moments(NamedTuple):
    mean: Tensor  # (P, clusters, K, 1)
    covariance: Tensor  # (P, clusters, K, K), unbiased; zero for fewer than two patches


def cluster_moments(planes: Tensor, labels: Tensor, count: int, backend: str = "auto") -> Moments:
    """For ``(P, H, W)``, with a label under ``count`` for every patch: ``(P, H - size + 1, .)``."""
    return _moments(*_sums(planes, labels, count, backend))


def pooled_moments(whole: ImageParts[tuple[Tensor, Tensor]], count: int, backend: str) -> Moments:
    """The same from the planes and labels of an image's parts."""

    def measure(seen: tuple[Tensor, Tensor], part: Part) -> Statistics:
        planes, labels = seen
        rim = planes.shape[1] - labels.shape[1]
        return _sums(part.own(planes, rim), part.own(labels), count, backend)

    return _moments(*whole.pool(measure, _merged))


def _moments(sizes: Tensor, mean: Tensor, scatter: Tensor) -> Moments:
    return Moments(mean, scatter / (sizes - 1).clamp_min(1))


def _merged(total: Statistics, new: Statistics, share: float) -> Statistics:
    sizes, mean = _merged_means(total, new, share)
    step, weight = new[1] - total[1], total[0] * new[0] / sizes.clamp_min(1)
    return sizes, mean, total[2] + new[2] + weight * step * step.mT


def _sums(planes: Tensor, labels: Tensor, count: int, backend: str) -> Statistics:
    """Each cluster's size, its mean, and the sum of its products about that mean."""
    size = planes.shape[1] - labels.shape[1] + 1
    grid = PatchGrid(labels.shape[1], labels.shape[2], size)
    # Products are taken about a level near the cluster's own, or a bright flat one would cancel.
    centres = planes.detach()[:, size // 2 :, size // 2 :][:, : grid.height, : grid.width]
    sizes, level = _compute_sizes_and_means(centres, labels, count)
    sums = planes.new_zeros(planes.shape[0], count, size**2, size**2 + 1)
    values = count_values_per_group(grid, [planes], backend)
    for piece in pieces(planes.unsqueeze(1), 1, grid, values):
        groups = piece.own(labels.flatten(1)), piece.positions
        work = partial(sum_powers, *groups, level[piece.planes], size, backend)
        sums[piece.planes] += recomputed(work, piece.band(planes))

    mean = sums[..., -1:] / sizes.clamp_min(1)
    return sizes, level + mean, sums[..., :-1] - sizes * mean * mean.mT


def cluster_means(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """Each cluster's mean ``(P, count, 1, 1)`` of a value for every patch, or for every plane."""
    if values.shape[1:] == (1, 1):
        return values.unsqueeze(1).expand(-1, count, 1, 1)
    return _compute_sizes_and_means(values, labels, count)[1]


def pooled_means(whole: ImageParts[tuple[Tensor, Tensor]], count: int) -> Tensor:
    """The same from the values and labels of an image's parts."""

    def measure(seen: tuple[Tensor, Tensor], part: Part) -> Statistics:
        values, labels = map(part.own, seen)
        sizes = _cluster_sums(values.new_ones(labels.shape), labels, count)
        return sizes, cluster_means(values, labels, count)

    first = whole.first()
    if first[0].shape[1:] == (1, 1):  # an empty cluster has that value too
        return cluster_means(*first, count)
    return whole.pool(measure, _merged_means)[1]


def _merged_means(total: Statistics, new: Statistics, share: float) -> Statistics:
    sizes = total[0] + new[0]
    return sizes, torch.lerp(total[1], new[1], new[0] / sizes.clamp_min(1))


def _compute_sizes_and_means(values: Tensor, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    overall = values.mean((1, 2), keepdim=True)  # what an empty cluster gets
    labels = labels.long()
    sizes = _cluster_sums(torch.ones_like(values), labels, count)
    deviations = _cluster_sums(values - overall, labels, count)
    return sizes, overall.unsqueeze(1) + deviations / sizes.clamp_min(1)


def patch_means(variance: Tensor, planes: Tensor, grid: PatchGrid) -> Tensor:
    """A noise variance that broadcasts to ``planes`` ``(B, C, H, W)``, for every padded patch.

    The result is ``(B * C, ., .)``; its last two sizes are 1 if the noise is uniform.
    """
    if variance.shape[2:] == (1, 1):
        return variance.expand(*planes.shape[:2], 1, 1).flatten(0, 1)
    padded, size = grid.pad(variance.expand_as(planes)), grid.patch_size
    return F.avg_pool2d(F.avg_pool2d(padded, (size, 1), 1), (1, size), 1).flatten(0, 1)


def _cluster_sums(values: Tensor, labels: Tensor, count: int) -> Tensor:
    # Row by row first: one running sum would lose its last digits on a large image.
    rows = values.new_zeros(*labels.shape[:2], count).scatter_add(2, labels.long(), values)
    return rows.sum(1)[..., None, None]
