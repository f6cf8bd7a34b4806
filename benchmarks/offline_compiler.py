"""Compile the Triton kernels of matching, CAWF and the stage without a GPU. None is executed."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest import mock

import triton
from triton.backends.compiler import GPUTarget

from torchwiener.ops import cascade_stage, cawf, patch_matching
from torchwiener.ops.triton_primitives import instructions
from torchwiener.ops.triton_primitives.launch import WARP_SIZE, Kernel, get_compiler_options


class Launch(NamedTuple):
    kernel: Kernel
    compiled: Any  # Triton's CompiledKernel
    program_count: int
    num_warps: int
    arguments: dict[str, Any]  # the kernel's own, in order


class _OfflineDriver:
    """The part of Triton's driver that compiling needs."""

    def __init__(self, capability: int) -> None:
        self.capability = capability

    def get_current_device(self) -> int:
        return self.capability  # Triton caches compiled kernels by device

    def get_current_stream(self, device: int) -> int:
        return 0

    def get_current_target(self) -> GPUTarget:
        return GPUTarget("cuda", self.capability, WARP_SIZE)


@contextmanager
def compile_launches(capability: int) -> Iterator[list[Launch]]:
    """Yield a list of the launches that calls on CPU tensors make. Their results are invalid."""
    if instructions.INTERPRETED:
        raise RuntimeError("compiling kernels requires TRITON_INTERPRET to be unset")
    launches = []

    def launch(
        kernel: Kernel, program_count: int, num_warps: int, shared: Any = None, /, **kwargs: Any
    ) -> None:
        available = (shared or {}) | kwargs
        arguments = {name: available[name] for name in kernel.function.arg_names}
        options = get_compiler_options(num_warps)
        compiled = kernel.function.warmup(*arguments.values(), grid=(1,), **options)
        launches.append(Launch(kernel, compiled, program_count, num_warps, arguments))

    with ExitStack() as stack:
        driver = _OfflineDriver(capability)
        stack.enter_context(mock.patch.object(triton.runtime.driver, "_active", driver))
        stack.enter_context(mock.patch.object(Kernel, "launch", launch))
        for package in patch_matching, cawf, cascade_stage:
            stack.enter_context(
                mock.patch.object(package, "select_implementation", return_value="triton")
            )
        yield launches
