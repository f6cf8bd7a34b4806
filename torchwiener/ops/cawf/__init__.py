"""Estimate every group of patches under CAWF's model, and sum the estimates."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchwiener.ops.cawf import reference
from torchwiener.ops.cawf.reference import CorrelationBasis, GroupModel
from torchwiener.ops.dispatch import Request, select_implementation
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.registration import register_differentiable


def sum_group_estimates(
    model: GroupModel,
    matches: Tensor,
    valid_mask: Tensor | None,
    sharp_variance: Tensor | None,
    window: Tensor,
    grid: PatchGrid,
    *,
    aggregating: bool,
    norm: float,
    backend: str,
    basis: CorrelationBasis | None = None,
) -> Tensor:
    """Return sums over the padded image: C estimates, optionally C squared errors, and the weight.

    ``valid_mask`` ``(B, 1, H, W)`` is 0 at missing pixels. ``sharp_variance`` ``(B,)`` requests the
    errors, which carry no gradient. ``window`` ``(J,)`` weights each estimate by its position.
    A precomputed ``basis`` saves the Triton kernels an eigendecomposition, which waits for the GPU.
    """
    request = Request(
        grid.patch_size,
        num_patches=grid.num_patches,
        masked=valid_mask is not None,
        error_map=sharp_variance is not None,
        norm=norm,
    )
    implementation = select_implementation("cawf", backend, [model.padded], request)
    if implementation == "cpu":
        options = window, grid.sizes(), aggregating, float(norm)
        return _cpu_operator(*model, matches, valid_mask, sharp_variance, *options)
    if implementation == "triton":
        basis_tensors = (None, None, None, None) if basis is None else basis
        return _triton_operator(*model, matches, window, *basis_tensors, grid.sizes(), aggregating)
    return reference.sum_group_estimates(
        model, matches, window, grid, aggregating, valid_mask, sharp_variance, norm
    )


def _make_fake_sums(model: GroupModel, with_error: bool) -> Tensor:
    batch_size, channels, height, width = model.padded.shape
    return model.padded.new_empty(batch_size, channels * (1 + with_error) + 1, height, width)


def _run_reference_for_cpu(
    model: GroupModel,
    matches: Tensor,
    valid_mask: Tensor | None,
    sharp_variance: Tensor | None,
    window: Tensor,
    sizes: list[int],
    aggregating: bool,
    norm: float,
) -> Tensor:
    return reference.sum_group_estimates(
        model, matches, window, PatchGrid(*sizes), aggregating, valid_mask, sharp_variance, norm
    )


def _run_reference_for_triton(
    model: GroupModel, matches: Tensor, window: Tensor, *options: Any
) -> Tensor:
    *_basis, sizes, aggregating = options
    return reference.sum_group_estimates(model, matches, window, PatchGrid(*sizes), aggregating)


def _load_cpu_forward() -> Callable[..., Any]:
    from torchwiener.ops.cawf.cpu import sum_group_estimates

    return sum_group_estimates


def _load_cpu_backward() -> Callable[..., Any]:
    from torchwiener.ops.cawf.cpu_backward import compute_gradients

    return compute_gradients


def _load_triton_forward() -> Callable[..., Any]:
    from torchwiener.ops.cawf.triton import sum_group_estimates

    return sum_group_estimates


def _load_triton_backward() -> Callable[..., Any]:
    from torchwiener.ops.cawf.triton_backward import compute_gradients

    return compute_gradients


_cpu_operator = register_differentiable(
    "cawf",
    GroupModel,
    "Tensor matches, Tensor? seen, Tensor? sharp_variance, Tensor window, SymInt[] sizes, "
    "bool aggregating, float norm",
    "cpu",
    load_forward=_load_cpu_forward,
    load_backward=_load_cpu_backward,
    fake=lambda model, matches, valid_mask, sharp_variance, *_: _make_fake_sums(
        model, sharp_variance is not None
    ),
    reference=_run_reference_for_cpu,
)
_triton_operator = register_differentiable(
    "cawf_triton",
    GroupModel,
    "Tensor matches, Tensor window, Tensor? eigenvalues, Tensor? vectors, Tensor? vector_sums, "
    "Tensor? projection, SymInt[] sizes, bool aggregating",
    "triton",
    load_forward=_load_triton_forward,
    load_backward=_load_triton_backward,
    fake=lambda model, *_: _make_fake_sums(model, False),
    reference=_run_reference_for_triton,
)
