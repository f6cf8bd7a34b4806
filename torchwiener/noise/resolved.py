"""The interface of an image's noise once it is known, and its simplest kind."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchwiener.core.shapes import narrowed, narrowed_shape


@dataclass
class Stabilised:
    """What a filter of Gaussian noise is given, and the way back from its result."""

    image: Tensor
    sigma: Any
    spectrum: Tensor | None = None  # its shape, of mean 1; None if white
    persistence: Tensor | None = None  # in a clip, its correlation from one frame to the next

    @property
    def keywords(self) -> dict[str, Tensor]:
        """What a layer takes beside the image, sigma and mask."""
        given = {"spectrum": self.spectrum, "persistence": self.persistence}
        return {name: value for name, value in given.items() if value is not None}

    def undo(self, denoised: Tensor) -> Tensor:
        return denoised

    def undo_error(self, squared_error: Tensor, denoised: Tensor) -> Tensor:
        return squared_error


class ResolvedNoise:
    """What `resolve_noise` returns. A filter takes it as ``sigma``, so tiles can share it."""

    @property
    def halo(self) -> int:
        """The least context that a tile needs, for stabilising and undoing."""
        return 0

    def stabilise(self, image: Tensor, mask: Tensor | None, spectral: bool) -> Stabilised:
        """Make the noise independent of the signal. ``spectral``: the filter takes a spectrum.

        A kind of noise that only its own filters understand is handed to them as it is.
        """
        return Stabilised(image, self)

    def layer_attributes(self) -> dict[str, Any]:
        """What a layer's copy must hold, as its ``forward`` has no argument for it."""
        return {}

    def scaled(self, strength: Tensor | float) -> "ResolvedNoise":
        """With its standard deviation multiplied."""
        raise NotImplementedError

    def window(self, rows: slice, columns: slice) -> "ResolvedNoise":
        """The noise of ``image[..., rows, columns]``."""
        return self._narrowed({-2: rows, -1: columns})

    def during(self, frames: slice) -> "ResolvedNoise":
        """The noise of some frames of a clip."""
        return self._narrowed({-4: frames})

    def _narrowed(self, spans: dict[int, slice]) -> "ResolvedNoise":
        raise NotImplementedError

    def transferred(self, image: Tensor) -> "ResolvedNoise":
        """The same kind of noise, in a part of the scene that it was not estimated from."""
        return self


@dataclass(frozen=True)
class GaussianNoise(ResolvedNoise):
    """Noise that does not depend on the signal, and so needs no transform."""

    sigma: Tensor | float | None  # None if the filter needs none
    shape: tuple[int, ...]  # of the image
    spectrum: Tensor | None = None

    def stabilise(self, image: Tensor, mask: Tensor | None, spectral: bool) -> Stabilised:
        return Stabilised(image, self.sigma, self.spectrum)

    def scaled(self, strength: Tensor | float) -> "GaussianNoise":
        if self.sigma is None:
            raise ValueError("this method finds no noise level for strength to scale; give sigma")
        return replace(self, sigma=strength * self.sigma)

    def _narrowed(self, spans: dict[int, slice]) -> "GaussianNoise":
        if not isinstance(self.sigma, Tensor) or self.sigma.ndim == 1:  # one level for each image
            return self
        sigma = narrowed("sigma", self.sigma, self.shape, spans)
        return replace(self, sigma=sigma, shape=narrowed_shape(self.shape, spans))
