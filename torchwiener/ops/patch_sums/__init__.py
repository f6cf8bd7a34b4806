"""Weighted sums of patches and distances between them, without storing the patches.

``planes`` is any stack of images. ``positions`` ``(S, M, G)``, int32, holds S sets of G groups of M
patches, each named by the flat index of its first pixel in the stack. A patch is a column.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchwiener.ops.dispatch import select_implementation
from torchwiener.ops.patch_sums import reference
from torchwiener.ops.registration import register_kernel


def blend_patches(
    planes: Tensor, positions: Tensor, weights: Tensor, size: int, backend: str = "auto"
) -> Tensor:
    """Sum each group's patches with ``weights`` ``(S, M, G)``, into ``(S, K, G)``."""
    if select_implementation("patch_sums", backend, [planes, weights]) == "cpu":
        return _blend(planes, positions, weights, size)
    return reference.blend_patches(planes, positions, weights, size)


def spread_patches(
    patches: Tensor, positions: Tensor, weights: Tensor, shape: Sequence[int], backend: str = "auto"
) -> Tensor:
    """Add each column at its group's positions, into ``shape``: the adjoint of `blend_patches`."""
    if select_implementation("patch_sums", backend, [patches, weights]) == "cpu":
        return _spread(patches, positions, weights, list(shape))
    return reference.spread_patches(patches, positions, weights, shape)


def patch_distances(planes: Tensor, positions: Tensor, size: int, backend: str = "auto") -> Tensor:
    """Return the squared distance of each patch from the first of its group, ``(S, M, G)``."""
    if select_implementation("patch_sums", backend, [planes]) == "cpu":
        return _distances(planes, positions, size)
    return reference.patch_distances(planes, positions, size)


def _load_products() -> Callable[..., Any]:
    from torchwiener.ops.patch_sums.cpu import patch_products

    return patch_products


def _load_distances() -> Callable[..., Any]:
    from torchwiener.ops.patch_sums.cpu import patch_distances

    return patch_distances


def _load_spread() -> Callable[..., Any]:
    from torchwiener.ops.patch_sums.cpu import spread_patches

    return spread_patches


def _load_blend() -> Callable[..., Any]:
    from torchwiener.ops.patch_sums.cpu import blend_patches

    return blend_patches


_blend = register_kernel(
    "blend_patches",
    "(Tensor planes, Tensor positions, Tensor weights, int size) -> Tensor",
    "cpu",
    _load_blend,
    lambda planes, at, weights, size: planes.new_empty(at.shape[0], size**2, at.shape[2]),
)
_spread = register_kernel(
    "spread_patches",
    "(Tensor patches, Tensor positions, Tensor weights, SymInt[] shape) -> Tensor",
    "cpu",
    _load_spread,
    lambda patches, at, weights, shape: patches.new_empty(shape),
)
_distances = register_kernel(
    "patch_distances",
    "(Tensor planes, Tensor positions, int size) -> Tensor",
    "cpu",
    _load_distances,
    lambda planes, at, size: planes.new_empty(at.shape),
)
_products = register_kernel(
    "patch_products",
    "(Tensor planes, Tensor positions, Tensor patches) -> Tensor",
    "cpu",
    _load_products,
    lambda planes, at, patches: planes.new_empty(at.shape),
)


def _save_inputs(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:-1])
    ctx.last = inputs[-1]


def _blend_backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
    (planes, positions, weights), needs = ctx.saved_tensors, ctx.needs_input_grad
    grad_planes = _spread(grad_output, positions, weights, planes.shape) if needs[0] else None
    return grad_planes, None, _products(planes, positions, grad_output) if needs[2] else None, None


def _spread_backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
    (patches, positions, weights), needs = ctx.saved_tensors, ctx.needs_input_grad
    grad_patches = (
        _blend(grad_output, positions, weights, reference.get_patch_size(patches))
        if needs[0]
        else None
    )
    return (
        grad_patches,
        None,
        _products(grad_output, positions, patches) if needs[2] else None,
        None,
    )


def _distances_backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
    (planes, positions), size = ctx.saved_tensors, ctx.last
    first, others, grad_output = positions[:, :1], positions[:, 1:], 2 * grad_output[:, 1:]
    one = planes.new_ones(first.shape)
    anchor = _blend(planes, first, one, size)
    pull = anchor * grad_output.sum(1, keepdim=True) - _blend(planes, others, grad_output, size)
    own = planes * _spread(torch.ones_like(anchor), others, grad_output, planes.shape)
    push = own - _spread(anchor, others, grad_output, planes.shape)
    return _spread(pull, first, one, planes.shape) + push, None, None


torch.library.register_autograd(_blend, _blend_backward, setup_context=_save_inputs)
torch.library.register_autograd(_spread, _spread_backward, setup_context=_save_inputs)
torch.library.register_autograd(_distances, _distances_backward, setup_context=_save_inputs)
