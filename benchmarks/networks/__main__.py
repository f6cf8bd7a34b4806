"""Fit the layers and small networks for the same CPU time, on one thread, and score them."""

import argparse
from dataclasses import asdict
from pathlib import Path

import torch

from benchmarks import publishing, report
from benchmarks.networks import maps, pairs
from benchmarks.results import Results

GUIDE = publishing.ROOT / "docs" / "guides" / "network.md"
_EXPERIMENTS = {"maps": maps, "pairs": pairs}


def publish(results: Results) -> None:
    publishing.publish(results.everything())
    GUIDE.write_text(publishing.with_tables(GUIDE.read_text(), publishing.published()))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.networks", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="folder of Train400, CBSD432 and BSD68; default: bundled images")
    add("--out", type=Path, default="runs/networks", help="finished fits are kept here, and reused")
    add("--only", choices=_EXPERIMENTS)
    add("--budget", type=float, default=1.0, help="multiplies every fit's CPU time")
    add("--seed", type=int, default=0, help="of the first weights, the crops and the pairs' scenes")
    add("--publish", action="store_true", help="put the results into the guide's tables")
    options = parser.parse_args(arguments)
    if options.data is not None and not options.data.is_dir():
        parser.error(f"--data: {options.data} is not a folder")
    if not options.budget > 0 or options.seed < 0:
        parser.error("--budget must be positive, and --seed not negative")
    if options.publish and (options.data is None or options.budget != 1 or options.seed):
        parser.error("--publish needs --data, and the default budget and seed")

    torch.set_num_threads(1)
    run = f"{'full' if options.data else 'small'}-budget{options.budget:g}-seed{options.seed}"
    results = Results(options.out / run)
    for name in [options.only] if options.only else _EXPERIMENTS:
        experiment = _EXPERIMENTS[name]
        seconds = experiment.SECONDS * options.budget
        figures = experiment.measure(options.data, results.folder / name, seconds, options.seed)
        results.save("figures", f"networks.{name}", [asdict(figure) for figure in figures])
        print(report.crossed(results.everything(), f"networks.{name}", ": "), flush=True)
    print(report.machine(torch.device("cpu")))
    if options.publish:
        publish(results)


if __name__ == "__main__":
    main()
