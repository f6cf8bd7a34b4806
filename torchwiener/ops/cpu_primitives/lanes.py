"""Hand tensors to kernels: pixels in a row, and groups dealt into blocks of lanes."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.ops.cpu_primitives.patches import RUN
from torchwiener.ops.simd.tables import Table
from torchwiener.ops.simd.vectors import LANES


def flat_planes(planes: Tensor, axis: int = 2) -> np.ndarray:
    """Flat from this axis on, with the slack that `gather` and `scatter` need."""
    return F.pad(planes.flatten(axis), (0, RUN)).contiguous().numpy()


def flat_pixels(planes: Tensor) -> Table:
    return Table(flat_planes(planes, 0))


def by_image(named: dict[str, Tensor], dtype: np.dtype) -> list[dict[str, Table]]:
    """For each image of a batch, its entry of each of these."""
    arrays = [np.ascontiguousarray(each.numpy(), dtype) for each in named.values()]
    return [dict(zip(named, map(Table, own), strict=True)) for own in zip(*arrays, strict=True)]


def in_blocks(per_group: Tensor, spacing: int = 1, spare: float = 1.0) -> np.ndarray:
    """``(..., G)`` as ``(..., blocks, LANES)``, with lanes ``spacing`` groups apart."""
    missing = -per_group.shape[-1] % (LANES * spacing)
    whole = F.pad(per_group, (0, missing), value=spare) if missing else per_group
    blocks = whole.unflatten(-1, (whole.shape[-1] // (LANES * spacing), LANES, spacing))
    return blocks.mT.flatten(-3, -2).contiguous().numpy()


def from_blocks(blocks: np.ndarray, spacing: int, groups: int) -> Tensor:
    in_order = torch.from_numpy(blocks).unflatten(-2, (-1, spacing)).mT.flatten(-3)
    return in_order[..., :groups].contiguous()


def in_lanes(columns: Tensor) -> Table:
    """``(S, N, G)`` as ``(S, blocks, N)`` vectors; a view, if the blocks are whole."""
    return Table(in_blocks(columns, spare=0).swapaxes(1, 2), lanes=columns.is_floating_point())


def empty_columns(like: Tensor, positions: Tensor, rows: int) -> Tensor:
    """Room for ``rows`` results of every group, and of the spare lanes."""
    groups = math.ceil(positions.shape[2] / LANES) * LANES
    return like.new_empty(len(positions), rows, groups)


def without_spare_lanes(columns: Tensor, positions: Tensor) -> Tensor:
    # Not a view, which autograd would forbid the caller to change in place.
    return columns[..., : positions.shape[2]].contiguous().detach()


def block_ranges(positions: Tensor) -> list[tuple[int, int]]:
    """A range of the blocks, numbered through all sets, for each thread."""
    blocks = len(positions) * math.ceil(positions.shape[2] / LANES)
    each = math.ceil(blocks / torch.get_num_threads())
    return [(first, min(first + each, blocks)) for first in range(0, blocks, each)]
