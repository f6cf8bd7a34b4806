"""The fused form of ops/cawf/similarity.py, and its gradient."""

import math
from typing import Any

from torchwiener.ops.cawf.similarity import LEAST_EIGENVALUE, MOST_DECAY, NEGLIGIBLE
from torchwiener.ops.cpu_primitives.products import ADD, matmul, power
from torchwiener.ops.cpu_primitives.tridiagonal import least_eigenvector, reduce, shortfall
from torchwiener.ops.simd.compiling import inlined, step
from torchwiener.ops.simd.vectors import any_lane, full, where


@step
def find_similarity(block: int, unit: Any, model: Any, work: Any) -> Any:
    """Fill the distances, A and A's reduction. Returns the multiple of I that A was lifted by."""
    count, similarity = work.similarity.shape[0], work.similarity
    per_unit, per_alpha, d0 = 1 / unit, 1 / model.alpha[block], model.d0[block]
    if model.norm == 2:
        _euclidean_distances(work.distances, work.group)
    for i in range(count):
        similarity[i, i] = 1
        for j in range(i):
            if model.norm != 2:
                work.distances[i, j] = _any_distance(i, j, model.norm, work.group)
            decay = min(max(work.distances[i, j] * per_unit - d0, 0) * per_alpha, MOST_DECAY)
            similarity[i, j] = similarity[j, i] = math.exp(-decay)
    reduce(similarity, work.reduction)
    lift = shortfall(work.reduction, LEAST_EIGENVALUE, model.resolution)
    for i in range(count):
        similarity[i, i] += lift
        work.reduction.diagonal[i] += lift
    return lift


@step
def _euclidean_distances(out: Any, group: Any) -> None:
    """The lower triangle, two rows by three columns at a time. Some entries beside it change."""
    channels, count, size = group.shape
    share, zero = 1 / (channels * size), full(group, 0)
    for i in range(count - 1, 0, -2):
        for j in range(0, i, 3):
            second, third = min(j + 1, i), min(j + 2, i)
            upper = lower = zero, zero, zero
            for c in range(channels):
                patches = group[c]
                for k in range(size):
                    pixels = patches.T[k]
                    others = pixels[j], pixels[second], pixels[third]
                    upper = _add_squares(upper, pixels[i - 1], others)
                    lower = _add_squares(lower, pixels[i], others)
            out[i - 1, j], out[i - 1, second], out[i - 1, third] = _roots(upper, share)
            out[i, j], out[i, second], out[i, third] = _roots(lower, share)


@inlined
def _add_squares(sums: Any, pixel: Any, others: Any) -> Any:
    a, b, c = pixel - others[0], pixel - others[1], pixel - others[2]
    return sums[0] + a * a, sums[1] + b * b, sums[2] + c * c


@inlined
def _roots(sums: Any, share: float) -> Any:
    return math.sqrt(sums[0] * share), math.sqrt(sums[1] * share), math.sqrt(sums[2] * share)


@step
def _any_distance(i: int, j: int, norm: float, group: Any) -> Any:
    channels, _, size = group.shape
    top, total = full(group, NEGLIGIBLE), full(group, 0)
    for c in range(channels):
        for k in range(size):
            top = max(top, abs(group[c, i, k] - group[c, j, k]))
    per_top = 1 / top
    for c in range(channels):
        for k in range(size):
            total += power(abs(group[c, i, k] - group[c, j, k]) * per_top, norm)
    return top * power(total * (1 / (channels * size)), 1 / norm)


@step
def similarity_backward(block: int, unit: Any, lift: Any, model: Any, work: Any, back: Any) -> Any:
    """Carry A's gradient to the patches, alpha and d0. Returns the gradient of ``unit``."""
    channels, count, size = work.group.shape
    pull, trace = back.pull, full(unit, 0)
    if any_lane(lift > 0):
        below = LEAST_EIGENVALUE - 100 * model.resolution
        least_eigenvector(work.reduction, back.eigenvector, work.reduction.product, below)
        for i in range(count):
            trace += where(lift > 0, back.similarity[i, i], 0)
    per_unit, per_alpha, d0 = 1 / unit, 1 / model.alpha[block], model.d0[block]
    of_unit = of_alpha = of_d0 = full(unit, 0)
    for i in range(count):
        pull[i, i] = 0
        for j in range(i):
            gradient = back.similarity[i, j] + back.similarity[j, i]
            gradient -= where(lift > 0, 2 * trace * back.eigenvector[i] * back.eigenvector[j], 0)
            distance = work.distances[i, j]
            decay = (distance * per_unit - d0) * per_alpha
            gradient *= work.similarity[i, j] * per_alpha
            gradient = where((decay > 0) & (decay < MOST_DECAY), gradient, 0)
            of_alpha += gradient * decay
            of_d0 += gradient
            of_unit += gradient * distance * per_unit * per_unit
            per_distance = where(distance > NEGLIGIBLE, 1 / distance, 0)
            if model.norm != 2:
                _any_distance_backward(i, j, -gradient * per_unit, per_distance, model, work, back)
            else:
                weight = gradient * per_unit * per_distance * (1 / (channels * size))
                pull[i, j] = pull[j, i] = weight
                pull[i, i] -= weight
                pull[j, j] -= weight
    back.alpha[block], back.d0[block] = of_alpha, of_d0
    if model.norm == 2:
        for c in range(channels):
            matmul(back.group[c], pull, work.group[c], ADD)
    return of_unit


@step
def _any_distance_backward(
    i: int, j: int, gradient: Any, per_distance: Any, model: Any, work: Any, back: Any
) -> None:
    group = work.group
    channels, _, size = group.shape
    share = gradient * (1 / (channels * size))
    for c in range(channels):
        for k in range(size):
            gap = group[c, i, k] - group[c, j, k]
            slope = share * power(abs(gap) * per_distance, model.norm - 1)
            slope = where(gap < 0, -slope, slope)
            back.group[c, i, k] += slope
            back.group[c, j, k] -= slope
