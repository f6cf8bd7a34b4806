"""The Wiener estimate in a covariance's eigenbasis, with gradients that survive equal eigenvalues.

Autograd through ``eigh`` divides by the gaps between eigenvalues. A function of the matrix needs
only its divided differences: across a wide gap they come from the turn of the eigenvectors, and
across a narrow one they are the function's slope. Both enter here through terms whose value is
zero and whose first and second derivatives are the right ones.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchwiener.core.tracing import is_transformed, may_differentiate, refuse_onnx, variation
from torchwiener.ops.eigh import decompose_symmetric
from torchwiener.ops.recompute import recomputed


class Covariance(NamedTuple):
    """``vectors @ diag(variances) @ vectors.mT``."""

    vectors: Tensor  # (..., K, K), in columns
    variances: Tensor  # (..., K, 1)
    mixing: Tensor  # (..., K, K), zero: the change among vectors of nearly equal variance


def eigenpairs(matrix: Tensor, backend: str = "portable") -> tuple[Tensor, Tensor]:
    """Rising eigenvalues and their vectors, without gradients."""
    refuse_onnx("it takes the eigenvectors of each image's patches")
    return decompose_symmetric(matrix, backend)


def signal_covariance(
    observed: Tensor, noise: Tensor, floor: Tensor | float = 0.0, backend: str = "portable"
) -> Covariance:
    """``observed - noise * I`` without its negative eigenvalues, plus ``floor * I``.

    ``observed`` is ``(..., K, K)``; ``noise`` and ``floor`` are ``(..., 1, 1)``.
    """
    size = observed.shape[-1]
    excess = observed - noise * torch.eye(size, dtype=observed.dtype, device=observed.device)
    values, vectors = eigenpairs(excess, backend)
    values = values.unsqueeze(-1)
    variances = values.clamp_min(0) + floor
    if not may_differentiate(excess):
        return Covariance(vectors, variances, torch.zeros_like(vectors))
    moved = recomputed(partial(_perturbed, values, vectors, variances.detach()), excess)
    return Covariance(moved[0], variances, moved[1])


def _perturbed(values: Tensor, vectors: Tensor, variances: Tensor, excess: Tensor) -> Tensor:
    """A stack of `Covariance`'s vectors and mixing, as functions of the matrix."""
    if not may_differentiate():
        return torch.stack([vectors, torch.zeros_like(vectors)])
    change, kept = variation(excess), values.clamp_min(0)
    change = vectors.mT @ (change + change.mT) @ vectors / 2
    gap, kept_gap = values.mT - values, kept.mT - kept
    nonzero_gap = torch.where(gap == 0, 1, gap)
    # At this width, the error of a slope equals the rounding of a difference.
    narrow = kept_gap.abs() <= torch.finfo(gap.dtype).eps ** (1 / 3) * (variances + variances.mT)
    clamp_slope = torch.where(gap == 0, values > 0, kept_gap / nonzero_gap)
    per_gap = torch.where(narrow, 0, 1 / nonzero_gap)
    turn, carrier = change * per_gap, vectors
    if is_transformed():  # what the first turn leaves off the diagonal takes a second one
        left = (change * (narrow + 1) / 2) @ turn
        change, carrier = change + left + left.mT, vectors + vectors @ turn
        turn = change * per_gap + turn @ turn / 2
    return torch.stack([vectors + vectors @ turn, carrier @ (change * (narrow * clamp_slope))])


def posterior_mean(prior: Covariance, evidence: Tensor, precision: Tensor) -> Tensor:
    """``E @ evidence`` for each column, where ``E = C (I + precision * C)^-1``.

    ``evidence`` is ``(S, K, G)``, and ``precision`` ``(S, 1, G)``.
    """
    damping = _damping(prior, precision)
    coefficients = prior.vectors.mT @ evidence / damping
    mean = (prior.vectors * prior.variances.mT) @ coefficients
    if not may_differentiate(prior.mixing):
        return mean
    if is_transformed():
        coefficients = coefficients - precision * (prior.mixing.mT @ evidence) / damping.square()
    return mean + prior.mixing @ (coefficients / damping)


def posterior_variance(prior: Covariance, precision: Tensor) -> Tensor:
    """The diagonal of that ``E`` for each column, ``(S, K, G)``."""
    share = _damping(prior, precision).reciprocal_()
    variance = (prior.vectors.square() * prior.variances.mT) @ share
    if not may_differentiate(prior.mixing):
        return variance
    if is_transformed():
        variance = variance - precision * (prior.mixing.square() @ share.pow(3))
    return variance + (prior.mixing * prior.vectors) @ share.square()


def _damping(prior: Covariance, precision: Tensor) -> Tensor:
    return (prior.variances * precision).add_(1)
