"""Estimate the noise in every group of patches, for one stage of a cascade."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchwiener.ops.cascade_stage import reference
from torchwiener.ops.cascade_stage.reference import StageModel
from torchwiener.ops.cosine import patch_cosines
from torchwiener.ops.dispatch import Request, select_implementation
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.registration import register_differentiable


def sum_patch_noise(model: StageModel, matches: Tensor, grid: PatchGrid, backend: str) -> Tensor:
    """Return ``(B, 2 C, H, W)``: the weighted sum of the patches' noise, then of their weights.

    A weight lies at its patch's first pixel, not yet spread by the window.
    """
    size = grid.patch_size
    request = Request(size, num_patches=grid.num_patches, context_units=model.to_context.shape[0])
    implementation = select_implementation("cascade_stage", backend, [model.noisy], request)
    if implementation == "cpu":
        return _cpu_operator(*model, matches, grid.sizes())
    if implementation == "triton":
        basis = patch_cosines(size, model.noisy)
        return _triton_operator(*model, matches, basis, grid.sizes())
    return reference.sum_patch_noise(model, matches, grid)


def _make_fake_sums(model: StageModel, *options: Any) -> Tensor:
    batch_size, channels, height, width = model.noisy.shape
    return model.noisy.new_empty(batch_size, 2 * channels, height, width)


def _run_reference(model: StageModel, matches: Tensor, *options: Any) -> Tensor:
    return reference.sum_patch_noise(model, matches, PatchGrid(*options[-1]))


def _load_cpu_forward() -> Callable[..., Any]:
    from torchwiener.ops.cascade_stage.cpu import sum_patch_noise

    return sum_patch_noise


def _load_cpu_backward() -> Callable[..., Any]:
    from torchwiener.ops.cascade_stage.cpu_backward import compute_gradients

    return compute_gradients


def _load_triton_forward() -> Callable[..., Any]:
    from torchwiener.ops.cascade_stage.triton import sum_patch_noise

    return sum_patch_noise


def _load_triton_backward() -> Callable[..., Any]:
    from torchwiener.ops.cascade_stage.triton_backward import compute_gradients

    return compute_gradients


_cpu_operator = register_differentiable(
    "stage",
    StageModel,
    "Tensor matches, SymInt[] sizes",
    "cpu",
    load_forward=_load_cpu_forward,
    load_backward=_load_cpu_backward,
    fake=_make_fake_sums,
    reference=_run_reference,
)
_triton_operator = register_differentiable(
    "stage_triton",
    StageModel,
    "Tensor matches, Tensor basis, SymInt[] sizes",
    "triton",
    load_forward=_load_triton_forward,
    load_backward=_load_triton_backward,
    fake=_make_fake_sums,
    reference=_run_reference,
)
