"""Keep each lane's least keys in order, by sorting networks (Batcher's odd-even merge)."""

import math
from typing import Any

from numba import types
from numba.core import cgutils

from torchwiener.ops.simd.tables import View
from torchwiener.ops.simd.vectors import intrinsic, least, most

KEYS = 8  # ranked at once


def in_whole_batches(keys: int) -> int:
    return max(math.ceil(keys / KEYS), 1) * KEYS


def list_length(kept: int) -> int:
    """Room for this many keys, in batches of which the last may be a half."""
    return in_whole_batches(2 * kept) // 2


def _merged(builder: Any, first: list[Any], second: list[Any]) -> list[Any]:
    if len(first) == 1:
        return [least(builder, *first, *second), most(builder, *first, *second)]
    even, odd = (_merged(builder, first[i::2], second[i::2]) for i in (0, 1))
    pairs = (_merged(builder, [a], [b]) for a, b in zip(odd, even[1:], strict=False))
    return [even[0], *(key for pair in pairs for key in pair), odd[-1]]


def _sorted(builder: Any, keys: list[Any]) -> list[Any]:
    if len(keys) == 1:
        return keys
    return _merged(builder, _sorted(builder, keys[::2]), _sorted(builder, keys[1::2]))


@intrinsic
def keep_least(typing: Any, best: Any, keys: Any) -> Any:
    """Merge KEYS keys into a sorted list of some `list_length`, whose greatest keys drop out."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        held, new = View(builder, best, values[0]), View(builder, keys, values[1])
        index = cgutils.intp_t
        batch = _sorted(builder, [new.load(index(i)) for i in range(KEYS)])
        passed_on = [cgutils.alloca_once_value(builder, key) for key in batch]

        def merge_at(start: Any, count: int = KEYS) -> list[Any]:
            places = [builder.add(start, index(i)) for i in range(count)]
            incoming = [builder.load(slot) for slot in passed_on[:count]]
            both = _merged(builder, [*map(held.load, places)], incoming)
            for key, place in zip(both, places, strict=False):
                held.store(key, place)
            return both[count:]

        last = builder.and_(builder.sub(held.shape[0], index(1)), index(-KEYS))
        with cgutils.for_range_slice(builder, index(0), last, index(KEYS)) as (start, _):
            for key, slot in zip(merge_at(start), passed_on, strict=True):
                builder.store(key, slot)
        is_half = builder.icmp_signed("<", builder.sub(held.shape[0], last), index(KEYS))
        with builder.if_else(is_half) as (half, whole):
            with half:
                merge_at(last, KEYS // 2)
            with whole:
                merge_at(last)
        return context.get_dummy_value()

    return types.none(best, keys), emit
