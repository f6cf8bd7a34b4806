"""NIfTI-1 and NIfTI-2, through nibabel. A page is a slice across the third axis."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import nibabel
import numpy as np

from torchwiener.io.codecs.gzipped import opened, read_exactly, require_intact, written
from torchwiener.io.grid import Grid
from torchwiener.io.limits import require_within
from torchwiener.io.packing import Packing
from torchwiener.io.picture import Metadata, Picture, from_samples, to_samples

_CIFTI_INTENTS = range(3000, 3100)
_MOST_AXES, _LONGEST_AXIS = 7, 2**15 - 1


def read(path: Path, format: str, max_pixels: int) -> list[Picture]:
    with opened(path) as file:
        second = read_exactly(file, 8)[4:7] == b"n+2"
        file.seek(0)
        kind = nibabel.Nifti2Header if second else nibabel.Nifti1Header
        header = kind.from_fileobj(file, check=False)  # checking would mend it, and print
        shape, dtype = _layout(header)
        require_within(max_pixels, shape[1], shape[0], math.prod(shape[2:]))
        file.seek(max(header.get_data_offset(), kind.single_vox_offset))
        data = bytearray(read_exactly(file, math.prod(shape) * dtype.itemsize))
        dropped = ("the data after the image",) * bool(file.read(4096).strip(b"\0"))
        require_intact(file)
    colours = len(dtype.names or ())
    values = np.frombuffer(data, np.uint8 if colours else dtype).reshape(*shape[::-1], -1)
    slope, intercept = header.get_slope_inter()
    packing = None
    if not colours and slope is not None and (slope, intercept) != (1, 0):
        packing = Packing(dtype.newbyteorder("="), slope, intercept)
        values = packing.unpack(values[..., 0])[..., None]
    metadata = Metadata(
        format=format,
        _native={"header": header},
        _native_names=("the NIfTI header, with its affine and units",),
        _packing=packing,
        _dropped=dropped,
    )
    axes = "QQQTZ"[len("QQQTZ") + 2 - len(shape) :]
    return [from_samples(values, metadata, alpha_at=-1 if colours == 4 else None, stack_axes=axes)]


def _layout(header: Any) -> tuple[tuple[int, ...], np.dtype]:
    if header["intent_code"] in _CIFTI_INTENTS:
        raise ValueError("it is a CIFTI matrix, not an image")
    try:
        dtype = header.get_data_dtype()
    except KeyError:
        raise ValueError(f"its type code, {header['datatype']}, is unknown") from None
    shape = tuple(map(int, header.get_data_shape()))
    real = dtype.kind in "uif" and dtype.itemsize <= 8
    if not (real or dtype.names) or not 2 <= len(shape) <= _MOST_AXES or min(shape) < 1:
        raise ValueError(f"an image has real values on 2 or more axes, got {dtype.name} {shape}")
    return shape, dtype


def refusal(series: Sequence[Picture], target: Path) -> str | None:
    (picture,) = series
    if picture.pixels.shape[1] == 3 and picture.pixels.dtype != np.uint8:
        return f"colour in {picture.pixels.dtype}"
    if len(picture.stack_shape) + 2 > _MOST_AXES:
        return f"{len(picture.stack_shape) + 2} axes"
    return None


def write(file: BinaryIO, format: str, series: Sequence[Picture], target: Path) -> list[str]:
    (picture,) = series
    metadata, samples, losses = picture.metadata, to_samples(picture), []
    if picture.pixels.shape[1] == 3:
        samples = samples.view([(name, "u1") for name in "RGBA"[: samples.shape[-1]]])
    elif picture.alpha is not None:
        losses.append("the alpha channel")
    values, packing = samples[..., 0], metadata._packing
    if packing:
        values = packing.pack(values)
    elif values.dtype == np.float16:
        values = values.astype(np.float32)

    if "header" in metadata._native:
        header = metadata._native["header"].copy()
    else:
        values = _space_last(values, picture.stack_axes)
        if metadata._grid and values.ndim == 2:  # only a third axis has a thickness
            values = values[None]
        header = _new_header(values.shape, metadata._grid)
    if header.get_data_shape() != values.shape[::-1]:  # setting it resets the unused axes' sizes
        header.set_data_shape(values.shape[::-1])
    header.set_data_dtype(values.dtype)
    header.set_slope_inter(*((packing.slope, packing.intercept) if packing else (1, 0)))
    if metadata._is_error_map:
        header["cal_min"] = header["cal_max"] = 0
    header.set_data_offset(0)  # which asks for the first place after the extensions
    with written(file, target) as stream:
        header.write_to(stream)
        stream.write(bytes(header.get_data_offset() - stream.tell()))
        stream.write(np.ascontiguousarray(values, header.get_data_dtype()).tobytes())
    return losses


def _space_last(values: np.ndarray, axes: str) -> np.ndarray:
    """NIfTI's third axis is always depth, and its fourth time."""
    if "Z" not in axes and "T" not in axes:
        return values
    for letter in "TZ":
        if letter not in axes:
            values, axes = values[None], letter + axes
    order = sorted(range(len(axes)), key=lambda axis: "TZ".find(axes[axis]))
    values = values.transpose(*order, -2, -1)
    return values[0] if values.shape[:-3] == (1,) else values


def _new_header(shape: tuple[int, ...], grid: Grid | None) -> Any:
    header = nibabel.Nifti2Header() if max(shape) > _LONGEST_AXIS else nibabel.Nifti1Header()
    header.set_data_shape(shape[::-1])
    if grid is not None:
        space = "scanner" if grid.is_placed else "unknown"
        header.set_qform(grid.affine, space)
        header.set_sform(grid.affine, space)
        header.set_xyzt_units("mm", "sec" if grid.interval else "unknown")
        header["pixdim"][4] = grid.interval or 1
    return header
