"""Steps whose quickest form ``torch.vmap`` cannot take, each with a second form for it."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchwiener.core.tracing import is_compiling, is_free, is_transformed


def in_place(temporary: Tensor, method: str, *arguments: Any, **options: Any) -> Tensor:
    """``temporary.method(...)``, in its own memory. Under ``vmap`` the result may be larger."""
    return getattr(temporary, method if is_transformed() else f"{method}_")(*arguments, **options)


def sum_of_parts(shape: Sequence[int], parts: Iterable[tuple[Any, Tensor]]) -> Tensor:
    """Add each ``(index, values)`` into zeros, which are mapped if the values are."""
    total = None
    for index, values in parts:
        total = values.new_zeros(shape) if total is None else total
        total[index] += values
    assert total is not None
    return total


def sliding_windows(values: Tensor, axis: int, size: int, step: int = 1) -> Tensor:
    """``values.unfold(axis, size, step)``."""
    if not (is_transformed() or is_free(step)):
        return values.unfold(axis, size, step)
    axis %= values.ndim
    starts = torch.arange(0, values.shape[axis] - size + 1, step, device=values.device)
    index = starts.unsqueeze(1) + torch.arange(size, device=values.device)
    picked = values.index_select(axis, index.flatten()).unflatten(axis, index.shape)
    return picked.movedim(axis + 1, -1)


def sum_of_squares(values: Tensor, axes: int | tuple[int, ...]) -> Tensor:
    # A norm stores no squares, but has no second derivative at zero.
    if is_transformed():
        return values.square().sum(axes)
    if is_compiling():
        return vector_norm(values, dim=axes).square()
    return _SumOfSquares.apply(values, axes)


class _SumOfSquares(torch.autograd.Function):
    """A norm's own gradient would take four passes over the values, where this takes one."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, axes: int | tuple[int, ...]) -> Tensor:
        norms = vector_norm(values, dim=axes, keepdim=True)
        ctx.save_for_backward(values)
        ctx.shape = norms.shape
        return norms.squeeze(axes).square()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return 2 * gradient.reshape(ctx.shape) * ctx.saved_tensors[0], None


def bits_of(values: Tensor, integer: torch.dtype) -> Tensor:
    """``values.view(integer)``, which torch 2.9 cannot map."""
    return _Bits.apply(values, integer) if is_transformed() else values.view(integer)


class _Bits(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor, integer: torch.dtype) -> Tensor:
        return values.view(integer).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, axes: Any, values: Tensor, integer: torch.dtype) -> tuple[Tensor, int]:
        return _Bits.apply(values, integer), axes[0]
