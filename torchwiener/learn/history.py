"""A fit's log, as a CSV file and as a plot."""

import csv
from pathlib import Path

from torchwiener.io.atomic import atomic_write

Row = dict[str, float]
_PARAMETER = "parameter:"


def parameter_column(name: str) -> str:
    return _PARAMETER + name


def write_log(history: list[Row], path: Path) -> None:
    columns = ["step", "seconds", "learning_rate", "training_loss"]
    columns += [name for name in history[0] if name not in columns]
    with (
        atomic_write(path, overwrite=True) as partial,
        partial.open("w", newline="", encoding="utf-8") as file,
    ):
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows({key: f"{value:.9g}" for key, value in row.items()} for row in history)


def write_plot(history: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure  # unlike pyplot, keeps no global state

    panels = {
        "loss": ["training_loss", "validation_loss"],
        "validation PSNR (dB)": [name for name in history[0] if name.startswith("psnr")],
        "parameters": [name for name in history[0] if name.startswith(_PARAMETER)],
    }
    figure = Figure(figsize=(13, 3.8))
    figure.subplots_adjust(left=0.06, right=0.98, bottom=0.14)
    for axes, (title, columns) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for column in columns:
            rows = [row for row in history if column in row]
            steps, values = [row["step"] for row in rows], [row[column] for row in rows]
            axes.plot(steps, values, ".-", label=column.removeprefix(_PARAMETER), markersize=3)
        axes.set(title=title, xlabel="step")
        if 0 < len(columns) <= 12:
            axes.legend(fontsize="small")
    with atomic_write(path, overwrite=True) as partial:
        figure.savefig(partial, format="png", dpi=100)
