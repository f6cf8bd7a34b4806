"""Find the images and videos in a folder."""

import os
import re
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from pathlib import Path

from torchwiener.io.atomic import PathLike
from torchwiener.io.formats import DICOM, IMAGE_SUFFIXES, head_of, image_format, suffix_of

# The classes of an index such as DICOMDIR, and of presentation states, raw data and reports.
_DICOM_WITHOUT_IMAGE = re.compile(
    rb"\x02\0\x02\0UI..1\.2\.840\.10008\.(1\.3\.10|5\.1\.4\.1\.1\.(11\.|88\.|66[^.]))",
    re.DOTALL,
)
_COMPRESSED = (".gz", ".bz2", ".xz", ".zst")


def image_files(folder: PathLike) -> list[Path]:
    """The images in a folder, in natural order: ``2.png`` before ``10.png``.

    Hidden files, subfolders and files that are not named as images are left out, but for DICOM
    files, which seldom have a suffix.
    """
    return files_named(folder, IMAGE_SUFFIXES)


def files_named(folder: PathLike, suffixes: Container[str]) -> list[Path]:
    named = (path for path in _shown(folder) if suffix_of(path) in suffixes or _is_dicom(path))
    images = (path for path in named if not path.is_dir() and not _is_dicom_without_image(path))
    return sorted(images, key=_natural)


def passed_over(folder: PathLike, taken: Iterable[Path]) -> str:
    """All else that a folder shows, by suffix and count: ``3 .czi, 1 subfolder(s)``."""
    kinds = Counter(map(_kind, set(_shown(folder)) - set(taken)))
    return ", ".join(f"{count} {kind}" for kind, count in sorted(kinds.items()))


def is_dicom_series(paths: Sequence[Path]) -> bool:
    return bool(paths) and all(map(_is_dicom, paths))


def sequence_files(folder: PathLike, max_pixels: int | None = None) -> list[Path]:
    """A folder's images as frames: in natural order, or by their place if they are DICOM slices."""
    paths = image_files(folder)
    if not is_dicom_series(paths):
        return paths
    DICOM.codec  # noqa: B018 (it names the library, if that is missing)
    from torchwiener.io.codecs.dicom.series import in_order

    return in_order(paths, max_pixels)


def _shown(folder: PathLike) -> list[Path]:
    return [path for path in Path(folder).iterdir() if not path.name.startswith(".")]


def _kind(path: Path) -> str:
    if path.is_dir():
        return "subfolder(s)"
    if _is_dicom_without_image(path):
        return "DICOM without an image"
    count = 2 if path.suffix.lower() in _COMPRESSED else 1
    return "".join(path.suffixes[-count:]).lower() or "without a suffix"


def _is_dicom(path: Path) -> bool:
    return path.is_file() and os.access(path, os.R_OK) and image_format(path) is DICOM


def _is_dicom_without_image(path: Path) -> bool:
    may_be_dicom = IMAGE_SUFFIXES.get(suffix_of(path), DICOM) is DICOM
    return may_be_dicom and _is_dicom(path) and bool(_DICOM_WITHOUT_IMAGE.search(head_of(path)))


def _natural(path: Path) -> tuple[list[int | str], str]:
    parts = re.split(r"([0-9]+)", path.name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name
