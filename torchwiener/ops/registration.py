"""Register kernels with ``torch.library``, so that autograd and compilers see one operator."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchwiener.ops.recompute import differentiable_gradients, is_differentiated

# Imports and returns a kernel's entry function, so that Numba and Triton load on first use.
KernelLoader = Callable[[], Callable[..., Any]]
KernelKind = Literal["cpu", "triton"]


def register_kernel(
    name: str, schema: str, kind: KernelKind, load: KernelLoader, fake: Callable[..., Any]
) -> Any:
    """Register ``load()`` as ``torch.ops.torchwiener.<name>``, and return that operator.

    ``fake`` takes the same arguments, and returns empty outputs for tracers.
    """
    load_once, qualified_name = cache(load), f"torchwiener::{name}"

    def run_cpu(*args: Any) -> Any:
        return load_once()(*(_detach_for_numpy(a) if isinstance(a, Tensor) else a for a in args))

    def run_triton(*args: Any) -> Any:
        return load_once()(*args)

    # Not torch.library.custom_op: its first call imports the compiler, which takes seconds.
    torch.library.define(qualified_name, schema)
    if kind == "triton":  # Triton's interpreter takes CPU tensors
        torch.library.impl(qualified_name, ("cpu", "cuda"), run_triton)
    else:
        torch.library.impl(qualified_name, "cpu", run_cpu)
    torch.library.register_fake(qualified_name, fake)
    operator = getattr(torch.ops.torchwiener, name).default
    torch.library.register_vmap(operator, partial(_map_sequentially, operator))
    return operator


def register_differentiable(
    name: str,
    model_type: Any,
    options_schema: str,
    kind: KernelKind,
    *,
    load_forward: KernelLoader,
    load_backward: KernelLoader,
    fake: Callable[..., Tensor],
    reference: Callable[..., Tensor],
) -> Any:
    """Register the operator ``name``, with ``<name>_backward`` as its gradient.

    The operator takes the fields of ``model_type``, a named tuple of the differentiable tensors,
    and then the arguments of ``options_schema``, which lists its tensors first. The forward kernel,
    ``fake`` and ``reference`` take ``(model, *options)``; ``reference`` gives second derivatives.
    The backward kernel takes ``(model, *options, grad_output)`` and returns a gradient per field.
    """
    field_count = len(model_type._fields)
    parameters = "".join(f"Tensor {field}, " for field in model_type._fields) + options_schema
    tensor_count = parameters.count("Tensor")

    def pack_model(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *args: function(model_type(*args[:field_count]), *args[field_count:])

    def load_flat_backward() -> Callable[..., Any]:
        compute_gradients = pack_model(load_backward())
        return lambda grad_output, *args: tuple(compute_gradients(*args, grad_output))

    def make_fake_gradients(grad_output: Tensor, *args: Any) -> list[Tensor]:
        return [tensor.new_empty(tensor.shape) for tensor in args[:field_count]]

    forward = register_kernel(
        name,
        f"({parameters}) -> Tensor",
        kind,
        lambda: pack_model(load_forward()),
        pack_model(fake),
    )
    backward = register_kernel(
        f"{name}_backward",
        f"(Tensor gradient, {parameters}) -> ({', '.join(['Tensor'] * field_count)})",
        kind,
        load_flat_backward,
        make_fake_gradients,
    )

    def save_inputs(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:tensor_count])
        ctx.options = inputs[tensor_count:]

    def differentiate(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        args = *ctx.saved_tensors, *ctx.options
        if is_differentiated(grad_output):
            function, needs_grad = pack_model(reference), ctx.needs_input_grad
            return tuple(differentiable_gradients(function, args, needs_grad, grad_output))
        return *backward(grad_output, *args), *[None] * (len(args) - field_count)

    torch.library.register_autograd(forward, differentiate, setup_context=save_inputs)
    return forward


def register_inference_only(*operators: Any) -> None:
    """Make the backward pass of CPU kernels without a gradient raise, and not return zeros.

    Only an exported graph reaches it: any other call selects the reference if it needs a gradient.
    """

    def raise_error(operator: Any, ctx: Any, grad_output: Tensor) -> None:
        raise RuntimeError(
            f"{operator.name()} has no gradient: the graph was exported for inference. Export it "
            'with grad mode enabled and an input with requires_grad=True, or backend="portable"'
        )

    for operator in operators:
        torch.library.register_autograd(operator, partial(raise_error, operator))


def _detach_for_numpy(tensor: Tensor) -> Tensor:
    # Memory that NumPy has seen cannot be resized, and FSDP2 frees a parameter by resizing it.
    return tensor.detach().clone() if isinstance(tensor, nn.Parameter) else tensor.detach()


def _map_sequentially(
    operator: Any, info: Any, batch_axes: Sequence[Any], *args: Any
) -> tuple[Tensor, int]:
    def select_sample(index: int) -> list[Any]:
        pairs = zip(args, batch_axes, strict=True)
        return [a.select(axis, index) if isinstance(axis, int) else a for a, axis in pairs]

    return torch.stack([operator(*select_sample(index)) for index in range(info.batch_size)]), 0
