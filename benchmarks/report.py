"""Markdown tables of all that has been saved so far."""

import itertools
import platform
from collections.abc import Callable, Sequence
from fnmatch import fnmatch
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import torch

from benchmarks.bench import speed_key
from benchmarks.figures import Figure
from benchmarks.figures.comparison import NOISE_TABLE, TABLES
from benchmarks.peers import PEERS
from benchmarks.plot import draw
from benchmarks.protocol import COLOUR, GAUSSIAN_BLUR, Task
from benchmarks.results import Results, Saved, machines

GPU_MACHINE_KEY = "gpu/machine"


def line(figure: Figure, *, judged: bool) -> str:
    value, target, verdict = _cells(figure, judged)
    return f"  {figure.name:<66}{value:>12}  {target:<18} {verdict}".rstrip()


def machine(device: torch.device) -> str:
    processor, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    for row in info.read_text().splitlines() if info.exists() else []:
        if row.startswith("model name"):
            processor = row.partition(":")[2].strip()
    versions = f"torch {torch.__version__}"
    if device.type == "cuda":
        processor = f"{torch.cuda.get_device_name(device)} and {processor}"
        if find_spec("triton"):
            versions += f", Triton {import_module('triton').__version__}"
    return f"{processor}, {torch.get_num_threads()} thread(s), {versions}"


def write(results: Results, *, full: bool) -> None:
    """Write comparison.md, figures.md and, once there are times, quality-against-time.png."""
    results.folder.mkdir(parents=True, exist_ok=True)
    saved = results.everything()
    parts = [] if full else ["**Small bundled images stand in for the data sets named here.**\n"]
    parts += [timed_on(saved), *(f"### {name}\n\n{comparison(saved, name)}" for name in TABLES)]
    (results.folder / "comparison.md").write_text("\n".join(parts))
    (results.folder / "figures.md").write_text(targets(saved, "*", judged=full))
    draw(saved, results.folder / "quality-against-time.png", full=full)


def timed_on(saved: Saved) -> str:
    return _markdown(["Times marked", "Are from"], [list(pair) for pair in machines(saved).items()])


def comparison(saved: Saved, name: str) -> str:
    """One of `TABLES`: PSNR and SSIM, and the time on each platform."""
    table, columns = TABLES[name], {}
    for title, task in table.tasks.items():
        scores = [saved.get(f"quality/{task.key}/{method}") for method in table.methods]
        best = max((score["psnr"] for score in scores if score), default=None)
        columns[title] = [_score_cell(score, best) for score in scores]
    keys = {each: speed_key(each, colour=table.colour, blur=table.blur) for each in table.methods}
    memory = {method: saved.get(f"memory/{key}") for method, key in keys.items()}
    costs = [(f"Seconds, {on}", table.seconds(saved, on), ".3g") for on in machines(saved)]
    for title, cost, style in [*costs, ("Peak MB", memory, ".0f")] if table.timed else []:
        values = [cost.get(method) for method in table.methods]
        if any(values):
            columns[title] = ["" if value is None else format(value, style) for value in values]
    rows = [
        [_name(method), *cells]
        for method, *cells in zip(table.methods, *columns.values(), strict=True)
        if any(cells)
    ]
    return _markdown(["Method", *columns], rows)


def headline(saved: Saved, *methods: str) -> str:
    """A few methods' PSNR on three tasks, and their speed against bm3d's."""
    tasks = {"Grey": Task("Set12", 25), "Colour": COLOUR, "Gaussian blur": GAUSSIAN_BLUR}

    def psnr(method: str, task: Task) -> str:
        found = saved.get(f"quality/{task.key}/{method}")
        return f"{found['psnr']:.2f}" if found else ""

    def time(method: str, on: str) -> str:
        own, peer = map(NOISE_TABLE.seconds(saved, on).get, (method, "bm3d"))
        if own is None or peer is None:
            return ""
        return f"{own:.2g} s" + f", {peer / own:.0f} times as fast" * (method != "bm3d")

    rows = [
        [
            _name(method),
            *(psnr(method, task) for task in tasks.values()),
            *(time(method, on) for on in machines(saved)),
        ]
        for method in methods
    ]
    return _markdown(["", *tasks, *machines(saved)], rows)


def figures(saved: Saved, *patterns: str) -> str:
    """These experiments' figures, with a column for each platform that they were timed on."""
    found = _found(saved, patterns)
    cells = {(f.name, on or "Measured"): _cells(f, False)[0] for _, on, f in found}
    if len(cells) < len(found):
        raise ValueError(f"figures of {patterns} share a name, so one would hide another")
    return _crossed("Figure", cells)


def crossed(saved: Saved, pattern: str, separator: str, corner: str = "") -> str:
    """Figures named "row SEPARATOR column"."""
    names = ((f.name.rpartition(separator), f) for _, _, f in _found(saved, [pattern]))
    return _crossed(corner, {(row, column): _cells(f, False)[0] for (row, _, column), f in names})


def targets(saved: Saved, *patterns: str, judged: bool = True) -> str:
    rows = [
        [f"`{name}`" + f", {on}" * bool(on), figure.name, *_cells(figure, judged)]
        for name, on, figure in _found(saved, patterns)
    ]
    return _markdown(["Experiment", "Figure", "Measured", "Target", ""], rows)


def format_gpu_results(saved: Saved, kind: str = "", *arguments: str) -> str:
    """Return a table of one of `TABLE_KINDS`, or without ``kind`` the GPU machine's description."""
    if GPU_MACHINE_KEY not in saved:
        return "No GPU results are published.\n"
    if not kind:
        return f"Measured on {saved[GPU_MACHINE_KEY]}.\n"
    return TABLE_KINDS[kind](saved, *arguments)


TABLE_KINDS: dict[str, Callable[..., str]] = {
    each.__name__: each for each in (timed_on, comparison, headline, figures, crossed, targets)
} | {"gpu": format_gpu_results}


def _found(saved: Saved, patterns: Sequence[str]) -> list[tuple[str, str, Figure]]:
    """The experiment, the platform if it is a timed one, and the figure."""
    found = []
    for pattern, key in itertools.product(patterns, sorted(saved)):
        kind, name, on = (*key.split("/"), "")[:3]
        if kind == "figures" and fnmatch(name, pattern) and not name.startswith("comparison."):
            found += [(name, on, Figure(**figure)) for figure in saved[key]]
    return found


def _crossed(corner: str, cells: dict[tuple[str, str], str]) -> str:
    rows, columns = (list(dict.fromkeys(key[axis] for key in cells)) for axis in (0, 1))
    lines = [[row, *(cells.get((row, column), "") for column in columns)] for row in rows]
    return _markdown([corner, *columns], lines)


def _name(method: str) -> str:
    return f"*{method}*" if method in PEERS else method


def _cells(figure: Figure, judged: bool) -> tuple[str, str, str]:
    style = ".3g" if abs(figure.value) < 1 and figure.unit != "dB" else ".2f"
    style = ".0f" if figure.unit in ("calls", "bytes", "MB", "registers") else style
    value = f"{figure.value:{style}} {figure.unit}".rstrip()
    bounds = {}
    if figure.at_least is not None:
        bounds[f">= {figure.at_least:g}"] = figure.value >= figure.at_least
    if figure.at_most is not None:
        bounds[f"<= {figure.at_most:g}"] = figure.value <= figure.at_most
    verdict = ("met" if all(bounds.values()) else "MISSED") if bounds and judged else ""
    return value, ", ".join(bounds), verdict


def _score_cell(score: dict[str, float] | None, best: float | None) -> str:
    if score is None:
        return ""
    bold = "**" if score["psnr"] == best else ""
    return f"{bold}{score['psnr']:.2f}{bold} / {score['ssim']:.3f}"


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])
