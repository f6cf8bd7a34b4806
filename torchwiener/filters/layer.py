"""What all layers share: learnable constants, a PSF, and a description of themselves."""

import inspect
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchwiener.core.pooling import ImageParts
from torchwiener.core.renamed import STORED_NAMES
from torchwiener.filters.base.pooling import Arguments
from torchwiener.filters.convention import Pooled, Sigma, with_pooled
from torchwiener.filters.ranges import Range
from torchwiener.noise.resolve import NoiseModel, resolve_noise
from torchwiener.noise.resolved import ResolvedNoise
from torchwiener.stats.blur import require_psf

CIRCULAR = "a circular boundary joins opposite edges"


@dataclass(frozen=True)
class Tiling:
    """The facts about a layer that decide how an image is cut up for it."""

    noise: NoiseModel = "white"
    side: int = 1600  # of a default tile, for three channels of float32
    sample: tuple[int, int] | None = None  # pool at most so many parts an axis, of this side
    frame_overlap: int = 0  # if it takes long clips in windows: the frames that two share
    indivisible: str | None = None  # why it cannot work in tiles
    non_negative: bool = False  # its result may rightly rise far above the input's range


class Layer(nn.Module):
    """Base of the library's layers.

    Every constructor argument can be read back under its own name. Checkpoints, pickling and
    ``repr`` rely on that. Tiling asks a layer for the members from `halo` to `_pool`.
    """

    _pooled: Pooled | None = None  # `_pool`'s result, in the copy that restores one image's tiles
    _function: ClassVar[Callable[..., Any]]  # which takes the constructor's arguments by name
    _setting_names: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_function" in vars(cls):  # not a user's subclass, whose constructor may differ
            cls._setting_names = tuple(
                n for n in inspect.signature(cls).parameters if n != "strength"
            )

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._setting_names}

    def _call_function(self, image: Tensor, sigma: Sigma, **given: Any) -> Any:
        """What is given, and not None, overrides the layer's settings."""
        given = {name: value for name, value in given.items() if value is not None}
        return self._function(
            image, with_pooled(sigma, self._pooled), **{**self._settings(), **given}
        )

    @property
    def halo(self) -> int:
        """Pixels of context that a tile needs on each side."""
        raise NotImplementedError

    @property
    def tile_multiple(self) -> int:
        """Tiles start at multiples of this, to fall on the whole image's grid."""
        return 1

    @property
    def _tiling(self) -> Tiling:
        return Tiling()

    def _resolve_noise(self, whole: Arguments, strength: float = 1.0) -> ResolvedNoise:
        """The noise that all tiles of an image share."""
        return resolve_noise(*whole, self._tiling.noise, strength=strength, psf=psf_of(self))

    def _pool(self, parts: ImageParts[Arguments]) -> Pooled | None:
        """For a layer that fits something to a whole image: that, from the image's parts."""
        return None

    def _arguments(self) -> dict[str, Any]:
        """Constructor arguments that rebuild this layer."""
        names = inspect.signature(parametrize.type_before_parametrizations(self)).parameters
        return {name: getattr(self, name) for name in names if name not in STORED_NAMES}

    def _learn(self, name: str, value: Tensor | float, within: Range) -> None:
        """Hold a copy of ``value`` as a parameter that stays in range."""
        within.require(name, value)
        name = STORED_NAMES.get(name, name)
        start = torch.as_tensor(value).detach().clone()
        if not isinstance(value, Tensor) or not start.is_floating_point():
            start = start.to(torch.get_default_dtype())
        self.register_parameter(name, nn.Parameter(start))
        parametrize.register_parametrization(self, name, within)

    def __setattr__(self, name: str, value: Any) -> None:
        learned = "_modules" in self.__dict__ and parametrize.is_parametrized(self, name)
        if learned and not isinstance(value, nn.Parameter):
            chain = cast(Any, self.parametrizations)[name]
            if isinstance(chain[0], Range):
                chain[0].require(name, value)
                value = torch.as_tensor(value, dtype=chain.original.dtype)
                value = value.detach().to(chain.original.device, copy=True)
        super().__setattr__(name, value)

    def _hold(self, name: str, value: Tensor | None) -> None:
        """Hold a tensor such as a PSF: learned if it is an ``nn.Parameter``, else a buffer."""
        if name == "psf" and value is not None:
            self._require_psf(value)
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, None if value is None else torch.as_tensor(value).clone())

    def _require_psf(self, psf: Tensor) -> None:
        require_psf(psf)

    def extra_repr(self) -> str:
        shown = []
        for name, value in self._arguments().items():
            if isinstance(value, Tensor):
                one = value.numel() == 1 and not value.is_meta
                shown.append(f"{name}={value.item():.4g}" if one else f"{name}={[*value.shape]}")
            elif value is not None and not isinstance(value, nn.Module):
                shown.append(f"{name}={value!r}")
        return ", ".join(shown)

    def __reduce__(self) -> tuple[Any, ...]:
        # torch refuses to pickle parametrised modules, whose classes are made at run time.
        with torch.no_grad():
            arguments = self._arguments()
        kind = parametrize.type_before_parametrizations(self)
        # By value: torch.multiprocessing would share these temporaries by handles that expire.
        return _construct, (kind, pickle.dumps(arguments)), nn.Module.__getstate__(self)


def layers_in(module: object) -> list[Layer]:
    """The library's layers in any module, itself included."""
    modules = module.modules() if isinstance(module, nn.Module) else ()
    return [each for each in modules if isinstance(each, Layer)]


def psf_of(layer: object) -> Tensor | None:
    """The blur that a layer undoes."""
    return getattr(layer, "psf", None)


def clip_radius(module: object) -> int | None:
    """The frames on each side that a module's first layer for clips sees; None if it has none."""
    radii = (getattr(layer, "temporal_radius", None) for layer in layers_in(module))
    return next((radius for radius in radii if radius is not None), None)


def takes_spectrum(denoiser: nn.Module) -> bool:
    return "spectrum" in inspect.signature(denoiser.forward).parameters


def _construct(kind: type[Layer], arguments: bytes) -> Layer:
    return kind(**pickle.loads(arguments))


def copy_with(layer: Any, **attributes: Any) -> Any:
    """A copy that shares the parameters. By it, a subclass's ``forward`` sees a plain sigma."""
    if not attributes:
        return layer
    copy = object.__new__(type(layer))
    vars(copy).update(vars(layer), **attributes)
    return copy
