"""Filter a folder's small images together, as a call costs more than their pixels do."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from torchwiener import io
from torchwiener.filters.layer import psf_of
from torchwiener.pipeline.filtering import filtered_pages
from torchwiener.pipeline.jobs import Job
from torchwiener.pipeline.masks import valid_pixels
from torchwiener.pipeline.options import FileOptions
from torchwiener.pipeline.pages import SMALL_SIDE
from torchwiener.pipeline.restorer import Restorer

_FILES_AHEAD = 128


def in_batches(
    jobs: list[Job], restorer: Restorer, files: FileOptions
) -> Iterator[tuple[Job, Restorer]]:
    """Each job with its restorer, which holds the filtered pixels if they were in a batch.

    Whatever fails here is left to its own job, which reports it for that one file.
    """
    denoises_pages = psf_of(restorer.layer) is None and not restorer.is_temporal
    needs_each_picture = restorer.mask is not None or restorer.reads_range or files.error_map
    if len(jobs) == 1 or needs_each_picture or not denoises_pages:
        yield from ((job, restorer) for job in jobs)
        return
    for start in range(0, len(jobs), _FILES_AHEAD):
        ahead = jobs[start : start + _FILES_AHEAD]
        alike: dict[object, dict[Job, np.ndarray]] = defaultdict(dict)
        for job in ahead:
            with suppress(Exception):
                if (pixels := _small_page(job, files)) is not None:
                    alike[pixels.shape, pixels.dtype][job] = pixels
        ready: dict[Job, Restorer] = {}
        for pages in alike.values():
            with suppress(Exception):
                ready |= _filtered_together(pages, restorer)
        yield from ((job, ready.get(job, restorer)) for job in ahead)


def _small_page(job: Job, files: FileOptions) -> np.ndarray | None:
    if job.is_done(files) or job.is_sequence:
        return None
    # A larger file is refused from its header.
    most = min(SMALL_SIDE**2, files.max_pixels or SMALL_SIDE**2)
    picture = io.read(job.source, max_pixels=most, axes=files.axes)
    is_plain = len(picture.pixels) == 1 and not (picture.mosaic or picture.metadata._pattern)
    return picture.pixels if is_plain and valid_pixels(None, picture, 0) is None else None


def _filtered_together(pages: dict[Job, np.ndarray], restorer: Restorer) -> dict[Job, Restorer]:
    shared, stack = replace(restorer, found=[]), io.Picture(np.concatenate(list(pages.values())))
    results = [restored for _, restored, _ in filtered_pages(shared, stack, False)]
    return {
        job: replace(restorer, filtered=(results[page], shared.found[page : page + 1]))
        for page, job in enumerate(pages)
    }
