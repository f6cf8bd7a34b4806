"""The gradient of the fused CAWF. Each block is solved again, then differentiated implicitly.

For an incoming X', let Y solve the same system with X' on the right. Then ``G' = Y``,
``A' = -Y R X^T``, ``R' = -X^T A Y`` and ``nu' = -sum(X * Y)``.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchwiener.ops.cawf.cpu import (
    Problem,
    least_response,
    load_groups,
    rows_in_use,
    solve_channel,
)
from torchwiener.ops.cawf.cpu_missing_pixels import solve_without
from torchwiener.ops.cawf.cpu_parity import from_basis
from torchwiener.ops.cawf.cpu_similarity import similarity_backward
from torchwiener.ops.cawf.reference import LEAST_NOISE, LEAST_SIGNAL, GroupModel
from torchwiener.ops.cpu_primitives.bands import Band, lane_spacing
from torchwiener.ops.cpu_primitives.lanes import flat_planes, from_blocks
from torchwiener.ops.cpu_primitives.patches import gather, scatter
from torchwiener.ops.cpu_primitives.products import ADD, SET, SUBTRACT, dot, fill, matmul, sum_of
from torchwiener.ops.simd.compiling import kernel, step
from torchwiener.ops.simd.tables import Table, part, vectors
from torchwiener.ops.simd.threads import Scratch, run_tasks
from torchwiener.ops.simd.vectors import full, reciprocal, where

_SUMMED = "correlation", "cross"  # gradients that all of an image's groups add to


class _Back(NamedTuple):
    """Gradients, named after what they belong to, and scratch space."""

    correlation: Any  # (K, K), in U's basis
    cross: Any  # (K, J)
    alpha: Any  # (blocks,)
    d0: Any
    group: Any  # (C, M, K)
    similarity: Any  # (M, M)
    pull: Any
    eigenvector: Any
    mixed: Any  # A X, (K, M)
    solution: Any  # X, by patch
    adjoint: Any  # Y, by patch


def compute_gradients(
    model: GroupModel,
    matches: Tensor,
    seen: Tensor | None,
    sharp_variance: Tensor | None,
    window: Tensor,
    sizes: list[int],
    aggregating: bool,
    norm: float,
    gradient: Tensor,
) -> list[Tensor]:
    problem = Problem(model, matches, seen, window, sizes, aggregating, norm)
    scratch = Scratch(problem.allocate)
    channels, count, dtype = model.padded.shape[1], matches.shape[-1], problem.dtype
    size, pixels = model.cross.shape[1:]
    incoming = flat_planes(gradient[:, :channels])
    of_noise = np.zeros_like(problem.noise)
    of_alpha, of_d0 = np.zeros((2, *of_noise[:, 0].shape), dtype)

    def run(band: Band) -> tuple[Band, Table, list[np.ndarray]]:
        table = partial(vectors, dtype)
        back = _Back(
            correlation=table(size, size),
            cross=table(size, pixels),
            alpha=Table(of_alpha[band.image, band.blocks], True),
            d0=Table(of_d0[band.image, band.blocks], True),
            group=table(channels, count, size),
            similarity=table(count, count),
            pull=table(count, count),
            eigenvector=table(count),
            mixed=table(size, count),
            solution=table(size, count),
            adjoint=table(size, count),
        )
        of_planes = band.blank(channels, dtype)
        outputs = of_planes, band.blocks_of(of_noise), back
        with scratch.lend() as work:
            _differentiate_band(band.of(incoming), *outputs, problem.task(band), work)
        return band, of_planes, [getattr(back, name).array.sum(-1) for name in _SUMMED]

    of_image = np.zeros(model.padded.shape, dtype)
    totals = [np.zeros(getattr(model, name).shape) for name in _SUMMED]
    for band, of_planes, sums in run_tasks(run, problem.bands()):
        band.add(of_planes, of_image)
        for total, value in zip(totals, sums, strict=True):
            total[band.image : band.image + 1] += value
    correlation, cross = map(torch.from_numpy, totals)

    def by_group(blocks: np.ndarray, like: Tensor) -> Tensor:
        groups = from_blocks(blocks, lane_spacing(problem.grid), matches.shape[1])
        return groups.sum_to_size(like.shape)

    return [
        torch.from_numpy(of_image),
        by_group(of_noise, model.noise),
        problem.basis @ correlation @ problem.basis.mT,
        problem.basis @ cross,
        by_group(of_alpha, model.alpha),
        by_group(of_d0, model.d0),
    ]


@kernel
def _differentiate_band(
    incoming: Any, of_planes: Any, of_noise: Any, back: Any, model: Any, work: Any
) -> None:
    channels, count, _ = work.group.shape
    for block in range(model.noise.shape[1]):
        live, unit, lift, holes = load_groups(block, model, work)
        fill(back.similarity.flat, full(live, 0))
        for c in range(channels):
            noise = model.noise[c, block]
            _, freedom, signal, ratio = solve_channel(c, noise, holes, model, work)
            of_mean, of_ratio = _normalisation_backward(incoming[c], live, ratio, model, work)
            of_ratio += _solve_backward(1, holes, model, work, back)
            of_ratio += _solve_backward(0, holes, model, work, back)
            from_basis(back.group[c], back.adjoint.T, model, work.parts[0])

            free = (ratio > LEAST_NOISE) & (signal > LEAST_SIGNAL * noise)
            of_ratio = where(free, of_ratio / signal, 0)
            of_noise[c, block] = of_ratio * (1 + ratio)
            slope = -2 * of_ratio * ratio / freedom
            of_pixels, deviations = back.group[c].flat, work.deviations.flat
            of_mean /= max(sum_of(work.seen.flat), 1) if holes else freedom + 1
            for i in range(deviations.shape[0]):
                of_pixels[i] = (of_pixels[i] + of_mean) * work.seen.flat[i] + slope * deviations[i]
        of_unit = similarity_backward(block, unit, lift, model, work, back)
        for c in range(channels):
            of_noise[c, block] += of_unit / unit * (model.noise_distance**2 / (2 * channels))
            for m in range(count):
                at = work.positions[m]
                scatter(back.group[c, m], of_planes[c], at, 0, model.size, model.width)


@step
def _normalisation_backward(incoming: Any, live: Any, ratio: Any, model: Any, work: Any) -> Any:
    """Replace the weighted sums and the weights' sums by their gradients.

    Returns those of the mean and of nu, which are zero unless a sum is at its floor.
    """
    for m in range(work.spare.shape[0]):
        at = work.positions[m]
        gather(work.spare[m], incoming, at, model.block_shift, model.block_size, model.width)
        for i in range(work.spare.shape[1]):
            work.spare[m, i] *= model.window[i]
    weighted, response = work.estimates[0].flat, work.estimates[1].flat
    least = least_response(ratio)
    of_mean = of_least = full(live, 0)
    for i in range(weighted.shape[0]):
        free, inverse = response[i] > least, reciprocal(max(response[i], least))
        gradient = live * work.spare.flat[i] * inverse
        of_divisor = -gradient * weighted[i] * inverse
        of_mean += gradient * max(least - response[i], 0)
        of_least += where(free, 0, of_divisor)
        weighted[i], response[i] = gradient, where(free, of_divisor, 0)
    return of_mean, -of_least * least / (1 + ratio)


@step
def _solve_backward(side: int, holes: int, model: Any, work: Any, back: Any) -> Any:
    """Add one right-hand side's share to the gradients of P, R and A. Returns that of nu."""
    rows, outputs = rows_in_use(side, holes, model), work.spare.shape[0]
    rotation, incoming = work.reduction.rotation, work.estimates[side]
    solved = part(work.solutions[side], 0, rows)
    mixed, solution = part(back.mixed, 0, rows), part(back.solution, 0, rows)
    matmul(solution, solved, rotation.T, SET)
    matmul(mixed, solved, work.mixing.T, SET)
    matmul(part(back.cross, 0, rows), part(mixed.T, 0, outputs).T, incoming, ADD)

    matmul(work.mixed, model.cross, incoming.T, SET)
    matmul(work.rotated, work.mixed, part(work.mixing, 0, outputs), SET)
    solve_without(holes, work.rotated, work.holes.tolerances[0], model, work)
    matmul(back.adjoint, work.rotated, rotation.T, SET)
    matmul(part(back.correlation, 0, rows), mixed, back.adjoint.T, SUBTRACT)

    for k in range(rows):
        for m in range(mixed.shape[1]):
            direct = work.mixed[k, m] if m < outputs else full(mixed, 0)
            mixed[k, m] = direct - model.eigenvalues[k] * back.adjoint[k, m]
    matmul(back.similarity, mixed.T, solution, ADD)
    return -dot(solution.flat, back.adjoint.flat)
