"""Fit the noise estimate to simulated files, then the correction, then both through a cascade."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from torchwiener import io
from torchwiener.filters.cascade import WienerCascade
from torchwiener.io.atomic import atomic_write
from torchwiener.learn.images import stable_hash
from torchwiener.learn.noise_model.examples import Examples, Truth, collect, draw_file, examine
from torchwiener.learn.noise_model.filtered import Answer, Crops, augmented, filter_crop, joined
from torchwiener.learn.noise_model.losses import against_truth, picture_error
from torchwiener.learn.noise_model.recipe import Correction, NoiseRecipe, Phase
from torchwiener.learn.recipe import read_tables
from torchwiener.learn.settings import Training
from torchwiener.learn.soap import SOAP
from torchwiener.learn.trainer import learning_rate
from torchwiener.noise import multiscale, network
from torchwiener.noise.features import CellFeatures
from torchwiener.noise.pooled import PooledStatistics
from torchwiener.simulate.draws import below, by_weight, one_of, use_private_generator
from torchwiener.simulate.scenes import Photograph

Weights = dict[str, Tensor]
Objective = Callable[[Weights], Tensor]  # the terms of a batch's loss
_PART, _CROPS_IN_PART = 2000, 500  # files that are simulated and kept together
_KEEP_EVERY = 250
_KEPT_CROP, _CROP, _FINISHING_CROP = 128, 96, 64
_JITTER = 0.02
_CASCADES = {"instant": 1, "balanced": 5}  # how often the correction follows each


def fit_noise_model(
    recipe: Path, data: Path, folder: Path, /, *, start: Path | None = None
) -> None:
    """Fit the noise model. The same command takes up an interrupted fit.

    Parameters
    ----------
    recipe
        Such as configs/noise-model.toml.
    data
        Where the recipe's folders of photographs are.
    folder
        For the simulated files and checkpoints of this one recipe, and finished.safetensors.
    start
        Weights to go on from. Layers that they lack, or that have grown, start at random.
    """
    fit = _Fit(read_tables(recipe, NoiseRecipe), data, folder)
    weights = _started(start)
    phases: list[tuple[str, Any, tuple[str, ...], Callable[..., tuple[Objective, Objective]]]] = [
        ("measured", fit.recipe.measure, ("margin", "scale"), fit.measuring),
        ("tempered", fit.recipe.temper, ("margin", "scale"), fit.measuring),
        ("corrected", fit.recipe.correct, (*network.LAYERS,), fit.correcting),
        ("finished", fit.recipe.finish, (), fit.finishing),
    ]
    for name, phase, frozen, objectives in (each for each in phases if each[1]):
        result = folder / f"{name}.safetensors"
        if not result.exists():
            losses = objectives(phase, weights)
            for key, value in weights.items():
                value.requires_grad_(not key.startswith(frozen))
            _descend(weights, *losses, phase, folder / f"{name}.resume")
            with atomic_write(result) as path:
                save_file({key: value.detach() for key, value in weights.items()}, path)
        weights = load_file(result)


class _Fit:
    """Each phase gives its objective on a random batch, and on held-out photographs."""

    def __init__(self, recipe: NoiseRecipe, data: Path, folder: Path) -> None:
        self.recipe, self.folder = recipe, folder
        read = partial(_read_photographs, [data / name for name in recipe.photographs])
        photographs = [Photograph(*pair) for pair in _kept(folder / "photographs.pt", read)]
        self.held_out = photographs[::10]
        self.learned_from = [x for n, x in enumerate(photographs) if n % 10] or self.held_out
        self.cascades = {n: WienerCascade.pretrained(n).requires_grad_(False) for n in _CASCADES}

    def measuring(self, phase: Phase, _: Weights) -> tuple[Objective, Objective]:
        files = self.recipe.files
        validation = self.examples(self.held_out, range(min(_PART // 2, files)))
        parts = _parts(files, _PART)
        examples = [batch for seeds in parts for batch in self.examples(self.learned_from, seeds)]

        def on_batch(weights: Weights) -> Tensor:
            features, truth = _drawn(examples, phase.batch_size)
            # Real files are never quite like simulated ones: no cue is to be trusted exactly.
            cues = features.cues + _JITTER * torch.randn(features.cues.shape)
            return _truth_loss(weights, features._replace(cues=cues), truth, phase.caution)

        return on_batch, lambda weights: torch.cat([_truth_loss(weights, *x) for x in validation])

    def correcting(self, phase: Correction, measured: Weights) -> tuple[Objective, Objective]:
        crops = partial(self.crops, phase.kinds, measured)
        validation = crops(self.held_out, range(min(100, phase.files)))
        seeds = _parts(phase.files, _CROPS_IN_PART)
        parts = [crops(self.learned_from, each) for each in seeds]

        def on_batch(weights: Weights) -> Tensor:
            chosen = (one_of(parts) for _ in range(phase.batch_size))
            batch = joined(augmented(x, below(len(x[1].floor)), _CROP) for x in chosen)
            return picture_error(batch, weights, phase.caution)

        return on_batch, lambda weights: picture_error(validation, weights, 0)

    def finishing(self, phase: Phase, _: Weights) -> tuple[Objective, Objective]:
        recipe = self.recipe
        simulations = recipe, recipe.correct or recipe

        def on_file(weights: Weights, sources: Sequence[Photograph], seed: int) -> Tensor:
            file = draw_file(sources, simulations[seed % 2].kinds, seed)
            crops, prediction = filter_crop(
                file, _FINISHING_CROP, weights, self.cascades["balanced"]
            )
            # The estimate is shown to users, so it must stay true; the margins are free.
            truth = against_truth(prediction, *examine(file), recipe.measure.caution).sum()
            # On a plain scene more smoothing always pays, but the margins are for real ones.
            size = sum(margin.square().mean() for margin in prediction.margins[:2])
            error = picture_error(crops, weights, phase.caution)[0]
            return torch.cat([error, torch.stack([4 * truth, 0.3 * torch.as_tensor(size)])])

        def on_batch(weights: Weights) -> Tensor:
            # The network is too sure of photographs that it knows, so half are new to it.
            sources = (self.learned_from, self.held_out) * phase.batch_size
            chosen = sources[: phase.batch_size]
            return torch.stack([on_file(weights, x, 2**32 + below(2**32)) for x in chosen])

        def on_held_out(weights: Weights) -> Tensor:
            with use_private_generator(0):
                seeds = range(min(60, simulations[1].files))
                return torch.stack([on_file(weights, self.held_out, seed) for seed in seeds])

        return on_batch, on_held_out

    def examples(self, sources: Sequence[Photograph], seeds: range) -> list[Examples]:
        def make() -> list[Any]:
            files = (draw_file(sources, self.recipe.kinds, seed) for seed in seeds)
            return [[tuple(part) for part in batch] for batch in collect(files)]

        batches = _kept(self.folder / f"files-{seeds.start}-{seeds.stop}.pt", make)
        return [(CellFeatures(*features), Truth(*truth)) for features, truth in batches]

    @torch.no_grad()
    def crops(
        self, kinds: dict[str, float], weights: Weights, sources: Sequence[Photograph], seeds: range
    ) -> Crops:
        def one(seed: int) -> Crops:
            file = draw_file(sources, kinds, 2**31 + seed, _KEPT_CROP)
            with use_private_generator(seed):
                cascade = self.cascades[by_weight(_CASCADES)]
                return filter_crop(file, _KEPT_CROP, weights, cascade)[0]

        path = self.folder / f"crops-{seeds.start}-{seeds.stop}.pt"
        filtered, answer = _kept(path, lambda: [tuple(part) for part in joined(map(one, seeds))])
        return multiscale.Filtered(*filtered), Answer(*answer)


def _parts(count: int, size: int) -> list[range]:
    """Seeds, after those of the held-out files."""
    return [range(size + at, size + min(at + size, count)) for at in range(0, count, size)]


def _descend(
    weights: Weights, on_batch: Objective, on_held_out: Objective, phase: Phase, checkpoint: Path
) -> None:
    learned = [weights[name] for name in sorted(weights) if weights[name].requires_grad]
    optimizer, done = SOAP(learned, betas=(0.95, 0.99)), 0
    if checkpoint.exists():
        done, values, state = torch.load(checkpoint)
        optimizer.load_state_dict(state)
        for name, value in values.items():
            weights[name].data = value.data
    schedule = Training(steps=phase.steps, learning_rate=phase.learning_rate, warmup=0.03)
    losses = []
    for step in range(done, phase.steps):
        optimizer.zero_grad()
        with use_private_generator(stable_hash(checkpoint.name, step)):
            loss = on_batch(weights).mean(0)
        loss.sum().backward()
        if nn.utils.clip_grad_norm_(learned, 1.0).isfinite():
            optimizer.param_groups[0]["lr"] = learning_rate(step, schedule)
            optimizer.step()
            losses.append(loss.detach())
        if (step + 1) % _KEEP_EVERY == 0 or step + 1 == phase.steps:
            with atomic_write(checkpoint, overwrite=True) as path:
                torch.save((step + 1, weights, optimizer.state_dict()), path)
            with torch.no_grad():
                held = on_held_out(weights)
            shown = [x.mean(0).round(decimals=3).numpy() for x in (torch.stack(losses), held)]
            print(
                f"{checkpoint.stem} {step + 1}: training {shown[0]}, held out {shown[1]}",
                flush=True,
            )
            losses.clear()


def _truth_loss(
    weights: Weights, features: CellFeatures, truth: Truth, caution: float = 0
) -> Tensor:
    features = CellFeatures(*(each.float() for each in features))
    return against_truth(
        network.predict_noise(features, weights, PooledStatistics()), features, truth, caution
    )


def _drawn(examples: list[Examples], size: int) -> Examples:
    """A batch of one shape."""
    features, truth = examples[by_weight({n: len(e[1].floor) for n, e in enumerate(examples)})]
    chosen = torch.randint(len(truth.floor), (size,))
    return CellFeatures(*(x[chosen] for x in features)), Truth(*(x[chosen] for x in truth))


def _started(start: Path | None) -> Weights:
    weights = {}
    with use_private_generator(0):
        for name, shape in (network.LAYERS | multiscale.LAYERS).items():
            gain = 0.05 if name in ("cell", "traits", "bands") else 0.8
            gain *= not (name.startswith("margin") or name.endswith("write"))
            weights[f"{name}.weight"] = torch.randn(shape) * gain / math.sqrt(math.prod(shape[1:]))
            weights[f"{name}.bias"] = torch.zeros(shape[0])
    for name, known in ({} if start is None else load_file(start)).items():
        weights[name][: len(known)] = known
    return weights


@torch.no_grad()
def _read_photographs(folders: list[Path]) -> list[tuple[Tensor, Tensor]]:
    cascade = WienerCascade.pretrained("fast")
    pairs = []
    for path in (path for folder in folders for path in io.image_files(folder)):
        picture = io.read(path)
        taken = picture.tensor()[0] / picture.data_range
        if len(taken) != 3:
            raise ValueError(f"{path}: the simulation needs RGB photographs")
        pairs.append((taken.half(), cascade(taken, 3 / 255).clamp(0, 1).half()))
    if not pairs:
        raise ValueError(f"{folders[0]}: holds no images")
    return pairs


def _kept(path: Path, make: Callable[[], Any]) -> Any:
    if not path.exists():
        made = make()
        with atomic_write(path) as partial_file:
            torch.save(made, partial_file)
    return torch.load(path, mmap=True)
