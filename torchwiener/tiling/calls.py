"""What all tiles of one image share: its noise, and the layer's statistics of it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchwiener.core.pooling import ImageParts, Part
from torchwiener.core.precision import full_precision
from torchwiener.core.shapes import narrowed
from torchwiener.filters.base.pooling import Arguments
from torchwiener.filters.layer import copy_with, takes_spectrum
from torchwiener.noise.resolved import ResolvedNoise, Stabilised


@dataclass(frozen=True)
class Call:
    """How each tile goes through a layer."""

    layer: Any
    noise: ResolvedNoise  # of the whole image
    with_error: bool = False

    def pooled_over(self, image: Tensor, mask: Tensor | None, parts: Sequence[Part]) -> "Call":
        """With the layer's statistics of these parts. A layer that pools nothing reads none."""

        def read(part: Part) -> Arguments:
            tile = self.window(image, mask, part.rows.read, part.columns.read)
            stable = self._stabilised(tile)
            return Arguments(stable.image, stable.sigma, tile.mask)

        with full_precision(self._moved(image[..., :1, :1])):
            pooled = self._informed._pool(ImageParts(parts, read))
        if pooled is None:
            return self
        return replace(self, layer=copy_with(self.layer, _pooled=pooled))

    def window(self, image: Tensor, mask: Tensor | None, rows: slice, columns: slice) -> Arguments:
        valid = narrowed("mask", mask, image.shape, {-2: rows, -1: columns})
        return Arguments(image[..., rows, columns], self.noise.window(rows, columns), valid)

    def __call__(self, tile: Arguments) -> list[Tensor]:
        """Restore on the layer's device, and bring the results to the image's."""
        stable = self._stabilised(tile)
        restore = self._informed.with_error if self.with_error else self._informed
        found = restore(stable.image, sigma=stable.sigma, mask=tile.mask, **stable.keywords)
        restored, *errors = found if self.with_error else [found]
        results = [stable.undo(restored), *(stable.undo_error(x, restored) for x in errors)]
        return [result.to(tile.image.device) for result in results]

    @property
    def _informed(self) -> Any:
        return copy_with(self.layer, **self.noise.layer_attributes())

    def _stabilised(self, tile: Arguments) -> Stabilised:
        return tile.sigma.stabilise(self._moved(tile.image), tile.mask, takes_spectrum(self.layer))

    def _moved(self, tile: Tensor) -> Tensor:
        held = next(itertools.chain(self.layer.parameters(), self.layer.buffers()), tile)
        return tile if held.device.type == "cpu" else tile.to(held.device)
