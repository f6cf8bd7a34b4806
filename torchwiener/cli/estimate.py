"""The ``estimate`` command."""

import itertools
import statistics
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchwiener.cli.console import counter, describe, note, say, say_json
from torchwiener.cli.options import Axes, MaxPixels

if TYPE_CHECKING:
    from torch import Tensor

    from torchwiener.noise.model import Noise

_MOST_FRAMES = 25


def estimate(
    input: Path,
    /,
    *,
    axes: Axes = None,
    mask: Path | None = None,
    json: bool = False,
    plot: Path | None = None,
    overwrite: bool = False,
    max_pixels: MaxPixels = None,
) -> int:
    """Print the noise in each file, in the file's own units.

    First comes sigma, the level of white noise. Unless that is all there is, what `denoise` finds
    follows it. A stack gets the median of its pages, and a video that of its first 25 frames.

    Parameters
    ----------
    input
        A file or a folder.
    mask
        An image of the same size that is zero (black) at dead pixels.
    json
        Print JSON: an object for a file, and a list of them for a folder.
    plot
        Draw the first page's level map, its curve against brightness, and its spectrum to this
        image; a folder if INPUT is one.
    overwrite
        Replace plots that exist.
    """
    from torchwiener import io
    from torchwiener.pipeline.jobs import input_files, note_passed_over
    from torchwiener.pipeline.masks import read_mask
    from torchwiener.pipeline.restoring import pixel_limit

    paths, limit = input_files(input), pixel_limit(max_pixels)
    note_passed_over(input, paths)
    valid = read_mask(mask, limit, axes)
    records = []
    with counter("files") as count:
        for done, path in enumerate(paths):
            count(done, len(paths))
            try:
                record, first = _measure(path, valid, limit, axes)
                if plot is not None:
                    from torchwiener.cli.noise_plot import noise_plot

                    target = plot / f"{path.name}.png" if input.is_dir() else plot
                    if target.exists() and target.samefile(path):
                        raise ValueError("--plot would replace this file; give another name")
                    io.write(target, noise_plot(first), overwrite=overwrite)
            except Exception as error:
                record = {"error": describe(error, path)}
                note(f"error: {record['error']}")
            records.append({"file": str(path), **record})
            if not json and "sigma" in record:
                say(f"{path}: {_summary(record)}")
    if json:
        say_json(records if input.is_dir() else records[0])
    return int(any("error" in record for record in records))


def _summary(record: dict[str, Any]) -> str:
    text = f"sigma {record['sigma']:.4g}"
    if len(record["channels"]) > 1:
        text += f" (channels {', '.join(f'{level:.4g}' for level in record['channels'])})"
    found = record["noise"]
    plain = found["traits"] == ["white"] and abs(record["sigma"] / found["level"] - 1) < 0.05
    return text if plain else f"{text}; {found['summary']}"


def _measure(
    path: Path, mask: "Tensor | None", max_pixels: int, axes: str | None
) -> tuple[dict[str, Any], "Noise"]:
    import torchwiener as tw
    from torchwiener.io.formats import is_video
    from torchwiener.noise.shots import Shots
    from torchwiener.noise.summary import combine, summarise
    from torchwiener.pipeline.pages import read_page
    from torchwiener.pipeline.restoring import remarks_on_axes

    pictures: Any
    if is_video(path):
        if axes:
            raise ValueError("--axes is for arrays, not for a video")
        pictures = itertools.islice(tw.io.Clip(path, max_pixels=max_pixels), _MOST_FRAMES)
    else:
        pictures = tw.io.read_series(path, max_pixels=max_pixels, axes=axes)
        for remark in remarks_on_axes(path, pictures[0]):
            note(f"{path}: {remark}")
    levels, noises = [], list["Noise"]()
    find: Any = Shots().estimate if is_video(path) else tw.estimate_noise
    for picture in pictures:
        if picture.mosaic and mask is None:  # the sensor's noise, in its own units
            picture = picture.mosaic.planes
        for page in range(len(picture.pixels)):
            image, valid = read_page(mask, picture, page)
            sigma = tw.estimate_sigma(image, mask=valid, per_channel=True)
            levels.append(sigma.expand(picture.pixels.shape[1]))
            if len(noises) < _MOST_FRAMES:
                noises.append(find(image, mask=valid))
    pages = [float(level.square().mean().sqrt()) for level in levels]
    channels = zip(*(level.tolist() for level in levels), strict=False)
    summary = combine([summarise(noise) for noise in noises])
    return {
        "sigma": statistics.median(pages),
        "channels": [statistics.median(channel) for channel in channels],
        "pages": pages,
        "correlated_sigma": summary.level,
        "noise": summary._asdict() | {"traits": [*summary.traits], "summary": str(summary)},
    }, noises[0]
