"""Files that may be wrapped in gzip, as FITS and NIfTI files often are."""

import gzip
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, BinaryIO

MAGIC = b"\x1f\x8b"


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        wrapped = file.read(2) == MAGIC
        file.seek(0)
        try:
            yield gzip.GzipFile(fileobj=file) if wrapped else file
        except EOFError as error:
            raise ValueError("it is truncated") from error


def written(file: BinaryIO, target: Path) -> AbstractContextManager[Any]:
    """``file``, compressed if the name that it will get ends in .gz."""
    if target.suffix.lower() != ".gz":
        return nullcontext(file)
    return gzip.GzipFile("", "wb", 4, file, mtime=0)


def read_exactly(file: BinaryIO, count: int) -> bytes:
    data = file.read(count)
    if len(data) < count:
        raise ValueError("it is truncated")
    return data


def require_intact(file: BinaryIO) -> None:
    """Read to the end, where gzip keeps its checksum."""
    while isinstance(file, gzip.GzipFile) and file.read(2**20):
        pass
