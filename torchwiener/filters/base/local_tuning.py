"""The tuning constants that the local filters share, and one checked form for them."""

from dataclasses import dataclass

from torch import Tensor

from torchwiener.core.renamed import STORED_NAMES, stored_as_strength
from torchwiener.core.shapes import per_image
from torchwiener.filters.convention import Inputs, Sigma, prepare, require_count
from torchwiener.filters.layer import Layer
from torchwiener.filters.ranges import Fraction, NonNegative, Positive, Range, RangedArgument
from torchwiener.noise.resolve import NoiseModel

Constant = Tensor | float

_RANGES: dict[str, Range] = {
    "centre_weight": NonNegative(),
    "floor": NonNegative(),
    "mix": Fraction(),
    "rho": Fraction(),
    "selectivity": Positive(),
    "variance_scale": Positive(),
    "tolerance": Positive(),
    "width": Positive(),
}


def constant(name: str, value: Constant, batch: Tensor) -> Tensor:
    """Check a constant, one for all images or one for each, and shape it ``(1 or B, 1, 1, 1)``."""
    return _shape_constant(name, _RANGES[name].admit(name, value), batch)


def prepare_with_constants(
    image: Tensor, sigma: Sigma, mask: Tensor | None, model: NoiseModel, **constants: Constant
) -> tuple[Inputs, list[Tensor]]:
    """Return `prepare`'s result, and each `constant`, checked in the same transfer to the host."""
    arguments = [RangedArgument(name, value, _RANGES[name]) for name, value in constants.items()]
    inputs = prepare(image, sigma, mask, model, reads=[argument.read for argument in arguments])
    return inputs, [_shape_constant(a.name, a.get_value(), inputs.image) for a in arguments]


def _shape_constant(name: str, value: Constant, batch: Tensor) -> Tensor:
    return per_image(value, batch, name).reshape(-1, 1, 1, 1)


@dataclass
class Window:
    """How the statistics about a pixel or a wavelet coefficient are gathered."""

    size: int
    adaptive: bool
    tolerance: Tensor
    selectivity: Tensor
    variance_scale: Tensor

    @classmethod
    def checked(
        cls,
        batch: Tensor,
        size: int,
        adaptive: bool,
        tolerance: Constant,
        selectivity: Constant,
        variance_scale: Constant,
    ) -> "Window":
        require_count("window_size", size, 3, odd=True)
        return cls(
            size,
            adaptive,
            constant("tolerance", tolerance, batch),
            constant("selectivity", selectivity, batch),
            constant("variance_scale", variance_scale, batch),
        )


class TunedLayer(Layer):
    """A layer that holds some of these constants."""

    variance_scale = stored_as_strength()

    def forward(self, image: Tensor, sigma: Sigma = None, *, mask: Tensor | None = None) -> Tensor:
        return self._call_function(image, sigma, mask=mask)

    def _tune(self, learned: bool = True, /, **constants: Constant) -> None:
        """Hold constants. One that the chosen variant never reads must not be a parameter."""
        for name, value in constants.items():
            if learned:
                self._learn(name, value, _RANGES[name])
            else:
                _RANGES[name].require(name, value)
                if isinstance(value, Tensor):
                    self._hold(STORED_NAMES.get(name, name), value.detach())
                else:
                    setattr(self, name, value)
