"""What the three Fourier deconvolution filters share."""

from torch import Tensor

from torchwiener.core.renamed import stored_as_strength
from torchwiener.core.shapes import per_image
from torchwiener.filters.convention import Sigma
from torchwiener.filters.layer import CIRCULAR, Layer, Tiling
from torchwiener.filters.ranges import Positive, Range
from torchwiener.stats.observation import require_boundary


def checked(name: str, value: Tensor | float, batch: Tensor, within: Range) -> Tensor:
    """A constant in range, for all images or for each, as ``(1 or B, 1, 1, 1)``."""
    return per_image(within.admit(name, value), batch, name).reshape(-1, 1, 1, 1)


class Deconvolution(Layer):
    """A layer with a PSF and a rule for the borders."""

    psf: Tensor | None
    regularization_scale = stored_as_strength()

    def __init__(self, psf: Tensor | None, boundary: str) -> None:
        super().__init__()
        require_boundary(boundary)
        self._hold("psf", psf)
        self.boundary = boundary

    @property
    def halo(self) -> int:
        """The filter's reach has no end, but has faded by a few times the blur's."""
        return 32 + (0 if self.psf is None else 2 * max(self.psf.shape[-2:]))

    @property
    def _fits_to_noise(self) -> bool:
        """Whether the noise sets the regularisation."""
        return False

    @property
    def _tiling(self) -> Tiling:
        if self.psf is None:
            return Tiling("linear")
        reason = CIRCULAR if self.boundary == "circular" else None
        return Tiling("blur" if self._fits_to_noise else "linear", indivisible=reason)

    def forward(
        self,
        image: Tensor,
        sigma: Sigma = None,
        *,
        mask: Tensor | None = None,
        psf: Tensor | None = None,
    ) -> Tensor:
        """Deblur an image. A ``psf`` given here overrides the layer's."""
        return self._call_function(image, sigma, mask=mask, psf=self._choose_psf(psf))

    def _choose_psf(self, psf: Tensor | None) -> Tensor:
        psf = self.psf if psf is None else psf
        if psf is None:
            raise ValueError(
                "deconvolution needs a psf, such as torchwiener.psf.gaussian(1.5); "
                "give it to the constructor, or to the call as psf="
            )
        return psf

    def _learn_if_given(self, name: str, value: Tensor | float | None, within: Range) -> None:
        if value is None:
            self.register_parameter(name, None)
        else:
            self._learn(name, value, within)

    def _hold_scale(self, scale: Tensor | float, *, learned: bool) -> None:
        """Beside a learned constant that it merely multiplies, the scale stays fixed."""
        if learned:
            self._learn("regularization_scale", scale, Positive())
        else:
            Positive().require("regularization_scale", scale)
            self.regularization_scale = float(scale)
