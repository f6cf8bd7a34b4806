"""Split a loader into training batches and validation batches that share no example."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Sized
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from torchwiener.learn.images import count_held_out, stable_hash
from torchwiener.learn.settings import Training
from torchwiener.simulate.draws import seeded

_TOO_SMALL = "loader has {}, so nothing can be held out for validation; give validation_loader"


def is_indexed(loader: Iterable[Any]) -> bool:
    """Return whether ``loader`` batches a map-style dataset by index."""
    return (
        isinstance(loader, DataLoader)
        and not isinstance(loader.dataset, IterableDataset)
        and isinstance(loader.dataset, Sized)
        and loader.batch_sampler is not None
    )


def split_by_index(loader: Any, training: Training) -> tuple[Iterable[Any], Iterable[Any]]:
    """Return a training and a validation copy of a loader that satisfies `is_indexed`."""
    indices: Iterable[Any] = range(len(loader.dataset))
    if not isinstance(loader.sampler, DistributedSampler):  # which yields only one rank's shard
        with seeded(training.validation_seed):
            sampled = itertools.chain.from_iterable(loader.batch_sampler)
            indices = set(itertools.islice(sampled, len(loader.dataset)))
    indices = sorted(indices, key=lambda index: stable_hash(training.validation_seed, index))
    if len(indices) < 2:
        raise ValueError(_TOO_SMALL.format(f"{len(indices)} example(s)"))
    count = count_held_out(len(indices), training.validation_fraction)
    held_out = indices[: min(count, training.validation_size)]
    size = loader.batch_size or 1
    batches = [held_out[start : start + size] for start in range(0, len(held_out), size)]
    return (
        _replace_batch_sampler(loader, _ExcludingSampler(loader.batch_sampler, set(held_out))),
        _replace_batch_sampler(loader, batches),
    )


def split_by_position(
    passes: Iterator[Iterator[Any]],
    batch_count: int | None,
    training: Training,
    count_examples: Callable[[Any], int],
) -> tuple[Iterator[Any], list[Any]]:
    """Hold out the first batches of every pass. Return the other batches, and those.

    ``batch_count`` is the length of a pass, if known.
    """
    if batch_count == 1:
        raise ValueError(_TOO_SMALL.format("1 batch"))
    limit = count_held_out(batch_count, training.validation_fraction) if batch_count else None
    first_pass, held_out, example_count = next(passes), [], 0
    for batch in itertools.islice(first_pass, limit):
        held_out.append(batch)
        example_count += count_examples(batch)
        if example_count >= training.validation_size:
            break

    def iterate_training_batches() -> Iterator[Any]:
        if (batch := next(first_pass, None)) is None:
            raise ValueError(_TOO_SMALL.format("at most validation_size examples"))
        yield batch
        yield from first_pass
        for batches in passes:
            if not all(map(_is_same_batch, held_out, batches)):
                raise ValueError(
                    "loader starts each pass with different batches, so its validation examples "
                    "cannot be excluded from training; give validation_loader"
                )
            yield from batches

    return iterate_training_batches(), held_out


@dataclass(frozen=True)
class _ExcludingSampler:
    batch_sampler: Iterable[Iterable[Any]]
    excluded: set[Any]

    def __iter__(self) -> Iterator[list[Any]]:
        for batch in self.batch_sampler:
            if indices := [index for index in batch if index not in self.excluded]:
                yield indices


def _replace_batch_sampler(loader: Any, batch_sampler: Iterable[list[Any]]) -> Any:
    """Copy ``loader``, with its subclass and worker options. DataLoader forbids ``setattr``."""
    loader = copy.copy(loader)
    vars(loader).update(batch_sampler=batch_sampler, _iterator=None)
    return loader


def _is_same_batch(first: Any, second: Any) -> bool:
    tensors = ([x for x in tree_leaves(each) if isinstance(x, Tensor)] for each in (first, second))
    return first is second or all(map(torch.equal, *tensors))
