"""Write a file whole or not at all."""

import errno
import hashlib
import io
import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_ACL_ATTRIBUTE = "system.posix_acl_access"


def require_writable(path: PathLike, *, overwrite: bool = False) -> None:
    """Raise now the ``OSError`` that writing ``path`` would raise later. Creates nothing."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "is a folder, not a file", str(path))
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(errno.EEXIST, "already exists", str(path))
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise PermissionError(errno.EACCES, "is read-only, or not a regular file", str(path))
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    try:
        # Not tempfile, which on Windows retries a PermissionError 2**31 times (CPython gh-66305).
        probe = _make_partial_path(folder / path.name)
        probe.touch(exist_ok=False)
        probe.unlink(missing_ok=True)
    except OSError as error:
        reason = f"cannot write in {folder}: {error.strerror}"
        raise OSError(error.errno, reason, str(path)) from None


@contextmanager
def atomic_write(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a hidden temporary path, which becomes ``path`` if the block ends without an error.

    The writer must raise when a write falls short. For one that may not, use `atomic_file`.
    """
    require_writable(path, overwrite=overwrite)
    target = Path(path).resolve()  # write through a link, not over it
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = _make_partial_path(target)
    try:
        # A replacement is private until it has the old file's group and mode.
        partial.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if overwrite:
            if target.exists():
                _copy_permissions(target, partial)
            partial.replace(target)
        elif not _created(target, partial):
            raise FileExistsError(errno.EEXIST, "already exists", str(path))
    except OSError as error:
        if error.errno not in NO_ROOM and error.filename != str(partial):
            raise
        raise OSError(error.errno, f"not written: {error.strerror}", str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def atomic_file(path: PathLike, *, overwrite: bool = False) -> Iterator[BinaryIO]:
    """As `atomic_write`, but yield an open file, on which no write falls short unnoticed."""
    with (
        atomic_write(path, overwrite=overwrite) as partial,
        _WithoutDescriptor(io.FileIO(os.fspath(partial), "w")) as file,
    ):
        yield file


class _WithoutDescriptor(io.BufferedWriter):
    """Given a descriptor, Pillow and NumPy write to it from C, and miss a last short write."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


def _copy_permissions(source: Path, target: Path) -> None:
    """Copy the group, owner, mode and ACL, as far as the user and the file system allow."""
    status = source.stat()
    mode = stat.S_IMODE(status.st_mode)
    if hasattr(os, "chown"):
        for owner_and_group in (-1, status.st_gid), (status.st_uid, -1):
            with suppress(OSError):
                os.chown(target, *owner_and_group)
    if target.stat().st_gid != status.st_gid:  # the new group gets no more access than others had
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    elif hasattr(os, "setxattr"):
        with suppress(OSError):
            os.setxattr(target, _ACL_ATTRIBUTE, os.getxattr(source, _ACL_ATTRIBUTE))
    with suppress(OSError):  # CIFS, vfat and object stores reject chmod
        os.chmod(target, mode)


def _make_partial_path(target: Path) -> Path:
    return target.with_name(f"{_partial_prefix(target)}-{secrets.token_hex(4)}.partial")


def _created(target: Path, partial: Path) -> bool:
    """Give ``partial`` the name ``target`` if that is free, in a step that one process wins."""
    try:
        try:
            os.link(partial, target)
        except OSError:  # FAT and some network drives have no hard links
            target.touch(exist_ok=False)
            partial.replace(target)
    except FileExistsError:
        return False
    return True


def remove_partial_files(paths: Iterable[Path]) -> None:
    """Delete what a killed process left behind while it was writing any of ``paths``."""
    targets = [path.resolve() for path in paths]
    prefixes = {target.with_name(_partial_prefix(target)) for target in targets}
    for folder in {target.parent for target in targets}:
        for partial in folder.glob(".torchwiener-*.partial"):
            if partial.with_name(partial.name.rpartition("-")[0]) in prefixes:
                partial.unlink(missing_ok=True)


def _partial_prefix(target: Path) -> str:
    # A digest, since the name itself may already be as long as the file system allows.
    return ".torchwiener-" + hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]
