"""The options that several commands share. Their docstrings are the help."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from torchwiener.filters.registry import METHODS
from torchwiener.pipeline import options
from torchwiener.pipeline.options import DEFAULT_METHODS

Psf = Annotated[
    str | None,
    Parameter(
        help="The blur: an image or .npy file, or gaussian:SIGMA, disk:RADIUS, "
        "motion:LENGTH[,ANGLE], flutter-shutter:LENGTH[,ANGLE] or coded-aperture:WIDTH[,SIGMA]. "
        "With gaussian or disk alone, the width is found in each file. "
        "For a microscope: a bead stack, or widefield or confocal, with what the file does not "
        "state, in microns, as in widefield:na=1.4,wavelength=0.52,dz=0.2,dxy=0.065."
    ),
]
MaxPixels = Annotated[
    int | None,
    Parameter(help="Refuse a file that declares more pixels than this; 800 million by default."),
]
Axes = Annotated[
    str | None,
    Parameter(
        help="For a .npy, TIFF or FITS array, a letter for each axis, such as YXC or TZYX: "
        "Y rows, X columns, C channels, Z depth, T time, Q other pages."
    ),
]


@Parameter(name="*", group="Method")
@dataclass(frozen=True, kw_only=True)
class MethodOptions(options.MethodOptions):
    """
    Parameters
    ----------
    weights
        A file from `torchwiener fit`, or a preset's name. It sets the method too.
    set
        NAME=VALUE for an argument of the method's layer, such as stride=3, or boundary=circular
        for a blur that wraps around the borders. Repeat it for more.
    strength
        Scales the noise, found or given: 0.7 keeps more grain, and 1.5 smooths more.
    anscombe
        Insist on photon noise, and filter inside the Anscombe transform. Then --sigma is the read
        noise. Without --sigma, photon noise is recognised anyway.
    gain
        With --anscombe, the file's units per photon. Estimated by default.
    device
        Where to compute, such as cpu, cuda or cuda:1.
    tile_size
        Side of the tiles that a large image is cut into; by default, what suits the method.
    """

    method: Annotated[
        str | None,
        Parameter(
            help=f"One of {', '.join(METHODS)}. By default {DEFAULT_METHODS['image']}, "
            f"{DEFAULT_METHODS['large photograph']} for a photograph of 10 megapixels or more, "
            f"{DEFAULT_METHODS['blur']} to deblur ({DEFAULT_METHODS['large blur']} at that size), "
            f"{DEFAULT_METHODS['counts']} to deblur stacks and star fields, or "
            f"{DEFAULT_METHODS['video']} to denoise a video."
        ),
    ] = None
    set: Annotated[tuple[str, ...], Parameter(show_default=False)] = ()


@Parameter(name="*", group="Files")
@dataclass(frozen=True, kw_only=True)
class FileOptions(options.FileOptions):
    """
    Parameters
    ----------
    mask
        An image of the same size that is zero (black) at dead pixels.
    fill_nodata
        Estimate the pixels that the file marks as no-data, NaN among them. By default they are
        left out of the filter and stay no-data.
    dtype
        The output's type. Values keep their units. By default the input's, or a wider one where
        that would shift a faint image's mean or clip a deblurred measurement's peaks.
    error_map
        Save the predicted squared error, as .tif or .npy; a folder if INPUT is one. For cawf,
        awf and plow.
    compare
        Save a sheet of before, after, what was removed, and any PSF; a folder if INPUT is one.
    frame_rate
        Frames a second, when a folder of frames becomes a video; 25 by default.
    overwrite
        Replace files that exist. Without it, a folder run skips those already done.
    """

    axes: Axes = None
    max_pixels: MaxPixels = None
    save_psf: Annotated[Path | None, Parameter(parse=False)] = None  # only `deblur` has it
