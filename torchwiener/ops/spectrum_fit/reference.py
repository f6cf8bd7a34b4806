"""The reference implementation of the blurred-spectrum fit."""

import torch
from torch import Tensor

STEP_COUNT = 16
ROUGHNESS = 0.3  # the variance of a photograph's log power about any smooth law


def compute_signal(weights: Tensor, law: Tensor) -> Tensor:
    """Return the signal power relative to the default power law, for ``weights`` ``(..., 6)``."""
    return torch.tensordot(weights, law, 1).clamp(-40, 40).exp()


def fit_spectrum(
    observed: Tensor,
    noise: Tensor,
    law: Tensor,
    passed: Tensor,
    prior: Tensor,
    scatter: float,
    error_penalty: float,
) -> tuple[Tensor, Tensor]:
    is_error = (torch.arange(9, device=prior.device) > 6).to(prior)

    usual = passed[..., 0, :] + 1e-30
    clear = usual / usual.sum(-1, keepdim=True)
    level = (clear * (observed.log() - usual.log())).sum(-1)
    floor = observed.log().mean(-1).expand_as(level) - 2
    weights = torch.stack([level, *[0 * level] * 5, floor, *[0 * level - 6] * 2], -1)

    def evaluate_model(weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the model, and the fractions that the signal, the floor and each error add."""
        sharp = compute_signal(weights[..., :6], law).unsqueeze(-2) * passed
        extra = weights[..., 6:, None].exp()
        white = extra[..., :1, :].expand_as(sharp[..., :1, :])
        parts = torch.cat([sharp[..., :1, :], white, sharp[..., 1:, :] * extra[..., 1:, :]], -2)
        model = parts.sum(-2) + noise
        return model, parts / model.unsqueeze(-2)

    def compute_variance(share: Tensor) -> tuple[Tensor, Tensor]:
        scene = share.sum(-2) - share[..., 1, :]
        return scene, scatter + ROUGHNESS * scene.square()

    for _ in range(STEP_COUNT):
        model, share = evaluate_model(weights)
        scene, spread = compute_variance(share)
        slopes = torch.cat([scene.unsqueeze(-2) * law, share[..., 1:, :]], -2)
        # A weave's peak, far above the model, counts by its logarithm.
        ratio = observed / model
        misfit = ratio.clamp_max(3) - 1 + 3 * (ratio.clamp_min(3) / 3).log()
        penalty = is_error * error_penalty * (weights.clamp_max(0) / 2).exp()
        score = (slopes @ (misfit / spread).unsqueeze(-1))[..., 0] - prior * weights - penalty
        information = (slopes / spread.unsqueeze(-2)) @ slopes.mT
        damping = 0.3 + prior + penalty / 2 + 1e-4 * information.diagonal(dim1=-2, dim2=-1)
        step = torch.linalg.solve_ex(information + damping.diag_embed(), score).result
        weights = weights + step.clamp(-1.5, 1.5)
        weights = weights - is_error * weights.relu()

    model, share = evaluate_model(weights)
    spread = compute_variance(share)[1]
    cost = 3 * ((observed / model).log().square() / (5 * spread)).log1p() + spread.log() / 2
    cost = cost.sum(-1) + (prior * weights.square()).sum(-1) / 2
    return weights, cost
