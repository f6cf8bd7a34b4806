"""Decide which files a run reads and writes, and refuse a plan that would lose any."""

import errno
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchwiener.io import image_files
from torchwiener.io.atomic import require_writable
from torchwiener.io.conversion import cannot_hold
from torchwiener.io.folders import files_named, is_dicom_series, passed_over
from torchwiener.io.formats import (
    DICOM,
    IMAGE_SUFFIXES,
    VIDEO_SUFFIXES,
    Format,
    format_of_content,
    format_of_name,
    is_video,
    suffix_of,
)
from torchwiener.pipeline.options import FileOptions
from torchwiener.pipeline.reporting import LOG


@dataclass(frozen=True)
class Job:
    """One file to restore, or one folder of frames."""

    source: Path
    output: Path
    error_map: Path | None = None
    compare: Path | None = None
    psf: Path | None = None
    in_folder: bool = False  # so it keeps its name and format if it can, and may be done already

    def is_done(self, files: FileOptions) -> bool:
        """Whether a folder run that is resumed leaves it out."""
        return not files.overwrite and all(target.is_file() for target in self.targets)

    @property
    def targets(self) -> list[Path]:
        return list(filter(None, (self.output, self.error_map, self.compare, self.psf)))

    @property
    def is_sequence(self) -> bool:
        """Whether frames go through one at a time. A folder that becomes one file is a stack."""
        return not names_image(self.output) if self.source.is_dir() else is_video(self.source)

    @property
    def format(self) -> Format:
        """That of an output which is an image."""
        unnamed = self.source.is_file() and suffix_of(self.output) not in IMAGE_SUFFIXES
        if self.in_folder or unnamed:  # a DICOM file may have no suffix
            return output_format(self.source, self.output)
        return format_of_name(self.output)


def input_files(source: Path, *, videos: bool = True) -> list[Path]:
    """The file itself, or the images and videos in a folder."""
    if not source.exists():
        raise FileNotFoundError(errno.ENOENT, "no such file or folder", str(source))
    if not source.is_dir():
        return [source]
    found = (
        files_named(source, {*IMAGE_SUFFIXES, *VIDEO_SUFFIXES}) if videos else image_files(source)
    )
    if not found:
        others = passed_over(source, ())
        only = f", only {others}" if others else ""
        raise ValueError(f"{source}: holds no images{only}; subfolders are not searched")
    return found


def note_passed_over(source: Path, taken: list[Path]) -> None:
    if source.is_dir() and (others := passed_over(source, taken)):
        LOG.warning("Passed over in %s: %s", source, others)


def note_left_out_of(jobs: list[Job], source: Path) -> None:
    if source.is_dir():
        taken = [job.source for job in jobs] if jobs[0].in_folder else image_files(source)
        note_passed_over(source, taken)


def names_video(path: Path) -> bool:
    return path.suffix.lower() in VIDEO_SUFFIXES and not path.is_dir()


def names_image(path: Path) -> bool:
    return suffix_of(path) in IMAGE_SUFFIXES and not path.is_dir()


def output_name(source: Path, dtype: str | None) -> str:
    """A file's name in an output folder: its own, plus a suffix if its format will not do."""
    if names_video(source):
        return source.name
    format = IMAGE_SUFFIXES.get(suffix_of(source), DICOM)  # no other is listed without a suffix
    stand_in = format.stand_in or ""
    if dtype and not IMAGE_SUFFIXES.get(stand_in, format).stores(np.dtype(dtype)):
        stand_in = ".tif"
    return source.name + stand_in


def output_format(source: Path, output: Path) -> Format:
    """In an output folder. A file that keeps its name keeps its true format, even if misnamed."""
    if source.name == output.name and not (format := format_of_content(source)).stand_in:
        return format
    return format_of_name(output)


def plan(source: Path, destination: str, files: FileOptions, *, temporal: bool) -> list[Job]:
    """The jobs of a run. A ``temporal`` method takes a folder's images as one sequence."""
    found, output = input_files(source), Path(destination)
    if files.frame_rate is not None and not (source.is_dir() and names_video(output)):
        raise ValueError("--frame-rate is only for a folder of frames that becomes a video")
    if source.is_dir() and _same(source, output) and not files.overwrite:
        raise FileExistsError(errno.EEXIST, "is the input folder", str(output))
    if not source.is_dir():
        if not is_video(source):
            format_of_content(source)  # blame a bad input, rather than the output's name
            if output.is_dir() or destination.endswith(("/", os.sep)):
                output /= output_name(source, files.dtype)
    elif names_image(output):
        if not is_dicom_series(found):  # whose slices become one stack
            require_folder(output)
    elif not names_video(output) and not (temporal and not all(map(names_video, found))):
        return _folder_jobs(source, found, output, files)

    job = Job(source, output, files.error_map, files.compare, files.save_psf)
    sequence = job.is_sequence
    if sequence and job.error_map:
        raise ValueError("--error-map is for images and stacks, not for a sequence of frames")
    if job.error_map and not format_of_name(job.error_map).stores(np.dtype(np.float32)):
        raise ValueError(
            f"{job.error_map}: an error map holds floats; end its name in .tif or .npy"
        )
    for extra in filter(None, (job.compare, job.psf)):
        format_of_name(extra)
    _require_distinct(job.targets)
    if any(_same(source, extra) for extra in job.targets[1:]):
        raise ValueError(f"{source}: is the input, and cannot take an error map, a sheet or a PSF")
    if not sequence:
        _require_type(output, job.format, files.dtype)
    elif files.dtype and (names_video(output) or not source.is_dir()):
        raise ValueError("--dtype is for images and stacks, not for a video")
    for target in job.targets:
        if sequence and target is output and not names_video(output):
            require_folder(output)
        else:
            require_writable(target, overwrite=files.overwrite)
    return [job]


def _folder_jobs(source: Path, found: list[Path], output: Path, files: FileOptions) -> list[Job]:
    folders = list(filter(None, (output, files.error_map, files.compare, files.save_psf)))
    for folder in folders:
        require_folder(folder)
    if any(_same(source, folder) for folder in folders[1:]):
        raise ValueError(f"{source}: is the input, and cannot take error maps, sheets or PSFs")
    # The whole name stays, so that a.png and a.jpg do not share a map.
    jobs = [
        Job(
            path,
            output / output_name(path, files.dtype),
            None if names_video(path) else _inside(files.error_map, f"{path.name}.error.tif"),
            _inside(files.compare, f"{path.name}.compare.png"),
            _inside(files.save_psf, f"{path.name}.psf.tif"),
            in_folder=True,
        )
        for path in found
    ]
    if files.dtype and (videos := [path for path in found if names_video(path)]):
        raise ValueError(f"{videos[0]}: --dtype is for images and stacks, not for a video")
    _require_distinct([target for job in jobs for target in job.targets])
    return jobs


def _require_type(output: Path, format: Format, dtype: str | None) -> None:
    if dtype and not format.stores(np.dtype(dtype)):
        content = "another type than its source's" if format is DICOM else dtype
        raise cannot_hold(output, format, content)


def require_folder(folder: Path) -> None:
    """Check that files can be made in ``folder``, which need not exist yet."""
    if not folder.is_dir() and (folder.exists() or names_image(folder)):
        raise ValueError(f"{folder}: several images need a folder or a video, not one file")
    try:
        require_writable(folder / ".torchwiener")
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder)) from None


def _inside(folder: Path | None, name: str) -> Path | None:
    return None if folder is None else folder / name


def _same(first: Path, second: Path) -> bool:
    return first.exists() and second.exists() and first.samefile(second)


def _require_distinct(targets: list[Path]) -> None:
    seen = set()
    for target in targets:
        if (real := os.path.realpath(target)) in seen:
            raise ValueError(f"{target}: is named for two different outputs")
        seen.add(real)
