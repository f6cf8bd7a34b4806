"""PCA shrinkage in PyTorch operators, which defines the result."""

import torch
from torch import Tensor

from torchwiener.ops.eigenbasis import posterior_mean, signal_covariance
from torchwiener.ops.patch_sums.reference import take_patches
from torchwiener.ops.triangular import inverse_root


def shrink_in_group_basis(planes: Tensor, positions: Tensor, noise: Tensor, size: int) -> Tensor:
    patches = take_patches(planes, positions, size).permute(0, 3, 2, 1)
    centre = patches.mean(3, keepdim=True)
    centred, noise = patches - centre, noise.mT.unsqueeze(-1)
    observed, first = centred @ centred.mT / positions.shape[1], centred[..., :1]
    if not planes.is_cpu:  # where eigh would wait for the device, in every chunk
        return (centre + shrink_by_products(observed, first, noise)).squeeze(-1).mT
    prior = signal_covariance(observed, noise)
    return (centre + posterior_mean(prior, first / noise, 1 / noise)).squeeze(-1).mT


def shrink_by_products(observed: Tensor, patch: Tensor, noise: Tensor) -> Tensor:
    """The same shrinkage of ``patch`` ``(..., K, 1)``, from the sign of ``observed - noise I``."""
    identity = torch.eye(observed.shape[-1], dtype=observed.dtype, device=observed.device)
    excess = observed / noise - identity
    bound = torch.linalg.matrix_norm(excess.detach(), keepdim=True) + 1
    # Newton and Schulz's iteration. Overshooting, it lifts small eigenvalues 2.5 times a step.
    sign = excess / bound
    for scale in [1.65] * (30 if observed.dtype == torch.float64 else 15) + [1.0] * 9:
        sign = sign @ torch.add(1.5 * scale * identity, sign.mT @ sign, alpha=-0.5 * scale**3)
    signal = excess + excess @ sign
    # Beside very weak noise, rounding must not cost the factor its positive pivots.
    ridge = (0.5 + 8 * torch.finfo(observed.dtype).eps * bound).clamp_min(1)
    root = inverse_root((signal + signal.mT) / 4 + ridge * identity)
    return patch - root.mT @ (root @ patch)
