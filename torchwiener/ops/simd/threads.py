"""Share a kernel's tasks among as many threads as torch uses."""

import ctypes
import multiprocessing
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from itertools import chain
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

import torch

import torchwiener
from torchwiener.core.threads import submit_or_run

Task = TypeVar("Task")
Result = TypeVar("Result")
_Region = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_WAVE = 16  # tasks for each thread whose results are held at once
# A smaller image may not have started torch's threads, and a process with none is safer to fork.
_LEAST_TEAM_TASKS = 8


def run_tasks(work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """Results in the tasks' order, so that sums do not depend on the number of threads."""
    pending, threads = list(tasks), torch.get_num_threads()
    if threads == 1 or len(pending) == 1:
        return map(work, pending)
    if len(pending) < _LEAST_TEAM_TASKS or _torch_team(os.getpid()) is None:
        pool = _pool(os.getpid(), threads)
        futures = deque(submit_or_run(pool, partial(work, task)) for task in pending)
        return (futures.popleft().result() for _ in pending)  # frees each consumed result
    waves = (pending[at : at + _WAVE * threads] for at in range(0, len(pending), _WAVE * threads))
    return chain.from_iterable(_on_torch_team(work, wave, threads) for wave in waves)


def _on_torch_team(work: Callable[[Task], Result], tasks: list[Task], threads: int) -> list[Result]:
    """Torch's idle OpenMP threads spin for milliseconds; other threads would compete with them."""
    results: dict[int, Result] = {}
    errors: list[BaseException] = []
    waiting = enumerate(tasks)

    def take_turns(_: int) -> None:
        try:
            for index, task in waiting:
                if not errors:
                    results[index] = work(task)
        except BaseException as error:  # nothing may be raised through the C caller
            errors.append(error)

    _torch_team(os.getpid())(_Region(take_turns), None, threads, 0)
    if errors:
        raise errors[0]
    return [results[index] for index in range(len(tasks))]


@cache
def _torch_team(process: int) -> Any:
    """The entry to torch's OpenMP runtime; None without one, or in a child, where it may hang."""
    if process != torchwiener._PROCESS or multiprocessing.parent_process() is not None:
        return None
    try:
        return ctypes.CDLL(str(Path(torch.__file__).parent / "lib/libtorch_cpu.so")).GOMP_parallel
    except (OSError, AttributeError):
        return None


@lru_cache(maxsize=1)
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    # Keyed by process: threads do not survive a fork, so a child needs a pool of its own.
    return ThreadPoolExecutor(threads, thread_name_prefix="torchwiener")


class Scratch(Generic[Result]):
    """Lends scratch space to tasks. Fresh memory for each would cost more in page faults."""

    def __init__(self, allocate: Callable[[], Result]) -> None:
        self._allocate = allocate
        self._spare: SimpleQueue[Result] = SimpleQueue()

    @contextmanager
    def lend(self) -> Iterator[Result]:
        try:
            space = self._spare.get_nowait()
        except Empty:
            space = self._allocate()
        yield space
        self._spare.put(space)
