"""How wrong a prediction is: against the true noise, and by the picture that it leads to."""

from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.learn.noise_model.examples import Truth
from torchwiener.learn.noise_model.filtered import Crops
from torchwiener.noise.cells import SIZE, as_density
from torchwiener.noise.estimate import power_of, steepness_of
from torchwiener.noise.features import CellFeatures
from torchwiener.noise.multiscale import predict_change
from torchwiener.noise.network import Prediction
from torchwiener.noise.spectrum import coefficient_variances


def against_truth(
    prediction: Prediction, features: CellFeatures, truth: Truth, caution: float
) -> Tensor:
    """``(B, 4)``: the errors of the level map, the spectrum, the traits and the curve."""
    shape = coefficient_variances(as_density((2 * prediction.bands).exp()), SIZE)
    level = (2 * prediction.level).exp()
    of_cells = _apart(level * shape.mean((1, 2)).unsqueeze(1), truth.cells, truth.floor)
    # Loud cells and loud bands decide the picture, but the quiet ones must not be left to chance.
    emphasis = 0.5 + 0.5 * _relative((truth.cells + truth.floor).sqrt())
    floor = truth.floor.unsqueeze(-1) + 0.03 * truth.coefficients.mean((1, 2), keepdim=True)
    of_bands = _apart(shape * level.mean(1)[:, None, None], truth.coefficients, floor)
    of_bands = of_bands * (0.5 + 0.5 * _relative((truth.coefficients + floor).sqrt()))

    # To take texture for noise is worse than to miss noise.
    found, true = level.mean(1) * shape.mean((1, 2)), truth.cells.mean(1) + truth.floor[:, 0]
    harm = 1 + caution * ((found / true).log() - 1).clamp(0, 1).detach()

    odds = torch.stack([*prediction.traits[:7], prediction.traits.developed], 1)
    known = truth.labels.isfinite()
    # Few files are counted, so their one label needs more weight.
    heed = known * torch.tensor([1, 1, 1.5, 1, 1, 1, 3, 1])
    of_traits = F.binary_cross_entropy_with_logits(
        odds, truth.labels.nan_to_num(), heed, reduction="none"
    )
    terms = [
        harm * (emphasis * of_cells).mean(1),
        harm * of_bands.mean((1, 2)),
        0.06 * of_traits.sum(1),
        1.5 * truth.labels[:, 2] * _curve_error(prediction, features, truth),
    ]
    return torch.stack(terms, 1)


def picture_error(crops: Crops, weights: Mapping[str, Tensor], caution: float) -> Tensor:
    """``(B, 3)``, in dB: the gain, negated; the harm done; and the error in regions' means."""
    filtered, (clean, floor) = crops
    error = filtered.denoised + predict_change(filtered, weights) - clean
    colour = filtered.conditions[:, :1, None, None] > 0
    error = torch.where(colour, error, error.mean(1, keepdim=True))
    before, after = (x.square().mean((1, 2, 3)) + floor for x in (filtered.noisy - clean, error))
    loss = 10 * (after / before.detach()).log10()
    shift = F.adaptive_avg_pool2d(error, 2).square().mean((1, 2, 3)) / after.detach()
    return torch.stack([loss, caution * loss.clamp(0, 3), 2 * shift], 1)


def _curve_error(prediction: Prediction, features: CellFeatures, truth: Truth) -> Tensor:
    """How far the true level is from even, after the transform."""
    steepness = steepness_of(prediction.traits).unsqueeze(1)
    power = power_of(truth.labels[:, 6:7].nan_to_num())
    level = (truth.cells + truth.softening + 1e-9).log() / 2
    left = level - power * (steepness * features.tone).log1p()
    # An overlay has no noise at all, and says nothing of the curve.
    weights = _relative(
        (truth.cells + 1e-12) ** 0.15 * truth.cells / (truth.cells + 0.05 * truth.floor) + 1e-9
    )
    centre = (weights * left).mean(1, keepdim=True).expand_as(left)
    return (weights * F.smooth_l1_loss(left, centre, reduction="none", beta=0.1)).mean(1)


def _apart(variance: Tensor, true: Tensor, floor: Tensor) -> Tensor:
    found, wanted = ((each + floor).log() / 2 for each in (variance, true))
    return F.smooth_l1_loss(found, wanted, reduction="none", beta=0.15)


def _relative(values: Tensor) -> Tensor:
    return values / values.mean(tuple(range(1, values.ndim)), keepdim=True)
