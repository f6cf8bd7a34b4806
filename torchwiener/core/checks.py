"""Read and check tensors' values on the host. A read waits for a GPU, so reads share a transfer."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np
import torch
from torch import Tensor

from torchwiener.core.tracing import (
    is_compiling,
    is_eager,
    is_exporting,
    is_exporting_onnx,
    is_transformed,
    surely_any,
)

_thread = threading.local()


class HostRead:
    """A pending copy to the host of tensors that share a device and satisfy `is_eager`."""

    def __init__(self, *tensors: Tensor) -> None:
        self.tensors = tensors
        self.values: np.ndarray | None = None

    def get_values(self) -> np.ndarray:
        """Return the values, flattened and concatenated. Transfers them if still pending."""
        if self.values is None:
            read_together([self])
        assert self.values is not None
        return self.values


def read_together(reads: Iterable[HostRead | None]) -> None:
    """Complete ``reads`` and the checks deferred so far, in one transfer per device."""
    checks = list(pending := getattr(_thread, "pending", None) or [])
    pending.clear()
    reads_by_device: dict[torch.device, list[HostRead]] = {}
    for read in (*reads, *(flag for flag, _ in checks)):
        if read is not None and read.values is None:
            reads_by_device.setdefault(read.tensors[0].device, []).append(read)
    for device_reads in reads_by_device.values():
        values, start = _copy_to_host([t for read in device_reads for t in read.tensors]), 0
        for read in device_reads:
            stop = start + sum(map(Tensor.numel, read.tensors))
            read.values, start = values[start:stop], stop
    for flag, complain in checks:
        if flag.get_values()[0] == 1:
            complain()


def _copy_to_host(tensors: list[Tensor]) -> np.ndarray:
    with torch.no_grad():
        # A single tensor is flattened to a view, and memory that NumPy has seen cannot be resized.
        flat = torch._utils._flatten_dense_tensors(tensors).to("cpu", copy=len(tensors) == 1)
        return (flat.float() if flat.dtype == torch.bfloat16 else flat).numpy()


def check(flags: Tensor, complain: Callable[[], None]) -> None:
    """Call ``complain`` if any flag is set: now or, in `checks_together`, at the next transfer."""
    if is_deferring_checks() and not flags.is_cpu and is_eager(flags):
        _thread.pending.append((HostRead(flags.any()), complain))
    elif surely_any(flags):
        complain()


def can_assert_in_graph(tensor: Tensor) -> bool:
    """Return whether the compiled or exported graph being traced can check ``tensor``'s values.

    On a GPU, a device-side assertion would invalidate the CUDA context, and a host-side one would
    synchronise and prevent CUDA graph capture. ONNX has no assertion.
    """
    return is_compiling() and tensor.is_cpu and not (is_exporting_onnx() or is_transformed())


def assert_in_graph(flags: Tensor, message: str) -> None:
    """Record a host-side check that raises if any flag is set. Requires `can_assert_in_graph`."""
    # Not `_assert_async`: Inductor inlines it, and a throw in an OpenMP region aborts the process.
    if is_exporting():  # an exported graph must load without this library
        torch.ops.aten._assert_scalar(flags.sum().item() == 0, message)
    else:  # `item` would break the compiled graph
        torch.ops.torchwiener.assert_false(flags.any(), message)


def _assert_false(flag: Tensor, message: str) -> None:
    if flag:
        raise ValueError(message)


torch.library.define("torchwiener::assert_false", "(Tensor flag, str message) -> ()")
torch.library.impl("torchwiener::assert_false", "cpu", _assert_false)
torch.library.register_fake("torchwiener::assert_false", lambda flag, message: None)
torch.fx.node.has_side_effect(torch.ops.torchwiener.assert_false.default)


def is_deferring_checks() -> bool:
    """Return whether the caller is inside `checks_together`."""
    return not is_compiling() and getattr(_thread, "pending", None) is not None


def checks_together(wanted: bool = True) -> AbstractContextManager[None]:
    """Read a block's checks in one. Its steps must be harmless on values that fail them."""
    if not wanted or is_compiling() or is_deferring_checks():
        return nullcontext()
    return _defer_checks()


@contextmanager
def _defer_checks() -> Iterator[None]:
    _thread.pending = []
    try:
        yield
        while _thread.pending:
            read_together([])
    finally:
        _thread.pending = None
