"""Count a call's waits for a GPU. Meta tensors stand in for its own, and pass every check."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from benchmarks.operators import Operators
from torchwiener.core import constants, tracing
from torchwiener.filters.cascade import frozen


class _Reads(Operators):
    def _call(self, op: Any, given: list[Tensor], args: Any, kwargs: Any) -> Any:
        name = op.overloadpacket.__name__
        if name == "_local_scalar_dense" and given[0].is_meta:
            return False
        if name == "_to_copy" and given[0].is_meta and kwargs.get("device") == torch.device("cpu"):
            # 0.5 is in every parameter's range, and describes a constant image.
            dtype = kwargs.get("dtype", given[0].dtype)
            return torch.full(given[0].shape, 0.5 if dtype.is_floating_point else 0, dtype=dtype)
        result = super()._call(op, given, args, kwargs)
        self.waits += name == "_to_copy" and given[0].is_cpu and result.is_meta
        return result


class _Uploads(TorchFunctionMode):
    """Python's numbers reach a device by a copy that is no operator."""

    waits = 0

    def __torch_function__(self, function: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        result = function(*given, **(named or {}))
        makers = torch.tensor, torch.as_tensor, Tensor.new_tensor, Tensor.__getitem__
        if function in makers and result.is_meta:
            self.waits += isinstance(given[-1], list) or not isinstance(given[0], Tensor)
        return result


def waits_of(call: Callable[[], object], *, captured: bool = False) -> int:
    """Reads and copies in either direction, in a second call; ``captured``, as in a CUDA graph."""
    with ExitStack() as stack:
        for module in tracing, constants, frozen:
            stack.enter_context(mock.patch.object(module, "is_traced", lambda tensor: False))
        with _Reads():
            call()
        stack.enter_context(mock.patch.object(tracing, "_is_capturing", lambda tensor: captured))
        with _Uploads() as uploads, _Reads() as reads:
            call()
    return uploads.waits + reads.waits
