"""Submit work to a thread pool, also after the main thread has exited."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import TypeVar

Result = TypeVar("Result")


def submit_or_run(executor: Executor, function: Callable[[], Result]) -> Future[Result]:
    """Submit ``function``, or run it in the calling thread if ``executor`` rejects it.

    Executors reject work once the main thread has returned, while non-daemon threads still run.
    """
    future: Future[Result] = Future()

    def run_once() -> None:
        # `submit` queues the task before it starts a thread, so it may both queue it and raise.
        try:
            task = pending.pop()
        except IndexError:
            return
        try:
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)

    pending = [function]
    try:
        executor.submit(run_once)
    except RuntimeError:
        run_once()
    return future
