"""Process-wide settings. Only the program applies them, never a call from another program."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from torchwiener.cli.console import note

_DECODER_LOG_LEVELS = {"tifffile": logging.CRITICAL, "imagecodecs": logging.ERROR}
# These warn of flaws in metadata, which is copied as it is.
_DECODER_MODULES = r"(PIL|astropy|nibabel|pydicom)\b"


@contextmanager
def configure_process() -> Iterator[None]:
    """Print each warning as one line, hide the decoders' messages, and handle SIGTERM."""
    with ExitStack() as stack, warnings.catch_warnings(), _termination_as_interrupt():
        for name, level in _DECODER_LOG_LEVELS.items():
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(level)
        warnings.simplefilter("default", UserWarning)
        warnings.filterwarnings("ignore", module=_DECODER_MODULES)
        warnings.showwarning = lambda message, *_: note(
            "warning: " + " ".join(str(message).splitlines())
        )
        yield


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Let SIGTERM unwind like Ctrl-C, which removes a half-written file."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received = []

    def interrupt(number: int, frame: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    previous = {signal.SIGTERM: signal.signal(signal.SIGTERM, interrupt)}
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # a shell may ignore it
        previous[signal.SIGINT] = signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except Exception:
        if received:  # an import that is interrupted may fail later, with any error
            raise KeyboardInterrupt from None
        raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
