"""Small matrix products, a different one in each lane, blocked for the registers."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from torchwiener.ops.simd.compiling import inlined, step
from torchwiener.ops.simd.tables import View
from torchwiener.ops.simd.vectors import LANES, full, intrinsic, splat, where

SET, ADD, SUBTRACT = 0.0, 1.0, -1.0

# Sums held at once: enough to hide a multiply-add's latency, few enough to stay in registers.
COLUMNS, _NARROW = (4, 4) if LANES == 16 else (3, 2)


def _tile(height: int, width: int) -> Any:
    """An intrinsic for one tile of a product. Past the end, it repeats the last row or column."""

    def tile(typing: Any, out: Any, a: Any, b: Any, row: Any, column: Any, mode: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            result, left, right = map(View, [builder] * 3, (out, a, b), values)
            index = cgutils.intp_t

            def span(first: Any, count: int, length: Any) -> list[Any]:
                last = builder.sub(length, index(1))
                wanted = [builder.add(first, index(i)) for i in range(count)]
                return [builder.select(builder.icmp_signed("<", i, last), i, last) for i in wanted]

            rows, columns = map(span, values[3:5], (height, width), result.shape)
            vector = context.get_value_type(out.entry)
            cells = [(i, j) for i in range(height) for j in range(width)]
            sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in cells]

            def load(view: View, *at: Any) -> Any:
                return view.load(*at) if view.kind.lanes else splat(builder, view.load(*at))

            def multiply_add(x: Any, y: Any, z: Any) -> Any:
                product = builder.fmul(x, y, flags=("contract",))
                return builder.fadd(product, z, flags=("contract",))

            with cgutils.for_range(builder, left.shape[1]) as loop:
                rights = [load(right, loop.index, j) for j in columns]
                for (i, j), total in zip(cells, sums, strict=True):
                    if j == 0:  # one at a time, as AVX2 has no register for more
                        factor = load(left, rows[i], loop.index)
                    builder.store(multiply_add(factor, rights[j], builder.load(total)), total)

            adds = builder.fcmp_ordered("!=", values[5], ir.Constant(values[5].type, 0))
            with builder.if_then(adds):
                sign = splat(builder, context.cast(builder, values[5], types.float64, out.dtype))
                for (i, j), total in zip(cells, sums, strict=True):
                    old = result.load(rows[i], columns[j])
                    builder.store(multiply_add(sign, builder.load(total), old), total)
            for (i, j), total in zip(cells, sums, strict=True):
                result.store(builder.load(total), rows[i], columns[j])
            return context.get_dummy_value()

        return types.none(out, a, b, types.intp, types.intp, types.float64), emit

    return intrinsic(tile)


_square_tile, _column_tile = _tile(4, COLUMNS), _tile(8, 1)
_narrow_tile = _tile(5, _NARROW)


@step
def matmul(out: Any, a: Any, b: Any, mode: float) -> None:
    """``out = a @ b``, or add or subtract it. Either factor may hold scalars."""
    rows, columns = out.shape
    whole = columns - columns % COLUMNS
    for column in range(0, whole, COLUMNS):
        for row in range(0, rows, 4):
            _square_tile(out, a, b, row, column, mode)
    for column in range(whole, columns):
        for row in range(0, rows, 8):
            _column_tile(out, a, b, row, column, mode)


@step
def narrow_matmul(out: Any, a: Any, b: Any) -> None:
    """``out = a @ b``, in tiles that CAWF's ten patches and a few columns fill."""
    for row in range(0, out.shape[0], 5):
        for column in range(0, out.shape[1], _NARROW):
            _narrow_tile(out, a, b, row, column, SET)


@inlined
def dot(a: Any, b: Any) -> Any:
    # Two sums, taking turns, hide the addition's latency.
    even = odd = full(a, 0)
    for i in range(a.shape[0]):
        even, odd = odd, even + a[i] * b[i]
    return even + odd


@inlined
def sum_of(a: Any) -> Any:
    even = odd = full(a, 0)
    for i in range(a.shape[0]):
        even, odd = odd, even + a[i]
    return even + odd


@inlined
def fill(a: Any, value: Any) -> None:
    for i in range(a.shape[0]):
        a[i] = value


@inlined
def scale(out: Any, a: Any, factor: Any) -> None:
    for i in range(a.shape[0]):
        out[i] = a[i] * factor


@step
def power(base: Any, exponent: float) -> Any:
    if exponent == 1:
        return base
    if exponent == 2:
        return base * base
    return where(base > 0, math.exp(exponent * math.log(base)), 0)
