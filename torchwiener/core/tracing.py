"""Tell plain tensors from those of tracers, exporters and ``torch.func``."""

import torch
from torch import Tensor
from torch._guards import TracingContext, active_fake_mode
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad

_PLAIN_TYPES = (Tensor, torch.nn.Parameter)
# Up to these element counts, an elementwise operator takes about as long as its call on the host.
_MAX_HOST_BOUND_CPU_ELEMENTS = 1 << 12
_MAX_HOST_BOUND_GPU_ELEMENTS = 1 << 21


def is_compiling() -> bool:
    """Return whether the calling thread traces for ``torch.compile`` or ``torch.export``."""
    return torch.compiler.is_dynamo_compiling() or (
        torch.compiler.is_compiling() and _is_tracing_thread()
    )


def _is_tracing_thread() -> bool:
    # The flags of `torch.compiler` are process-wide. These two are thread-local.
    return TracingContext.try_get() is not None or active_fake_mode() is not None


def is_traced(tensor: Tensor) -> bool:
    """Whether it only stands for a tensor: while compiling, exporting or faking."""
    if is_compiling() or tensor.is_meta:
        return True
    # `is_fake` takes microseconds. A plain tensor is fake only as the wrapper of a transform.
    is_unwrapped = type(tensor) in _PLAIN_TYPES and not (
        torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        or torch._is_functional_tensor(tensor)
    )
    return not is_unwrapped and is_fake(tensor)


def is_captured(tensor: Tensor) -> bool:
    """Whether a CUDA graph records the kernels, which then do not run yet."""
    return not is_traced(tensor) and _is_capturing(tensor)


def _is_capturing(tensor: Tensor) -> bool:
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def has_values(tensor: Tensor) -> bool:
    """Whether Python may read the values."""
    return not (is_traced(tensor) or _is_capturing(tensor))


def is_eager(tensor: Tensor) -> bool:
    """Return whether values that the host reads may select code paths and key caches.

    That excludes tensor subclasses, tracers, ``torch.func`` and CUDA graph capture.
    """
    return (
        has_values(tensor)
        and type(tensor) in _PLAIN_TYPES
        and not (is_transformed() or torch._C._get_tracing_state())
    )


def is_host_bound(tensor: Tensor) -> bool:
    """Return whether ``tensor`` is eager, and so small that fewer operators beat less traffic."""
    limit = _MAX_HOST_BOUND_CPU_ELEMENTS if tensor.is_cpu else _MAX_HOST_BOUND_GPU_ELEMENTS
    return is_eager(tensor) and 0 < tensor.numel() <= limit


def surely_any(flags: Tensor) -> bool:
    """For a check, which tracers skip. Under ``vmap`` it covers all samples."""
    return has_values(flags) and bool(unmapped(flags).any())


def maybe_any(flags: Tensor, *, cheap: bool = False) -> bool:
    """For a step that only some inputs need, which tracers always take.

    So does a GPU if it is ``cheap``: the host would wait longer for the flags than the step takes.
    """
    return (cheap and not flags.is_cpu) or not has_values(flags) or surely_any(flags)


def unmapped(tensor: Tensor) -> Tensor:
    """The values of all of ``vmap``'s samples, on further axes. Only for decisions and messages."""
    return torch.func.debug_unwrap(tensor.detach())


def is_transformed() -> bool:
    """Whether ``torch.func`` or forward mode is at work. Second derivatives go through the former.

    Only PyTorch's own operators serve these, and neither grad mode nor ``requires_grad`` tells
    which derivatives are wanted.
    """
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def may_differentiate(*tensors: Tensor) -> bool:
    """Return whether a derivative may be requested of a result of ``tensors``, or of any result.

    An exported graph records neither the grad mode nor ``requires_grad``, so it always may.
    """
    return requires_derivative(*tensors) or (is_exporting() and not is_exporting_onnx())


def requires_derivative(*tensors: Tensor) -> bool:
    """Return whether autograd or ``torch.func`` tracks ``tensors``, or any tensor, in this call."""
    tracked = len(tensors) == 0 or any(tensor.requires_grad for tensor in tensors)
    return is_transformed() or (torch.is_grad_enabled() and tracked and not is_exporting_onnx())


def variation(tensor: Tensor) -> Tensor:
    """Zero, with the derivatives of ``tensor``, for an expansion that stops at the second order.

    Its third derivative is infinite, so that a user who asks for one gets no plausible number.
    In an exported graph the expansion stops at the first order, and the second is infinite.
    """
    change = tensor - tensor.detach()
    if is_transformed():
        return change + change.pow(2.5)
    return change + change.pow(1.5) if is_exporting() and not is_exporting_onnx() else change


def is_exporting() -> bool:
    """Run, not traced: torch 2.9's compiler takes its own function of this name to be true."""
    return torch.compiler.is_exporting() and _is_tracing_thread()


is_exporting._dynamo_marked_constant = True  # type: ignore[attr-defined]


def is_exporting_onnx() -> bool:
    """ONNX has no kernel of ours, no factorisation, and no derivative."""
    return is_exporting() and _in_onnx_export()


def refuse_onnx(reason: str) -> None:
    """Say why a step cannot go to ONNX, where the exporter would only name an operator."""
    if is_exporting_onnx():
        raise NotImplementedError(f"torchwiener cannot export this to ONNX: {reason}")


def _in_onnx_export() -> bool:
    return torch.onnx.is_in_onnx_export()


# What torch.compiler.assume_constant_result sets; calling that would import the whole compiler.
_in_onnx_export._dynamo_marked_constant = True  # type: ignore[attr-defined]


def is_free(*sizes: int) -> bool:
    """Whether an exported graph is to serve any value of a size, so that no step may test it."""
    return is_exporting() and any(isinstance(n, torch.SymInt) for n in sizes)
