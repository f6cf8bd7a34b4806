"""One pass of PLOW: fit clusters to a guide, filter each patch, and aggregate."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchwiener.core.pooling import ImageParts
from torchwiener.filters.plow.lark import (
    Shapes,
    geometric_clusters,
    nearest_shapes,
    pooled_shapes,
)
from torchwiener.ops.eigenbasis import Covariance, signal_covariance
from torchwiener.ops.mappable import sum_of_parts
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.patches.pieces import Piece, at_references, pieces
from torchwiener.ops.plow import count_values_per_group, sum_estimates
from torchwiener.ops.recompute import recomputed
from torchwiener.stats.clusters import (
    Moments,
    cluster_means,
    cluster_moments,
    pooled_means,
    pooled_moments,
)

# Variances that are taken out of the covariances, in squared grey levels, at which rules change.
_WIDER_THRESHOLD = 200
_COUNT_NEIGHBOURS = 400
_FLOOR = 1e-3  # a cluster's least variance, as a share of the noise's


@dataclass
class Guide:
    """The image that a pass learns from. Variances are for each plane, or each of its patches."""

    image: Tensor  # (B, C, H, W), brightness first
    variance: Tensor  # (B * C, ., .): what is taken for noise in it
    prefilters: Tensor | bool = False  # where a second pass follows


class ClusterModel(NamedTuple):
    """What a pass learns from a whole guide."""

    shapes: Shapes
    priors: tuple[Tensor, Covariance]


@dataclass
class Pass:
    """What both passes share. Values are in standard units; P is B * C."""

    grid: PatchGrid
    num_clusters: int
    noise: Tensor  # (P, ., .): the variance of each plane, or of each of its padded patches
    grey_level: Tensor  # (P, 1, 1): one 255th of the data range
    smoothing: Tensor  # (P, 1, 1)
    threshold: float
    backend: str
    with_error: bool

    def __call__(self, noisy: Tensor, guide: Guide, model: ClusterModel | None = None) -> Tensor:
        """A stack of the filtered ``(B, C, H, W)`` and, if asked, its predicted squared error."""
        grid, channels = self.grid, noisy.shape[1]
        padded = grid.pad(guide.image)
        shapes = None if model is None else model.shapes
        labels = cluster_labels(
            padded, self.grey_level, grid.patch_size, self.num_clusters, self.backend, shapes
        )
        padded_noisy = padded if guide.image is noisy else grid.pad(noisy)
        planes = padded.flatten(0, 1), padded_noisy.flatten(0, 1)
        mean, prior = self._priors(planes[0], labels, guide) if model is None else model.priors
        rules, labels = self._neighbour_rules(guide), at_references(labels, grid)

        settings = grid.patch_size, self.with_error, self.backend
        values = count_values_per_group(grid, [*planes, *rules, mean, *prior], self.backend)

        def band_sums(piece: Piece) -> tuple[Any, Tensor]:
            return (slice(None), piece.planes, piece.rows), recomputed(
                partial(sum_estimates, piece.own(labels), piece.positions, *settings),
                *(piece.band(plane) for plane in planes),
                torch.stack([piece.own(rule) for rule in rules], -1),
                *(moment[piece.planes] for moment in (mean, *prior)),
            )

        every = pieces(padded[:, :1], channels, grid, values, self.backend)
        sums = sum_of_parts((2 + self.with_error, *planes[0].shape), map(band_sums, every))
        sums = grid.crop(sums).unflatten(1, noisy.shape[:2])
        return sums[1:] / sums[0]

    def _priors(self, planes: Tensor, labels: Tensor, guide: Guide) -> tuple[Tensor, Covariance]:
        return _without_noise(
            cluster_moments(planes, labels, self.num_clusters, self.backend),
            cluster_means(self.noise, labels, self.num_clusters),
            cluster_means(guide.variance, labels, self.num_clusters),
            self.backend,
        )

    def _neighbour_rules(self, guide: Guide) -> list[Tensor]:
        """For each group: its noise, the weights' width, the farthest neighbour, and a boost."""
        pixels, squared_level = self.grid.patch_size**2, self.grey_level.square()
        allowance = 2 + (guide.variance > _WIDER_THRESHOLD * squared_level)
        boosted = (guide.variance >= _COUNT_NEIGHBOURS * squared_level) & guide.prefilters
        rules = (
            self.noise,
            self.smoothing * self.noise * pixels,
            ((255 * self.threshold) ** 2 * squared_level + allowance * guide.variance) * pixels,
            boosted.to(self.noise.dtype),
        )
        return [at_references(rule, self.grid) for rule in rules]


class _Labelled(NamedTuple):
    planes: Tensor
    labels: Tensor
    noise: Tensor
    guide_noise: Tensor


def fit_clusters(whole: ImageParts[tuple[Pass, Guide]]) -> ClusterModel:
    """From the guides of an image's parts."""
    settings = whole.first()[0]
    grid, level, count = settings.grid, settings.grey_level, settings.num_clusters
    greys = whole.map(lambda pair: _brightness(grid.pad(pair[1].image), level))
    shapes = pooled_shapes(greys, grid.patch_size, count, settings.backend)

    def labelled(pair: tuple[Pass, Guide]) -> _Labelled:
        one_pass, guide = pair
        padded = grid.pad(guide.image)
        labels = cluster_labels(padded, level, grid.patch_size, count, settings.backend, shapes)
        return _Labelled(padded.flatten(0, 1), labels, one_pass.noise, guide.variance)

    parts = whole.map(labelled).kept()
    priors = _without_noise(
        pooled_moments(parts.map(lambda x: (x.planes, x.labels)), count, settings.backend),
        pooled_means(parts.map(lambda x: (x.noise, x.labels)), count),
        pooled_means(parts.map(lambda x: (x.guide_noise, x.labels)), count),
        settings.backend,
    )
    return ClusterModel(shapes, priors)


def cluster_labels(
    padded: Tensor,
    grey_level: Tensor,
    patch_size: int,
    count: int,
    backend: str,
    shapes: Shapes | None = None,
) -> Tensor:
    """The cluster of every patch of every plane. An image's planes follow its brightness."""
    grey = _brightness(padded, grey_level).detach()
    if shapes is None:
        labels = geometric_clusters(grey, patch_size, count, backend)
    else:
        labels = nearest_shapes(grey, patch_size, shapes, backend)
    return labels.unsqueeze(1).expand(-1, padded.shape[1], -1, -1).flatten(0, 1)


def _brightness(padded: Tensor, grey_level: Tensor) -> Tensor:
    channels = padded.shape[1]
    return padded[:, 0] / (grey_level[::channels] * channels**0.5)


def _without_noise(
    moments: Moments, noise: Tensor, guide_noise: Tensor, backend: str
) -> tuple[Tensor, Covariance]:
    """Each cluster's mean, and its covariance without the guide's noise."""
    # Variance that rounding hides must not be taken for none, or weak noise would blur.
    spread = moments.covariance.detach().diagonal(0, -2, -1).sum(-1)[..., None, None]
    floor = _FLOOR * noise + torch.finfo(spread.dtype).eps * spread
    return moments.mean, signal_covariance(moments.covariance, guide_noise, floor, backend)
