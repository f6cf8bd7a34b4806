"""The optimisation loop."""

import copy
import math
import time
from collections.abc import Callable, Iterator
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchwiener.learn import parameters
from torchwiener.learn.history import Row, parameter_column
from torchwiener.learn.outputs import State
from torchwiener.learn.processes import Processes
from torchwiener.learn.settings import Training
from torchwiener.learn.soap import SOAP

_OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "adam": torch.optim.Adam,
    "soap": SOAP,
}
_LOG_ROWS = 200
_MOST_BAD_STEPS = 10


class Task(Protocol):
    """The examples of a fit, and their loss."""

    def training_loss(self, layer: nn.Module, step: int) -> Tensor:
        """Its mean over the processes is the step's loss."""

    def validate(self, layer: nn.Module) -> Row:
        """``validation_loss`` and any PSNRs, the same in every process."""

    def fingerprint(self) -> list[object]:
        """What tells it from another task."""


class Trainer:
    """Descends with a warm-up and a cosine decay, and keeps the best layer seen in validation."""

    def __init__(
        self, layer: nn.Module, task: Task, training: Training, processes: Processes
    ) -> None:
        self.task, self.training, self.processes = task, training, processes
        self.learned = parameters.matching(layer, training.parameters)
        optimizer = _OPTIMIZERS[training.optimizer](
            self.learned.values(), betas=(training.betas[0], training.betas[1])
        )
        self.state = State(layer, copy.deepcopy(layer), optimizer)

    def run(self) -> Iterator[Row | None]:
        """Train to the last step. Yields after each step, with the row it logged, if any."""
        state, training = self.state, self.training
        started = time.monotonic() - state.seconds
        log_every = max(training.steps // _LOG_ROWS, 1)
        losses: list[Tensor] = []
        bad_steps = 0
        with parameters.only_learning(state.layer, self.learned):
            objective: nn.Module = _Objective(state.layer, self.task)
            if self.processes.count > 1:
                objective = DistributedDataParallel(objective)
            if not state.history:
                yield self._log({}, validate=True)
            while state.step < training.steps:
                rate = learning_rate(state.step, training)
                loss = self._descend(objective, rate)
                bad_steps = bad_steps + 1 if loss is None else 0
                if bad_steps == min(_MOST_BAD_STEPS, training.steps):
                    raise ValueError(
                        f"the gradient was NaN or Inf {bad_steps} times in a row, up to step "
                        f"{state.step + 1}; try a lower learning_rate"
                    )
                losses += [] if loss is None else [loss]
                state.step += 1
                state.seconds = time.monotonic() - started
                validate = state.step % training.validate_every == 0 or state.step == training.steps
                if not validate and state.step % log_every:
                    yield None
                    continue
                row = {"learning_rate": rate}
                if losses:
                    total = self.processes.total(torch.stack(losses).mean())
                    row["training_loss"] = float(total) / self.processes.count
                    losses.clear()
                yield self._log(row, validate=validate)

    def _descend(self, objective: nn.Module, rate: float) -> Tensor | None:
        """Take one step and return its loss, or None if the gradient was unusable."""
        optimizer = self.state.optimizer
        with torch.enable_grad():
            loss = objective.train()(self.state.step)
        optimizer.zero_grad()
        loss.backward()
        norm = nn.utils.clip_grad_norm_(self.learned.values(), self.training.clip_norm)
        if not norm.isfinite():
            return None
        optimizer.param_groups[0]["lr"] = rate
        optimizer.step()
        return loss.detach()

    def _log(self, measured: Row, *, validate: bool) -> Row:
        state = self.state
        row = {"step": state.step, "seconds": round(state.seconds, 2), **measured}
        if validate:
            with torch.no_grad():
                row |= self.task.validate(state.layer.eval())
        for name in self.learned:
            label, value = parameters.summary(state.layer, name)
            row[parameter_column(label)] = value
        state.history.append(row)
        if validate and best_row(state.history) is row:
            state.best.load_state_dict(state.layer.state_dict())
        return row


class _Objective(nn.Module):
    """A step's loss in one forward call, as DDP expects."""

    def __init__(self, layer: nn.Module, task: Task) -> None:
        super().__init__()
        self.layer, self.task = layer, task

    def forward(self, step: int) -> Tensor:
        # Parameters that these examples leave unused still get a gradient, of zero: DDP waits for
        # each one, and the optimiser then behaves the same however the batch is shared out.
        everything = torch.cat([p.flatten() for p in self.parameters() if p.requires_grad])
        return self.task.training_loss(self.layer, step) + (0 * everything).sum()


def learning_rate(step: int, training: Training) -> float:
    """A linear rise over the warm-up, then half a cosine down to zero."""
    rising = round(training.warmup * training.steps)
    if step < rising:
        return training.learning_rate * (step + 1) / rising
    fallen = (step - rising) / (training.steps - rising)
    return training.learning_rate * (1 + math.cos(math.pi * fallen)) / 2


def best_row(history: list[Row]) -> Row:
    """The first validation with the least loss."""
    rows = (row for row in history if math.isfinite(row.get("validation_loss", math.nan)))
    return min(rows, key=lambda row: row["validation_loss"], default=history[0])
