"""CAWF's correlation between the patches of a group: A = exp(-D / alpha), kept positive."""

import math

import torch
from torch import Tensor

from torchwiener.core.tracing import is_transformed

# Once d0 > 0, A can have negative eigenvalues. A multiple of I lifts the least one to this.
LEAST_EIGENVALUE = 1e-3
MOST_DECAY = 30.0  # keeps A clear of denormal numbers
# Under this, a distance counts as zero: its root has no gradient there.
NEGLIGIBLE = 1e-12
# In float32. They find the least eigenvalue to M / (e * 2 ** SQUARINGS), and mostly far better.
SQUARINGS = 15


def noise_distance(norm: float) -> float:
    """The p-mean difference of two patches of pure unit noise; sqrt(2) for the l2 norm."""
    return 2 * math.exp((math.lgamma((norm + 1) / 2) - math.log(math.pi) / 2) / norm)


def pairwise_distances(patches: Tensor, norm: float) -> Tensor:
    """p-mean differences ``(B, 1, G, M, M)`` among ``(B, C, G, M, K)``."""
    if norm == 2:
        return _euclidean_distances(patches)
    gaps = (patches.unsqueeze(-2) - patches.unsqueeze(-3)).abs()
    # High powers overflow unless the largest difference is taken out first.
    largest = gaps.detach().amax((1, -1), keepdim=True).clamp_min(NEGLIGIBLE)
    mean = (gaps / largest).clamp_min(NEGLIGIBLE).pow(norm).mean((1, -1)).unsqueeze(1)
    return largest.squeeze(-1) * mean.clamp_min(NEGLIGIBLE**2).pow(1 / norm)


def _euclidean_distances(patches: Tensor) -> Tensor:
    """From the Gram matrix. Taken about the reference, it cancels no more than the distances do."""
    gaps = (patches - patches[..., :1, :]).movedim(1, 3).flatten(3)
    gram = (gaps @ gaps.mT).unsqueeze(1)
    own = gram.diagonal(dim1=-2, dim2=-1) / gaps.shape[-1]
    mean = torch.add(own.unsqueeze(-1) + own.unsqueeze(-2), gram, alpha=-2 / gaps.shape[-1])
    return mean.clamp_min(NEGLIGIBLE**2).sqrt()


def patch_similarity(distances: Tensor, alpha: Tensor, d0: Tensor) -> Tensor:
    """A, from distances in units of those of noise, and ``alpha`` and ``d0`` ``(B, G)``."""
    alpha, d0 = (value[:, None, :, None, None] for value in (alpha, d0))
    identity = torch.eye(distances.shape[-1], dtype=distances.dtype, device=distances.device)
    decay = ((distances - d0).relu() / alpha).clamp_max(MOST_DECAY)
    similarity = torch.exp(decay * (identity - 1))
    lift = (LEAST_EIGENVALUE - _least_eigenvalue(similarity, identity)).relu()
    return torch.addcmul(similarity, lift, identity)


def _least_eigenvalue(matrix: Tensor, identity: Tensor) -> Tensor:
    """By repeated squaring, for entries in 0-1. ``eigvalsh`` would stall a GPU in every chunk."""
    # The eigenvector's own change shows only in the second derivative.
    fixed = matrix if is_transformed() else matrix.detach()
    # Its largest eigenvalue is from 0.5 to 1.5, so the first squarings stay in range.
    projector = torch.add(identity, fixed, alpha=-1 / len(identity))
    for squaring in range(42 if matrix.dtype == torch.float64 else SQUARINGS):
        if squaring % 3 == 0 and squaring > 3:
            projector = projector / _trace(projector)
        projector = projector @ projector
    return (projector * matrix).sum((-2, -1), keepdim=True) / _trace(projector)


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
