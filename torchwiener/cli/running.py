"""Work through the jobs of ``denoise`` and ``deblur``, alone or under torchrun."""

import datetime
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from torch import distributed

from torchwiener.cli.console import counter, describe, note, say
from torchwiener.io.atomic import remove_partial_files
from torchwiener.pipeline.jobs import Job, note_left_out_of
from torchwiener.pipeline.options import FileOptions, MethodOptions
from torchwiener.pipeline.restorer import Restorer
from torchwiener.pipeline.restoring import plan_jobs, restore_job
from torchwiener.pipeline.small_files import in_batches


@dataclass
class Tally:
    restored: int = 0
    skipped: int = 0
    failed: list[str] = field(default_factory=list)


def run(
    source: Path,
    output: str,
    sigma: float | None,
    psf: str | None,
    method: MethodOptions,
    files: FileOptions,
) -> int:
    """Restore a file or a folder, and return the exit status."""
    started = time.perf_counter()
    restorer, jobs = plan_jobs(source, output, sigma, psf, method, files)
    with _processes() as (rank, count):
        if rank == 0:
            note_left_out_of(jobs, source)
        # Shares come from the whole list, which is the same for all, however far a run has got.
        mine = jobs[rank::count]
        remove_partial_files(target for job in mine for target in job.targets)
        if not jobs[0].in_folder:
            for job in mine:
                _restore(job, restorer, files)
                say(f"Wrote {job.output} in {time.perf_counter() - started:.1f} s")
            return 0
        tallies = [_work_through(mine, restorer, files)] * count
        if count > 1:
            # Also a barrier: torchrun stops every process as soon as one exits with a failure.
            distributed.all_gather_object(tallies, tallies[0])
    return _summarise(tallies, Path(output), time.perf_counter() - started) if rank == 0 else 0


def _restore(job: Job, restorer: Restorer, files: FileOptions) -> None:
    if findings := restore_job(job, restorer, files):
        say(f"{job.source}: {findings}")


def _work_through(jobs: list[Job], restorer: Restorer, files: FileOptions) -> Tally:
    tally = Tally()
    with counter("files") as count:
        for done, (job, of_job) in enumerate(in_batches(jobs, restorer, files)):
            count(done, len(jobs))
            if job.is_done(files):
                tally.skipped += 1
                continue
            try:
                _restore(job, of_job, files)
                tally.restored += 1
            except Exception as error:
                note(f"error: {describe(error, job.source)}")
                tally.failed.append(job.source.name)
    return tally


def _summarise(tallies: list[Tally], output: Path, seconds: float) -> int:
    say(f"Wrote {sum(tally.restored for tally in tallies)} file(s) to {output} in {seconds:.1f} s")
    if skipped := sum(tally.skipped for tally in tallies):
        say(f"Skipped {skipped} that exist already; pass --overwrite to replace them")
    if failed := sorted(name for tally in tallies for name in tally.failed):
        note(f"Failed on {len(failed)}: {', '.join(failed)}")
    return 1 if failed else 0


@contextmanager
def _processes() -> Iterator[tuple[int, int]]:
    """This process's rank, and how many torchrun started."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield 0, 1
        return
    # Only a tally is exchanged, so gloo serves any device. Shares may finish far apart.
    distributed.init_process_group("gloo", timeout=datetime.timedelta(days=30))
    try:
        distributed.barrier()  # all have made their plan before any file appears
        yield distributed.get_rank(), distributed.get_world_size()
    finally:
        distributed.destroy_process_group()
