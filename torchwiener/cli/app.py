"""Parse the command line, run a command, and turn its errors into one line."""

import sys
from collections.abc import Sequence
from contextlib import nullcontext

from cyclopts import App, CycloptsError, Parameter

from torchwiener import __version__
from torchwiener.cli.check import check
from torchwiener.cli.compile import compile_kernels
from torchwiener.cli.console import describe, note, plain_messages
from torchwiener.cli.deblur import deblur
from torchwiener.cli.demo import demo
from torchwiener.cli.denoise import denoise
from torchwiener.cli.estimate import estimate
from torchwiener.cli.evaluate import evaluate
from torchwiener.cli.fit import fit
from torchwiener.cli.process import configure_process

app = App(
    name="torchwiener",
    help="Remove noise and blur from images, stacks and video.",
    help_format="plaintext",
    version=__version__,
    default_parameter=Parameter(negative=()),
)
for order, command in enumerate((demo, denoise, deblur, estimate, evaluate, fit, check)):
    app.command(command, sort_key=order)  # type: ignore[call-overload]
app.command(compile_kernels, name="compile", sort_key=order + 1)


def run_command(arguments: Sequence[str] | None) -> int:
    try:
        with plain_messages(), configure_process() if arguments is None else nullcontext():
            tokens = sys.argv[1:] if arguments is None else arguments
            command, bound, _ = app.parse_args(tokens, exit_on_error=False, print_error=False)
            return command(*bound.args, **bound.kwargs) or 0
    except CycloptsError as error:
        note(f"error: {describe(error)}")
        return 2
    except Exception as error:
        note(f"error: {describe(error)}")
        return 1
