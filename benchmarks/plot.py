"""The plot of quality against time."""

from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox

from benchmarks.figures.comparison import NOISE_TABLE, UNTRAINED
from benchmarks.peers import PEERS
from benchmarks.results import Saved, machines

Point = tuple[float, float]

_OURS, _THEIRS = "#0b63b6", "#b4530a"
_LABELS = {
    "cascade-large": "Cascade, large",
    "cascade-best": "Cascade, best",
    "cascade-balanced": "Cascade, balanced",
    "cascade-fast": "Cascade, fast",
    "cascade-instant": "Cascade, instant",
    "cawf": "CAWF",
    "cawf-stride-3": "CAWF, stride 3",
    "awf": "AWF",
    "plow": "PLOW",
    "plow-stride-3": "PLOW, stride 3",
    "non-local-pca": "NonLocalPCA",
    "combined-awa": "CombinedAWA",
    "wavelet-wiener": "WaveletWiener",
    "awa": "AWA",
    "lee": "Lee",
    "bm3d": "bm3d",
    "avx2-bm3d": "AVX2 BM3D",
    "avx2-bm3d-step-4": "AVX2 BM3D, step 4",
    "avx2-bm3d-step-8": "AVX2 BM3D, step 8",
    "deepinv-bm3d": "deepinv BM3D",
    "skimage-nlm": "scikit-image NLM",
    "skimage-wavelet": "scikit-image wavelet",
    "opencv-nlm": "OpenCV NLM",
    "scipy-wiener": "scipy wiener",
}


def draw(saved: Saved, path: Path, *, full: bool) -> None:
    """Draw the methods that have both a score and a time, on the platform that has most."""
    on = max(machines(saved), key=lambda each: len(_points(saved, each)), default="")
    if not (points := _points(saved, on)):
        return
    figure = Figure((9, 5.2), dpi=160, layout="constrained")
    FigureCanvasAgg(figure)
    axes = figure.subplots()
    for peer, label, colour, marker in (
        (False, "torchwiener", _OURS, "o"),
        (True, "others", _THEIRS, "s"),
    ):
        chosen = [point for method, point in points.items() if (method in PEERS) == peer]
        if chosen:
            x, y = zip(*chosen, strict=True)
            axes.scatter(x, y, s=48, c=colour, marker=marker, label=label, zorder=3)
    frontier: list[Point] = []
    for point in sorted(points.values()):
        if not frontier or point[1] > frontier[-1][1]:
            frontier.append(point)
    axes.plot(*zip(*frontier, strict=True), color="0.8", label="best for the time", zorder=2)
    if network := NOISE_TABLE.seconds(saved, on).get(UNTRAINED):
        axes.axvline(network, color=_THEIRS, linestyle=":", alpha=0.6, label="time of a DnCNN")

    images, side = ("Set12", 512) if full else ("bundled images", 256)
    axes.set_xscale("log")
    axes.set_xlabel(f"Seconds for {side} x {side} pixels")
    axes.set_ylabel(f"PSNR in dB ({images}, sigma 25)")
    axes.set_title("Denoising: higher is better, left is faster", loc="left", weight="bold", pad=22)
    machine = f"{on}: {machines(saved)[on]}"
    axes.text(0, 1.02, machine, transform=axes.transAxes, color="0.4", size=8.5)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.margins(0.1, 0.08)
    axes.grid(color="0.93")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", edgecolor="0.9", framealpha=1)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    _label(axes, points, frontier)
    figure.savefig(path)


def _points(saved: Saved, on: str) -> dict[str, Point]:
    points = {}
    for method in _LABELS:
        score = saved.get(f"quality/{NOISE_TABLE.tasks['sigma 25'].key}/{method}")
        seconds = NOISE_TABLE.seconds(saved, on).get(method)
        if score and seconds:
            points[method] = seconds, score["psnr"]
    return points


def _label(axes: Axes, points: dict[str, Point], frontier: list[Point]) -> None:
    """Put each name on the side of its point where it covers least."""
    centres = axes.transData.transform(list(points.values()))
    taken = [Bbox([centre - 9, centre + 9]) for centre in centres]
    corners = axes.transData.transform(frontier)
    line = [Bbox([dot - 1, dot + 1]) for ends in pairwise(corners) for dot in np.linspace(*ends)]
    frame = axes.get_window_extent()
    for method, point in points.items():
        style: dict[str, Any] = {
            "color": _THEIRS if method in PEERS else _OURS,
            "weight": "bold" if method.startswith("cascade") or method == "bm3d" else "normal",
            "size": 9.5,
            "path_effects": [withStroke(linewidth=3, foreground="white")],
            "textcoords": "offset points",
        }
        choices = []
        for up, right in product((0, 1, -1), (1, 0, -1)):
            if up or right:
                sides: dict[str, Any] = {"ha": ("center", "left", "right")[right]}
                sides["va"] = ("center", "bottom", "top")[up]
                text = axes.annotate(_LABELS[method], point, (7 * right, 6 * up), **sides, **style)
                box = text.get_window_extent()
                outside = not (frame.containsx(box.x0) and frame.containsx(box.x1))
                covered = box.padded(2).count_overlaps(taken) + outside
                choices.append(((covered, box.count_overlaps(line)), text))
        best = min(choices, key=lambda choice: choice[0])[1]
        for _, text in choices:
            if text is not best:
                text.remove()
        taken.append(best.get_window_extent())
