"""Fit a layer to images."""

import os
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from pydantic import ValidationError
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from torch import nn

from torchwiener.filters.base.guard import suspend_checks
from torchwiener.filters.base.serialization import layer_bytes
from torchwiener.filters.layer import Layer
from torchwiener.io.atomic import remove_partial_files
from torchwiener.learn import fingerprints
from torchwiener.learn.checkpoint import save
from torchwiener.learn.crops import Crops
from torchwiener.learn.history import Row, write_log, write_plot
from torchwiener.learn.loaders import Loaders
from torchwiener.learn.losses import Loss
from torchwiener.learn.outputs import Outputs, State
from torchwiener.learn.parameters import placement
from torchwiener.learn.processes import join_processes
from torchwiener.learn.recipe import Recipe, read_recipe
from torchwiener.learn.settings import Settings, Source, Training, explain
from torchwiener.learn.trainer import Task, Trainer, best_row

PathLike = str | os.PathLike[str]
_KEEP_SECONDS = 30  # at most this much work is lost to an interruption


@dataclass(frozen=True)
class FitResult:
    """What `fit` returns.

    Attributes
    ----------
    layer
        The layer, with the parameters that did best in validation.
    best
        The log's row at that step, with ``step``, ``validation_loss`` and ``psnr``. There is no
        ``psnr`` if a loader's targets are unlike the results.
    history
        All rows of the log. The first is the layer before training.
    """

    layer: nn.Module
    best: Row
    history: list[Row] = field(repr=False)


def fit(
    layer: nn.Module | PathLike,
    *,
    loader: Iterable[Any] | None = None,
    validation_loader: Iterable[Any] | None = None,
    loss: Loss | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    device: torch.device | str | None = None,
    data_root: PathLike | None = None,
    progress: bool = True,
    **settings: Any,
) -> FitResult:
    """Fit a layer by gradient descent, to clean images, noisy images, pairs, or a loader's batches.

    Under ``torchrun``, the processes share each batch, or each reads its own loader.

    Parameters
    ----------
    layer
        Any module with ``forward(image, sigma)``, which is changed in place; or the path of a TOML
        recipe, which names the layer and its data. With a ``loader``, any module at all.
    loader
        A ``DataLoader``, or other batches, in place of images. A batch ``(input, target, *more)``
        trains ``layer(input, *more)``; a dictionary holds ``"target"`` and the layer's keywords.
    validation_loader
        The batches that choose the best step. By default, a few examples of ``loader``, which
        are then excluded from training.
    loss
        A function of the result and the target, or ``"log-mse"`` (the default),
        ``"relative-rms"``, ``"mse"`` or ``"l1"``.
    out
        Where to keep the best layer. A CSV log and a plot go beside it, and the same call takes
        up an interrupted fit. By default nothing is written.
    overwrite
        Replace the files of an earlier fit.
    device
        Where to train; by default, where the layer is.
    data_root
        The folder that stands in for ``data/`` in a recipe's paths.
    progress
        Show a progress bar.
    **settings
        Keys of a recipe's ``[training]`` table, such as ``steps`` and ``learning_rate``. With a
        module, also the keys of one ``[[data]]`` table, or ``data=`` a list of such dictionaries.
        ``clean`` and ``noisy`` are folders, batches, or lists of tensors. ``clean`` alone is
        degraded with ``sigma`` and ``psf``; ``noisy`` alone trains without a reference, and
        raises ``ValueError`` unless its noise is white, with one level for each image. ``sigma``
        is in the images' own units: 25 for 8-bit files, 0.1 for tensors in 0-1.

    Returns
    -------
    FitResult
        With ``layer``, ``best`` and ``history``.

    Examples
    --------
    >>> import skimage.data, torch, torchwiener as tw
    >>> clean = torch.from_numpy(skimage.data.camera() / 255)
    >>> layer = tw.Lee(variance_scale=0.2)
    >>> result = tw.fit(layer, clean=clean, sigma=0.1, steps=10, progress=False)
    >>> result.best["psnr"] > result.history[0]["psnr"]
    True
    """
    if isinstance(loss, type):
        raise TypeError(f"loss is a class; give an instance, {loss.__name__}()")
    if loss is not None and not callable(loss):
        settings["loss"] = loss
    if loader is None:
        if validation_loader is not None:
            raise ValueError("validation_loader needs a loader to learn from")
        layer, checked = _layer_and_settings(layer, settings, data_root)
        training = checked.training
    elif isinstance(layer, nn.Module) and data_root is None:
        training = _for_loader(settings)
    else:
        raise ValueError("a loader goes with a module, not with a recipe or a data_root")
    loss = training.loss if loss is None else loss
    outputs = None if out is None else Outputs(Path(out))
    if outputs:
        layer_bytes(layer)  # finds out now if it cannot be saved
    if device is not None:
        layer.to(device)

    modes = {part: part.training for part in layer.modules()}
    with join_processes(placement(layer)[0]) as processes, suspend_checks("all"):
        task: Task = (
            Crops(checked, layer, loss, processes)
            if loader is None
            else Loaders(loader, validation_loader, training, loss, processes)
        )
        trainer = Trainer(layer, task, training, processes)
        fingerprint = fingerprints.of_task(layer, task.fingerprint(), loss) if outputs else ""
        if outputs:
            outputs.begin(trainer.state, fingerprint, overwrite=overwrite)
        try:
            shown = progress and processes.leads
            _train(trainer, outputs if processes.leads else None, fingerprint, shown)
        except BaseException:
            if outputs:
                outputs.interrupted(layer)
            raise
        finally:
            layer.zero_grad()
            for part, mode in modes.items():
                part.training = mode
    layer.load_state_dict(trainer.state.best.state_dict())
    return FitResult(layer, best_row(trainer.state.history), trainer.state.history)


def _train(trainer: Trainer, outputs: Outputs | None, fingerprint: str, shown: bool) -> None:
    state, kept = trainer.state, time.monotonic()
    if outputs:
        remove_partial_files(outputs.paths)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), disable=not shown) as bar:
        label = f"Resuming at step {state.step}" if state.step else "Fitting"
        task = bar.add_task(label, total=trainer.training.steps, completed=state.step)
        for row in trainer.run():
            validated = row is not None and "validation_loss" in row
            if outputs and (validated or time.monotonic() - kept > _KEEP_SECONDS):
                outputs.keep(state, fingerprint)  # first: it entitles a later run to the rest
                _write_results(state, outputs)
                kept = time.monotonic()
            if validated:
                bar.update(task, description=f"Best {_score(best_row(state.history))}")
            bar.update(task, completed=state.step)
    if outputs:
        _write_results(state, outputs)
        write_plot(state.history, outputs.plot)
        outputs.resume.unlink()


def _score(row: Row) -> str:
    return f"{row['psnr']:.2f} dB" if "psnr" in row else f"loss {row['validation_loss']:.4g}"


def _write_results(state: State, outputs: Outputs) -> None:
    save(state.best, outputs.weights)
    write_log(state.history, outputs.log)


def _layer_and_settings(
    layer: nn.Module | PathLike, keywords: dict[str, Any], data_root: PathLike | None
) -> tuple[nn.Module, Settings]:
    if isinstance(layer, str | os.PathLike):
        return _from_recipe(Path(layer), keywords, data_root)
    if not isinstance(layer, nn.Module):
        raise TypeError(f"fit takes a layer or the path of a recipe, got {layer!r}")
    if data_root is not None:
        raise ValueError("data_root is for a recipe; with a layer, give the folders in full")
    return layer, _from_keywords(keywords)


def _for_loader(keywords: dict[str, Any]) -> Training:
    of_crops = {"data", "batch_size", "validation_crop"}
    if idle := [key for key in keywords if key in of_crops or key in Source.model_fields]:
        raise ValueError(
            f"{', '.join(idle)} cannot go with a loader, whose batches are used as they come: "
            "(noisy, clean), or (noisy, clean, sigma)"
        )
    try:
        return Training.model_validate(keywords)
    except ValidationError as error:
        raise ValueError(explain(error, ["loader", "validation_loader"])) from None


def _from_keywords(keywords: dict[str, Any]) -> Settings:
    training = dict(keywords)
    source = {key: training.pop(key) for key in keywords if key in Source.model_fields}
    if source and "data" in training:
        raise ValueError(f"with data=, put {', '.join(source)} inside its dictionaries")
    data = training.pop("data", source)
    try:
        return Settings.model_validate({"data": data, "training": training})
    except ValidationError as error:
        raise ValueError(explain(error)) from None


def _from_recipe(
    path: Path, training: dict[str, Any], data_root: PathLike | None
) -> tuple[Layer, Recipe]:
    recipe = read_recipe(path, training)
    if data_root is not None:
        recipe.relocate(Path(data_root))
    try:
        return recipe.make_layer(), recipe
    except (ValueError, TypeError, FileNotFoundError) as error:
        raise ValueError(f"{path}: layer: {error}") from None
