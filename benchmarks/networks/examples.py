"""Grey scenes in 0-1, and the batches that are cut from them."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import skimage.data
import torch
from PIL import Image
from torch import Generator, Tensor, nn

from benchmarks import protocol

_BATCH, _CROP = 4, 64


class Example(NamedTuple):
    clean: Tensor
    noisy: Tensor
    sigma: Tensor  # a map
    spectrum: Tensor | None = None

    def restored_by(self, model: nn.Module) -> Tensor:
        return model(self.noisy, self.sigma, self.spectrum)

    def columns(self, span: slice) -> "Example":
        return Example(*(plane[..., span] for plane in self[:3]), self.spectrum)


def scenes(data: Path | None, dataset: str, count: int) -> list[Tensor]:
    """Up to ``count`` images, from all over the set; without data, tiles of bundled ones."""
    if data is None:
        whole = protocol.from_array(skimage.data.gravel()).float() / 255
        return [tile for row in whole.split(96, 2)[:5] for tile in row.split(96, 3)[:5]][:count]
    files = sorted((data / dataset).glob("*.[jp][pn]g"))
    if not files:
        raise FileNotFoundError(f"no .png or .jpg files in {data / dataset}")
    return [_grey(files[i]) for i in np.random.default_rng(0).permutation(len(files))[:count]]


def _grey(path: Path) -> Tensor:
    with Image.open(path) as picture:
        return protocol.from_array(np.asarray(picture.convert("L"))).float() / 255


def crops(
    stacks: Sequence[Tensor], generator: Generator, *, transpose: bool
) -> tuple[Tensor, list[int]]:
    """A batch of mirrored crops of ``(1, C, H, W)`` stacks, and the stack that each came from."""

    def below(limit: int) -> int:
        return int(torch.randint(limit, (), generator=generator))

    batch, chosen = [], [below(len(stacks)) for _ in range(_BATCH)]
    for index in chosen:
        top, left = (below(side - _CROP + 1) for side in stacks[index].shape[2:])
        crop = stacks[index][..., top : top + _CROP, left : left + _CROP]
        crop = crop.flip([axis for axis in (2, 3) if below(2)])
        batch.append(crop.mT if transpose and below(2) else crop)
    return torch.cat(batch), chosen
