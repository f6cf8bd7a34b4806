"""The file formats: how each is recognised, and what it can hold."""

import os
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np

from torchwiener.io.atomic import PathLike
from torchwiener.io.codecs import gzipped


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    signature: bytes  # a pattern for the first bytes
    codec_name: str
    bits: int | None = None  # of the deepest unsigned integers; None holds every type
    channels: tuple[int, ...] | None = (1, 3)
    longest_side: int = 2**31 - 1
    holds: tuple[str, ...] = ()
    library: tuple[str, str] | None = None  # the package that it needs, and the extra that has it
    stand_in: str | None = None  # for a format that is only read, the suffix to write instead

    @property
    def codec(self) -> ModuleType:
        """A module with ``read(path, format, max_pixels)``, and most have ``write``.

        ``write(file, format, series, target)`` fills an open ``file`` that will become
        ``target``, and returns the names of what it had to leave out. A module may also have
        ``refusal(series, target)``, which names any content that it cannot hold at all.
        """
        try:
            return import_module(f"torchwiener.io.codecs.{self.codec_name}")
        except ImportError as error:
            if self.library is None:
                raise
            package, extra = self.library
            line = f"pip install 'torchwiener[{extra}]'"
            raise ImportError(f"{self.name} files need {package}: {line}") from error

    def stores(self, dtype: np.dtype) -> bool:
        """Whether values of this type go in without being rescaled."""
        if "source_type_only" in self.holds:
            return False
        return self.bits is None or (dtype.kind == "u" and 8 * dtype.itemsize <= self.bits)


_PHOTO = ("icc_profile", "exif", "xmp", "orientation")
_TIFF_SIGNATURE = rb"II[*+]\0|MM\0[*+]"
DICOM = Format(
    "DICOM",
    (".dcm", ".dicom", ".ima"),
    rb".{128}DICM",
    "dicom",
    holds=("stack", "maximum", "nodata", "source_type_only"),
    library=("pydicom", "dicom"),
)
RAW = Format(
    "camera raw",
    (
        *(".dng", ".cr2", ".cr3", ".crw", ".nef", ".nrw", ".arw", ".sr2", ".srf", ".raf", ".orf"),
        *(".rw2", ".rwl", ".pef", ".srw", ".3fr", ".iiq", ".erf", ".mef", ".mos", ".mrw", ".x3f"),
        *(".dcr", ".kdc"),
    ),
    rb"II\*\0....CR|IIR[OS]|MMOR|IIU\0|FUJIFILM|....ftypcrx |II.{4}HEAPCCDR|FOVb|\0MRM",
    "raw",
    library=("rawpy", "raw"),
    stand_in=".tif",
)
# These two come first, as they may begin like a TIFF.
IMAGE_FORMATS = (
    DICOM,
    RAW,
    Format("PNG", (".png",), rb"\x89PNG\r\n\x1a\n", "png", 16, holds=(*_PHOTO, "alpha", "dpi")),
    Format(
        "TIFF",
        (".tif", ".tiff", ".btf"),
        _TIFF_SIGNATURE,
        "tiff",
        channels=None,
        holds=(
            *("icc_profile", "xmp", "orientation", "dpi"),
            *("alpha", "premultiplied", "stack", "series", "maximum", "nodata"),
        ),
    ),
    Format(
        "JPEG",
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        rb"\xff\xd8\xff",
        "pillow",
        8,
        longest_side=65500,
        holds=(*_PHOTO, "dpi"),
    ),
    Format("WebP", (".webp",), rb"RIFF....WEBP", "pillow", 8, (3,), 16383, (*_PHOTO, "alpha")),
    Format("BMP", (".bmp",), rb"BM.{12}[\x0c-\x7c]\0\0\0", "pillow", 8, holds=("alpha", "dpi")),
    Format("PNM", (".pnm",), rb"P[1-6]\s", "netpbm", 16, holds=("maximum",)),
    Format("PGM", (".pgm",), rb"P[25]\s", "netpbm", 16, (1,), holds=("maximum",)),
    Format("PPM", (".ppm",), rb"P[36]\s", "netpbm", 16, (3,), holds=("maximum",)),
    Format("NPY", (".npy",), rb"\x93NUMPY", "npy", channels=None, holds=("alpha", "stack")),
    Format("GIF", (".gif",), rb"GIF8[79]a", "gif", 8, longest_side=65535, holds=("alpha", "stack")),
    Format(
        "AVIF",
        (".avif",),
        rb"....ftyp(avi[fs]|m[is]f1.{4}(.{4}){0,6}avi[fs])",
        "avif",
        16,
        longest_side=32768,
        holds=(*_PHOTO, "alpha"),
    ),
    Format(
        "HEIC",
        (".heic", ".heif", ".hif"),
        rb"....ftyp(hei[cxms]|mif1)",
        "heic",
        library=("pillow-heif", "heic"),
        stand_in=".png",
    ),
    Format(
        "FITS",
        (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fts.gz", ".fz"),
        rb"SIMPLE  =",
        "fits",
        channels=None,
        holds=("stack", "series", "integer_nodata", "gzip"),
        library=("astropy", "fits"),
    ),
    Format(
        "NIfTI",
        (".nii", ".nii.gz"),
        rb"(\x5c\x01\0\0|\0\0\x01\x5c).{340}n\+1|(\x1c\x02\0\0|\0\0\x02\x1c)n\+2",
        "nifti",
        holds=("alpha", "stack", "gzip"),
        library=("nibabel", "nifti"),
    ),
)
IMAGE_SUFFIXES = {suffix: format for format in IMAGE_FORMATS for suffix in format.suffixes}

# FFmpeg's name for the container of each suffix.
VIDEO_SUFFIXES = {
    ".mp4": "mp4",
    ".m4v": "mp4",
    ".mov": "mov",
    ".mkv": "matroska",
    ".webm": "webm",
    ".avi": "avi",
    ".mpg": "mpeg",
    ".mpeg": "mpeg",
    ".mts": "mpegts",
    ".y4m": "yuv4mpegpipe",
}
_VIDEO_SIGNATURE = (
    rb"....(ftyp|moov|mdat|wide|free)|\x1a\x45\xdf\xa3|RIFF....AVI |YUV4MPEG2"
    rb"|\0\0\x01\xba|G.{187}G.{187}G|....G.{191}G.{191}G"
)


def suffix_of(path: PathLike) -> str:
    """The end of a name that tells its format, in lower case: ``.png``, or ``.nii.gz``."""
    suffixes = Path(path).suffixes[-2:]
    both = "".join(suffixes).lower()
    return both if both in IMAGE_SUFFIXES else Path(path).suffix.lower()


def format_of_content(path: PathLike) -> Format:
    """The format that a file's first bytes show, whatever it is called."""
    if format := image_format(path):
        return format
    if not head_of(path):
        raise ValueError(f"{path}: the file is empty")
    if is_video(path):
        raise ValueError(f"{path}: is a video, where an image is needed")
    raise ValueError(
        f"{path}: not a PNG, JPEG, TIFF, WebP, BMP, PGM, PPM, GIF, AVIF, HEIC, camera raw, FITS, "
        "NIfTI, DICOM, .npy or video file"
    )


def image_format(path: PathLike) -> Format | None:
    head, named = head_of(path), IMAGE_SUFFIXES.get(suffix_of(path))
    # Only the name tells most raw files from a TIFF, or marks a DICOM file that has no preamble.
    if named is RAW and re.match(_TIFF_SIGNATURE, head):
        return RAW
    formats: Sequence[Format] = IMAGE_FORMATS
    if head.startswith(gzipped.MAGIC):
        head, formats = _unzipped_head(path), [each for each in formats if "gzip" in each.holds]
    found = next((each for each in formats if re.match(each.signature, head, re.DOTALL)), None)
    if found is None and named is DICOM and re.match(rb"[\x02\x08]\0|\0\x08", head):
        return DICOM
    return found


def format_of_name(path: PathLike) -> Format:
    """The format that a file to be written should have."""
    format = IMAGE_SUFFIXES.get(suffix_of(path))
    if format is None:
        known = ", ".join(each.suffixes[0] for each in IMAGE_FORMATS if not each.stand_in)
        raise ValueError(f"{path}: cannot write an image of this name; end it in one of {known}")
    if format.stand_in:
        raise ValueError(
            f"{path}: {format.name} files are only read; write a {format.stand_in} file"
        )
    return format


def is_video(path: PathLike) -> bool:
    """Whether a file's first bytes are those of a video container."""
    found = re.match(_VIDEO_SIGNATURE, head_of(path), re.DOTALL)
    return found is not None and image_format(path) is None


def _unzipped_head(path: PathLike) -> bytes:
    with open(path, "rb") as file:
        try:
            return zlib.decompressobj(wbits=31).decompress(file.read(8192), 512)
        except zlib.error:
            return b""


def head_of(path: PathLike) -> bytes:
    if os.path.exists(path) and not os.path.isfile(path):  # opening a pipe would block
        raise ValueError(f"{path}: not a regular file")
    with open(path, "rb") as file:
        return file.read(512)
