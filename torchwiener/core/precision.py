"""Keep matrix products at float32 accuracy under autocast and TF32, without setting any flag."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, _get_current_function_mode

from torchwiener.core.tracing import is_compiling, is_exporting_onnx

FULL_PRECISIONS = ("none", "ieee")  # the values of `fp32_precision` that do not round operands

_WITH_FLOAT64 = ("cuda", "meta")
_NO_CHANGE = nullcontext()

# The functions that multiply matrices, forward or backward. Convolutions are in ops/convolution.py.
_PRODUCTS = frozenset(
    [
        getattr(namespace, name)
        for namespace in (torch, Tensor)
        for name in ("matmul", "mm", "bmm", "mv", "addmm", "baddbmm")
    ]
    + [Tensor.__matmul__, torch.einsum, torch.tensordot, torch.nn.functional.linear]
    + [torch.linalg.solve_triangular]
)
_FACTORISATIONS = frozenset([torch.linalg.cholesky_ex, torch.linalg.solve_ex])


def full_precision(image: Tensor) -> Any:
    """Return a context in which float32 products on the device of ``image`` keep their accuracy.

    It disables autocast. If the caller's flags allow TF32 or bfloat16 products, it computes them
    in float64, which also holds for their gradients and in a compiled graph. Both changes are
    local to the thread.
    """
    device_type = "cpu" if image.is_meta else image.device.type
    has_autocast = torch.is_autocast_enabled(device_type)
    if is_compiling():
        if is_exporting_onnx():
            return _KeepSmallTerms()
        # The compiler traces backward under the caller's autocast, which leaves float64 alone.
        casts_backward = has_autocast and torch.is_grad_enabled() and device_type in ("cpu", "cuda")
        if (casts_backward or allows_reduced_matmul(device_type)) and not _is_promoting():
            return _promote_products(device_type)
        return torch.autocast(device_type, enabled=False)
    if allows_reduced_matmul(device_type) and not _is_promoting():
        return _promote_products(device_type)
    return torch.autocast(device_type, enabled=False) if has_autocast else _NO_CHANGE


def bind_precision(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Extend `full_precision` into a compiled checkpoint, whose body inherits no function mode."""

    def run_promoted(*tensors: Tensor) -> Tensor:
        with _Float64Products():
            return function(*tensors)

    return run_promoted if _is_promoting() else function


def allows_reduced_matmul(device_type: str) -> bool:
    """Return whether the caller's flags let float32 products round to TF32 or bfloat16."""
    backends: Any = torch.backends
    if device_type == "cuda":
        return backends.cuda.matmul.fp32_precision not in FULL_PRECISIONS
    return device_type == "cpu" and backends.mkldnn.matmul.fp32_precision not in FULL_PRECISIONS


# Evaluated at trace time. The compiler's own guard recompiles when the TF32 flag changes.
allows_reduced_matmul._dynamo_marked_constant = True  # type: ignore[attr-defined]


def host_of(tensor: Tensor) -> torch.device:
    """Where small steps in float64, and eigendecompositions, run. Apple's GPUs have neither."""
    return tensor.device if tensor.device.type in _WITH_FLOAT64 else torch.device("cpu")


class _KeepSmallTerms(TorchFunctionMode):
    """ONNX Script's optimiser takes ``x + 1e-8`` for ``x``, and a flat image then gives 0 / 0."""

    def __torch_function__(self, function: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        if function is Tensor.add and type(given[-1]) is float and abs(given[-1]) <= 1e-8:
            return -(-given[1] - given[0])
        return function(*given, **(named or {}))


@contextmanager
def _promote_products(device_type: str) -> Iterator[None]:
    with torch.autocast(device_type, enabled=False), _Float64Products():
        yield


class _Float64Products(TorchFunctionMode):
    """Compute float32 matrix products in float64, and round their results to float32."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.unflatten:  # in a mode, torch 2.11's compiler cannot trace this method
            return torch.unflatten(*args, **kwargs)
        is_product = func in _PRODUCTS
        # A factorisation multiplies matrices only in backward.
        if not is_product and not (func in _FACTORISATIONS and torch.is_grad_enabled()):
            return func(*args, **kwargs)
        if kwargs.get("out") is not None or not any(_is_float32(value) for value in args):
            return func(*args, **kwargs)
        result = func(
            *[value.double() if _is_float32(value) else value for value in args], **kwargs
        )
        return result.float() if is_product else type(result)((result[0].float(), result[1]))


def _is_promoting() -> bool:
    return isinstance(_get_current_function_mode(), _Float64Products)


def _is_float32(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dtype == torch.float32
