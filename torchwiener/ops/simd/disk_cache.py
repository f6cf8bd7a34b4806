"""Keep compiled kernels on disk, and say so when one has to be compiled.

Numba's own cache trusts an index that can outlive or outrun its data, watches only the kernel's
own source file, and reads only where it can write. Here each file vouches for itself: it starts
with a checksum of its machine code together with all the source that this came from.
"""

import hashlib
import logging
import os
import pickle
import re
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

_LOG = logging.getLogger("torchwiener")
_CHECKSUM_SIZE = hashlib.sha256().digest_size
UNSTORED: set[str] = set()  # kernels that this process compiled, and found no folder for


class DiskCache(NullCache):
    """A file for each signature and processor. New source replaces it, so none pile up."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        try:
            # Read now, with the import: an upgrade may change the files while this process runs.
            self._source = _source_digest(function.__module__)
            self._folders = _folders(Path(function.__code__.co_filename).absolute().parent)
        except (KeyError, OSError):  # without the source, nothing shows that a file is current
            self._folders = []

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._file_name(signature, context.codegen())
        for folder in self._folders:
            try:
                stored = (folder / name).read_bytes()
            except OSError:
                continue
            code = stored[_CHECKSUM_SIZE:]
            if stored[:_CHECKSUM_SIZE] == self._checksum(name, code):
                # Only the runtime: refreshing the context would load the whole compiler.
                numba.core.runtime.rtsys.initialize(context)
                return CompileResult._rebuild(context, *pickle.loads(code))
        _say_once(logging.INFO, "Compiling the CPU kernels. This happens once on each machine.")
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses, which hold for this process alone
            return
        name = self._file_name(signature, result.codegen)
        reason: object = "their source is not at hand"
        for folder in self._folders:
            code = dumps(result._reduce())
            try:
                _write_whole(folder / name, self._checksum(name, code) + code)
                return
            except OSError as error:
                reason = f"{folder}: {error.strerror}"
        UNSTORED.add(name)
        _say_once(
            logging.WARNING,
            f"Cannot store compiled kernels ({reason}); set NUMBA_CACHE_DIR to a writable folder.",
        )

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        target = repr((versions, codegen.magic_tuple(), [str(kind) for kind in signature]))
        return f"{self._name}-{_short_digest(target.encode())}.kernel"

    def _checksum(self, name: str, code: bytes) -> bytes:
        return hashlib.sha256(self._source + name.encode() + code).digest()


def _folders(package: Path) -> list[Path]:
    """Kernels are read from any of these, and stored in the first that takes them."""
    own = f"torchwiener-{_short_digest(os.fsencode(package))}"  # installs may share a folder
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        return [Path(chosen, own)]
    return [package / "__pycache__", Path(AppDirs("numba", appauthor=False).user_cache_dir, own)]


def _write_whole(path: Path, contents: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{secrets.token_hex(8)}.partial")
    try:
        partial.write_bytes(contents)
        os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


@cache
def _say_once(level: int, message: str) -> None:
    _LOG.log(level, message)


def _short_digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


@cache
def _source_digest(module: str) -> bytes:
    """A digest of a module, and of those in ops/ that it imports."""
    source = Path(sys.modules[module].__file__ or "").read_bytes()
    imported = re.findall(rb"^from (torchwiener\.ops\.[\w.]+) import", source, re.MULTILINE)
    # An operator's package imports its own submodules with `from <package> import`.
    names = [name.decode() for name in imported]
    digests = b"".join(_source_digest(name) for name in names if name != module)
    return hashlib.sha256(source + digests).digest()
