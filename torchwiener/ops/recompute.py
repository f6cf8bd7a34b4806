"""Run a chunk as in inference, and again with autograd only when its gradient is asked for."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchwiener.core.precision import bind_precision, full_precision
from torchwiener.core.tracing import is_compiling, is_exporting, is_traced, is_transformed

Result = TypeVar("Result")
_LARGE = 1 << 20  # values, above which a whole step's tensors come to hundreds of megabytes


def recomputed(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """``function(*tensors)``, storing nothing but the arguments.

    Unlike under a checkpoint, the first run has gradients off, so the function may skip work
    that serves only them. Every tensor that needs a gradient must be among the arguments.
    """
    if not torch.is_grad_enabled() or is_exporting() or is_transformed():
        return function(*tensors)
    if is_compiling():
        function = bind_precision(function)
        return checkpoint(function, *tensors, use_reentrant=False, preserve_rng_state=False)
    return _Recomputed.apply(function, *tensors)


def checkpointed(like: Tensor, function: Callable[..., Result], *arguments: Any) -> Result:
    """``function(*arguments)``. Where ``like`` is large, backward runs it again to save memory."""
    stored = is_compiling() or is_transformed()
    if stored or not torch.is_grad_enabled() or like.numel() <= _LARGE:
        return function(*arguments)

    def exactly() -> Result:
        with full_precision(like):
            return function(*arguments)

    return checkpoint(exactly, use_reentrant=False, preserve_rng_state=False)


def is_differentiated(slope: Tensor) -> bool:
    """Whether the backward pass that got this gradient is itself differentiated, or mapped."""
    return not is_traced(slope) and (torch.is_grad_enabled() or is_transformed())


def differentiable_gradients(
    function: Callable[..., Tensor], arguments: Sequence[Any], needs: Sequence[bool], slope: Tensor
) -> list[Tensor | None]:
    """The backward pass of ``function(*arguments)``, in PyTorch's own operators."""

    def of_needed(*needed: Tensor) -> Tensor:
        given = iter(needed)
        return function(*(next(given) if n else a for a, n in zip(arguments, needs, strict=True)))

    with full_precision(slope):
        slopes = iter(torch.func.vjp(of_needed, *compress(arguments, needs))[1](slope))
    return [next(slopes) if needed else None for needed in needs]


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(*tensors)
        return function(*tensors)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        if is_differentiated(slope):
            needs = ctx.needs_input_grad[1:]
            return None, *differentiable_gradients(ctx.function, ctx.saved_tensors, needs, slope)
        pairs = zip(ctx.saved_tensors, ctx.needs_input_grad[1:], strict=True)
        tensors = [tensor.detach().requires_grad_(needed) for tensor, needed in pairs]
        with full_precision(slope):
            with torch.enable_grad():
                result = ctx.function(*tensors)
            wanted = [tensor for tensor in tensors if tensor.requires_grad]
            slopes = iter(torch.autograd.grad(result, wanted, slope, materialize_grads=True))
        return None, *(next(slopes) if tensor.requires_grad else None for tensor in tensors)
