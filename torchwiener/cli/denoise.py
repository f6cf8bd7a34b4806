"""The ``denoise`` command."""

from pathlib import Path

from torchwiener.cli.options import FileOptions, MethodOptions


def denoise(
    input: Path,
    output: str,
    /,
    *,
    sigma: float | None = None,
    method: MethodOptions | None = None,
    files: FileOptions | None = None,
) -> int:
    """Remove noise from an image, a stack, a video, or a folder of them.

    Parameters
    ----------
    input
        A file or a folder.
    output
        A file, whose name chooses the format, or a folder. End a new folder's name in /.
    sigma
        Standard deviation of the noise in the file's own units, such as 25 for an 8-bit file.
        Estimated by default.
    """
    from torchwiener.cli.running import run

    return run(input, output, sigma, None, method or MethodOptions(), files or FileOptions())
