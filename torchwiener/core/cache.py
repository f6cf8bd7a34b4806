"""Bounded LRU caches of tensors that are derived from parameter values or image sizes.

`core.constants.constant` never evicts, so it suits only tensors with few distinct sizes.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchwiener.core.constants import plain_tensors
from torchwiener.core.precision import full_precision
from torchwiener.core.tracing import has_values

Entry = TypeVar("Entry")
Factory = TypeVar("Factory", bound=Callable[..., Any])

MAX_TOTAL_BYTES = 32 << 20
# A larger entry belongs to an image whose time is dominated by the device, not by launches.
MAX_ENTRY_BYTES = 8 << 20


class TensorCache:
    """Holds the most recently used entries, which are read-only trees of tensors.

    Keys must hold values, never a tensor's version or address: ``.data``, fused optimisers and CUDA
    graph replays change neither. Do not use it during CUDA graph capture, because the graph would
    outlive an evicted entry.
    """

    def __init__(self, max_entries: int) -> None:
        self._max_entries, self._total_bytes = max_entries, 0
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get_or_compute(self, key: Hashable, like: Tensor, compute: Callable[[], Entry]) -> Entry:
        """Return the entry for ``key`` and the dtype, device and current stream of ``like``."""
        # An entry is written, read and freed on one stream, so it needs no synchronisation.
        stream = torch._C._cuda_getCurrentRawStream(like.get_device()) if like.is_cuda else None
        key = key, like.dtype, like.device, stream
        with self._lock:
            if (cached := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
                return cached[0]
        with plain_tensors(), torch.no_grad():
            entry = compute()
            tensors = (leaf for leaf in tree_leaves(entry) if isinstance(leaf, Tensor))
            byte_count = sum(tensor.untyped_storage().nbytes() for tensor in tensors)
        if byte_count <= MAX_ENTRY_BYTES:
            self._insert(key, entry, byte_count)
        return entry

    def _insert(self, key: Hashable, entry: object, byte_count: int) -> None:
        with self._lock:
            if key not in self._entries:
                self._entries[key] = entry, byte_count
                self._total_bytes += byte_count
            while len(self._entries) > self._max_entries or self._total_bytes > MAX_TOTAL_BYTES:
                self._total_bytes -= self._entries.popitem(last=False)[1][1]


_BY_SIZE = TensorCache(1024)


def cache_by_size(make: Factory) -> Factory:
    """Cache ``make(*sizes, like)`` for the dtype and device of ``like``; ``sizes`` are hashable."""

    @wraps(make)
    def get_or_make(*args: Any) -> Any:
        like = args[-1]
        if not has_values(like) or torch.jit.is_tracing():
            return make(*args)

        def compute() -> Any:
            with full_precision(empty := torch.empty(0, dtype=like.dtype, device=like.device)):
                return make(*args[:-1], empty)

        return _BY_SIZE.get_or_compute((make, args[:-1]), like, compute)

    return cast(Factory, get_or_make)
