"""Read and write still images and stacks."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchwiener.io.atomic import PathLike, atomic_file, require_writable
from torchwiener.io.axes import in_stored_order, with_axes
from torchwiener.io.conversion import convert, require_room, warn_of_losses
from torchwiener.io.depth import rescale
from torchwiener.io.folders import image_files, is_dicom_series, sequence_files
from torchwiener.io.formats import DICOM, Format, format_of_content, format_of_name
from torchwiener.io.limits import MAX_PIXELS, without_pillows_limit
from torchwiener.io.picture import Picture, as_array

if TYPE_CHECKING:
    from torch import Tensor


def read(path: PathLike, *, max_pixels: int = MAX_PIXELS, axes: str | None = None) -> Picture:
    """Read an image or a stack, with every bit and its metadata.

    Parameters
    ----------
    path : path-like
        A PNG, JPEG, TIFF, WebP, BMP, PGM, PPM, GIF, AVIF, HEIC, camera raw, FITS, NIfTI, DICOM or
        .npy file. Its content decides, not its name. Or a folder that holds one DICOM series.
    max_pixels : int
        A file whose header declares more pixels, over all pages, is refused undecoded.
    axes : str, optional
        For a .npy, TIFF or FITS array, a letter for each axis, such as ``"YXC"`` or ``"TZYX"``.

    Raises
    ------
    OSError
        If the file cannot be opened.
    ValueError
        If it is empty, truncated, damaged, too large or no image.
    ImportError
        If its format needs a library that is not installed.

    Examples
    --------
    >>> import pathlib, tempfile, torch, torchwiener as tw
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "white.png")
    ...     tw.io.write(path, torch.ones(3, 4, 5))
    ...     picture = tw.io.read(path)
    >>> picture.tensor().shape, picture.data_range
    (torch.Size([1, 3, 4, 5]), 255.0)
    """
    series = read_series(path, max_pixels=max_pixels, axes=axes)
    if len(series) > 1:
        raise ValueError(f"{path}: holds {len(series)} separate images, where one is needed")
    return series[0]


def read_series(
    path: PathLike, *, max_pixels: int = MAX_PIXELS, axes: str | None = None
) -> list[Picture]:
    """Like `read`, for a TIFF or FITS file that may hold several images or stacks."""
    series = (_read_slices if Path(path).is_dir() else _read_file)(Path(path), max_pixels)
    try:
        return [with_axes(picture, axes) for picture in series]
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read_file(path: Path, max_pixels: int) -> list[Picture]:
    format = format_of_content(path)
    codec = format.codec
    try:
        return without_pillows_limit(lambda: codec.read(path, format.name, max_pixels), max_pixels)
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # decoders raise every kind of error on damaged data
        reason = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(f"{path}: cannot read this {format.name} file: {reason}") from error


def _read_slices(folder: Path, max_pixels: int) -> list[Picture]:
    if not is_dicom_series(image_files(folder)):
        raise ValueError(f"{folder}: is a folder, and not one of DICOM slices")
    slices = [read(path, max_pixels=max_pixels) for path in sequence_files(folder, max_pixels)]
    from torchwiener.io.codecs.dicom.series import stack

    try:
        return slices if len(slices) == 1 else [stack(slices)]
    except ValueError as error:
        raise ValueError(f"{folder}: {error}") from error


def write(
    path: PathLike,
    image: "Tensor | np.ndarray | Picture | Sequence[Picture]",
    *,
    like: Picture | None = None,
    overwrite: bool = False,
) -> None:
    """Write an image, whole or not at all, in the format that its name asks for.

    Parameters
    ----------
    path : path-like
        For a DICOM series, it may be a folder, which gets ``000001.dcm`` and on.
    image : Tensor, ndarray, Picture or sequence of Picture
        Values are ``(pages, C, H, W)``, ``(C, H, W)`` or ``(H, W)``. Without ``like``, floats
        are stored as they are in TIFF, FITS, NIfTI and .npy; elsewhere 0 to 1 becomes 0 to 255.
    like : Picture, optional
        The values are in this picture's units, and take its type, alpha and metadata.
    overwrite : bool
        Whether an existing file may be replaced.

    Warns
    -----
    LossWarning
        Names whatever the format cannot hold.
    """
    model = image if isinstance(image, Picture) else like
    of_slices = model is not None and "slices" in model.metadata._native
    to_folder = of_slices and (Path(path).is_dir() or not Path(path).suffix)
    format = DICOM if to_folder else format_of_name(path)
    if isinstance(image, Picture | Sequence):
        series = [image] if isinstance(image, Picture) else list(image)
        if like is not None or not series or not all(isinstance(p, Picture) for p in series):
            raise TypeError("give a tensor, with or without like=, or else one or more Pictures")
    else:
        series = [_plain(as_array(image), format) if like is None else like.with_pixels(image)]
    if to_folder:
        _write_slices(Path(path), series[0], overwrite)
    else:
        write_as(format, path, series, overwrite=overwrite)


def _write_slices(folder: Path, volume: Picture, overwrite: bool) -> None:
    from torchwiener.io.codecs.dicom.series import unstack

    slices = {folder / f"{n:06}.dcm": picture for n, picture in enumerate(unstack(volume), 1)}
    for path in slices:
        require_writable(path, overwrite=overwrite)
    for path, picture in slices.items():
        write_as(DICOM, path, [picture], overwrite=overwrite)


def write_as(format: Format, path: PathLike, series: Sequence[Picture], *, overwrite: bool) -> None:
    series = [in_stored_order(p) if p.metadata.format == format.name else p for p in series]
    require_room(path, series, format)
    converted, losses = zip(*(convert(picture, format) for picture in series), strict=True)
    with atomic_file(path, overwrite=overwrite) as file:
        more = format.codec.write(file, format.name, converted, Path(path))
    warn_of_losses(path, (loss for named in (*losses, more) for loss in named))


def _plain(values: np.ndarray, format: Format) -> Picture:
    if values.dtype == bool:
        values = values * np.uint8(255)
    elif values.dtype.kind == "f" and format.bits is not None:
        values = rescale(values, 0, 1, np.uint8)
    return Picture(values.reshape((1,) * (4 - values.ndim) + values.shape))
