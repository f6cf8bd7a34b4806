"""PLOW's sums in PyTorch operators, which define the results."""

import torch
from torch import Tensor

from torchwiener.ops.eigenbasis import Covariance, posterior_mean, posterior_variance
from torchwiener.ops.patch_sums import blend_patches, patch_distances, spread_patches
from torchwiener.ops.patches.slabs import Slabs

MOST_DECAY = 60  # spares weak noise a gradient of zero times infinity


def sum_powers(
    slabs: Slabs, positions: Tensor, level: Tensor, size: int, backend: str, planes: Tensor
) -> Tensor:
    live = slabs.live.to(planes.dtype)
    patches = blend_patches(planes, positions, live, size, backend)
    patches.sub_(slabs.pick(level) * live)
    powers = torch.cat([patches @ patches.mT, patches.sum(2, keepdim=True)], 2)
    return slabs.collect(powers, *level.shape[:2])


def sum_estimates(
    slabs: Slabs,
    positions: Tensor,
    size: int,
    with_error: bool,
    backend: str,
    guide: Tensor,
    noisy: Tensor,
    rules: Tensor,
    mean: Tensor,
    *covariance: Tensor,
) -> Tensor:
    live = slabs.live.to(noisy.dtype)
    noise, width, farthest, boosted = rules.split(1, 1)
    distances = patch_distances(guide, positions, size, backend)
    similar = distances <= farthest
    boost = torch.where(boosted > 0, similar.sum(1, keepdim=True), 1)
    weights = (-distances.minimum(MOST_DECAY * width) / width).exp() * (similar * boost / noise)
    total = weights.sum(1, keepdim=True)

    mean, prior = slabs.pick(mean), Covariance(*(slabs.pick(part) for part in covariance))
    evidence = blend_patches(noisy, positions, weights, size, backend)
    evidence = torch.addcmul(evidence, mean, total, value=-1)
    estimate = posterior_mean(prior, evidence, total).add_(mean)
    precision = posterior_variance(prior, total).reciprocal_()

    parts = [precision, estimate.mul_(precision)]
    if with_error:
        # Neighbours are no exact copies: counting them would promise a fraction of the error.
        parts.append(posterior_variance(prior, 1 / noise) * precision)
    places = positions[:, :1], live, noisy.shape, backend
    return torch.stack([spread_patches(part, *places) for part in parts])
