"""Every method beside its peers. `benchmarks.report` turns these measurements into tables."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from benchmarks.figures import Bench, Figure, Task, quality, speed
from benchmarks.protocol import CAMERA_NOISE, COLOUR, GAUSSIAN_BLUR, MOTION_BLUR
from benchmarks.results import Saved
from torchwiener.filters.base.guard import suspend_checks
from torchwiener.filters.registry import METHODS

UNTRAINED = "dncnn-shape"
_CASCADES = [
    f"cascade-{name}" for name in ("large", "best", "balanced", "fast", "instant", "photo")
]
_DENOISERS = [name for name, each in METHODS.items() if each.denoises and not each.takes_clips]
_DENOISING_PEERS = ("scipy-wiener", "skimage-wavelet", "opencv-nlm", "skimage-nlm", "bm3d")


@dataclass(frozen=True)
class Table:
    tasks: dict[str, Task]
    methods: tuple[str, ...]
    colour: bool = False
    blur: bool = False
    timed: bool = True

    def seconds(self, saved: Saved, on: str) -> dict[str, float]:
        """By method, from this table's own experiment: others time some of them again."""
        kind = "blur" if self.blur else "colour" if self.colour else "noise"
        figures = saved.get(f"figures/comparison.{kind}_time/{on}", [])
        return {figure["name"]: figure["value"] for figure in figures}


NOISE_TABLE = Table(
    {f"sigma {sigma}": Task("Set12", sigma) for sigma in (15, 25, 50)},
    (
        *_DENOISERS,
        *("cawf-stride-3", "plow-stride-3"),
        *_DENOISING_PEERS,
        *("avx2-bm3d", "avx2-bm3d-step-4", "avx2-bm3d-step-8", "deepinv-bm3d", UNTRAINED),
    ),
)
COLOUR_TABLE = Table(
    {"sigma 25": COLOUR},
    (*_CASCADES, "cawf", "awf", "plow-stride-3", "combined-awa", "lee", *_DENOISING_PEERS),
    colour=True,
)
BLUR_TABLE = Table(
    {
        "Gaussian 1.5, sigma 10": GAUSSIAN_BLUR,
        "shake, sigma 2.55": MOTION_BLUR,
        "shake, not circular": replace(MOTION_BLUR, boundary="scene"),
    },
    (
        *_CASCADES,
        *("cawf", "awf", "wiener-deconvolution", "wiener-circular"),
        *("regularized-least-squares", "inverse-filter"),
        *("unsupervised-wiener", "bm3d"),
    ),
    blur=True,
)
CAMERA_TABLE = Table(
    {"blind": CAMERA_NOISE},
    (*_CASCADES, "cawf", "combined-awa", *_DENOISING_PEERS, "bm3d-spectrum"),
    timed=False,
)
TABLES = {"grey": NOISE_TABLE, "colour": COLOUR_TABLE, "blur": BLUR_TABLE, "camera": CAMERA_TABLE}


def _scores(bench: Bench, table: Table) -> Iterator[Figure]:
    for column, task in table.tasks.items():
        for method in table.methods:
            if method != UNTRAINED:
                with suspend_checks("all"):  # the tables also score the blurs that a method rejects
                    score = bench.quality(method, task)
                yield Figure(f"{method}, {column}", score.psnr)


def _times(bench: Bench, table: Table) -> Iterator[Figure]:
    for method in table.methods:
        yield Figure(method, bench.seconds(method, colour=table.colour, blur=table.blur), "s")


@quality
def noise(bench: Bench) -> Iterator[Figure]:
    return _scores(bench, NOISE_TABLE)


@quality
def colour(bench: Bench) -> Iterator[Figure]:
    return _scores(bench, COLOUR_TABLE)


@quality
def blur(bench: Bench) -> Iterator[Figure]:
    return _scores(bench, BLUR_TABLE)


@quality
def camera(bench: Bench) -> Iterator[Figure]:
    return _scores(bench, CAMERA_TABLE)


@speed
def noise_time(bench: Bench) -> Iterator[Figure]:
    return _times(bench, NOISE_TABLE)


@speed
def colour_time(bench: Bench) -> Iterator[Figure]:
    return _times(bench, COLOUR_TABLE)


@speed
def blur_time(bench: Bench) -> Iterator[Figure]:
    return _times(bench, BLUR_TABLE)


@speed
def memory(bench: Bench) -> Iterator[Figure]:
    for name, table in TABLES.items():
        for method in table.methods if table.timed else ():
            peak = bench.memory(method, colour=table.colour, blur=table.blur)
            yield Figure(f"{method}, {name}", peak.call, "MB")
