"""Tell one fit from another, so that only the same one is resumed."""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchwiener.filters.layer import Layer
from torchwiener.learn.images import stable_hash
from torchwiener.learn.losses import Loss


def of_task(layer: nn.Module, task: list[object], loss: Loss) -> str:
    """All that stays the same while a fit runs."""
    structure = [(name, value.shape, value.dtype) for name, value in layer.state_dict().items()]
    frozen = [name for name, value in layer.named_parameters() if not value.requires_grad]
    arguments = [
        (type(part).__name__, name, value)
        for part in layer.modules()
        if isinstance(part, Layer)
        for name, value in part._arguments().items()
        if not isinstance(value, Tensor | nn.Module)
    ]
    # A function's own text holds its address, which differs from run to run.
    loss_name = re.sub(r" at 0x\w+", "", repr(loss))
    buffers = dict(layer.named_buffers())
    parts = [structure, frozen, arguments, buffers, task, loss_name]
    return str(stable_hash(_in_full(parts)))


def of_values(state_dict: Mapping[str, Tensor]) -> str:
    return str(stable_hash(_in_full(state_dict)))


def _in_full(value: Any) -> Any:
    """Replaces tensors with digests, as their text is rounded and abridged."""
    if isinstance(value, Tensor):
        stored = value.detach().cpu().flatten().contiguous().view(torch.uint8)
        return tuple(value.shape), hashlib.sha256(stored.numpy().tobytes()).hexdigest()
    if isinstance(value, Mapping):
        return [(key, _in_full(value[key])) for key in sorted(value)]
    return [_in_full(entry) for entry in value] if isinstance(value, list) else value
