"""Do one job: read an image or a sequence, restore it, and write what was asked for."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from torchwiener import io
from torchwiener.io.atomic import remove_partial_files, require_writable
from torchwiener.io.axes import assumed_axes
from torchwiener.io.conversion import require_room
from torchwiener.io.depth import as_float, rescale
from torchwiener.io.folders import sequence_files
from torchwiener.io.formats import Format, format_of_name
from torchwiener.io.images import write_as
from torchwiener.io.limits import MAX_PIXELS
from torchwiener.pipeline.found_blur import ONLY_PHOTOGRAPHS, SHAKE
from torchwiener.pipeline.frames import restore_frames
from torchwiener.pipeline.jobs import (
    Job,
    input_files,
    names_video,
    output_format,
    output_name,
    plan,
)
from torchwiener.pipeline.masks import read_mask
from torchwiener.pipeline.options import Blur, FileOptions, MethodOptions
from torchwiener.pipeline.pictures import restore_picture
from torchwiener.pipeline.reporting import LOG, counter
from torchwiener.pipeline.restorer import Restorer
from torchwiener.pipeline.run_records import record_output, require_same_options
from torchwiener.pipeline.storing import Storing
from torchwiener.pipeline.video import restore_clip


def pixel_limit(max_pixels: int | None) -> int:
    return MAX_PIXELS if max_pixels is None else max_pixels


def remarks_on_axes(path: Path, picture: io.Picture) -> list[str]:
    """How unlabelled axes were read. Raises ValueError if the shape suggests another order."""
    try:
        return list(filter(None, [assumed_axes(picture)]))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def plan_jobs(
    source: Path,
    output: str,
    sigma: float | None,
    psf: Blur,
    method: MethodOptions,
    files: FileOptions,
) -> tuple[Restorer, list[Job]]:
    """Check all that was asked for, before anything is written."""
    restorer = Restorer.of(method, psf, sigma)
    if files.error_map and not hasattr(restorer.layer, "with_error"):
        raise ValueError(
            "this method does not predict its error; use --method cawf, awf or plow"
            + ", without --anscombe" * method.anscombe
        )
    restorer = replace(
        restorer,
        mask=read_mask(files.mask, pixel_limit(files.max_pixels), files.axes),
        storing=Storing.of(files, method, sigma, psf),
    )
    jobs = plan(source, output, files, temporal=restorer.is_temporal)
    if not files.overwrite:
        targets = (target for job in jobs for target in job.targets)
        require_same_options(targets, restorer.storing.options_digest)
    return restorer, jobs


def restore_job(job: Job, restorer: Restorer, files: FileOptions) -> str:
    """Returns what was found, in words."""
    storing = replace(restorer.storing, name=str(job.output))
    restorer = replace(restorer, storing=storing, found=[], remarks=[], psfs=[])
    # A resumed folder run leaves the outputs that it finds, and adds the others.
    resumed = job.in_folder and not files.overwrite
    wanted = [target for target in job.targets if not (resumed and target.is_file())]
    if job.in_folder:
        for target in wanted:
            require_writable(target, overwrite=files.overwrite)
    restore = _sequence if job.is_sequence else _image
    before, after = restore(job, wanted, restorer, files)
    psf = restorer.psfs[0].float().cpu().numpy() if restorer.psfs else None
    if job.compare is not None and job.compare in wanted:
        from torchwiener.pipeline.comparison import comparison

        sheet = comparison(_shown(before), _shown(after), psf)
        io.write(job.compare, sheet, overwrite=files.overwrite)
    if job.psf is not None and job.psf in wanted and psf is not None:
        io.write(job.psf, _psf_picture(psf, format_of_name(job.psf)), overwrite=files.overwrite)
    for target in filter(Path.is_file, wanted) if job.in_folder else ():
        record_output(target, storing.options_digest)
    return restorer.findings()


def _psf_picture(psf: np.ndarray, format: Format) -> io.Picture:
    """In floats that sum to 1 or, where the format has none, with its peak at white."""
    pages = psf.reshape(-1, 1, *psf.shape[-2:])
    if format.stores(pages.dtype):
        return io.Picture(pages)
    dtype = np.uint16 if format.stores(np.dtype(np.uint16)) else np.uint8
    return io.Picture(rescale(pages, 0, float(pages.max()), dtype))


def _shown(picture: io.Picture) -> io.Picture:
    """With NaN for no-data, whose value would otherwise set the sheet's black or white."""
    missing = picture._missing()
    if missing is None or picture.pixels.dtype == np.uint8:
        return picture
    return io.Picture(
        np.where(missing, np.nan, as_float(picture.pixels)), metadata=picture.metadata
    )


def _image(
    job: Job, wanted: list[Path], restorer: Restorer, files: FileOptions
) -> tuple[io.Picture, io.Picture]:
    series = io.read_series(job.source, max_pixels=pixel_limit(files.max_pixels), axes=files.axes)
    for picture in series:
        restorer.remarks.extend(remarks_on_axes(job.source, picture))
    format = job.format
    restorer = replace(restorer, storing=replace(restorer.storing, format=format))
    require_room(job.output, series, format)
    if job.error_map:
        require_room(job.error_map, series, format_of_name(job.error_map))
    if advice := restorer.advice(series[0]):
        restorer.remarks.append(advice)
    results = [restore_picture(restorer, picture, job.error_map in wanted) for picture in series]
    if job.output in wanted:
        write_as(format, job.output, [result for result, _ in results], overwrite=files.overwrite)
    if job.error_map and (errors := [error for _, error in results if error is not None]):
        io.write(job.error_map, errors, overwrite=files.overwrite)
    return series[0], results[0][0]


def _sequence(
    job: Job, wanted: list[Path], restorer: Restorer, files: FileOptions
) -> tuple[io.Picture, io.Picture]:
    limit = pixel_limit(files.max_pixels)
    read = partial(io.read, max_pixels=limit, axes=files.axes)
    frames: Iterable[io.Picture]
    if job.source.is_dir():
        input_files(job.source, videos=False)  # which refuses a folder without images
        paths = sequence_files(job.source)
        clip, frames = None, map(read, paths)
        names = [output_name(path, files.dtype) for path in paths]
    elif files.axes:
        raise ValueError(f"{job.source}: --axes is for arrays, not for a video")
    else:
        clip = frames = io.Clip(job.source, max_pixels=limit)
        names = [f"{number:06}.png" for number in range(1, len(clip) + 1)]
    if restorer.blur_kind == SHAKE:
        raise ValueError(ONLY_PHOTOGRAPHS)
    first = next(iter(clip)) if clip else read(paths[0])
    restorer = restorer.suited_to(first).for_video(first)  # one blur for all, or they would flicker
    is_video = names_video(job.output)
    frame_format = None if clip or is_video else output_format(paths[0], job.output / names[0])
    storing = replace(restorer.storing, format=frame_format, is_video=is_video)
    restorer = replace(restorer, storing=storing)
    shown: list[tuple[io.Picture, io.Picture]] = []

    def restored() -> Iterator[io.Picture]:
        with counter("frames") as count:
            count(0, len(names))
            if clip:
                pairs = restore_clip(restorer, clip, to_video=names_video(job.output))
            else:
                pairs = restore_frames(restorer, frames)
            for index, pair in enumerate(pairs):
                if index <= len(names) // 2:
                    shown[:] = [pair]
                count(index + 1, len(names))
                yield pair[1]

    if job.output not in wanted:
        next(restored())
    elif names_video(job.output):
        rate, overwrite = files.frame_rate, files.overwrite
        io.write_video(job.output, restored(), like=clip, frame_rate=rate, overwrite=overwrite)
    elif job.in_folder:
        raise ValueError("is a video with an image's name; rename it")
    else:
        targets = [job.output / name for name in names]
        formats = map(format_of_name, targets) if clip else map(output_format, paths, targets)
        outputs = dict(zip(targets, formats, strict=True))
        _write_frames(outputs, restored(), files.overwrite, storing.options_digest)
        if clip:
            speed = float(clip.frame_rate)
            warnings.warn(
                "a folder of frames does not keep a video's sound, tags, interlace flag, "
                f"values beyond black and white, or rate, here {speed:g} a second",
                stacklevel=2,
            )
    return shown[0]


def _write_frames(
    paths: dict[Path, Format], frames: Iterator[io.Picture], overwrite: bool, options_digest: str
) -> None:
    if not overwrite:
        require_same_options(paths, options_digest)
    remove_partial_files(paths)
    skipped = 0
    for path, frame in zip(paths, frames, strict=False):
        if path.is_file() and not overwrite:
            skipped += 1
        else:
            write_as(paths[path], path, [frame], overwrite=overwrite)
            record_output(path, options_digest)
    if skipped:
        LOG.warning(
            "Skipped %d frame(s) that exist already; pass --overwrite to replace them", skipped
        )
