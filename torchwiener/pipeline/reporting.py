"""How the work reports on itself. The command line shows it; in Python, only warnings show."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar

Counter = AbstractContextManager[Callable[[int, int], None]]

LOG = logging.getLogger("torchwiener")
PROGRESS_BARS: ContextVar[Callable[[str], Counter] | None] = ContextVar("bars", default=None)


def counter(what: str) -> Counter:
    """Yields a function of (done, total), such as of pages or tiles."""
    bars = PROGRESS_BARS.get()
    return nullcontext(lambda done, total: None) if bars is None else bars(what)
