"""Cluster patches by their locally adaptive regression kernels (LARK), which ignore brightness."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchwiener.core.pooling import ImageParts, Part, Statistics, gathered
from torchwiener.core.tracing import is_exporting, is_free
from torchwiener.ops.eigenbasis import eigenpairs
from torchwiener.ops.kmeans import fit_centres
from torchwiener.ops.lark import compute_steering_metric, label_patches
from torchwiener.ops.lark.reference import allocate_labels, lark_features
from torchwiener.ops.patches.groups import chunks

_COMPONENTS = 10
_SAMPLES = 1 << 14  # at most about this many patches choose the components and the centres


class Shapes(NamedTuple):
    """The kinds of shape in each image."""

    mean: Tensor  # of the kernels
    components: Tensor
    centres: Tensor


def geometric_clusters(grey: Tensor, size: int, count: int, backend: str = "auto") -> Tensor:
    """A label for every patch of ``(B, H, W)``, which is in 8-bit grey levels.

    The result is ``(B, H - size + 1, W - size + 1)``: k-means of the kernels' leading
    principal components.
    """
    if (torch.compiler.is_compiling() and not is_exporting()) or is_free(*grey.shape):
        return torch.ops.torchwiener.geometric_clusters(grey.detach(), size, count, backend)
    return _clusters(grey.detach(), size, count, backend)


def pooled_shapes(whole: ImageParts[Tensor], size: int, count: int, backend: str) -> Shapes:
    """From the grey parts of an image, sampled on one lattice."""

    def sample(grey: Tensor, part: Part) -> Statistics:
        step = _lattice_step(part.total_area)
        top, left = (-(s.read.start + s.own.start) % step for s in (part.rows, part.columns))
        metric = part.own(compute_steering_metric(grey.detach(), size, backend), size - 1)
        return [lark_features(metric[..., top:, left:], size, step)]

    return _fit(*whole.pool(sample, gathered), count=count, backend=backend)


def nearest_shapes(grey: Tensor, size: int, shapes: Shapes, backend: str) -> Tensor:
    """Return the label of every patch of ``grey``, for ``shapes`` that are already fitted."""
    return label_patches(compute_steering_metric(grey, size, backend), *shapes, size, backend)


def _clusters(grey: Tensor, size: int, count: int, backend: str = "portable") -> Tensor:
    metric, labels = compute_steering_metric(grey, size, backend), allocate_labels(grey, size)
    patches = labels.shape[1] * labels.shape[2]
    for images in chunks(grey.shape[0], patches * size**2, grey.device):
        sample = lark_features(metric[images], size, _lattice_step(patches))
        shapes = _fit(sample, count=count, backend=backend)
        labels[images] = label_patches(metric[images], *shapes, size, backend)
    return labels


def _lattice_step(patches: int) -> int:
    return math.ceil((patches / _SAMPLES) ** 0.5)


def _fit(sample: Tensor, *, count: int, backend: str) -> Shapes:
    mean = sample.mean(2, keepdim=True)
    sample = sample - mean
    components = eigenpairs(sample @ sample.mT, backend)[1][..., -_COMPONENTS:].mT
    return Shapes(mean, components, fit_centres(components @ sample, count, backend=backend))


# One operator to the compiler, which would otherwise unroll every step of k-means.
torch.library.define(
    "torchwiener::geometric_clusters",
    '(Tensor grey, int size, int count, str backend="portable") -> Tensor',
)
torch.library.impl("torchwiener::geometric_clusters", "default", _clusters)
torch.library.register_fake(
    "torchwiener::geometric_clusters", lambda grey, size, *options: allocate_labels(grey, size)
)
