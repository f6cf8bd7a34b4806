"""CAWF's usual solve: whole patches, no mask, and nothing kept for an error map or a gradient.

Two tables take turns, and stay in the first-level cache. They have a row for each patch, a column
for each coefficient of the deviations, and then one for each that a group of ones has.
"""

from typing import Any

from torchwiener.ops.cawf.cpu_parity import (
    butterfly,
    columns,
    corners_of,
    matmul_by_part,
    parts_of,
    to_basis,
)
from torchwiener.ops.cpu_primitives.patches import scatter
from torchwiener.ops.cpu_primitives.products import dot, narrow_matmul, scale, sum_of
from torchwiener.ops.cpu_primitives.tridiagonal import solve_columns
from torchwiener.ops.simd.compiling import inlined
from torchwiener.ops.simd.tables import part
from torchwiener.ops.simd.vectors import full, reciprocal


@inlined
def measure_group(group: Any, model: Any, work: Any) -> tuple[Any, Any]:
    """Put the deviations' coefficients into the second table. Returns the mean and variance."""
    count, size = group.shape
    mean, coefficients = sum_of(group.flat) * (1 / (count * size)), columns(work.parts[1], 0, size)
    to_basis(coefficients, group, mean, model, work.parts[0])
    squares = full(mean, 0)
    for m in range(count):
        squares += dot(coefficients[m], coefficients[m])
    return mean, squares * (1 / (count * size - 1))


@inlined
def solve_group(noise_to_signal: Any, model: Any, work: Any) -> None:
    """Leave the weighted sums' parts in the first table, and the weights' sums in the spare."""
    count, size = work.seen.shape
    systems, rotation = size + model.even, work.reduction.rotation
    first, second = columns(work.parts[0], 0, systems), columns(work.parts[1], 0, systems)
    narrow_matmul(columns(first, 0, size), rotation.T, second)
    for m in range(count):
        scale(part(first[m], size, systems), model.basis_sums, sum_of(rotation.T[m]))
    shifts = work.rotated.flat
    scale(part(shifts, 0, size), model.per_eigenvalue, noise_to_signal)
    scale(part(shifts, size, systems), model.per_eigenvalue, noise_to_signal)
    solve_columns(work.reduction, shifts, first, second)
    narrow_matmul(second, work.mixing, first)
    matmul_by_part(first, second, model.to_estimates, model.folding.bounds)
    responses = columns(work.spare, 0, model.folding.corners.shape[0])
    narrow_matmul(responses, columns(second, size, systems), model.to_estimates)


@inlined
def add_estimates(plane: Any, mean: Any, least: Any, model: Any, work: Any) -> None:
    patches, folding = work.deviations, model.folding
    for q in range(folding.corners.shape[0]):
        parts, out = parts_of(work.parts[0], folding, q), corners_of(patches, folding, q)
        weight = work.live[0] * model.window[folding.corners[q, 0]]  # a taper is mirrored too
        base = weight * mean
        for m in range(patches.shape[0]):
            share = weight * reciprocal(max(work.spare[m, q], least))
            a, b, c, d = butterfly(parts[0][m], parts[1][m], parts[2][m], parts[3][m])
            out[0][m], out[1][m] = base + a * share, base + b * share
            out[2][m], out[3][m] = base + c * share, base + d * share
    for m in range(patches.shape[0]):
        scatter(patches[m], plane, work.positions[m], 0, model.size, model.width)
