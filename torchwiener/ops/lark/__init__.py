"""Locally adaptive regression kernels (LARK), and the nearest cluster centre to each."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchwiener.ops.dispatch import select_implementation
from torchwiener.ops.lark import reference
from torchwiener.ops.registration import register_kernel


def compute_steering_metric(grey: Tensor, patch_size: int, backend: str = "auto") -> Tensor:
    """Return the entries yy, xy and xx of each pixel's matrix C, ``(B, 3, H, W)``.

    With ``s1 >= s2`` and ``v1``, ``v2`` the singular values and directions of the n gradients in
    the window, and ``e = (s1 + 1) / (s2 + 1)``,
    ``C = sqrt((s1 s2 + 1e-7) / n) * (e v1 v1^T + v2 v2^T / e)``.
    """
    if select_implementation("lark", backend, [grey]) == "triton":
        return _triton_metric(grey, patch_size)
    return reference.compute_steering_metric(grey, patch_size)


def label_patches(
    metric: Tensor, mean: Tensor, components: Tensor, centres: Tensor, patch_size: int, backend: str
) -> Tensor:
    """Return the index of the centre nearest to ``components @ (kernel - mean)`` for each patch.

    ``mean`` is ``(B, K, 1)``, ``components`` ``(B, D, K)`` and ``centres`` ``(B, clusters, D)``.
    The result is int32, ``(B, H - patch_size + 1, W - patch_size + 1)``.
    """
    if select_implementation("lark", backend, [metric]) == "triton":
        return _triton_labels(metric, mean, components, centres, patch_size)
    return reference.label_patches(metric, mean, components, centres, patch_size)


def _load_triton_metric() -> Callable[..., Any]:
    from torchwiener.ops.lark.triton import compute_steering_metric

    return compute_steering_metric


def _load_triton_labels() -> Callable[..., Any]:
    from torchwiener.ops.lark.triton import label_patches

    return label_patches


_triton_metric = register_kernel(
    "compute_steering_metric_triton",
    "(Tensor grey, int patch_size) -> Tensor",
    "triton",
    _load_triton_metric,
    lambda grey, patch_size: grey.new_empty(grey.shape[0], 3, *grey.shape[1:]),
)
_triton_labels = register_kernel(
    "label_patches_triton",
    "(Tensor metric, Tensor mean, Tensor components, Tensor centres, int patch_size) -> Tensor",
    "triton",
    _load_triton_labels,
    lambda metric, mean, components, centres, size: reference.allocate_labels(metric, size),
)
