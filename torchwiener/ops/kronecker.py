"""Solve ``A X R + nu X = G`` for many groups, without the KM x KM matrix.

In R's eigenbasis the system falls apart into K systems ``(lambda_k A + nu I) x_k = g_k``, which
make one ``cholesky_ex`` batch.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchwiener.core.precision import full_precision
from torchwiener.core.tracing import (
    is_exporting,
    is_exporting_onnx,
    is_transformed,
    refuse_onnx,
    variation,
)
from torchwiener.ops.triangular import solve_lower
from torchwiener.ops.without_linalg import tridiagonal_solve


class Holes(NamedTuple):
    """Some groups that lack pixels, padded to one count N."""

    images: Tensor  # (n,)
    groups: Tensor  # (n,)
    pixels: Tensor  # (n, N), indices into a flat M x K group
    real: Tensor  # (n, N), 0 where padding

    def subtracted(self, values: Tensor, change: Tensor) -> Tensor:
        """``(B, C, G, ...)``, with ``(n, C, ...)`` taken from these groups. It may be changed."""
        by_group, at = values.transpose(1, 2), (self.images, self.groups)
        put = by_group.index_put if is_transformed() else by_group.index_put_
        return put(at, by_group[at] - change).transpose(1, 2)


def shifted_factors(matrix: Tensor, scales: Tensor, shift: Tensor | float) -> Tensor:
    """Cholesky factors of ``scales[k] * matrix + shift * I``: ``(..., K, M, M)``."""
    refuse_onnx("a mask or a predicted error needs Cholesky factors")
    ridge = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    ridge = ridge * (shift[..., None, None, None] if isinstance(shift, Tensor) else shift)
    systems = torch.addcmul(ridge, scales[..., None, None], matrix.unsqueeze(-3))
    return torch.linalg.cholesky_ex(systems).L


def solve_factored(factors: Tensor, sides: Tensor) -> Tensor:
    """Solve for sides ``(..., K, M, S)``."""
    if factors.shape[-1] == 1:
        return sides / factors.square()
    # cholesky_solve would read an error code back from a GPU at every call.
    return solve_lower(factors, solve_lower(factors, sides), transposed=True)


class KroneckerSystem(NamedTuple):
    """The factored systems of a chunk of groups, for right-hand sides ``(B, C, G, S, M, K)``."""

    factors: Tensor  # (B, C, G, K, M, M)
    basis: Tensor  # R's eigenvectors, (B, K, K)
    holes: Sequence[Holes] = ()

    def solve(self, sides: Tensor) -> Tensor:
        """Missing pixels take no part, and their entries of the solution are zero."""
        solution = _solve(self.factors, self.basis, sides)
        for holes, update in self.hole_updates():
            own, update = sides[holes.images, :, holes.groups], update.flatten(-2)
            change = own.reshape(*own.shape[:-2], -1) @ update.mT @ update
            solution = holes.subtracted(solution, change.reshape(own.shape))
        return solution

    def hole_updates(self) -> Iterator[tuple[Holes, Tensor]]:
        """Z ``(n, C, N, M, K)``: dropping the missing pixels takes ``Z^T Z`` from the inverse."""
        size, patches = self.factors.shape[-3:-1]
        for holes in self.holes:
            factors = self.factors[holes.images, :, holes.groups].unsqueeze(2)
            places = torch.arange(patches * size, device=factors.device)
            units = ((holes.pixels.unsqueeze(-1) == places) * holes.real.unsqueeze(-1)).unsqueeze(1)
            sides = units.unflatten(-1, (patches, size)).unsqueeze(2)
            columns = _solve(factors, self.basis[holes.images], sides).squeeze(2).flatten(-2)
            corner = columns @ units.mT + torch.diag_embed(1 - holes.real).unsqueeze(1)
            # Rounding must not cost the factor its positive pivots.
            corner.diagonal(dim1=-2, dim2=-1).mul_(1 + 16 * torch.finfo(corner.dtype).eps)
            root = torch.linalg.cholesky_ex(corner).L
            update = solve_lower(root, columns)
            yield holes, update.unflatten(-1, (patches, size))


def per_image_product(groups: Tensor, matrix: Tensor) -> Tensor:
    """``(B, ..., K) @ (B, K, J)`` as one product for each image."""
    rows = groups.reshape(groups.shape[0], -1, groups.shape[-1])
    return (rows @ matrix).reshape(*groups.shape[:-1], matrix.shape[-1])


def _solve(factors: Tensor, basis: Tensor, sides: Tensor) -> Tensor:
    solved = solve_factored(factors, per_image_product(sides, basis).transpose(-1, -3))
    return per_image_product(solved.transpose(-1, -3), basis.mT)


def kronecker_solve(
    system: KroneckerSystem,
    sides: Tensor,
    similarity: Tensor,
    correlation: Tensor,
    noise_to_signal: Tensor,
) -> Tensor:
    """``system.solve(sides)``, with gradients to the tensors that the system was built from.

    R has repeated eigenvalues, where the gradient of ``eigh`` is undefined. So the solution is
    differentiated implicitly.
    """

    def residual(solution: Tensor) -> Tensor:
        modelled = per_image_product(similarity.unsqueeze(3) @ solution, correlation)
        return sides - modelled - noise_to_signal[..., None, None, None] * solution

    if is_transformed() or is_exporting():
        return _solve_by_newton_steps(sides, residual, *system)
    return _KroneckerSolve.apply(sides, similarity, correlation, noise_to_signal, *system)


def projected_solve(
    sides: Tensor,
    similarity: Tensor,
    shift: Tensor,
    eigenvalues: Tensor,
    basis: Tensor,
    onto: Tensor,
) -> Tensor:
    """``X @ onto`` for sides ``(B, C, G, M, K)`` and for sides of ones: ``(B, C, G, 2, M, J)``.

    It is `kronecker_solve` without gradients or holes. With the coefficients as the first axis,
    no tensor of the groups' size has to be transposed or turned back.
    """
    if is_exporting_onnx():
        turned = per_image_product(sides, basis)
        both = torch.cat([turned, basis.sum(1)[:, None, None, None].expand_as(turned)], -1)
        scales = eigenvalues.repeat(1, 2)[:, None, None, None]
        solution = tridiagonal_solve(similarity, scales, shift[..., None, None], both)
        return per_image_product(solution.unflatten(-1, (2, -1)), basis.mT @ onto).transpose(3, 4)
    coefficients = (basis.mT @ sides.flatten(1, -2).mT).unflatten(2, sides.shape[1:-1])
    ones = basis.sum(1)[:, :, None, None, None].expand_as(coefficients)
    identity = torch.eye(sides.shape[-2], dtype=sides.dtype, device=sides.device)
    ridge = shift[:, None, :, :, None, None] * identity
    systems = torch.addcmul(
        ridge, eigenvalues[..., None, None, None, None], similarity.unsqueeze(1)
    )
    solution = solve_factored(
        torch.linalg.cholesky_ex(systems).L, torch.stack([coefficients, ones], -2).mT
    )
    projected = solution.mT.flatten(2).mT @ (basis.mT @ onto)
    return projected.unflatten(1, (*sides.shape[1:3], 2, -1))


def shifted_solve(sides: Tensor, similarity: Tensor, scales: Tensor) -> Tensor:
    """`kronecker_solve` for ``A X diag(scales) + X = G``, with sides ``(..., M, K)``."""

    def residual(solution: Tensor) -> Tensor:
        return sides - similarity @ solution * scales.unsqueeze(-2) - solution

    if is_exporting_onnx():
        return tridiagonal_solve(similarity, scales.unsqueeze(-2), 1.0, sides)
    factors = shifted_factors(similarity.detach(), scales.detach(), 1.0)
    if is_transformed() or is_exporting():
        return _solve_by_newton_steps(sides, residual, factors, None, ())
    return _ShiftedSolve.apply(sides, similarity, scales, factors)


def _solve_by_newton_steps(
    sides: Tensor, residual: Callable[[Tensor], Tensor], *system: Any
) -> Tensor:
    """A change in the solution solves the same system, for the change in the residual.

    So each Newton step with the fixed factors adds nothing, and makes one more derivative right.
    ``torch.export`` drops the backward of an ``autograd.Function``, so its graphs take one step.
    """
    solution = _solve_fixed(sides.detach(), *system)
    for _ in range(2 if is_transformed() else 1):
        solution = solution + _solve_fixed(variation(residual(solution)), *system)
    return solution


def _solve_fixed(sides: Tensor, factors: Tensor, basis: Tensor | None, holes: Any) -> Tensor:
    if basis is None:
        return solve_factored(factors, sides.mT.unsqueeze(-1)).squeeze(-1).mT
    return KroneckerSystem(factors, basis, holes).solve(sides)


class _KroneckerSolve(torch.autograd.Function):
    """With Y the solution for X's gradient: ``A' = -Y R X^T`` and ``R' = -X^T A Y``."""

    @staticmethod
    def forward(
        ctx: Any,
        sides: Tensor,
        similarity: Tensor,
        correlation: Tensor,
        shift: Tensor,
        factors: Tensor,
        basis: Tensor,
        holes: Any,
    ) -> Tensor:
        solution, ctx.holes = _solve_fixed(sides, factors, basis, holes), holes
        ctx.save_for_backward(solution, similarity, correlation, factors, basis)
        return solution

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        solution, similarity, correlation, factors, basis = ctx.saved_tensors
        with full_precision(gradient):
            adjoint = _solve_fixed(gradient, factors, basis, ctx.holes)
            products = (per_image_product(adjoint, -correlation) @ solution.mT).sum((1, 3))
            # The batched tensors of `is_grads_batched=True` support reshape, but not flatten.
            mixed = (-similarity.unsqueeze(3) @ solution).flatten(1, -2)
            of_correlation = mixed.mT @ adjoint.reshape(mixed.shape)
            adjoint_column = adjoint.reshape(*adjoint.shape[:3], -1, 1)
            of_shift = solution.flatten(3).unsqueeze(3) @ adjoint_column
        return adjoint, products.unsqueeze(1), of_correlation, -of_shift[..., 0, 0], *[None] * 3


class _ShiftedSolve(torch.autograd.Function):
    """The same, where R is the diagonal ``scales``."""

    @staticmethod
    def forward(
        ctx: Any, sides: Tensor, similarity: Tensor, scales: Tensor, factors: Tensor
    ) -> Tensor:
        solution = _solve_fixed(sides, factors, None, ())
        ctx.save_for_backward(solution, similarity, scales, factors)
        return solution

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        solution, similarity, scales, factors = ctx.saved_tensors
        with full_precision(gradient):
            adjoint = _solve_fixed(gradient, factors, None, ())
            of_similarity = adjoint * -scales.unsqueeze(-2) @ solution.mT
            return adjoint, of_similarity, -(similarity @ solution * adjoint).sum(-2), None
