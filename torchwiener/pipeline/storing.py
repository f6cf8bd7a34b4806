"""Store restored values in an output type that holds them, with no-data kept."""

import warnings
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from torchwiener.io import Picture
from torchwiener.io.conversion import opaque
from torchwiener.io.depth import occupied_range, rescale, saturate
from torchwiener.io.formats import DICOM, Format
from torchwiener.io.nodata import is_storable, step_aside
from torchwiener.pipeline.options import Blur, FileOptions, MethodOptions
from torchwiener.pipeline.quantization import QuantizationError
from torchwiener.pipeline.run_records import compute_options_digest

_BAND = 64  # rows, which bounds the temporary copies
# Beyond this, a page's unrounded values are retained only if quantization harms that page.
_MAX_RETAINED_BYTES = 2**30
_MAX_FAINT_LEVELS = 16  # an 8-bit image that occupies fewer levels is faint


@dataclass
class Storing:
    """How one output is stored. It warns once, however many frames it has."""

    name: str = "the result"
    dtype: str | None = None
    format: Format | None = None  # None for an array
    is_video: bool = False
    fill_nodata: bool = False
    derivation: str | None = None
    options_digest: str = ""
    warned: bool = False

    @classmethod
    def of(
        cls, files: FileOptions, method: MethodOptions, sigma: float | None, psf: Blur
    ) -> "Storing":
        given = {**asdict(method), "sigma": sigma, "psf": psf, "mask": files.mask}
        if not isinstance(psf, str | None):
            given["psf"] = "array"
        given["method"] = method.method if method.weights else method.chosen(psf)
        given |= {"set": " ".join(method.set), "device": None, "tile_size": None}
        words = ["torchwiener", "denoise" if psf is None else "deblur"]
        for option, value in given.items():
            if value is True:
                words.append(f"--{option}")
            elif value or (option == "sigma" and value == 0):
                # Only a file's name: its folders are nobody's business who gets the result.
                words += f"--{option}", Path(str(value)).name
        return cls(
            dtype=files.dtype,
            fill_nodata=files.fill_nodata,
            derivation=" ".join(words),
            options_digest=compute_options_digest(method, files, sigma, psf),
        )

    def blank(self, source: Picture) -> Picture:
        """A picture like ``source``, of the output's type, for a `Store` to fill."""
        dtype = np.dtype(self.dtype or source.pixels.dtype)
        metadata = replace(source.metadata, _derivation=self.derivation)
        if self.dtype or (self.format and self.format.name != metadata.format):
            metadata = replace(metadata, _packing=None, _stored_range=None)
        result = replace(source, pixels=np.empty(source.pixels.shape, dtype), metadata=metadata)
        if self.fill_nodata:
            result = replace(result, mask=None)
        if self.dtype is None:
            return result
        nodata = source.metadata.nodata
        if nodata is not None and not is_storable(nodata, dtype):
            if is_storable(nodata, source.pixels.dtype) and not self.fill_nodata:
                raise ValueError(_no_room(self.dtype, nodata))
            nodata = None
        maximum = source.metadata.maximum if dtype == source.pixels.dtype else None
        metadata = replace(metadata, maximum=maximum, nodata=nodata)
        result = replace(result, metadata=metadata)
        if not self.fill_nodata:
            _require_room_for_holes(source, result)
        if source.alpha is None or dtype == source.pixels.dtype:
            return result
        opacity = source.alpha / opaque(source)
        alpha = opacity.astype(dtype) if dtype.kind == "f" else rescale(opacity, 0, 1, dtype)
        return replace(result, alpha=alpha)


class Store:
    """Gathers the restored pages of one picture.

    If the default type would shift the mean, or clip a deblurred measurement's peaks, the result
    gets a wider type or a new slope. Otherwise values saturate, as at a photograph's white level.
    """

    def __init__(
        self,
        source: Picture,
        storing: Storing,
        *,
        is_measurement: bool = False,
        is_deblurred: bool = False,
    ) -> None:
        self._source, self._storing, self._is_measurement = source, storing, is_measurement
        self._keep_peaks = is_measurement and is_deblurred
        self._result = storing.blank(source)
        self._error = QuantizationError()
        self._exact_pages: dict[int, tuple[np.ndarray, np.ndarray | None]] = {}
        self._retained_bytes = 0

    def put(self, page: int, values: np.ndarray, kept: np.ndarray | None) -> None:
        """Store ``(1 or C, H, W)``, but leave the source's own value where ``kept`` is true."""
        metadata, stored = self._result.metadata, self._result.pixels[page]
        values = np.broadcast_to(values, stored.shape)
        finite = values if kept is None else np.where(kept, 0, values)
        _write_page(self._result, page, finite)
        if packing := metadata._packing and metadata._packing.of_page(page):
            stored[:] = packing.unpack(packing.pack(stored))
        stored_range = self._result._get_stored_range()
        if stored_range and metadata.time is None:  # a video has no type to choose
            error = self._measure_error(page, finite, kept, stored_range)
            self._error.merge(error)
            has_capacity = self._retained_bytes < _MAX_RETAINED_BYTES
            if not self._is_type_fixed and (has_capacity or self._is_harmful(error)):
                self._exact_pages[page] = finite, kept
                self._retained_bytes += finite.nbytes
        if kept is not None:
            stored[kept] = self._source.pixels[page][kept]

    def finish(self, remarks: list[str]) -> Picture:
        """Return the result, and append any change of its type or slope to ``remarks``."""
        storing, result = self._storing, self._result
        if not self._is_harmful(self._error):
            return result
        loss = self._error.describe_loss((result.metadata._packing or result.pixels).dtype)
        if self._is_type_fixed:
            if not storing.warned:
                storing.warned = True
                warnings.warn(f"{storing.name}: {loss}; float32 avoids that", stacklevel=2)
            return result
        if storing.format is DICOM and result.metadata._packing:
            remarks.append(f"stored with a new slope, as {loss}")
            return self._rewrite_pages(result)._fit_slope(refine=True)
        dtype = self._select_wider_dtype(loss)
        remarks.append(f"stored as {dtype}, as {loss}")
        wider = replace(storing, dtype=dtype).blank(self._source)
        wider.pixels[:] = result.pixels
        return self._rewrite_pages(wider)

    @property
    def _is_type_fixed(self) -> bool:
        return self._storing.dtype is not None or self._storing.is_video

    @cached_property
    def _occupied_range(self) -> tuple[float, float]:
        """Its low end estimates the pedestal that a camera adds to the signal."""
        return occupied_range(self._source._measured(), outliers=0.001)

    def _is_rounding_acceptable(self) -> bool:
        """Whether it is an 8-bit image for display, and not a faint one."""
        source, format = self._source, self._storing.format
        holds_floats = format is None or format.stores(np.dtype(np.float32))
        if source.pixels.itemsize > 1 or (self._is_measurement and holds_floats):
            return False
        darkest, brightest = self._occupied_range
        pedestal = darkest if source.metadata.format in (None, "TIFF", "NPY") else 0
        return brightest - pedestal >= _MAX_FAINT_LEVELS

    def _is_harmful(self, error: QuantizationError) -> bool:
        packing = self._result.metadata._packing
        step = np.abs(packing.slope).max() if packing else 1.0
        shifts_mean = error.shifts_mean(step, lambda: self._occupied_range[0])
        return error.is_clipped or (shifts_mean and not self._is_rounding_acceptable())

    def _measure_error(
        self, page: int, values: np.ndarray, kept: np.ndarray | None, stored_range: tuple[int, int]
    ) -> QuantizationError:
        limits, error = np.array(stored_range, float), QuantizationError()
        if packing := self._result.metadata._packing:
            limits = limits * packing.of_page(page).slope + packing.of_page(page).intercept
        low, high = sorted(limits.tolist())
        for band in _split_rows(values):
            valid = ... if kept is None else ~kept[band]
            exact, stored = values[band][valid], self._result.pixels[page][band][valid]
            if self._keep_peaks:
                error.add_extremes(exact, low, high, has_floor=stored_range[0] == 0)
            # The source's own range contains the signal, so saturating to it is no error.
            is_source_range = self._storing.dtype is None
            error.add_samples(exact.clip(low, high) if is_source_range else exact, stored)
        return error

    def _select_wider_dtype(self, loss: str) -> str:
        format, dtype = self._storing.format, self._result.pixels.dtype
        floats = np.result_type(dtype, np.float32)
        if format is None or format.stores(floats):
            return floats.name
        fits_uint16 = self._error.is_clipped and self._error.peak <= np.iinfo(np.uint16).max
        if fits_uint16 and dtype.kind == "u" and format.name in ("PNG", "PNM", "PGM", "PPM"):
            return "uint16"
        accept = f", or accept the loss with --dtype {dtype.name}" * format.stores(dtype)
        raise ValueError(
            f"{self._storing.name}: {loss}, and {format.name} has no dtype that avoids it; "
            f"write a {'NIfTI or ' * (format is DICOM)}.tif file{accept}"
        )

    def _rewrite_pages(self, result: Picture) -> Picture:
        while self._exact_pages:
            page, (values, kept) = self._exact_pages.popitem()
            _write_page(result, page, values)
            if kept is not None:
                result.pixels[page][kept] = self._source.pixels[page][kept]
        return result


def _split_rows(values: np.ndarray) -> list[tuple[slice, slice]]:
    return [np.s_[:, top : top + _BAND] for top in range(0, values.shape[1], _BAND)]


def _write_page(result: Picture, page: int, values: np.ndarray) -> None:
    metadata, stored = result.metadata, result.pixels[page]
    for band in _split_rows(values):
        stored[band] = saturate(values[band], stored.dtype, metadata.maximum)
    step_aside(stored, values, metadata.nodata, metadata.maximum)


def _require_room_for_holes(source: Picture, result: Picture) -> None:
    dtype = result.pixels.dtype
    if source.pixels.dtype.kind == "f" and not np.can_cast(source.pixels.dtype, dtype):
        for page, pixels in enumerate(source.pixels):
            missing = source._missing(page)
            for value in () if missing is None else (pixels[missing].min(), pixels[missing].max()):
                if not is_storable(float(np.rint(value)), dtype):
                    raise ValueError(_no_room(dtype.name, value))


def _no_room(dtype: str, value: float) -> str:
    return (
        f"{dtype} cannot hold the no-data value {value:g}; choose another --dtype, or --fill-nodata"
    )
