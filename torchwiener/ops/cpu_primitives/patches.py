"""Move patches between an image and the lanes, by row loads and an in-register transpose."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from torchwiener.ops.simd.compiling import step
from torchwiener.ops.simd.tables import View
from torchwiener.ops.simd.vectors import LANES, intrinsic, shuffle

RUN = 8  # pixels moved at once; a plane needs this much slack after its last pixel
_SHORT_RUN = 4


def _transpose(builder: Any, vectors: list[Any]) -> list[Any]:
    """Transpose each n x n block of n vectors. It is its own inverse."""
    vectors = list(vectors)
    for span in (span for span in (1, 2, 4) if span < len(vectors)):
        low = [LANES + lane - span if lane & span else lane for lane in range(LANES)]
        high = [LANES + lane if lane & span else lane + span for lane in range(LANES)]
        for i in (i for i in range(len(vectors)) if not i & span):
            pair = vectors[i], vectors[i + span]
            vectors[i], vectors[i + span] = (shuffle(builder, *pair, p) for p in (low, high))
    return vectors


def _runs(builder: Any, plane: View, positions: View, shift: Any, length: int) -> list[Any]:
    start, kind = builder.gep(plane.data, [shift]), ir.VectorType(plane.data.type.pointee, length)
    offsets = (builder.load(builder.gep(positions.data, [cgutils.intp_t(i)])) for i in range(LANES))
    return [builder.bitcast(builder.gep(start, [at]), kind.as_pointer()) for at in offsets]


def _joined(builder: Any, runs: list[Any]) -> Any:
    if len(runs) == 1:
        return runs[0]
    halves = _joined(builder, runs[: len(runs) // 2]), _joined(builder, runs[len(runs) // 2 :])
    return shuffle(builder, *halves, [*range(2 * halves[0].type.count)])


def _gather_run(length: int) -> Any:
    def run(typing: Any, out: Any, plane: Any, at: Any, shift: Any, start: Any, n: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            target, source, positions = map(View, [builder] * 3, (out, plane, at), values)
            places = _runs(builder, source, positions, values[3], length)
            runs = [builder.load(place, align=4) for place in places]
            rows = [_joined(builder, runs[i::length]) for i in range(length)]
            for i, column in enumerate(_transpose(builder, rows)):
                with builder.if_then(builder.icmp_signed("<", cgutils.intp_t(i), values[5])):
                    target.store(column, builder.add(values[4], cgutils.intp_t(i)))
            return context.get_dummy_value()

        return types.none(out, plane, at, types.intp, types.intp, types.intp), emit

    return intrinsic(run)


def _scatter_run(length: int) -> Any:
    def run(typing: Any, row: Any, plane: Any, at: Any, shift: Any, start: Any, n: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            source, target, positions = map(View, [builder] * 3, (row, plane, at), values)
            columns = []
            for i in map(cgutils.intp_t, range(length)):
                inside = builder.icmp_signed("<", i, values[5])
                column = source.load(builder.add(values[4], builder.select(inside, i, i.type(0))))
                columns.append(builder.select(inside, column, column.type(None)))
            rows = _transpose(builder, columns)
            runs = _runs(builder, target, positions, values[3], length)
            # Neighbouring lanes overlap in the image; keep their stores apart, so fewer stall.
            for lane in sorted(range(LANES), key=lambda lane: lane % 4):
                first = lane // length * length
                part = shuffle(
                    builder, rows[lane % length], rows[0], [*range(first, first + length)]
                )
                builder.store(builder.fadd(builder.load(runs[lane], align=4), part), runs[lane], 4)
            return context.get_dummy_value()

        return types.none(row, plane, at, types.intp, types.intp, types.intp), emit

    return intrinsic(run)


_gather_long, _gather_short = _gather_run(RUN), _gather_run(_SHORT_RUN)
_scatter_long, _scatter_short = _scatter_run(RUN), _scatter_run(_SHORT_RUN)


@step
def gather(patch: Any, plane: Any, positions: Any, shift: int, size: int, width: int) -> None:
    """Read the square at each lane's position plus ``shift`` in a flat image of this width."""
    for x in range(0, size, RUN):
        for y in range(size):
            if size - x > _SHORT_RUN:
                _gather_long(patch, plane, positions, shift + y * width + x, y * size + x, size - x)
            else:
                _gather_short(
                    patch, plane, positions, shift + y * width + x, y * size + x, size - x
                )


@step
def scatter(patch: Any, plane: Any, positions: Any, shift: int, size: int, width: int) -> None:
    """The adjoint of `gather`: add each lane's square into the image."""
    if size == 1:
        for lane in range(LANES):
            plane[positions[lane] + shift] += patch.scalars[0, lane]
        return
    for x in range(0, size, RUN):
        for y in range(size):
            if size - x > _SHORT_RUN:
                _scatter_long(
                    patch, plane, positions, shift + y * width + x, y * size + x, size - x
                )
            else:
                _scatter_short(
                    patch, plane, positions, shift + y * width + x, y * size + x, size - x
                )


@step
def load_block(
    positions: Any, live: Any, matches: Any, block: int, spacing: int, origin: int
) -> Any:
    """Positions ``(M, LANES)`` of a block of groups ``spacing`` apart. Returns 1 in live lanes."""
    first, last = block // spacing * spacing * LANES + block % spacing, matches.shape[0] - 1
    for lane in range(LANES):
        group = first + lane * spacing
        live.scalars[0, lane] = group <= last
        for m in range(matches.shape[1]):
            positions[m, lane] = matches[min(group, last), m] - origin
    return live[0]
