"""What a contender costs once it is fitted."""

import statistics
import time
from collections.abc import Iterator

import torch
from torch import nn

from benchmarks.figures import Figure
from benchmarks.networks.examples import Example


def title(name: str, model: nn.Module) -> str:
    return f"{name} ({sum(each.numel() for each in model.parameters()):,})"


@torch.no_grad()
def times(models: dict[str, nn.Module], example: Example) -> Iterator[Figure]:
    """CPU time for one image: the median of five after a warm-up, taken in turns."""
    seconds: dict[str, list[float]] = {name: [] for name in models}
    for _ in range(6):
        for name, model in models.items():
            start = time.process_time()
            example.restored_by(model)
            seconds[name].append(time.process_time() - start)
    for name, own in seconds.items():
        yield Figure(f"{name}: Time", statistics.median(own[1:]), "s")
