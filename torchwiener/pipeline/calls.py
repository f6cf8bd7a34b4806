"""What the command line does, in one call."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from torchwiener.io.atomic import PathLike, remove_partial_files
from torchwiener.pipeline.arrays import (
    as_page_mask,
    as_picture,
    get_dtype_name,
    like_image,
    require_intensity_mode,
)
from torchwiener.pipeline.jobs import note_left_out_of
from torchwiener.pipeline.options import Blur, Dtype, FileOptions, MethodOptions
from torchwiener.pipeline.pictures import restore_picture
from torchwiener.pipeline.reporting import LOG
from torchwiener.pipeline.restorer import Restorer
from torchwiener.pipeline.restoring import plan_jobs, restore_job
from torchwiener.pipeline.small_files import in_batches
from torchwiener.pipeline.storing import Storing
from torchwiener.stats.volume_blur import has_depth

Image = TypeVar("Image")
Psf = Tensor | np.ndarray | PathLike | None


def denoise(
    image: Image,
    sigma: float | None = None,
    *,
    axes: str | None = None,
    method: str | None = None,
    weights: PathLike | None = None,
    strength: float = 1.0,
    mask: Tensor | np.ndarray | None = None,
    dtype: DTypeLike | torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Image:
    """Denoise an array, a tensor or a PIL image, as ``torchwiener denoise`` does a file.

    The result has the input's kind and shape, and by default its type. A large
    image is restored in tiles. NaN stays NaN, and harms no other pixel. For gradients, use a layer.

    Parameters
    ----------
    image : ndarray, Tensor or PIL image
        Integers or floats, in any units.
    sigma : float, optional
        The noise's standard deviation, in those units. By default the noise is estimated, with
        its spectrum and its level at each place.
    axes : str, optional
        A letter for each axis: Y rows, X columns, C channels, Z depth, T time, Q other pages.
        It may be left out for ``(H, W)``, for up to four channels that come last, and for a
        tensor ``(C, H, W)`` or ``(B, C, H, W)`` with up to four. Then the alpha of an RGBA
        image is left as it is; with ``axes``, every channel is filtered.
    method : str, optional
        As for ``--method``; ``"cascade-balanced"`` by default, and ``"cascade-photo"`` for
        a colour image of 10 megapixels or more with no ``sigma``. ``"cascade-volume"`` and
        ``"cascade-video"`` filter slices or frames together, and the others each alone.
    weights : str or path, optional
        A file from `torchwiener.save`, or a preset's name. It sets the method too.
    strength : float
        Scales the noise, found or given: 0.7 keeps more grain, and 1.5 smooths more.
    mask : ndarray or Tensor, optional
        False at dead pixels, which are estimated. It has the image's shape, or its ``(H, W)``.
    dtype : str, NumPy dtype or torch.dtype, optional
        The result's type; values keep their units. By default the input's, but floats where
        integers would shift a faint image's mean or clip a deblurred measurement's peaks.
    device : str or torch.device, optional
        Where to compute. By default a tensor's own device, and else the CPU.

    Examples
    --------
    >>> import numpy as np, torchwiener as tw
    >>> noisy = np.random.default_rng(0).normal(128, 10, (48, 64, 3)).astype(np.uint8)
    >>> clean = tw.denoise(noisy)
    >>> clean.shape, clean.dtype.name, bool(clean.std() < 2)
    ((48, 64, 3), 'uint8', True)
    """
    options = _method_options(method, weights, strength, device, image)
    return _restore(image, sigma, None, axes, mask, dtype, options)


def deblur(
    image: Image,
    sigma: float | None = None,
    *,
    psf: Psf = None,
    axes: str | None = None,
    method: str | None = None,
    weights: PathLike | None = None,
    strength: float = 1.0,
    mask: Tensor | np.ndarray | None = None,
    dtype: DTypeLike | torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Image:
    """Deblur an array, a tensor or a PIL image, as ``torchwiener deblur`` does a file.

    The other arguments are those of `denoise`; the default method is ``"cascade-best"``. A stack
    with a PSF in depth, and stars or beads on a dark ground, go to ``"cascade-volume"``.

    Parameters
    ----------
    psf : ndarray, Tensor, str or path
        The blur ``(h, w)``, or what ``--psf`` takes: a file, or a shape such as ``"disk:3"``. With
        ``"gaussian"`` or ``"disk"`` alone, the width is found. ``weights`` may hold it instead.
        By default, the camera shake is found, as by `torchwiener.psf.estimate`; a photograph that
        shows none comes back as it is, with a warning.
        With ``(d, h, w)``, an image of three axes is a stack, and is deconvolved in depth too.
    """
    options = _method_options(method, weights, strength, device, image)
    return _restore(image, sigma, _blur(psf), axes, mask, dtype, options)


def denoise_file(
    source: PathLike,
    output: PathLike,
    sigma: float | None = None,
    *,
    axes: str | None = None,
    method: str | None = None,
    weights: PathLike | None = None,
    strength: float = 1.0,
    mask: PathLike | None = None,
    dtype: Dtype | None = None,
    device: torch.device | str | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Denoise a file or a folder, as ``torchwiener denoise`` does. Returns what it wrote.

    The other arguments are those of `denoise`. In a folder, a file that fails does not stop the
    rest; their errors are raised at the end, in an ``ExceptionGroup``.

    Parameters
    ----------
    source, output : str or path
        An image, a stack, a video or a folder. The output's name chooses its format.
    mask : str or path, optional
        An image of the same size that is zero at dead pixels.
    dtype : str, optional
        The output's type, such as ``"float32"``; the input's by default, if it holds the result.
    overwrite : bool
        Replace files that exist. Without it, a folder run skips those already done.
    """
    options = _method_options(method, weights, strength, device)
    return _restore_files(source, output, sigma, None, options, axes, mask, dtype, overwrite)


def deblur_file(
    source: PathLike,
    output: PathLike,
    sigma: float | None = None,
    *,
    psf: Psf = None,
    axes: str | None = None,
    method: str | None = None,
    weights: PathLike | None = None,
    strength: float = 1.0,
    mask: PathLike | None = None,
    dtype: Dtype | None = None,
    device: torch.device | str | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Deblur a file or a folder. See `deblur` and `denoise_file` for the arguments."""
    options = _method_options(method, weights, strength, device)
    return _restore_files(source, output, sigma, _blur(psf), options, axes, mask, dtype, overwrite)


def _restore(
    image: Any,
    sigma: float | None,
    psf: Blur,
    axes: str | None,
    mask: Any,
    dtype: Any,
    options: MethodOptions,
) -> Any:
    require_intensity_mode(image)
    storing = Storing(dtype=None if dtype is None else get_dtype_name(dtype))
    if axes is None and has_depth(psf) and getattr(image, "ndim", 0) == 3:
        axes = "ZYX"
    with _flags_as_keywords():
        picture, axes = as_picture(image, axes)
        valid = None if mask is None else as_page_mask(mask, axes)
        restorer = replace(Restorer.of(options, psf, sigma), mask=valid, storing=storing)
        restored, _ = restore_picture(restorer, picture)
    LOG.info(restorer.findings())
    keep_dtype = dtype is None and restored.pixels.dtype == picture.pixels.dtype
    return like_image(restored, axes, image, keep_dtype=keep_dtype)


def _restore_files(
    source: PathLike,
    output: PathLike,
    sigma: float | None,
    psf: Blur,
    options: MethodOptions,
    axes: str | None,
    mask: PathLike | None,
    dtype: Dtype | None,
    overwrite: bool,
) -> list[Path]:
    dead = None if mask is None else Path(mask)
    files = FileOptions(axes=axes, mask=dead, dtype=dtype, overwrite=overwrite)
    with _flags_as_keywords():
        restorer, jobs = plan_jobs(Path(source), os.fspath(output), sigma, psf, options, files)
    note_left_out_of(jobs, Path(source))
    remove_partial_files(job.output for job in jobs)
    written, errors = [], []
    for job, of_job in in_batches([job for job in jobs if not job.is_done(files)], restorer, files):
        try:
            with _flags_as_keywords():
                LOG.info("%s: %s", job.source, restore_job(job, of_job, files))
            written.append(job.output)
        except Exception as error:
            if not job.in_folder:
                raise
            error.add_note(f"while restoring {job.source}")
            errors.append(error)
    if errors:
        raise ExceptionGroup(f"failed on {len(errors)} of {len(jobs)} files in {source}", errors)
    return written


def _method_options(
    method: str | None, weights: PathLike | None, strength: float, device: Any, image: Any = None
) -> MethodOptions:
    device = device or (image.device if isinstance(image, Tensor) else "cpu")
    return MethodOptions(
        method=method,
        weights=None if weights is None else os.fspath(weights),
        strength=None if strength == 1 else strength,
        device=str(device),
    )


def _blur(psf: Psf) -> Blur:
    if psf is None or isinstance(psf, str | os.PathLike):
        return os.fspath(psf or "")
    kernel = psf.detach() if isinstance(psf, Tensor) else torch.from_numpy(np.array(psf, float))
    if kernel.ndim not in (2, 3):
        raise ValueError(f"psf must have shape (h, w) or (d, h, w), got {tuple(kernel.shape)}")
    return kernel


@contextmanager
def _flags_as_keywords() -> Iterator[None]:
    """The command line shares these errors, so they name an option as ``--axes``."""
    try:
        yield
    except ValueError as error:
        error.args = (re.sub(r"(?<!\S)--(?=[a-z])", "", str(error)),)
        raise
