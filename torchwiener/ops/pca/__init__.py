"""Filter the first patch of each group in the principal components of the group."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchwiener.ops.dispatch import Request, select_implementation
from torchwiener.ops.pca import reference
from torchwiener.ops.registration import register_inference_only, register_kernel


def shrink_in_group_basis(
    planes: Tensor, positions: Tensor, noise: Tensor, size: int, backend: str = "auto"
) -> Tensor:
    """Return estimates ``(S, K, G)``, for `ops.patch_sums` groups and variances ``(S, 1, G)``.

    A coefficient whose mean square over the centred group is v is scaled by ``1 - noise / v``,
    or dropped if that is negative.
    """
    if select_implementation("pca", backend, [planes, noise], Request(size)) == "cpu":
        return _cpu_operator(planes, positions, noise, size)
    return reference.shrink_in_group_basis(planes, positions, noise, size)


def _load_cpu() -> Callable[..., Any]:
    from torchwiener.ops.pca.cpu import shrink_in_group_basis

    return shrink_in_group_basis


_cpu_operator = register_kernel(
    "shrink_in_group_basis",
    "(Tensor planes, Tensor positions, Tensor noise, int size) -> Tensor",
    "cpu",
    _load_cpu,
    lambda planes, positions, _, size: planes.new_empty(
        positions.shape[0], size**2, positions.shape[2]
    ),
)
register_inference_only(_cpu_operator)
