"""K-means for a batch of point sets, with no randomness and a fixed amount of work."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchwiener.ops.dispatch import select_implementation
from torchwiener.ops.kmeans import reference
from torchwiener.ops.registration import register_kernel

# The Triton kernels keep every cluster's sums in registers.
_MAX_TRITON_CLUSTERS = 64
_MAX_TRITON_DIMENSIONS = 15


def fit_centres(
    points: Tensor, num_clusters: int, iterations: int = 10, backend: str = "auto"
) -> Tensor:
    """Return centres ``(B, num_clusters, D)`` for the columns of ``points`` ``(B, D, N)``.

    Lloyd's iterations start from a partition that keeps halving the cluster of greatest scatter,
    at its mean along its widest axis. A centre that has no points stays where it is.
    """
    supported = num_clusters <= _MAX_TRITON_CLUSTERS and points.shape[1] <= _MAX_TRITON_DIMENSIONS
    if select_implementation("kmeans", backend, [points]) == "triton" and supported:
        return _triton_operator(points, num_clusters, iterations)
    return reference.fit_centres(points, num_clusters, iterations)


def _load_triton() -> Callable[..., Any]:
    from torchwiener.ops.kmeans.triton import fit_centres

    return fit_centres


_triton_operator = register_kernel(
    "fit_centres_triton",
    "(Tensor points, int num_clusters, int iterations) -> Tensor",
    "triton",
    _load_triton,
    lambda points, num_clusters, _: points.new_empty(
        points.shape[0], num_clusters, points.shape[1]
    ),
)
