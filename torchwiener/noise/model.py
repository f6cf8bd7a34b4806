"""The result of `estimate_noise`: level map, spectrum, transform and clipping."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from torchwiener.noise.cells import to_pixels
from torchwiener.noise.curve import Curve
from torchwiener.noise.spectrum import white_equivalent
from torchwiener.ops.cosine import cosine_basis


@dataclass(frozen=True)
class Noise:
    """What `torchwiener.estimate_noise` found. Its public parts are `sigma` and `spectrum`."""

    shape: tuple[int, ...]  # of the image, or of the window of it that this stands for
    cells: Tensor  # the standard deviation, (B, 1 or C, 1 or h, 1 or w)
    colour: Tensor  # the spectrum's shape, of mean 1: (B, C, 24, 24)
    tone: Tensor  # each cell's brightness, in the image's units: (B, 1, 1 or h, 1 or w)
    curve: Curve
    curved: Tensor  # whether to filter inside the curve's transform, (B, 1, 1, 1)
    filter_cells: Tensor  # the level to give a filter, in that transform if it is used
    filter_colour: Tensor
    ends: Tensor  # the image's least and greatest value, (B, 2, 1, 1)
    clipped: Tensor  # how surely the noise was cut off at each, from 0 to 1
    dotted: Tensor  # whether lone dots are meant, (B, 1, 1, 1)
    developed: Tensor  # how surely a camera's tone curve followed the noise, (B, 1, 1, 1)
    correction: Tensor  # the share of the multiscale one to apply; 0 if white: (B, 1, 1, 1)
    min_hot_excess: Tensor  # in sigmas; a bright pixel below it may be a star: (B, 1, 1, 1)
    channel_offsets: Tensor  # `tone`, `curve` and `ends` apply to the image minus it: (B, C, 1, 1)
    statistics: dict[str, Tensor] = field(default_factory=dict)  # a `PooledStatistics`'s
    origin: tuple[int, int] = (0, 0)  # of the window

    @property
    def sigma(self) -> Tensor:
        """The standard deviation at each pixel, in the image's shape and units."""
        level = self.at_pixels(self.cells)
        return level.expand(*self.colour.shape[:2], *self.shape[-2:]).reshape(self.shape)

    @property
    def spectrum(self) -> Tensor:
        """The mean power spectrum of each component, as `torchwiener.estimate_spectrum` has it."""
        variances = self.cells.square()
        # A painted or saturated area has no noise, and no say in the level.
        noisy = (100 * variances.detach() >= variances.mean((2, 3), keepdim=True)).to(variances)
        variance = (variances.sum((2, 3)) / noisy.sum((2, 3))).expand(self.colour.shape[:2])
        variance = variance @ cosine_basis(variance.shape[1], variance).square().mT
        spectrum = self.colour * variance[..., None, None]
        return spectrum if len(self.shape) == 4 else spectrum[0]

    def as_white(self) -> Tensor:
        """The map for a filter that knows only white noise."""
        factor = white_equivalent(self.colour.flatten(1))
        return self.at_pixels(self.cells) * factor[:, None, None, None]

    def at_pixels(self, cells: Tensor) -> Tensor:
        spans = (
            slice(at, at + size) for at, size in zip(self.origin, self.shape[-2:], strict=True)
        )
        return to_pixels(cells, *spans)

    def window(self, rows: slice, columns: slice) -> "Noise":
        """The noise of ``image[..., rows, columns]``."""
        rows, columns = (
            slice(*span.indices(size))
            for span, size in zip((rows, columns), self.shape[-2:], strict=True)
        )
        size = rows.stop - rows.start, columns.stop - columns.start
        origin = self.origin[0] + rows.start, self.origin[1] + columns.start
        return replace(self, shape=(*self.shape[:-2], *size), origin=origin)

    def unbind(self) -> list["Noise"]:
        """The noise of each image of a batch."""

        def of_image(index: int) -> "Noise":
            own = self._mapped(lambda value: value[index, None])
            return replace(own, shape=self.shape[-3:], statistics={})

        return [of_image(index) for index in range(len(self.colour))]

    def expanded(self, size: int) -> "Noise":
        """The noise of one image, for each of a batch."""
        return self._mapped(lambda value: value.expand(size, *value.shape[1:]))

    def where(self, condition: Tensor, other: "Noise") -> "Noise":
        """Return this noise for the images where ``condition`` is True, else ``other``."""

        def select(first: Tensor, second: Tensor) -> Tensor:
            if first.is_floating_point():
                return first.where(condition, second)
            return (first & condition) | (second & ~condition)  # ONNX Runtime has no bool Where

        fields: dict[str, Any] = {
            name: select(value, getattr(other, name))
            for name in self.__match_args__
            if isinstance(value := getattr(self, name), Tensor)
        }
        return replace(self, curve=Curve(*map(select, self.curve, other.curve)), **fields)

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> "Noise":
        held = {each: getattr(self, each) for each in self.__match_args__}
        tensors: dict[str, Any] = {n: change(x) for n, x in held.items() if isinstance(x, Tensor)}
        return replace(self, curve=Curve(*map(change, self.curve)), **tensors)

    def require_shape(self, image: Tensor) -> None:
        if (1, 1, *image.shape)[-4:] != (1, 1, *self.shape)[-4:]:
            raise ValueError(f"the noise is of shape {self.shape}, the image {tuple(image.shape)}")

    def to(self, like: Tensor) -> "Noise":
        """On the device, and in the precision, of a batch."""
        return self._mapped(lambda x: x.to(like) if x.is_floating_point() else x.to(like.device))

    def __repr__(self) -> str:
        return f"Noise(sigma={list(self.shape)}, spectrum={list(self.spectrum.shape)})"
