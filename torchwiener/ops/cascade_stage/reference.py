"""One stage of the cascade: the noise in every group of patches, by a Kronecker Wiener solve.

Both factors of the covariance are measured on a pilot image and corrected by a small network.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.constants import constant
from torchwiener.ops.borders import mirror_pad
from torchwiener.ops.cosine import patch_cosines
from torchwiener.ops.kronecker import shifted_solve
from torchwiener.ops.mappable import sum_of_squares
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.patches.groups import aggregate

# The network reads six energies of each coefficient. The first four are also averaged over its
# neighbours in frequency, and summarised into a context, which adds three more features.
ENERGIES, SUMMARISED, HINTS = 6, 4, 3
MEASURED = ENERGIES + SUMMARISED
FEATURES = MEASURED + HINTS
PILOT_MEAN, PILOT_SPREAD = 0, 2  # among the energies
# It corrects these for each coefficient, and these for each group.
SIGNAL, LIKENESS, TRUST, SPARSITY, MEAN_SIGNAL, MEAN_TRUST = range(OUTPUTS := 6)
RIDGE, WEIGHT, SHARING = range(GROUP_OUTPUTS := 3)

BOUND = 8.0  # on its outputs, which are mostly logarithms
FLOOR = 0.1  # added to an energy, in noise variances, before a logarithm or a power
LEAST_RIDGE = 1e-3
MOST_PATCH_SIZE = 12


class StageModel(NamedTuple):
    """The differentiable inputs. The network has X context units and N hidden ones."""

    noisy: Tensor  # padded, (B, C, H, W)
    pilot: Tensor
    noise: Tensor  # variance, (B, C, G)
    precision: Tensor  # of each DCT coefficient's noise, relative to that: (B, C, K)
    context_bias: Tensor  # (B, C, X)
    hidden_bias: Tensor  # (B, C, N, K)
    output_bias: Tensor  # (B, C, OUTPUTS, K)
    group_bias: Tensor  # (B, C, GROUP_OUTPUTS)
    to_context: Tensor  # (X, SUMMARISED * K)
    from_context: Tensor  # (HINTS * K + N + GROUP_OUTPUTS, X)
    to_hidden: Tensor  # (N, FEATURES)
    to_output: Tensor  # (OUTPUTS, N)
    ranks: Tensor  # a patch's log weight by its rank, (M,)
    tilt: Tensor  # and by the logarithm of its own entry in A, (1,)
    window: Tensor  # (K,)


# Among its fields: those that differ for each image and component, and the weights.
PER_IMAGE = "precision", "context_bias", "hidden_bias", "output_bias", "group_bias"
WEIGHTS = "to_context", "from_context", "to_hidden", "to_output", "ranks", "tilt", "window"
_NOT_GATHERED = "noise", *PER_IMAGE, *WEIGHTS


def sum_patch_noise(model: StageModel, matches: Tensor, grid: PatchGrid) -> Tensor:
    size, count = grid.patch_size, grid.num_patches
    basis = patch_cosines(size, model.noisy)
    neighbour_means = _build_neighbour_means(size, model.noisy)

    def estimate(groups: slice, shared: Sequence[Tensor], *gathered: Tensor) -> Any:
        named = dict(zip(_NOT_GATHERED, shared, strict=True))
        model = StageModel(noisy=gathered[0], pilot=gathered[-1], **named)
        precision = model.precision.unsqueeze(2) / model.noise[:, :, groups, None]
        parts = [_mean_and_deviations(group, basis) for group in gathered]
        (noisy_mean, noisy), (pilot_mean, pilot) = parts[0], parts[-1]
        level = F.pad(pilot_mean[..., :1], (0, size**2 - 1))
        noisy_mean, pilot_mean = noisy_mean - level, pilot_mean - level
        energies = _energies(noisy_mean, noisy, pilot_mean, pilot) * precision.unsqueeze(-2)
        outputs, of_group = _network(model, energies, neighbour_means)

        def gain(output: int) -> Tensor:
            return outputs[..., output, :].exp()

        spread = energies[..., PILOT_SPREAD, :] + FLOOR
        emphasis = precision * gain(LIKENESS) * spread.rsqrt()
        similarity = _similarity(pilot, emphasis, of_group)
        signal = spread * gain(SIGNAL)
        sides = torch.addcmul(noisy, outputs[..., TRUST, None, :], pilot, value=-1)
        noise = shifted_solve(sides, similarity, signal)
        sparsity = (precision * gain(SPARSITY)).unsqueeze(-2)
        spared = torch.addcmul(sparsity.new_ones(()), sparsity, pilot.square())

        mean_signal = (energies[..., PILOT_MEAN, :] + FLOOR) * gain(MEAN_SIGNAL)
        mean_noise = (noisy_mean - outputs[..., MEAN_TRUST, :] * pilot_mean) / (1 + mean_signal)
        patches = torch.addcdiv(mean_noise.unsqueeze(-2), noise, spared) @ (basis * model.window)

        own = similarity.diagonal(dim1=-2, dim2=-1).log()
        weights = (of_group[..., WEIGHT, None] + model.ranks + model.tilt * own).exp()
        return patches * weights.unsqueeze(-1), weights

    values = model.noisy.shape[1] * size**2 * max(count**2, len(model.to_hidden))
    # A first stage's pilot is the noisy image.
    planes = [model.noisy] if model.pilot is model.noisy else [model.noisy, model.pilot]
    shared = [getattr(model, name) for name in _NOT_GATHERED]
    return aggregate(estimate, planes, shared, matches, grid, values)


def _mean_and_deviations(group: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    mean = group.mean(-2)
    return mean @ basis.mT, (group - mean.unsqueeze(-2)) @ basis.mT


def _energies(noisy_mean: Tensor, noisy: Tensor, pilot_mean: Tensor, pilot: Tensor) -> Tensor:
    """``(B, C, G, ENERGIES, K)``, scaled so that white noise alone gives about its variance."""
    count = noisy.shape[-2]
    means = [count * m.square() for m in (pilot_mean, noisy_mean, noisy_mean - pilot_mean)]
    spreads = [sum_of_squares(pilot, -2) / count]
    if noisy is pilot:
        spreads += [spreads[0], torch.zeros_like(spreads[0])]
    else:
        spreads += [sum_of_squares(d, -2) / count for d in (noisy, noisy - pilot)]
    return torch.stack([*means[:2], *spreads[:2], means[2], spreads[2]], -2)


@constant
def _build_neighbour_means(size: int, like: Tensor) -> Tensor:
    """``(K, K)``: averages the four frequencies beside each, mirrored at the ends."""
    identity = torch.eye(size, dtype=like.dtype, device=like.device)
    wider = mirror_pad(identity, 0, 0, 1, 1)
    along = (wider[:, :-2] + wider[:, 2:]) / 4
    return torch.kron(along, identity) + torch.kron(identity, along)


def _network(model: StageModel, energies: Tensor, neighbour_means: Tensor) -> tuple[Tensor, Tensor]:
    pixels = energies.shape[-1]
    around = energies[..., :SUMMARISED, :].flatten(0, -2) @ neighbour_means
    around = around.reshape(*energies.shape[:-2], SUMMARISED, pixels)
    measured = (torch.cat([energies, around], -2) + FLOOR).log()  # the weights take half of it

    summary = measured[..., :SUMMARISED, :].flatten(-2) @ (model.to_context.mT / 2)
    context = (summary + model.context_bias.unsqueeze(2)).relu()
    sizes = [HINTS * pixels, len(model.to_hidden), GROUP_OUTPUTS]
    hints, shift, of_group = (context @ model.from_context.mT).split(sizes, -1)
    features = torch.cat([measured.mT, hints.unflatten(-1, (HINTS, -1)).mT], -1)
    biases = shift.unsqueeze(-2) + model.hidden_bias.mT.contiguous().unsqueeze(2)
    to_hidden = torch.cat([model.to_hidden[:, :MEASURED] / 2, model.to_hidden[:, MEASURED:]], 1)
    hidden = torch.addmm(biases.flatten(0, -2), features.flatten(0, -2), to_hidden.mT)
    hidden = hidden.relu_().reshape(biases.shape)
    outputs = (hidden @ model.to_output.mT).mT + model.output_bias.unsqueeze(2)
    of_group = of_group + model.group_bias.unsqueeze(2)
    return outputs.clamp(-BOUND, BOUND), of_group.clamp(-BOUND, BOUND)


def _similarity(pilot: Tensor, emphasis: Tensor, of_group: Tensor) -> Tensor:
    """A: the pilot's Gram matrix at unit mean diagonal, a ridge, and some of channel 0's."""
    gram = (pilot * emphasis.unsqueeze(-2)) @ pilot.mT
    own = gram / (gram.diagonal(dim1=-2, dim2=-1).mean(-1) + FLOOR)[..., None, None]
    ridge = of_group[..., RIDGE, None, None].exp() + LEAST_RIDGE
    own = torch.addcmul(own, ridge, torch.eye(own.shape[-1], dtype=own.dtype, device=own.device))
    if own.shape[1] == 1:
        return own
    sharing = of_group[:, 1:, :, SHARING, None, None].sigmoid()
    return torch.cat([own[:, :1], own[:, 1:] + sharing * (own[:, :1] - own[:, 1:])], 1)
