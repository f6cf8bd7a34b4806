"""Define and launch Triton kernels with little work on the host."""

import inspect
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import torch
import triton

from torchwiener.ops.dispatch import is_interpreted

WARP_SIZE = 32
_REGISTERS_PER_PROGRAM, _REGISTERS_PER_THREAD = 2**16, 255  # from the CUDA programming guide


class Kernel:
    """Decorator for a kernel that the host launches with keyword arguments.

    The kernel is compiled once per device and set of ``tl.constexpr`` values: no other argument is
    specialised on, so image sizes and tensor alignments never trigger a compilation. Each tensor
    argument must always have the same dtype, integers must fit in int32, and the first argument
    must be a tensor. An argument cannot be a tuple or None.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        parameters = inspect.signature(function).parameters
        constants = [name for name, p in parameters.items() if "constexpr" in str(p.annotation)]
        self.name = function.__name__
        self.function = triton.jit(
            function, do_not_specialize=[name for name in parameters if name not in constants]
        )
        self._get_positional = itemgetter(*parameters)
        self._get_constants = itemgetter(*constants) if constants else lambda kwargs: ()
        self._compiled: dict[Any, Any] = {}

    def launch(
        self,
        program_count: int,
        num_warps: int,
        shared: dict[str, Any] | None = None,
        /,
        **kwargs: Any,
    ) -> None:
        """Run ``program_count`` programs on the current stream of the first argument's device.

        ``shared`` has further arguments by name, of which the kernel takes those that it declares.
        """
        kwargs = kwargs if shared is None else shared | kwargs
        args = self._get_positional(kwargs)
        if not args[0].is_cuda:
            assert is_interpreted()
            self.function[(program_count,)](*args)
        elif (device_index := args[0].get_device()) != torch.cuda.current_device():
            with torch.cuda.device(device_index):
                self.launch(program_count, num_warps, **kwargs)
        elif compiled := self._compiled.get(
            key := (device_index, num_warps, self._get_constants(kwargs))
        ):
            compiled[(program_count, 1, 1)](*args)  # skips Triton's argument binding
        else:
            launcher = self.function[(program_count,)]
            self._compiled[key] = launcher(*args, **get_compiler_options(num_warps))


def get_compiler_options(num_warps: int) -> dict[str, int]:
    # Without an explicit limit, NVIDIA's assembler may spill while it has registers to spare.
    max_registers = min(_REGISTERS_PER_PROGRAM // (num_warps * WARP_SIZE), _REGISTERS_PER_THREAD)
    return {"num_warps": num_warps, "num_stages": 1, "maxnreg": max_registers}


def ceil_div(numerator: int, denominator: int) -> int:
    """Like ``triton.cdiv``, which takes microseconds on the host."""
    return -(-numerator // denominator)


def compute_block_size(size: int) -> int:
    """Return the smallest power of two that is at least ``size`` and 16, as ``tl.dot`` requires."""
    return max(1 << (size - 1).bit_length(), 16)
