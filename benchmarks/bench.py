"""One run's measurements of quality, time and memory, each taken once."""

import math
import statistics
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks import protocol
from benchmarks.memory import Memory, peak_memory
from benchmarks.methods import OURS, Method, bind
from benchmarks.peers import PEERS, Frames
from benchmarks.protocol import Sample, Task
from benchmarks.results import Results


class Score(NamedTuple):
    psnr: float
    ssim: float


@dataclass
class Bench:
    """A named method is measured once, and saved; it gives NaN if the run leaves it out."""

    results: Results
    data: Path | None = None
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    methods: frozenset[str] = frozenset([*OURS, *PEERS])
    reuse: frozenset[str] = frozenset()  # methods whose saved quality stands; never their times
    failures: list[str] = field(default_factory=list)
    _scored: set[str] = field(default_factory=set)
    _times: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def isolate_failure(self, name: str) -> Iterator[None]:
        """Print an exception and add ``name`` to `failures`, so that the run continues."""
        try:
            yield
        except Exception:
            traceback.print_exc()
            self.failures.append(name)

    def samples(self, task: Task) -> Iterator[Sample]:
        return protocol.samples(task, self.data)

    def speed_sample(
        self, *, colour: bool = False, blur: bool = False, side: int | None = None
    ) -> Sample:
        return protocol.speed_sample(self.data, colour=colour, blur=blur, side=side)

    @torch.no_grad()
    def restore(self, method: Method, sample: Sample) -> Tensor:
        restored = bind(method, sample, self.device)()
        return restored.cpu() if isinstance(restored, Tensor) else protocol.from_array(restored)

    def quality(self, method: Method, task: Task) -> Score:
        """Mean PSNR and SSIM over the task's images."""
        if not isinstance(method, str):
            return self._score(method, task)
        key = f"{task.key}/{method}"
        saved = self.results.load("quality", key)
        if saved and (method in self.reuse or key in self._scored):
            return Score(**saved)
        if self.leaves_out(method):
            return Score(math.nan, math.nan)
        score = self._score(method, task)
        self.results.save("quality", key, score._asdict())
        self._scored.add(key)
        return score

    @torch.no_grad()
    def time(self, call: Callable[[], object]) -> float:
        """Seconds for ``call()``: the median of five after a warm-up (three without data)."""
        return self.time_in_turns(call)[0]

    def time_in_turns(self, *calls: Callable[[], object]) -> list[float]:
        """`time` for a ratio: taking turns, all calls meet the same drift of a shared machine."""
        times: list[list[float]] = [[] for _ in calls]
        for _ in range(1 + (5 if self.data else 3)):
            for call, own in zip(calls, times, strict=True):
                self._synchronise()
                start = time.perf_counter()
                call()
                self._synchronise()
                own.append(time.perf_counter() - start)
        return [statistics.median(own[1:]) for own in times]

    def seconds(self, method: Method, *, colour: bool = False, blur: bool = False) -> float:
        """Time on the protocol's speed image."""
        if self.leaves_out(method):
            return math.nan
        sample = self.speed_sample(colour=colour, blur=blur)
        if not isinstance(method, str):
            return self.time(bind(method, sample, self.device))
        key = speed_key(method, colour=colour, blur=blur)
        if key not in self._times:
            call = bind(method, sample, self.device)
            self._times[key] = self.time(call) / (call.count if isinstance(call, Frames) else 1)
        return self._times[key]

    def speedup(self, ours: Method, peer: Method, *, colour: bool = False) -> float:
        """How many times as fast ``ours`` is, from this run alone."""
        if self.leaves_out(ours) or self.leaves_out(peer):
            return math.nan
        return self.seconds(peer, colour=colour) / self.seconds(ours, colour=colour)

    def memory(
        self, method: Method, *, colour: bool = False, blur: bool = False, side: int | None = None
    ) -> Memory:
        """Peak memory on the speed image, tiled to ``side``. The method must pickle."""
        if self.leaves_out(method):
            return Memory(math.nan, math.nan)
        sample = self.speed_sample(colour=colour, blur=blur, side=side)
        memory = peak_memory(method, sample, self.device)
        if isinstance(method, str) and side is None:
            self.results.save("memory", speed_key(method, colour=colour, blur=blur), memory.call)
        return memory

    def leaves_out(self, method: Method) -> bool:
        if isinstance(method, str) and method not in OURS and method not in PEERS:
            raise ValueError(f"no method {method!r}; there are {', '.join([*OURS, *PEERS])}")
        return isinstance(method, str) and method not in self.methods

    def _score(self, method: Method, task: Task) -> Score:
        scores = [
            protocol.score(self.restore(method, sample), sample.clean, task.border)
            for sample in self.samples(task)
        ]
        return Score(*map(statistics.fmean, zip(*scores, strict=True)))

    def _synchronise(self) -> None:
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)


def speed_key(method: str, *, colour: bool = False, blur: bool = False) -> str:
    return f"{'colour' if colour else 'grey'}{'-blur' if blur else ''}/{method}"
