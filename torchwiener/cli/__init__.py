"""The command line. Commands import torch only once they run, so that help comes at once."""

import atexit
import gc
import sys
from collections.abc import Sequence

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``torchwiener`` with these arguments, or the process's own. Returns the exit status.

    With ``arguments``, the caller's warning filters and signal handlers stay untouched.
    """
    atexit.register(gc.freeze)  # a last collection of torch's objects would take up to a second
    try:
        from torchwiener.cli.app import run_command  # here, as Ctrl-C may come while it loads

        return run_command(arguments)
    except KeyboardInterrupt:
        sys.stderr.write("interrupted\n")
        return 130
