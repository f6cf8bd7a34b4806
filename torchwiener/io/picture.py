"""What an image file holds: pixels, and all that has to come through with them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from torchwiener.io.depth import as_float, occupied_range, saturate
from torchwiener.io.grid import Grid
from torchwiener.io.mosaic import Pattern
from torchwiener.io.nodata import find_missing, step_aside
from torchwiener.io.orientation import as_stored, upright
from torchwiener.io.packing import Packing

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """All that a file says besides its pixels.

    Attributes
    ----------
    format : str or None
        The format that was read, such as ``"PNG"``, whatever the file's name.
    icc_profile, exif, xmp : bytes or None
        These blocks, as they were stored.
    dpi : (float, float) or None
        Resolution across and down the stored image.
    orientation : int
        Exif orientation, 1 to 8. Reading applies it, and writing undoes and records it.
    maximum : int or None
        The white level, where the file states one below its type's: 4095 for 12 bits.
    nodata : float or None
        The value that the file declares to mean no measurement.
    premultiplied : bool
        Whether the colours are multiplied by alpha.
    time : Fraction or None
        When a frame of a video is shown, in seconds.
    """

    format: str | None = None
    icc_profile: bytes | None = field(default=None, repr=False)
    exif: bytes | None = field(default=None, repr=False)
    xmp: bytes | None = field(default=None, repr=False)
    dpi: tuple[float, float] | None = None
    orientation: int = 1
    maximum: int | None = None
    nodata: float | None = None
    premultiplied: bool = False
    time: Fraction | None = None
    # What only `format` can store, and its names for the warning that any other format gives.
    _native: Mapping[str, Any] = field(default_factory=dict, repr=False)
    _native_names: tuple[str, ...] = field(default=(), repr=False)
    # How `format` stores the physical values, if as scaled integers.
    _packing: Packing | None = field(default=None, repr=False)
    # The stored integers that `format` allows, if its header limits them (DICOM's BitsStored).
    _stored_range: tuple[int, int] | None = field(default=None, repr=False)
    # Where the voxels lie, for NIfTI, if another format tells.
    _grid: Grid | None = field(default=None, repr=False, compare=False)
    # The axes of the stored array, as its format has them and as they are meant, if those differ.
    _axes: tuple[str, str] | None = field(default=None, repr=False)
    # If the pixels are a colour sensor's mosaic, or its planes.
    _pattern: Pattern | None = field(default=None, repr=False)
    # Whether the pixels are squared errors, to which the source's units and ranges do not apply.
    _is_error_map: bool = field(default=False, repr=False)
    # How the pixels were made from the source's, for the formats that record a history.
    _derivation: str | None = field(default=None, repr=False)
    # Names of what reading has already given up.
    _dropped: tuple[str, ...] = field(default=(), repr=False)


@dataclass(frozen=True, eq=False)
class Mosaic:
    """The linear values behind a developed raw picture.

    Attributes
    ----------
    planes : Picture
        A channel for each place in the pattern, four for Bayer's, in the sensor's own units.
    develop : callable
        Takes values of the shape and units of ``planes``, and returns the 16-bit `Picture`.
    split : callable
        Cuts an ``(H, W)`` array that lies over the developed picture, such as a mask, into planes.
    """

    planes: "Picture"
    develop: Callable[["Tensor | np.ndarray"], "Picture"]
    split: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Picture:
    """An image, or a stack of images, the way up that a viewer shows it.

    Attributes
    ----------
    pixels : ndarray
        ``(pages, C, H, W)``, in the file's own type and units.
    alpha : ndarray or None
        ``(pages, 1, H, W)``, of the same type.
    stack_shape : tuple of int
        How the pages are arranged; empty for a single image.
    stack_axes : str
        A letter for each axis of ``stack_shape``, such as ``"TZC"``; ``Q`` if unknown.
    metadata : Metadata
    mask : ndarray or None
        ``(pages, 1, H, W)``, false where the file's own mask says that there is no data.
    mosaic : Mosaic or None
        For a camera raw file, the sensor's values from which ``pixels`` were developed.
    """

    pixels: np.ndarray
    alpha: np.ndarray | None = None
    stack_shape: tuple[int, ...] = ()
    stack_axes: str = ""
    metadata: Metadata = field(default_factory=Metadata)
    mask: np.ndarray | None = None
    # Not an argument, so that a copy with other pixels has none.
    mosaic: Mosaic | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.pixels.ndim != 4 or self.pixels.dtype.kind not in "uif":
            raise ValueError(
                "pixels must be integers or floats of shape (pages, C, H, W), "
                f"got {self.pixels.dtype} of shape {self.pixels.shape}"
            )
        if np.prod(self.stack_shape) != len(self.pixels):
            object.__setattr__(self, "stack_shape", (len(self.pixels),))
        if len(self.stack_axes) != len(self.stack_shape):
            object.__setattr__(self, "stack_axes", "Q" * len(self.stack_shape))

    @property
    def data_range(self) -> float:
        """White less black: 255 for 8 bits, 65535 for 16; for other types, judged from the data."""
        black, white = self._levels()
        return white - black

    def tensor(self) -> "Tensor":
        """The pixels in the file's units, as float32, or float64 where that would drop bits."""
        import torch

        return torch.from_numpy(as_float(self.pixels))

    def valid(self) -> "Tensor | None":
        """A layer's ``mask=``: false at no-data, NaN and the lowest float. None if all is data."""
        import torch

        missing = self._missing()
        return None if missing is None else torch.from_numpy(np.ascontiguousarray(~missing))

    def with_pixels(self, values: "Tensor | np.ndarray") -> "Picture":
        """This picture with other values, in its units, rounded and saturated to its type.

        If the file declares no-data, by a value or a mask, it stays, and no other pixel joins it.
        """
        array = as_array(values)
        if (1,) * (4 - array.ndim) + array.shape != self.pixels.shape:
            raise ValueError(f"expected values of shape {self.pixels.shape}, got {array.shape}")
        array, metadata = array.reshape(self.pixels.shape), self.metadata
        blank = metadata._packing and metadata._packing.blank
        if metadata.nodata is None and blank is None and self.mask is None:
            return replace(self, pixels=saturate(array, self.pixels.dtype, metadata.maximum))
        missing = self._missing()
        array = array.copy() if missing is None else np.where(missing, 0, array)
        pixels = saturate(array, self.pixels.dtype, metadata.maximum)
        step_aside(pixels, array, metadata.nodata, metadata.maximum)
        if missing is not None:
            pixels[missing] = self.pixels[missing]
        return replace(self, pixels=pixels)

    def _missing(self, page: int | slice = slice(None)) -> np.ndarray | None:
        mask = None if self.mask is None else self.mask[page]
        return find_missing(self.pixels[page], self.metadata.nodata, mask)

    def _measured(self, page: int | slice = slice(None)) -> np.ndarray:
        """The values that are not no-data, in any shape."""
        missing = self._missing(page)
        return self.pixels[page] if missing is None else self.pixels[page][~missing]

    def _get_stored_range(self) -> tuple[int, int] | None:
        """Return the minimum and maximum stored integer, or None if floats are stored."""
        dtype = (self.metadata._packing or self.pixels).dtype
        if dtype.kind == "f":
            return None
        limits = np.iinfo(dtype)
        return self.metadata._stored_range or (limits.min, self.metadata.maximum or limits.max)

    def _fit_slope(self, *, refine: bool = False) -> "Picture":
        """Return a copy whose scaled integers hold its values; see `Packing.fit_slope`."""
        packing = self.metadata._packing
        if packing is None or (stored_range := self._get_stored_range()) is None:
            return self
        pixels = self.pixels
        measured = pixels if self.mask is None else np.where(self.mask, pixels, np.nan)
        fitted = packing.fit_slope(measured, stored_range, refine=refine)
        if self.mask is not None and fitted is not packing:  # padding keeps its stored values
            padding = fitted.unpack(packing.pack(pixels[:, 0]))[:, None]
            pixels = np.where(self.mask, pixels, padding)
        return replace(self, pixels=pixels, metadata=replace(self.metadata, _packing=fitted))

    def _levels(self) -> tuple[float, float]:
        """The values that stand for black and for white."""
        dtype = self.pixels.dtype
        if dtype.kind == "u" and dtype.itemsize <= 2:
            return 0.0, float(self.metadata.maximum or np.iinfo(dtype).max)
        measured = self._measured()
        if dtype.kind == "f":
            low, high = occupied_range(measured, outliers=0.01)
            for white in (1.0, 255.0, 65535.0):  # the usual scales, which noise may overshoot
                if low > -white / 2 and white / 16 < high < 1.5 * white:
                    return 0.0, white
        return occupied_range(measured)


def as_array(values: "Tensor | np.ndarray") -> np.ndarray:
    if isinstance(values, np.ndarray):
        return values
    if values.is_floating_point() and values.element_size() < 4:
        values = values.float()  # NumPy has no bfloat16
    return values.numpy(force=True)


def from_samples(
    samples: np.ndarray, metadata: Metadata, *, alpha_at: int | None = None, stack_axes: str = ""
) -> Picture:
    """A picture from the ``(..., H, W, samples)`` that a decoder gives."""
    samples = samples.astype(samples.dtype.newbyteorder("="), copy=False)
    planes = np.moveaxis(samples.reshape(-1, *samples.shape[-3:]), -1, 1)
    planes, alpha = upright(planes, metadata.orientation), None
    if alpha_at is not None:
        alpha = planes[:, [alpha_at]]
        last = alpha_at in (-1, planes.shape[1] - 1)
        planes = planes[:, :-1] if last else np.delete(planes, alpha_at, axis=1)
    return Picture(planes, alpha, samples.shape[:-3], stack_axes, metadata)


def to_samples(picture: Picture, *, alpha_at: int | None = None) -> np.ndarray:
    """The ``(..., H, W, samples)`` that an encoder takes."""
    planes = picture.pixels
    if picture.alpha is not None:
        at = planes.shape[1] if alpha_at is None else alpha_at
        planes = np.concatenate([planes[:, :at], picture.alpha, planes[:, at:]], axis=1)
    samples = np.moveaxis(as_stored(planes, picture.metadata.orientation), 1, -1)
    return np.ascontiguousarray(samples).reshape(picture.stack_shape + samples.shape[1:])
