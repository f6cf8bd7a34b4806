"""The 2-D DCT of a patch in each lane, unrolled for every size with its cosines as constants."""

from typing import Any

import torch
from numba import types
from numba.core import cgutils

from torchwiener.ops.cascade_stage.reference import MOST_PATCH_SIZE
from torchwiener.ops.cosine import cosine_basis
from torchwiener.ops.simd.compiling import step
from torchwiener.ops.simd.tables import View, folded
from torchwiener.ops.simd.vectors import LANES, intrinsic


def _combine(builder: Any, weights: list[float], values: list[Any]) -> Any:
    total = None
    for weight, value in zip(weights, values, strict=False):
        term = builder.fmul(value, value.type([weight] * LANES), flags=("contract",))
        total = term if total is None else builder.fadd(total, term, flags=("contract",))
    return total


def _analyse(builder: Any, basis: Any, line: list[Any]) -> list[Any]:
    # Even cosines see only the sums of mirrored pixels, and odd ones only their differences.
    size, half = len(line), len(line) // 2
    pairs = [(line[i], line[-1 - i]) for i in range(half)]
    sums = [builder.fadd(*pair) for pair in pairs] + line[half : size - half]
    gaps = [builder.fsub(*pair) for pair in pairs]
    return [_combine(builder, basis[k].tolist(), gaps if k % 2 else sums) for k in range(size)]


def _synthesise(builder: Any, basis: Any, line: list[Any]) -> list[Any]:
    pixels = list(line)
    for i in range((len(line) + 1) // 2):
        pixels[i] = even = _combine(builder, basis[::2, i].tolist(), line[::2])
        if i < len(line) // 2:
            odd = _combine(builder, basis[1::2, i].tolist(), line[1::2])
            pixels[i], pixels[-1 - i] = builder.fadd(even, odd), builder.fsub(even, odd)
    return pixels


def _along_rows(transform: Any) -> Any:
    def rows(typing: Any, out: Any, square: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            target, source = View(builder, out, values[0]), View(builder, square, values[1])
            done = builder.append_basic_block()
            by_size = builder.switch(source.shape[0], done)
            for size in range(1, MOST_PATCH_SIZE + 1):
                case = builder.append_basic_block()
                by_size.add_case(size, case)
                builder.position_at_end(case)
                basis = cosine_basis(size, torch.empty(0, dtype=torch.float64))
                columns = [cgutils.intp_t(i) for i in range(size)]
                with cgutils.for_range(builder, source.shape[1]) as row:
                    line = transform(builder, basis, [source.load(row.index, i) for i in columns])
                    for column, value in zip(columns, line, strict=True):
                        target.store(value, row.index, column)
                builder.branch(done)
            builder.position_at_end(done)
            return context.get_dummy_value()

        return types.none(out, square), emit

    return intrinsic(rows)


_analyse_rows, _synthesise_rows = _along_rows(_analyse), _along_rows(_synthesise)


@step
def to_cosines(coefficients: Any, patch: Any, size: int) -> None:
    """Transform a flat patch, which is spoiled."""
    square = folded(patch, size, size)
    _analyse_rows(square, square)
    _analyse_rows(folded(coefficients, size, size).T, square.T)


@step
def to_pixels(patch: Any, coefficients: Any, size: int) -> None:
    square = folded(patch, size, size)
    _synthesise_rows(square.T, folded(coefficients, size, size).T)
    _synthesise_rows(square, square)
