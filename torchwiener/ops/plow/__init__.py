"""PLOW's sums over slabs of patches."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchwiener.ops.dispatch import Request, select_implementation
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.patches.pieces import values_per_group
from torchwiener.ops.patches.slabs import Slabs
from torchwiener.ops.plow import reference
from torchwiener.ops.registration import register_inference_only, register_kernel

_TRITON_VALUES_PER_GROUP = 64  # a piece has 2**20 groups on a GPU, and their blends take 512 MiB


def sum_powers(
    labels: Tensor, positions: Tensor, level: Tensor, size: int, backend: str, planes: Tensor
) -> Tensor:
    """For each cluster, ``(K, K + 1)``: the patches' products about its level, then their sum.

    ``labels`` is ``(P, G)``, ``positions`` ``(P, G, 1)`` and ``level`` ``(P, clusters, 1, 1)``.
    """
    implementation = select_implementation("plow", backend, [planes, level], Request(size))
    if implementation == "triton":
        return _triton_powers(planes, positions, labels, level, size)
    slabs = Slabs.of(labels, level.shape[1])
    positions = slabs.deal(positions)
    if implementation == "cpu":
        return _powers(planes, positions, slabs.live.to(planes.dtype), slabs.cluster, level, size)
    return reference.sum_powers(slabs, positions, level, size, backend, planes)


def sum_estimates(
    labels: Tensor,
    positions: Tensor,
    size: int,
    with_error: bool,
    backend: str,
    guide: Tensor,
    noisy: Tensor,
    rules: Tensor,
    mean: Tensor,
    *covariance: Tensor,
) -> Tensor:
    """Sums over a band: of the aggregation's weights, the weighted estimates, and errors.

    ``labels`` is ``(P, G)`` and ``positions`` ``(P, G, M)``. ``rules`` ``(P, G, 4)`` holds each
    group's noise, the weights' width, the farthest neighbour, and a boost.
    """
    inputs = [noisy, guide, rules, mean, *covariance]
    implementation = select_implementation("plow", backend, inputs, Request(size))
    if implementation == "triton":
        prior = mean, *covariance[:2]
        return _triton_estimates(guide, noisy, positions, labels, rules, *prior, size, with_error)
    slabs = Slabs.of(labels, mean.shape[1])
    positions, rules = slabs.deal(positions), slabs.deal(rules)
    if implementation == "cpu":
        groups = positions, slabs.live.to(noisy.dtype), slabs.cluster, rules
        return _estimates(guide, noisy, *groups, mean, *covariance[:2], with_error)
    return reference.sum_estimates(
        slabs, positions, size, with_error, backend, guide, noisy, rules, mean, *covariance
    )


def count_values_per_group(grid: PatchGrid, inputs: Sequence[Tensor], backend: str) -> int:
    """Return the ``values_per_group`` for `pieces` that suits these sums.

    ``inputs`` are the differentiable tensors, image first. The backward pass runs the reference
    implementation on the same pieces, so they are small if a gradient may be requested.
    """
    if select_implementation("plow", backend, inputs, Request(grid.patch_size)) == "triton":
        return max(_TRITON_VALUES_PER_GROUP, grid.num_patches)
    if grid.num_patches == 1:
        return grid.patch_size**2
    return values_per_group(grid, inputs[0], backend)


def _load_triton_powers() -> Callable[..., Any]:
    from torchwiener.ops.plow.triton import sum_powers

    return sum_powers


def _load_triton_estimates() -> Callable[..., Any]:
    from torchwiener.ops.plow.triton import sum_estimates

    return sum_estimates


def _load_cpu_powers() -> Callable[..., Any]:
    from torchwiener.ops.plow.cpu import slab_powers

    return slab_powers


def _load_cpu_estimates() -> Callable[..., Any]:
    from torchwiener.ops.plow.cpu import slab_estimates

    return slab_estimates


_GROUPS = "Tensor positions, Tensor live, Tensor cluster"
_powers = register_kernel(
    "slab_powers",
    f"(Tensor planes, {_GROUPS}, Tensor level, int size) -> Tensor",
    "cpu",
    _load_cpu_powers,
    lambda *given: given[0].new_empty(*given[4].shape[:2], given[5] ** 2, given[5] ** 2 + 1),
)
_estimates = register_kernel(
    "slab_estimates",
    f"(Tensor guide, Tensor noisy, {_GROUPS}, Tensor rules, Tensor mean, Tensor basis, "
    "Tensor variances, bool with_error) -> Tensor",
    "cpu",
    _load_cpu_estimates,
    lambda guide, noisy, *rest: noisy.new_empty(2 + rest[-1], *noisy.shape),
)
_triton_powers = register_kernel(
    "sum_powers_triton",
    "(Tensor planes, Tensor positions, Tensor labels, Tensor level, int patch_size) -> Tensor",
    "triton",
    _load_triton_powers,
    lambda planes, positions, labels, level, size: planes.new_empty(
        *level.shape[:2], size**2, size**2 + 1
    ),
)
_triton_estimates = register_kernel(
    "sum_estimates_triton",
    "(Tensor guide, Tensor noisy, Tensor positions, Tensor labels, Tensor rules, Tensor mean, "
    "Tensor basis, Tensor variances, int patch_size, bool with_error) -> Tensor",
    "triton",
    _load_triton_estimates,
    lambda guide, noisy, *args: noisy.new_empty(2 + args[-1], *noisy.shape),
)
register_inference_only(_powers, _estimates)
