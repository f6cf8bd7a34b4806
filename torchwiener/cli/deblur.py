"""The ``deblur`` command."""

from dataclasses import replace
from pathlib import Path

from torchwiener.cli.options import FileOptions, MethodOptions, Psf


def deblur(
    input: Path,
    output: str,
    /,
    *,
    psf: Psf = None,
    sigma: float | None = None,
    save_psf: Path | None = None,
    method: MethodOptions | None = None,
    files: FileOptions | None = None,
) -> int:
    """Undo a blur, and remove the noise with it.

    Without --psf, or --weights that hold one, it finds each photograph's camera shake.

    Parameters
    ----------
    input
        An image, a stack, a video, or a folder of them.
    output
        A file, whose name chooses the format, or a folder. End a new folder's name in /.
    sigma
        Standard deviation of the noise in the file's own units. Estimated by default.
    save_psf
        Save the PSF that was used, as .tif, .npy or .png; a folder if INPUT is one.
    """
    from torchwiener.cli.heap import map_large_blocks
    from torchwiener.cli.running import run

    map_large_blocks()
    files = replace(files or FileOptions(), save_psf=save_psf)
    return run(input, output, sigma, psf or "", method or MethodOptions(), files)
