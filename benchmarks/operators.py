"""Count what PyTorch's operators ask of a device: launches, waits, bytes moved and bytes held."""

import weakref
from collections import Counter
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

# These hand a value or an error code to the host, which waits for the device.
_WAITING = {"_local_scalar_dense", "_linalg_eigh", "_linalg_check_errors", "nonzero", "equal"}
_FREE = {"_unsafe_view", "empty", "new_empty", "empty_like", "device", "lift_fresh"}


class Operators(TorchDispatchMode):
    """An operator reads each argument once, and writes each result once."""

    def __init__(self) -> None:
        super().__init__()
        self.launches = self.waits = self.held = self.peak = 0
        self.traffic: Counter[str] = Counter()
        self._storages: set[int] = set()
        self._known: dict[Any, Any] = {}

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, given = op.overloadpacket.__name__, _tensors([*args, *(kwargs or {}).values()])
        result = self._call(op, given, args, kwargs or {})
        made = _tensors([result])
        leaves_device = name == "_to_copy" and made[0].is_cpu and not given[0].is_cpu
        self.waits += name in _WAITING or leaves_device
        if not op.is_view and name not in _FREE:
            self.launches += 1
            self.traffic[name] += sum(map(_bytes, given + made))
        for tensor in made:
            self._hold(tensor)
        return result

    def _call(self, op: Any, given: list[Tensor], args: Any, kwargs: Any) -> Any:
        """Most meta kernels are slow Python, and chunks ask them the same again and again."""
        if op.is_view or op._schema.is_mutable or not given or not all(t.is_meta for t in given):
            return op(*args, **kwargs)
        key = op, _outline(args), _outline(list(kwargs.items()))
        if key in self._known:
            size, stride, dtype = self._known[key]
            return torch.empty_strided(size, stride, dtype=dtype, device="meta")
        result = op(*args, **kwargs)
        if isinstance(result, Tensor) and op.overloadpacket.__name__ not in _FREE:
            self._known[key] = _outline(result)
        return result

    def _hold(self, tensor: Tensor) -> None:
        storage = tensor.untyped_storage()
        if id(storage) not in self._storages:
            self._storages.add(id(storage))
            self.held += storage.nbytes()
            self.peak = max(self.peak, self.held)
            weakref.finalize(storage, self._release, id(storage), storage.nbytes())

    def _release(self, key: int, size: int) -> None:
        self._storages.discard(key)
        self.held -= size


def _tensors(values: Any) -> list[Tensor]:
    if isinstance(values, list | tuple):
        return [tensor for value in values for tensor in _tensors(value)]
    return [values] if isinstance(values, Tensor) else []


def _outline(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.shape, value.stride(), value.dtype
    return tuple(map(_outline, value)) if isinstance(value, list | tuple) else (type(value), value)


def _bytes(tensor: Tensor) -> int:
    """A view that repeats its values, by broadcasting or overlap, is no larger than its storage."""
    return min(tensor.numel() * tensor.element_size(), tensor.untyped_storage().nbytes())
