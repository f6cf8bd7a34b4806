"""A small two-scale CNN that refines the estimate between stages, and passes its features on."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchwiener.filters.cascade.equivariant import (
    TURNS,
    RotationEquivariantConv,
    as_kernel,
    drawn_kernel,
    in_all_rotations,
)
from torchwiener.filters.cascade.stage import Conditions, StageNoise, coefficient_noise
from torchwiener.ops.borders import box_mean, mirror_pad, top_left
from torchwiener.ops.convolution import convolve

_RESIDUALS = 5  # input planes for each component; as many gains are set, and one offset
_COLOURS = 3
_SPECTRUM_SIDE = 4
_STEP = 0.2  # of the correction, in sigmas for each unit of output


class Features(NamedTuple):
    fine: Tensor
    coarse: Tensor  # twice as many, at half the resolution


class _Block(nn.Module):
    def __init__(self, fours: int, generator: torch.Generator) -> None:
        super().__init__()
        self.look = RotationEquivariantConv(fours, fours, 3, 0.6, generator)
        self.mix = RotationEquivariantConv(fours, fours, 1, 0.2, generator)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.mix(self.look(features).relu_())


class Refiner(nn.Module):
    """Corrects an estimate: all three components of RGB, and otherwise the brightness."""

    def __init__(self, features: int, generator: torch.Generator) -> None:
        super().__init__()
        fours = features // TURNS
        # State dicts know the input and output convolutions as `reading` and `writing`.
        self.reading = drawn_kernel(fours, _COLOURS * _RESIDUALS, 3, 0.6, generator)
        self.down = RotationEquivariantConv(fours, 2 * fours, 2, 0.5, generator)
        self.coarse = _Block(2 * fours, generator)
        self.up = RotationEquivariantConv(2 * fours, fours, 2, 0.6, generator)
        self.fine = _Block(fours, generator)
        self.writing = drawn_kernel(fours, _COLOURS * (_RESIDUALS + 1), 3, 0.002, generator)
        # A shift of the features, and the correction's log gain. Idle on grey, white noise.
        self.by_condition = nn.Parameter(torch.zeros(fours + 1, len(Conditions._fields)))

    def forward(
        self, noisy: Tensor, estimates: list[Tensor], noise: StageNoise, held: Features | None
    ) -> tuple[Tensor, Features]:
        """From the last three estimates, the latest first: a better one, and the features."""
        _, channels, height, width = noisy.shape
        seen = channels if channels == _COLOURS else 1
        sigma = noise.total_variance()[:, :seen].sqrt()
        latest, earlier, first = (estimate[:, :seen] for estimate in estimates)
        residuals = _residuals(noisy[:, :seen], latest, earlier, first, sigma)
        spectrum = coefficient_noise(noise.spectrum, _SPECTRUM_SIDE, noisy)[:, :seen]
        conditions = torch.stack(Conditions.of(spectrum, noise.inverted), 1).mean((2, 3))
        conditioned = (conditions @ self.by_condition.to(noisy).mT)[..., None, None]

        planes = mirror_pad(residuals.flatten(1, 2), 0, height % 2, 0, width % 2)
        reading = in_all_rotations(as_kernel(self.reading.to(noisy), 3)[:, : seen * _RESIDUALS])
        planes = planes.movedim(1, -1).contiguous().movedim(-1, 1)  # channels last, under vmap too
        fine = convolve(planes, reading, padding=1)
        fine = fine + conditioned[:, 1:].repeat_interleave(TURNS, 1)
        fine = fine if held is None else fine + held.fine
        coarse = self.down.shrink(fine)
        coarse = self.coarse(coarse if held is None else coarse + held.coarse)
        fine = self.fine(fine + self.up.enlarge(coarse))

        writing = in_all_rotations(
            as_kernel(self.writing.to(noisy), 3)[:, : seen * (_RESIDUALS + 1)]
        )
        outputs = convolve(fine, writing.transpose(0, 1), padding=1)
        outputs = top_left(outputs, height, width).contiguous()
        offset, gains = outputs.unflatten(1, (seen, -1)).split([1, _RESIDUALS], 2)
        change = (offset.squeeze(2) + (gains * residuals).sum(2)) * conditioned[:, :1].exp()
        change = F.pad(_STEP * sigma * change, (0, 0, 0, 0, 0, channels - seen))
        return estimates[0] + change, Features(fine, coarse)


def _residuals(
    noisy: Tensor, latest: Tensor, earlier: Tensor, first: Tensor, sigma: Tensor
) -> Tensor:
    """``(B, C, _RESIDUALS, H, W)``: differences, so that neither offset nor scale matters."""
    local = box_mean(latest, 3)
    differences = [
        noisy - latest,
        3 * (latest - local),
        latest - box_mean(local, 7),
        4 * (earlier - latest),
        4 * (first - latest),
    ]
    ratios = torch.stack(differences, 2) / sigma.unsqueeze(2)
    # Grows as a square root: nearly linear within the noise, and tame at the strongest edge.
    return ratios * (1 + ratios.square() / 4).rsqrt().sqrt()
