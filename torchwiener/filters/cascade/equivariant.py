"""Convolutions that are equivariant to rotations by 90 degrees (the group p4).

Features come in fours, one for each rotation, and the four share one kernel (Cohen and Welling,
"Group equivariant convolutional networks", 2016). Each example then teaches all four.
"""

import torch
from torch import Tensor, nn

from torchwiener.ops.convolution import convolve

TURNS = 4


class RotationEquivariantConv(nn.Module):
    """Takes features to features. Channels are counted in groups of four rotations."""

    def __init__(
        self, inputs: int, outputs: int, size: int, gain: float, generator: torch.Generator
    ) -> None:
        super().__init__()
        self.size = size
        self.weight = drawn_kernel(outputs, TURNS * inputs, size, gain, generator)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, features: Tensor) -> Tensor:
        return convolve(features, *self._for_each_turn(features), padding=self.size // 2)

    def shrink(self, features: Tensor) -> Tensor:
        return convolve(features, *self._for_each_turn(features), stride=self.size)

    def enlarge(self, features: Tensor) -> Tensor:
        kernel, bias = self._for_each_turn(features)
        return convolve(features, kernel.transpose(0, 1), bias, stride=self.size, transposed=True)

    def _for_each_turn(self, like: Tensor) -> tuple[Tensor, Tensor]:
        kernel = as_kernel(self.weight.to(like), self.size).unflatten(1, (-1, TURNS))
        rotated = [kernel.roll(turn, 2).rot90(turn, (3, 4)) for turn in range(TURNS)]
        bias = self.bias.to(like).repeat_interleave(TURNS)
        return torch.stack(rotated, 1).flatten(2, 3).flatten(0, 1), bias


def drawn_kernel(
    outputs: int, inputs: int, size: int, gain: float, generator: torch.Generator
) -> nn.Parameter:
    """Held as a matrix with rows on one side and columns on the other, which suits SOAP."""
    values = torch.randn(outputs * size, inputs * size, generator=generator, device="cpu")
    return nn.Parameter((values * gain / (size * inputs**0.5)).to(torch.get_default_device()))


def as_kernel(matrix: Tensor, size: int) -> Tensor:
    return matrix.unflatten(1, (-1, size)).unflatten(0, (-1, size)).transpose(1, 2)


def in_all_rotations(kernel: Tensor) -> Tensor:
    """From ``(N, planes, k, k)``, the kernel between plain planes and N fours of features."""
    return torch.stack([kernel.rot90(turn, (2, 3)) for turn in range(TURNS)], 1).flatten(0, 1)
