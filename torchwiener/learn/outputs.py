"""The files of a fit: the best layer, the log, the plot, and the state to resume from."""

import errno
import json
from dataclasses import dataclass, field
from pathlib import Path
from weakref import WeakKeyDictionary

import safetensors.torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchwiener.filters.base.serialization import read_tensors
from torchwiener.io.atomic import atomic_write, require_writable
from torchwiener.learn.fingerprints import of_values
from torchwiener.learn.history import Row

# The values in which an interruption left a layer, which the same call may then be given again.
_INTERRUPTED: WeakKeyDictionary[nn.Module, str] = WeakKeyDictionary()


@dataclass
class State:
    """All that a fit needs to carry on. Examples follow from the step, so no generator is kept."""

    layer: nn.Module
    best: nn.Module
    optimizer: Optimizer
    step: int = 0
    seconds: float = 0.0
    history: list[Row] = field(default_factory=list)


class Outputs:
    def __init__(self, weights: Path) -> None:
        stem = weights.name.removesuffix(".safetensors")
        self.weights = weights
        self.log = weights.with_name(f"{stem}.csv")
        self.plot = weights.with_name(f"{stem}.png")
        self.resume = weights.with_name(f"{stem}.resume")
        self.paths = self.weights, self.log, self.plot, self.resume
        self._start = ""  # the fingerprint of the values that the fit began with

    def begin(self, state: State, fingerprint: str, *, overwrite: bool) -> None:
        """Take up an interrupted fit with this fingerprint, or check that a new one may write."""
        resumed, self._start = False, of_values(state.layer.state_dict())
        if self.resume.exists():
            try:
                self._start = _restore(state, self.resume, fingerprint)
                resumed = True
            except ValueError as error:
                if not overwrite:
                    reason = str(error).removeprefix(f"{self.resume}: ")
                    raise FileExistsError(errno.EEXIST, reason, str(self.resume)) from None
        for path in self.paths:
            require_writable(path, overwrite=overwrite or resumed)

    def keep(self, state: State, fingerprint: str) -> None:
        """Write the state to resume from."""
        parts = {"layer": state.layer.state_dict(), "best": state.best.state_dict()}
        parts |= {str(index): part for index, part in state.optimizer.state_dict()["state"].items()}
        tensors = {
            f"{prefix}/{name}": value.cpu().contiguous().clone()
            for prefix, part in parts.items()
            for name, value in part.items()
        }
        position = json.dumps([state.step, state.seconds, state.history])
        metadata = {"fit": fingerprint, "start": self._start, "position": position}
        contents = safetensors.torch.save(tensors, metadata)
        with atomic_write(self.resume, overwrite=True) as partial:
            partial.write_bytes(contents)

    def interrupted(self, layer: nn.Module) -> None:
        _INTERRUPTED[layer] = of_values(layer.state_dict())


def _restore(state: State, path: Path, fingerprint: str) -> str:
    """Returns the fingerprint of the values that the fit began with."""
    metadata, tensors = read_tensors(path)
    if metadata.get("fit") != fingerprint:
        raise ValueError("holds an interrupted fit with other settings or images")
    parts: dict[str, dict[str, Tensor]] = {}
    for key, value in tensors.items():
        prefix, name = key.split("/", 1)
        parts.setdefault(prefix, {})[name] = value
    # A recipe that improves its weights in place comes back with the best so far.
    same = metadata["start"], of_values(parts["best"]), _INTERRUPTED.get(state.layer)
    if of_values(state.layer.state_dict()) not in same:
        raise ValueError("holds an interrupted fit that began with other values of the parameters")
    state.layer.load_state_dict(parts.pop("layer"))
    state.best.load_state_dict(parts.pop("best"))
    moments = {int(index): part for index, part in parts.items()}
    state.optimizer.load_state_dict(state.optimizer.state_dict() | {"state": moments})
    state.step, state.seconds, state.history = json.loads(metadata["position"])
    return metadata["start"]
