"""The ``fit`` command."""

import os
from pathlib import Path
from typing import Any


def fit(
    config: Path,
    /,
    *,
    out: Path | None = None,
    data: Path | None = None,
    steps: int | None = None,
    seed: int | None = None,
    device: str = "cpu",
    overwrite: bool = False,
) -> None:
    """Learn a layer's parameters from images, as a TOML recipe says.

    The same command takes up an interrupted fit. Under torchrun, the processes share each batch.

    Parameters
    ----------
    config
        The recipe: a layer, its data, and training settings.
    out
        Where to keep the best layer, with a CSV log and a plot beside it. By default
        runs/NAME.safetensors, after the recipe's name.
    data
        The folder that stands in for data/ in the recipe's paths.
    steps
        Number of steps, in place of the recipe's.
    seed
        Seed of the training examples, in place of the recipe's.
    device
        Where to train, such as cpu or cuda.
    overwrite
        Replace the files of an earlier fit.
    """
    from torchwiener.cli.console import say
    from torchwiener.learn import fitting
    from torchwiener.pipeline.devices import find_device

    out = out or Path("runs") / f"{config.stem}.safetensors"
    training: dict[str, Any] = {
        key: value for key, value in (("steps", steps), ("seed", seed)) if value is not None
    }
    result = fitting.fit(
        config, out=out, overwrite=overwrite, device=find_device(device), data_root=data, **training
    )
    if os.environ.get("RANK", "0") == "0":
        say(
            f"Validation PSNR went from {result.history[0]['psnr']:.2f} to "
            f"{result.best['psnr']:.2f} dB, at step {result.best['step']}. Saved {out}"
        )
