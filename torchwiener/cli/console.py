"""All that the commands print. Results go to standard output, everything else to standard error."""

import json
import logging
import math
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from cyclopts import CycloptsError

from torchwiener.pipeline.reporting import LOG, PROGRESS_BARS

if TYPE_CHECKING:
    from rich.progress import Progress

_UNPRINTABLE = re.compile(  # controls, surrogates, line separators and bidirectional controls
    "[\x00-\x1f\x7f-\x9f\ud800-\udfff\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]"
)
_shown: ContextVar["Progress | None"] = ContextVar("shown", default=None)


def say(text: str) -> None:
    """Print a line of results, as plain text."""
    print(_printable(text, sys.stdout), flush=True)


def note(text: str) -> None:
    """Print a line of status, as plain text."""
    sys.stderr.write(_printable(text, sys.stderr) + "\n")  # one write: processes share the stream
    sys.stderr.flush()


def say_json(value: Any) -> None:
    """Print strict JSON, in which NaN and Inf become null."""
    print(json.dumps(_finite(value), indent=2), flush=True)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _printable(text: str, stream: Any) -> str:
    """A file's name may hold control codes, or letters that the terminal lacks."""
    text = _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def describe(error: BaseException, subject: object = None) -> str:
    """An error as one line, which names ``subject`` if it does not already."""
    if os.environ.get("TORCHWIENER_TRACEBACK"):
        traceback.print_exception(error)
    text = str(error).strip()
    if isinstance(error, OSError) and error.filename and error.strerror:
        text = f"{error.filename}: {error.strerror}"
    if isinstance(error, FileExistsError) and "--overwrite" not in text:
        text += "; pass --overwrite to replace it"
    elif isinstance(error, MemoryError) or re.search("allocate memory|out of memory", text):
        text = "out of memory; try a smaller --tile-size"
    elif not isinstance(error, ValueError | TypeError | OSError | ImportError | CycloptsError):
        text = f"{type(error).__name__}: {text} (set TORCHWIENER_TRACEBACK=1 to see where)"
    return text if subject is None or str(subject) in text else f"{subject}: {text}"


def progress() -> "Progress":
    """A progress display on standard error. It shows only on a terminal, and vanishes after."""
    from rich import progress as bars
    from rich.console import Console

    console = Console(file=sys.stderr)
    return bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        disable=not console.is_terminal or os.environ.get("RANK", "0") != "0",
    )


@contextmanager
def counter(what: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of (done, total) that moves a bar. The bars of nested counters stack."""
    outer = _shown.get()
    display = outer or progress()
    task = display.add_task(what, visible=False)

    def update(done: int, total: int) -> None:
        display.update(task, completed=done, total=total, visible=total > 1)
        if total > 1:
            display.start()

    token = _shown.set(display)
    try:
        yield update
    finally:
        _shown.reset(token)
        display.remove_task(task)
        if outer is None and display.live.is_started:
            display.stop()


class _NoteHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


@contextmanager
def plain_messages() -> Iterator[None]:
    """Show progress and the library's log."""
    handler, bars, level = _NoteHandler(), PROGRESS_BARS.set(counter), LOG.level
    LOG.addHandler(handler)
    LOG.setLevel(logging.INFO)
    try:
        yield
    finally:
        PROGRESS_BARS.reset(bars)
        LOG.removeHandler(handler)
        LOG.setLevel(level)
