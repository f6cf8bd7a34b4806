"""Restore a picture: choose its route, and gather its pages in their own units and type."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchwiener.filters.layer import psf_of
from torchwiener.io import Picture
from torchwiener.io.depth import as_float
from torchwiener.io.picture import Mosaic
from torchwiener.pipeline.counts import deconvolved_pages
from torchwiener.pipeline.deblurring import Deblurring, plan_deblurring, shows_counts
from torchwiener.pipeline.filtering import Pages, filtered_pages
from torchwiener.pipeline.found_blur import SHAKE, deblur_without_ringing
from torchwiener.pipeline.mosaics import develop, sensor_values
from torchwiener.pipeline.reporting import counter
from torchwiener.pipeline.restorer import Restorer
from torchwiener.pipeline.storing import Store, Storing
from torchwiener.pipeline.zero_border import without_zero_border

# An error map keeps only what places it: orientation, resolution, and a stack's description.
_NOT_FOR_ERROR_MAPS: dict[str, Any] = {
    **dict.fromkeys(("icc_profile", "exif", "xmp", "maximum", "nodata", "_packing")),
    **dict.fromkeys(("_dropped", "_native_names"), ()),
    "premultiplied": False,
    "_is_error_map": True,
}


def restore_picture(
    restorer: Restorer, picture: Picture, with_error: bool = False
) -> tuple[Picture, Picture | None]:
    """Restore every page. Also returns the predicted squared error, if asked."""
    # A blur is given in the pixels of the developed picture, so that is what gets deblurred.
    if psf_of(restorer.layer) is not None:
        return _deblurred(restorer, picture, with_error)
    if picture.mosaic:
        return _developed(restorer, picture.mosaic, with_error), None
    sized = restorer.for_size(picture)
    return _gathered(sized, picture, filtered_pages(sized, picture, with_error), with_error)


def _deblurred(
    restorer: Restorer, picture: Picture, with_error: bool
) -> tuple[Picture, Picture | None]:
    framed = without_zero_border(picture)
    if framed is not picture:
        restorer.remarks.append("left out a border of zeros")
    suited, storing = restorer.suited_to(framed), restorer.storing
    if suited.blur and suited.blur.is_absent and restorer.mask is None and not storing.fill_nodata:
        restorer.psfs.append(suited.blur.psf)
        unchanged = torch.from_numpy(as_float(picture.pixels[0]))
        return _gathered(
            restorer, picture, iter([(0, unchanged, torch.tensor(math.nan))]), with_error
        )
    options, microscope = restorer.options, restorer.microscope
    is_open = not (options.method or options.weights or options.set)
    is_photograph = restorer.blur_kind == SHAKE  # however dark
    if is_open and not is_photograph and shows_counts(framed, microscope, restorer.mask):
        suited = suited.with_default("counts")
    else:
        suited = suited.for_size(framed)
    plan = plan_deblurring(suited.layer, microscope, framed)
    restorer.remarks.extend(plan.remarks)
    restorer.psfs.append(plan.layers[0].psf.detach())
    planned = replace(suited, layer=plan.layers[0])

    def deblur(strength: float | None) -> tuple[Picture, Picture | None]:
        scaled = replace(planned, options=replace(planned.options, strength=strength))
        pages = _deblurred_pages(scaled, framed, plan, with_error)
        return _gathered(scaled, framed, pages, with_error)

    if is_photograph and options.strength is None and planned.layer._tiling.noise == "blur":
        (restored, errors), strength = deblur_without_ringing(deblur, restorer.psfs[-1])
        if strength > 1:
            restorer.remarks.append(f"strength {strength:g}, to suppress ringing")
    else:
        restored, errors = deblur(options.strength)
    return replace(restored, mask=None if storing.fill_nodata else picture.mask), errors


def _deblurred_pages(
    restorer: Restorer, picture: Picture, plan: Deblurring, with_error: bool
) -> Pages:
    if restorer.layer._tiling.non_negative:
        how = restorer.mask, restorer.sigma, restorer.options
        for page, restored in deconvolved_pages(plan.layers, picture, plan.in_depth, *how):
            yield page, restored, None
        return
    # A gamma curve would magnify any light below zero.
    stops_at_black = restorer.options.leave_method_open or (restorer.blur and restorer.blur.white)
    for page, restored, error in filtered_pages(restorer, picture, with_error):
        if stops_at_black and not (picture._measured(page) < 0).any():
            restored.clamp_min_(0)
        yield page, restored, error


def _is_measurement(restorer: Restorer, picture: Picture) -> bool:
    """Whether values above the type's maximum are signal, not a photograph's white level."""
    format, pixels = picture.metadata.format, picture.pixels
    is_deep_grey = format in (None, "TIFF", "NPY") and pixels.shape[1] == 1 and pixels.itemsize > 1
    return (
        restorer.layer._tiling.non_negative
        or format in ("DICOM", "FITS", "NIfTI")
        or "Z" in picture.stack_axes
        or is_deep_grey
    )


def _gathered(
    restorer: Restorer, picture: Picture, results: Pages, with_error: bool
) -> tuple[Picture, Picture | None]:
    store = Store(
        picture,
        restorer.storing,
        is_measurement=_is_measurement(restorer, picture),
        is_deblurred=psf_of(restorer.layer) is not None,
    )
    pages = len(picture.pixels)
    errors = np.empty(picture.pixels.shape, np.float32) if with_error else None
    with counter("pages") as count:
        count(0, pages)
        for done, (page, restored, error) in enumerate(results, 1):
            kept = restorer.kept_pixels(picture, page)
            store.put(page, restored.numpy(), kept)
            if errors is not None:
                errors[page] = error.numpy()
                if kept is not None:
                    errors[page][kept] = np.nan
            count(done, pages)
    if errors is None:
        return store.finish(restorer.remarks), None
    metadata = replace(picture.metadata, **_NOT_FOR_ERROR_MAPS)
    error_map = replace(picture, pixels=errors, alpha=None, mask=None, metadata=metadata)
    return store.finish(restorer.remarks), error_map


def _developed(restorer: Restorer, mosaic: Mosaic, with_error: bool) -> Picture:
    """Denoise a raw file's linear values, while their noise is still that of the sensor."""
    if with_error:
        raise ValueError("--error-map is not for raw files, which are developed after the filter")
    whole = restorer.mosaic_pattern(mosaic.planes) is not None
    sensor, mask = sensor_values(mosaic, restorer.mask, whole)
    linear = replace(restorer, mask=mask, storing=Storing(dtype="float32"))
    developed = develop(mosaic, restore_picture(linear, sensor)[0].pixels, whole)
    store = Store(developed, restorer.storing)
    store.put(0, developed.pixels[0], None)
    return store.finish(restorer.remarks)
