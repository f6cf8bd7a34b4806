"""The Numba kernel of temporal matching. Each lane gathers its own group's window."""

from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.ops.cpu_primitives.lanes import flat_planes, in_blocks
from torchwiener.ops.cpu_primitives.patches import gather, load_block
from torchwiener.ops.cpu_primitives.products import fill
from torchwiener.ops.cpu_primitives.ranking import KEYS, in_whole_batches, keep_least, list_length
from torchwiener.ops.patch_matching.reference import FAR, OUTSIDE, label_mask
from torchwiener.ops.simd.compiling import kernel, step
from torchwiener.ops.simd.tables import Table, part, run_from, vectors
from torchwiener.ops.simd.threads import run_tasks
from torchwiener.ops.simd.vectors import LANES, full, tag
from torchwiener.ops.temporal_matching.reference import window_steps

_GROUPS_EACH = 128 * LANES


class _Search(NamedTuple):
    planes: Any  # (C, H * W)
    matches: Any  # (G, M)
    corners: Any  # (G, F)
    penalties: Any  # (blocks,)
    steps: Any  # to each patch of a window, in the image
    starts: Any  # the same in a gathered area, and three more to round the count up
    size: int
    span: int  # of an area
    width: int
    mask: int


class _Scratch(NamedTuple):
    positions: Any  # (M, LANES)
    corners: Any  # (F, LANES)
    live: Any
    reference: Any  # (C, size * size)
    area: Any  # (C, span * span)
    keys: Any  # the candidates, and spare ones
    best: Any  # M - 1, and spare ones
    best_bits: Any


def match_temporal(
    padded: Tensor, matches: Tensor, corners: Tensor, penalties: Tensor, size: int, window: int
) -> Tensor:
    (batch, groups, count), (channels, _, width) = matches.shape, padded.shape[1:]
    planes, span = flat_planes(padded), size + window - 1
    candidates = count - 1 + corners.shape[2] * window**2
    steps = window_steps(window, width, padded.device).numpy()
    starts = F.pad(window_steps(window, span, padded.device), (0, 3)).numpy()
    in_lanes = in_blocks(penalties, spare=0)
    given = [each.contiguous().numpy() for each in (matches, corners)]
    found = np.empty(matches.shape, np.int32)

    def work(task: tuple[int, int]) -> None:
        image, first = task
        some = slice(first, first + _GROUPS_EACH)
        search = _Search(
            planes=Table(planes[image]),
            matches=Table(given[0][image, some]),
            corners=Table(given[1][image, some]),
            penalties=Table(in_lanes[image, first // LANES :], lanes=True),
            steps=Table(steps),
            starts=Table(starts),
            size=size,
            span=span,
            width=width,
            mask=label_mask(candidates, padded.dtype),
        )
        best = vectors(planes.dtype, list_length(count - 1))
        scratch = _Scratch(
            positions=Table(np.empty((count, LANES), np.int32)),
            corners=Table(np.empty((corners.shape[2], LANES), np.int32)),
            live=vectors(planes.dtype, 1),
            reference=vectors(planes.dtype, channels, size**2),
            area=vectors(planes.dtype, channels, span**2),
            keys=vectors(planes.dtype, in_whole_batches(candidates + 3)),
            best=best,
            best_bits=Table(best.array.view(f"i{planes.itemsize}")),
        )
        _match_groups(Table(found[image, some]), search, scratch)

    list(run_tasks(work, ((b, g) for b in range(batch) for g in range(0, groups, _GROUPS_EACH))))
    return torch.from_numpy(found)


@kernel
def _match_groups(out: Any, search: Any, scratch: Any) -> None:
    groups, count = out.shape
    windows, each, keys = search.corners.shape[1], search.steps.shape[0], scratch.keys
    for block in range((groups + LANES - 1) // LANES):
        load_block(scratch.positions, scratch.live, search.matches, block, 1, 0)
        load_block(scratch.corners, scratch.live, search.corners, block, 1, 0)
        _gather_channels(scratch.reference, scratch.positions[0], search.size, search)
        for m in range(1, count):
            _gather_channels(scratch.area, scratch.positions[m], search.size, search)
            keys[m - 1] = _distance(scratch.reference, scratch.area)
        for window in range(windows):
            _gather_channels(scratch.area, scratch.corners[window], search.span, search)
            into = part(keys, count - 1 + window * each, keys.shape[0])
            _window_distances(into, search.penalties[block], search, scratch)

        fill(scratch.best, full(keys, 2 * OUTSIDE))
        for label in range(keys.shape[0]):
            if label < count - 1 + windows * each:
                keys[label] = tag(min(keys[label], FAR), search.mask, label)
            else:
                keys[label] = OUTSIDE
        for label in range(0, keys.shape[0], KEYS):
            keep_least(scratch.best, part(keys, label, label + KEYS))

        for lane in range(min(LANES, groups - block * LANES)):
            found = out[block * LANES + lane]
            found[0] = scratch.positions[0, lane]
            for m in range(1, count):
                label = scratch.best_bits[m - 1, lane] & search.mask
                if label < count - 1:
                    found[m] = scratch.positions[label + 1, lane]
                else:
                    window, patch = divmod(label - count + 1, each)
                    found[m] = scratch.corners[window, lane] + search.steps[patch]


@step
def _gather_channels(squares: Any, positions: Any, size: int, search: Any) -> None:
    for c in range(squares.shape[0]):
        gather(squares[c], search.planes[c], positions, 0, size, search.width)


@step
def _distance(reference: Any, other: Any) -> Any:
    total = full(reference, 0)
    for c in range(reference.shape[0]):
        for k in range(reference.shape[1]):
            gap = reference[c, k] - other[c, k]
            total += gap * gap
    return total


@step
def _window_distances(keys: Any, penalty: Any, search: Any, scratch: Any) -> None:
    """Four patches at a time. Up to three keys past the window's are written, and not used."""
    size, starts = search.size, search.starts
    for patch in range(0, search.steps.shape[0], 4):
        a = b = c = d = penalty
        for channel in range(scratch.area.shape[0]):
            for y in range(size):
                own, line = run_from(scratch.reference[channel], y * size), y * search.span
                first = run_from(scratch.area[channel], line + starts[patch])
                second = run_from(scratch.area[channel], line + starts[patch + 1])
                third = run_from(scratch.area[channel], line + starts[patch + 2])
                fourth = run_from(scratch.area[channel], line + starts[patch + 3])
                for x in range(size):
                    gap = own[x] - first[x]
                    a += gap * gap
                    gap = own[x] - second[x]
                    b += gap * gap
                    gap = own[x] - third[x]
                    c += gap * gap
                    gap = own[x] - fourth[x]
                    d += gap * gap
        keys[patch], keys[patch + 1], keys[patch + 2], keys[patch + 3] = a, b, c, d
