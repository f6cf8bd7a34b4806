"""Record the options behind each output of a directory run, so that a rerun skips only its own."""

import errno
import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from pathlib import Path

from torch import Tensor

from torchwiener.pipeline.options import Blur, FileOptions, MethodOptions

# An extended attribute of the output, which adds nothing to the directory's listing.
_ATTRIBUTE = "user.torchwiener.options"
# Without those, a hidden file: lines with the digests of a name and its options. The last counts.
_RECORD_NAME = ".torchwiener-options"
_PIXEL_FILE_OPTIONS = ("axes", "mask", "fill_nodata", "dtype")
_PATH_OPTIONS = ("weights", "mask", "psf")


def compute_options_digest(
    method: MethodOptions, files: FileOptions, sigma: float | None, psf: Blur
) -> str:
    """Hash the options that affect the pixels. An option that names a file counts by content."""
    options = asdict(method) | {name: getattr(files, name) for name in _PIXEL_FILE_OPTIONS}
    options |= {"sigma": None if sigma is None else float(sigma), "device": None, "tile_size": None}
    options["psf"] = psf.tolist() if isinstance(psf, Tensor) else psf
    for name in _PATH_OPTIONS:
        if isinstance(path := options[name], str | Path) and os.path.isfile(path):
            with open(path, "rb") as file:
                options[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return _hash_text(repr(sorted(item for item in options.items() if item[1] is not None)))


def record_output(path: Path, options_digest: str) -> None:
    """Store ``options_digest`` for the output at ``path``."""
    with suppress(AttributeError, OSError):  # only Linux has setxattr
        os.setxattr(path, _ATTRIBUTE, options_digest.encode())
        return
    # One write for each line, as the processes of a run share the record.
    with (path.parent / _RECORD_NAME).open("ab", buffering=0) as record:
        record.write(f"{_hash_text(path.name)} {options_digest}\n".encode())


def require_same_options(paths: Iterable[Path], options_digest: str) -> None:
    """Raise FileExistsError if one of ``paths`` exists and was written with other options."""
    read_record = cache(_read_record)
    for path in filter(Path.is_file, paths):
        try:
            recorded = os.getxattr(path, _ATTRIBUTE).decode(errors="replace")
        except (AttributeError, OSError):
            recorded = read_record(path.parent).get(_hash_text(path.name), options_digest)
        if recorded != options_digest:
            reason = "was written with other options; use another directory, or pass --overwrite"
            raise FileExistsError(errno.EEXIST, reason, str(path))


def _read_record(directory: Path) -> dict[str, str]:
    record = directory / _RECORD_NAME
    lines = record.read_text("ascii", "replace").splitlines() if record.is_file() else []
    return {fields[0]: fields[1] for line in lines if len(fields := line.split()) == 2}


def _hash_text(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]
