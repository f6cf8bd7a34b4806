"""Tensors that depend on sizes alone: made once, and kept on each device."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_map

from torchwiener.core.threads import submit_or_run
from torchwiener.core.tracing import is_captured, is_traced

Maker = TypeVar("Maker", bound=Callable[..., Any])


def constant(make: Maker) -> Maker:
    """Keep ``make(*sizes, like)`` for the dtype and device of ``like``. It is read only."""
    kept: dict[Any, Any] = {}

    @wraps(make)
    def lookup(*arguments: Any) -> Any:
        *sizes, like = arguments
        if is_traced(like):
            return make(*arguments)
        key = (
            *(size if isinstance(size, str) else int(size) for size in sizes),
            like.dtype,
            like.device,
        )
        if key not in kept:
            if is_captured(like):
                return _make_in_capture(make, arguments)
            with plain_tensors():
                made = make(*key[:-2], torch.empty(0, dtype=like.dtype))
                kept[key] = _copy_to_device(made, like.device)
        return kept[key]

    return cast(Maker, lookup)


def _make_in_capture(make: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    """Record ``make`` in the CUDA graph. Its result has no values yet, so it is not cached."""
    try:
        return make(*arguments)
    except RuntimeError as error:
        raise RuntimeError(
            f"Cannot create the constant {make.__name__} during CUDA graph capture; "
            "call the layer once with the same arguments before the capture"
        ) from error


def _copy_to_device(tensors: Any, device: torch.device) -> Any:
    """Copy a tree of CPU tensors. The copy is complete on return, so any stream may read it."""

    def copy_tensors() -> Any:
        return tree_map(lambda tensor: tensor.to(device), tensors)

    if device.type != "cuda":
        return copy_tensors()
    # While torch.compile(mode="reduce-overhead") warms up, it routes the calling thread's
    # allocations to its graph's memory pool, where none may outlive the call.
    with ThreadPoolExecutor(1) as executor:
        return submit_or_run(executor, copy_tensors).result()


def as_vector(numbers: Sequence[float], like: torch.Tensor) -> torch.Tensor:
    """Filled in on the device: a CUDA graph forbids the copy that ``new_tensor`` makes."""
    return torch.stack([like.new_full((), number) for number in numbers])


@contextmanager
def plain_tensors() -> Iterator[None]:
    """For what later calls will use, whatever transform, tracer or mode this one came in."""
    with (
        temporarily_clear_interpreter_stack(),
        _disable_current_modes(),
        torch.device("cpu"),
        torch.inference_mode(False),
    ):
        yield
