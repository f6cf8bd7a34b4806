"""Learn from the batches of a user's own loader."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.data import Dataset, DistributedSampler, IterableDataset

from torchwiener.learn.history import Row
from torchwiener.learn.holdout import is_indexed, split_by_index, split_by_position
from torchwiener.learn.images import stable_hash
from torchwiener.learn.losses import Loss, call_loss, log_squared_error, named_loss
from torchwiener.learn.parameters import placement
from torchwiener.learn.processes import Processes
from torchwiener.learn.settings import Training
from torchwiener.simulate.draws import seeded

_END = object()


class _Call(NamedTuple):
    """A batch, as the model and the loss take it."""

    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    target: Any

    @property
    def inputs(self) -> list[Tensor]:
        leaves = tree_leaves([self.arguments, self.keywords])
        return [leaf for leaf in leaves if isinstance(leaf, Tensor)]

    @property
    def size(self) -> int:
        return next((len(tensor) for tensor in self.inputs if tensor.ndim), 1)


class Loaders:
    """A `Task` that takes one batch for each step, and starts the loader again when it ends."""

    def __init__(
        self,
        loader: Iterable[Any],
        validation: Iterable[Any] | None,
        training: Training,
        loss: Loss,
        processes: Processes,
    ) -> None:
        _require_loader("loader", loader)
        self._loader, self._training = loader, training
        self._loss, self._processes = loss, processes
        if validation is None and is_indexed(loader):
            loader, validation = split_by_index(loader, training)
        passes = _iterate_passes(loader, stable_hash("training", training.seed, processes.rank))
        batches: Iterator[Any] = itertools.chain.from_iterable(passes)
        if validation is None:
            batches, validation = split_by_position(
                passes, _length(loader), training, lambda batch: _as_call(batch).size
            )
        _require_loader("validation_loader", validation)
        self._batches = enumerate(batches)
        self._validation = list(validation) if isinstance(validation, Iterator) else validation

    def training_loss(self, layer: nn.Module, step: int) -> Tensor:
        # A resumed fit reads past the batches that it has had: a loader cannot be asked for others.
        batch = next(batch for index, batch in self._batches if index == step)
        return self._measure(layer, _as_call(batch))[0]

    def validate(self, layer: nn.Module) -> Row:
        sums = torch.zeros(3, device=placement(layer)[0])
        seed = stable_hash("validation", self._training.validation_seed, self._processes.rank)
        for call in map(_as_call, _one_pass(self._validation, seed)):
            loss, psnr = self._measure(layer, call)
            sums += call.size * sums.new_tensor([1, loss, psnr])
        count, loss, psnr = self._processes.total(sums)
        if not count:
            raise ValueError("validation_loader gave no batches")
        row = {"validation_loss": float(loss / count)}
        return row if psnr.isnan() else row | {"psnr": float(psnr / count)}

    def fingerprint(self) -> list[object]:
        """Leaves out the values, which a loader may draw from generators that we cannot seed."""
        return [self._training.model_dump(), _length(self._loader), _length(self._validation)]

    def _measure(self, layer: nn.Module, call: _Call) -> tuple[Tensor, Tensor]:
        """The batch's mean loss; and its mean PSNR, or NaN unless the result is like the target."""
        device, dtype = placement(layer)
        call = tree_map_only(
            Tensor, lambda x: x.to(device, dtype if x.is_floating_point() else None), call
        )
        result, target = layer(*call.arguments, **call.keywords), call.target
        if _alike(result, target):
            psnr = -10 * log_squared_error(result.detach(), target).mean() / math.log(10)
            if callable(self._loss):
                return call_loss(self._loss, result, target), psnr
            return named_loss(self._loss, result, target, call.inputs[0]).mean(), psnr
        unlike = f"the result is {_described(result)}, but the target is {_described(target)}"
        if any(_alike(result, more) for more in call.arguments[1:]):
            raise ValueError(f"{unlike}; the target comes second in a batch, before any sigma")
        if not callable(self._loss):
            raise ValueError(f"{unlike}; make them alike, or give a function as the loss")
        return call_loss(self._loss, result, target), torch.tensor(math.nan)


def _as_call(batch: Any) -> _Call:
    if isinstance(batch, Mapping) and "target" in batch:
        return _Call((), {key: batch[key] for key in batch if key != "target"}, batch["target"])
    if isinstance(batch, tuple | list) and len(batch) > 1:
        return _Call((batch[0], *batch[2:]), {}, batch[1])
    raise ValueError(
        "a batch must be (input, target), with any further arguments of the model after them, or "
        f'a dictionary of its keywords and "target"; got {_described(batch)}'
    )


def _one_pass(loader: Iterable[Any], seed: int) -> Iterator[Any]:
    """Shuffling and augmentation follow from the seed, and leave the global generator as it is."""
    with seeded(seed):
        batches = iter(loader)
    for index in itertools.count():
        with seeded(stable_hash(seed, index)):
            batch = next(batches, _END)
        if batch is _END:
            return
        yield batch


def _iterate_passes(loader: Iterable[Any], seed: int) -> Iterator[Iterator[Any]]:
    """Yield an iterator for each epoch, which raises if the loader is empty or exhausted."""
    count = 0

    def iterate_batches(epoch: int) -> Iterator[Any]:
        nonlocal count
        if isinstance(sampler := getattr(loader, "sampler", None), DistributedSampler):
            sampler.set_epoch(epoch)
        before = count
        for batch in _one_pass(loader, stable_hash(seed, epoch)):
            count += 1
            yield batch
        if not count:
            raise ValueError("loader gave no batches")
        if count == before:
            raise ValueError(
                f"loader ended after {count} batches, and cannot start again; "
                "give a DataLoader or a list in place of an iterator"
            )

    return map(iterate_batches, itertools.count())


def _length(loader: Any) -> int | None:
    try:
        return len(loader)
    except TypeError:  # a DataLoader has __len__ even if its dataset has none
        return None


def _require_loader(name: str, loader: object) -> None:
    if isinstance(loader, Dataset) and not isinstance(loader, IterableDataset):
        raise TypeError(f"{name} is a Dataset; give DataLoader(dataset, batch_size=...)")
    if isinstance(loader, str | Tensor | Mapping) or not isinstance(loader, Iterable):
        raise TypeError(f"{name} must be a DataLoader or other batches, got {_described(loader)}")


def _alike(result: object, target: object) -> bool:
    if not isinstance(result, Tensor) or not isinstance(target, Tensor):
        return False
    floating = result.is_floating_point() and target.is_floating_point()
    return floating and result.shape == target.shape and result.ndim > 1


def _described(value: object) -> str:
    if isinstance(value, Tensor):
        return f"{value.dtype} of shape {tuple(value.shape)}"
    if isinstance(value, Mapping):
        return f"the keys {list(value)}"
    if isinstance(value, tuple | list):
        return f"a {type(value).__name__} of {len(value)}"
    return type(value).__name__
