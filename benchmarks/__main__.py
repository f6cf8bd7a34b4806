"""Measure the library beside its peers, and print each figure beside its target."""

import argparse
import math
import sys
from dataclasses import asdict
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import torch

from benchmarks import publishing, report
from benchmarks.bench import Bench
from benchmarks.figures import Experiment, experiments
from benchmarks.methods import OURS
from benchmarks.peers import PEERS, find_missing_peers
from benchmarks.results import Results, platform

_GROUPS = {"ours": [*OURS], "peers": [*PEERS], "all": [*OURS, *PEERS], "none": []}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    methods: dict[str, Any] = {
        "nargs": "+",
        "metavar": "METHOD",
        "choices": [*_GROUPS, *OURS, *PEERS],
    }
    add("--data", type=Path, help="folder of Set12 and the rest; default: small bundled images")
    add("--device", type=torch.device, default="cpu", help="cuda runs the family cuda by default")
    add("--out", type=Path, default="runs/benchmarks", help="results add up here, run after run")
    add("--only", nargs="+", metavar="NAME", help="families, or family.experiment; * matches any")
    add("--kind", choices=["quality", "speed"], help="speed includes memory; default: both")
    add("--methods", default=["all"], help="names to measure, or ours, peers, all, none", **methods)
    add("--skip", default=[], help="methods to leave out", **methods)
    add("--reuse", default=["peers"], help="whose saved quality stands; default: peers", **methods)
    add("--threads", type=int, default=min(2, torch.get_num_threads()))
    add("--list", action="store_true", help="name the experiments and methods, and stop")
    add("--report", action="store_true", help="only rewrite the tables and plot from saved results")
    add("--publish", action="store_true", help="put the saved results into the manual's tables")
    return parser


def _expand(names: list[str]) -> frozenset[str]:
    return frozenset(method for name in names for method in _GROUPS.get(name, [name]))


def _matches(name: str, pattern: str) -> bool:
    return fnmatch(name, pattern) or fnmatch(name, f"{pattern}.*")


def _is_selected(name: str, patterns: list[str] | None, device: torch.device) -> bool:
    if patterns:
        return any(_matches(name, pattern) for pattern in patterns)
    return _matches(name, "cuda") == (device.type == "cuda")


def _run(name: str, experiment: Experiment, bench: Bench) -> None:
    print(f"\n{name}", flush=True)
    name += f"/{platform(bench.device)}" * (experiment.kind == "speed")
    saved = {figure["name"]: figure for figure in bench.results.load("figures", name, [])}
    current = []
    for figure in experiment.measure(bench):
        current.append(figure.name)
        if not math.isnan(figure.value):
            print(report.line(figure, judged=bench.data is not None), flush=True)
            saved[figure.name] = asdict(figure) | {"value": float(figure.value)}
            bench.results.save("figures", name, list(saved.values()))
    if not any(map(bench.leaves_out, OURS)):  # only a whole run shows which figures are gone
        bench.results.save("figures", name, [saved[key] for key in current if key in saved])


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.data is not None and not options.data.is_dir():
        parser.error(f"--data: {options.data} is not a folder")
    if options.device.type == "cuda" and not (
        options.report or options.list or torch.cuda.is_available()
    ):
        parser.error("--device: this machine has no CUDA device")
    if options.publish and (options.data is None or options.device.type not in ("cpu", "cuda")):
        parser.error("--publish needs --data, and --device cpu or cuda")
    if options.threads < 1:
        parser.error("--threads must be at least 1")
    known = experiments()
    for pattern in options.only or []:
        if not any(_matches(name, pattern) for name in known):
            parser.error(f"--only: nothing matches {pattern!r}; see --list")
    chosen = {
        name: experiment
        for name, experiment in known.items()
        if _is_selected(name, options.only, options.device)
        and options.kind in (None, experiment.kind)
    }
    if options.list:
        print(*(f"{experiment.kind:8}{name}" for name, experiment in chosen.items()), sep="\n")
        print("ours:", *OURS, "\npeers:", *PEERS)
        return 0

    torch.set_num_threads(options.threads)
    full = options.data is not None
    results = Results(options.out / f"{'full' if full else 'small'}-{options.device.type}")
    methods = _expand(options.methods) - _expand(options.skip)
    for extra, missing in find_missing_peers().items():
        is_relevant = (extra == "bench-gpu") == (options.device.type == "cuda")
        if is_relevant and not options.report and (skipped := sorted(methods & set(missing))):
            print(f"Skipped, as the extra {extra} is not installed: {' '.join(skipped)}")
        methods -= set(missing)
    bench = Bench(results, options.data, options.device, methods, _expand(options.reuse))
    if not full:
        print("Small bundled images stand in for the data sets; targets apply only with --data.")
    if bench.reuse and (results.folder / "quality").exists():
        print(f"Saved quality is reused for: {' '.join(options.reuse)} (see --reuse).")
    for name, experiment in {} if options.report else chosen.items():
        with bench.isolate_failure(name):
            if experiment.kind == "speed":
                results.save("machine", platform(options.device), report.machine(options.device))
            _run(name, experiment, bench)
    report.write(results, full=full)
    print(f"\nTables and plot: {results.folder}")
    if options.publish and options.device.type == "cuda":
        if results.load("machine", "cuda") is None:
            parser.error(f"--publish: {results.folder} holds no results from a GPU")
        publishing.publish_gpu_results(results.everything())
    elif options.publish:
        publishing.publish_cpu_results(results.everything())
    if bench.failures:
        print(f"Failed to run: {', '.join(bench.failures)}", file=sys.stderr)
    return 1 if bench.failures else 0


if __name__ == "__main__":
    sys.exit(main())
