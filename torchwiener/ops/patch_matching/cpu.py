"""Fused patch matching: a few offsets at a time, with a row of reference patches in the lanes."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numba import types
from numba.core import cgutils
from torch import Tensor

from torchwiener.ops.cpu_primitives.products import fill, power
from torchwiener.ops.cpu_primitives.ranking import KEYS, keep_least, list_length
from torchwiener.ops.patch_matching.reference import FAR, OUTSIDE, label_mask, search_offsets
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.simd.compiling import inlined, kernel, step
from torchwiener.ops.simd.records import Record
from torchwiener.ops.simd.tables import Table, View, part, run_from, vectors
from torchwiener.ops.simd.threads import Scratch, run_tasks
from torchwiener.ops.simd.vectors import LANES, full, intrinsic, tag, where

# Offsets, one below the other, and lines that are summed together: they share most of their loads.
_DOWNS, _LINES = 4, 4 if LANES == 16 else 2


class _Search(NamedTuple):
    offsets: Any  # (S * S, 2), by label
    labels: Any  # (turns, _DOWNS), column by column; 0 for the reference and past the window
    starts: Any  # each turn's first offset
    taps: Any  # where each pixel of a line of the search area lies in a dealt line
    lefts: Any  # each reference patch's first column, (blocks,)
    size: int
    stride: int
    margin: int
    radius: int
    height: int
    width: int
    mask: int
    norm: float


class _Scratch(NamedTuple):
    area: Any  # an aligned copy of all that a block searches, (planes, columns, lines)
    sums: Any  # (lines, _DOWNS)
    keys: Any  # (rows, KEYS)
    best: Any  # (rows, M - 1 and spare ones)
    best_bits: Any


def match_patches(padded: Tensor, _: None, sizes: list[int], norm: float) -> Tensor:
    grid = PatchGrid(*sizes)
    size, stride, radius = grid.patch_size, grid.stride, grid.search_size // 2
    blocks = math.ceil(grid.columns / LANES)
    per_phase = blocks * LANES + (2 * radius + size) // stride + 1
    pixels = _deal(padded, grid, per_phase)
    across = np.arange(2 * radius + size)
    lefts = (np.arange(blocks * LANES) * stride + grid.margin).astype(pixels.dtype)
    search = _Search(
        *_turns(radius),
        Table(across % stride * per_phase + across // stride),
        Table(lefts.reshape(blocks, LANES), lanes=True),
        *(size, stride, grid.margin, radius, *grid.padded_shape),
        *(label_mask(grid.search_size**2, padded.dtype), norm),
    )
    matches = np.empty((len(padded), grid.rows, grid.columns, grid.num_patches), np.int32)
    # A band's lines and best lists should stay in the first-level cache.
    band = math.ceil(grid.rows / math.ceil(grid.rows / max(32 // stride, 4)))

    def allocate() -> _Scratch:
        lines, kept = (band - 1) * stride + size + _LINES, list_length(grid.num_patches - 1)
        # An odd height, against cache conflicts.
        area = pixels.shape[1], len(across), lines + 2 * radius + _DOWNS | 1
        shapes = area, (lines, _DOWNS), (band, KEYS), (band, kept)
        tables = [vectors(pixels.dtype, *shape) for shape in shapes]
        return _Scratch._make([*tables, Table(tables[-1].array.view(f"i{pixels.itemsize}"))])

    def work(task: tuple[int, int]) -> None:
        image, first = task
        out, planes = Table(matches[image, first : first + band]), Table(pixels[image], lanes=True)
        with spaces.lend() as scratch:
            _match_band(out, planes, first, packed, scratch)

    spaces, packed = Scratch(lambda: Record(allocate())), Record(search)
    tasks = ((image, row) for image in range(len(padded)) for row in range(0, grid.rows, band))
    list(run_tasks(work, tasks))
    return torch.from_numpy(matches).flatten(1, 2)


@cache
def _turns(radius: int) -> tuple[Table, Table, Table]:
    """The offsets, and the same in turns of _DOWNS, enough to fill whole batches of keys."""
    side, span = 2 * radius + 1, np.arange(-radius, radius + 1)
    offsets = search_offsets(side, torch.device("cpu")).numpy()
    labels = np.zeros((side, math.ceil(side / _DOWNS) * _DOWNS), np.int64)
    labels[offsets[:, 1] + radius, offsets[:, 0] + radius] = np.arange(len(offsets))
    starts = np.stack(np.meshgrid(span[::_DOWNS], span), -1).reshape(-1, 2)
    spare = (0, -len(starts) % (KEYS // _DOWNS)), (0, 0)
    labels, starts = np.pad(labels.reshape(-1, _DOWNS), spare), np.pad(starts, spare, "edge")
    return Table(offsets), Table(labels), Table(starts)


def _deal(planes: Tensor, grid: PatchGrid, per_phase: int) -> np.ndarray:
    """Deal each line's pixels into ``stride`` piles, so that a strided read becomes a plain one."""
    rim = grid.search_size // 2 - grid.margin
    right = per_phase * grid.stride - planes.shape[-1] - rim
    wider = F.pad(planes, (rim, right, rim, rim))
    dealt = wider.unflatten(-1, (per_phase, grid.stride)).mT.flatten(-2).contiguous()
    return dealt.unfold(-1, LANES, 1).numpy()


@kernel
def _match_band(out: Any, pixels: Any, first: int, search: Any, scratch: Any) -> None:
    rows, columns, count = out.shape
    size, stride, offsets = search.size, search.stride, search.offsets
    lines, best = (rows - 1) * stride + size, part(scratch.best, 0, rows)
    for block in range(search.lefts.shape[0]):
        start = block * LANES
        for c in range(pixels.shape[0]):
            for y in range(lines + 2 * search.radius):
                for x in range(search.taps.shape[0]):
                    scratch.area[c, x, y] = pixels[c, first * stride + y, start + search.taps[x]]
        fill(best.flat, full(pixels, 2 * OUTSIDE))
        for turn in range(search.labels.shape[0]):
            down, across = search.starts[turn, 0], search.starts[turn, 1]
            if search.norm != 2:
                for i in range(min(_DOWNS, search.radius + 1 - down)):
                    _norm_sums(i, down + i, across, lines, search, scratch)
            else:
                for y in range(0, lines, _LINES):
                    _squared_sums(scratch.sums, scratch.area, y, down, across, search.radius, size)
            _add_keys(turn, block, first, rows, search, scratch)
            if (turn + 1) * _DOWNS % KEYS == 0:
                for row in range(rows):
                    keep_least(run_from(best[row], 0), run_from(scratch.keys[row], 0))
        for row in range(rows):
            line = ((first + row) * stride + search.margin) * search.width + search.margin
            for lane in range(min(LANES, columns - start)):
                found = out[row, start + lane]
                found[0] = reference = line + (start + lane) * stride
                for m in range(1, count):
                    offset = offsets[scratch.best_bits[row, m - 1, lane] & search.mask]
                    found[m] = reference + offset[0] * search.width + offset[1]


@intrinsic
def _squared_sums(
    typing: Any, sums: Any, area: Any, y: Any, down: Any, across: Any, radius: Any, size: Any
) -> Any:
    """The share of _LINES lines from y on, in the distances to _DOWNS offsets from this one on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        out, pixels = View(builder, sums, values[0]), View(builder, area, values[1])
        y, down, across, radius, size = values[2:]
        index, add = cgutils.intp_t, builder.add
        out.strides, pixels.strides[2] = [index(_DOWNS * LANES), index(LANES)], index(LANES)
        zero, top = context.get_value_type(sums.entry)(None), add(radius, y)
        cells = [(i, j) for i in range(_LINES) for j in range(_DOWNS)]
        totals = [cgutils.alloca_once_value(builder, zero) for _ in cells]
        with (
            cgutils.for_range(builder, pixels.shape[0]) as c,
            cgutils.for_range(builder, size) as x,
        ):

            def column(left: Any, first: Any, count: int) -> list[Any]:
                at = c.index, add(left, x.index)
                return [pixels.load(*at, add(first, index(i))) for i in range(count)]

            own = column(radius, top, _LINES)
            other = column(add(radius, across), add(top, down), _LINES + _DOWNS - 1)
            for (i, j), total in zip(cells, totals, strict=True):
                gap = builder.fsub(own[i], other[i + j])
                square = builder.fmul(gap, gap, flags=("contract",))
                builder.store(builder.fadd(builder.load(total), square, flags=("contract",)), total)
        for (i, j), total in zip(cells, totals, strict=True):
            out.store(builder.load(total), add(y, index(i)), index(j))
        return context.get_dummy_value()

    return types.none(sums, area, *[types.intp] * 5), emit


@step
def _norm_sums(slot: int, down: int, across: int, lines: int, search: Any, scratch: Any) -> None:
    area, radius = scratch.area, search.radius
    for y in range(radius, radius + lines):
        total = full(area, 0)
        for x in range(radius, radius + search.size):
            for c in range(area.shape[0]):
                total += power(abs(area[c, x, y] - area[c, x + across, y + down]), search.norm)
        scratch.sums[y - radius, slot] = total


@inlined
def _add_keys(turn: int, block: int, first: int, rows: int, search: Any, scratch: Any) -> None:
    """From the lines' sums to a key for each row and each offset of this turn."""
    size, stride, mask = search.size, search.stride, search.mask
    left = search.lefts[block] + search.starts[turn, 1]
    beside = where((left > -0.5) & (left < search.width - size + 0.5), full(left, 0), OUTSIDE)
    labels, slot = search.labels[turn], turn * _DOWNS % KEYS
    names = labels[0], labels[1], labels[2], labels[3]
    top = first * stride + search.margin + search.starts[turn, 0]
    for row in range(rows):
        a, b, c, d = _window_sums(scratch.sums, row * stride, size)
        keys = run_from(scratch.keys[row], slot)
        keys[0] = tag(max(min(a, FAR), beside), mask, names[0])
        keys[1] = tag(max(min(b, FAR), beside), mask, names[1])
        keys[2] = tag(max(min(c, FAR), beside), mask, names[2])
        keys[3] = tag(max(min(d, FAR), beside), mask, names[3])
    for i in range(_DOWNS):
        if labels[i] == 0:
            fill(scratch.keys.T[slot + i], full(left, 2 * OUTSIDE))
        elif top + i < 0 or top + i + (rows - 1) * stride > search.height - size:
            for row in range(rows):
                if not 0 <= top + i + row * stride <= search.height - size:
                    scratch.keys[row, slot + i] = tag(full(left, OUTSIDE), mask, labels[i])


@inlined
def _window_sums(sums: Any, first: int, size: int) -> Any:
    line = run_from(sums.flat, _DOWNS * first)
    a, b, c, d = line[0], line[1], line[2], line[3]
    for y in range(first + 1, first + size):
        line = run_from(sums.flat, _DOWNS * y)
        a, b, c, d = a + line[0], b + line[1], c + line[2], d + line[3]
    return a, b, c, d
