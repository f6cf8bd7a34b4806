"""Declare the functions that Numba compiles."""

import gc
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from torchwiener.ops.simd.disk_cache import DiskCache
from torchwiener.ops.simd.records import Record


class _KernelLibrary(JITCodeLibrary):
    """Optimised once, with all its steps. Numba's three rounds serve reference counts."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=3)
        passes = binding.create_pass_builder(self._codegen._tm, options)
        passes.getModulePassManager().run(self._final_module, passes)

    def add_linking_library(self, library: Any) -> None:
        self._linking_libraries += [library, *getattr(library, "callees", ())]


class _StepLibrary(_KernelLibrary):
    """Only ever linked into a kernel. Numba would optimise and emit it again for every caller."""

    def finalize(self) -> None:
        self.callees, self._finalized = dict.fromkeys(self._linking_libraries), True

    @property
    def codegen(self) -> Any:
        """Numba asks it to store an environment in the machine code, of which there is none."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class _Compiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        is_step, codegen = self.state.flags.no_cpython_wrapper, self.state.targetctx.codegen()
        library = (_StepLibrary if is_step else _KernelLibrary)(codegen, function.__qualname__)
        library.enable_object_caching()
        self.state.library = library
        collecting = gc.isenabled()
        gc.disable()  # Numba makes many objects, and each full collection visits all of torch's
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


# Numba's rewrites serve array expressions, which no kernel has.
_compile: Any = partial(
    numba.jit,
    pipeline_class=_Compiler,
    nogil=True,
    error_model="numpy",
    no_cfunc_wrapper=True,
    no_rewrites=True,
)


def step(function: Callable[..., Any]) -> Any:
    """A part of a `kernel`. Plain ``numba.njit`` would not link the steps that it calls."""
    return _compile(function, no_cpython_wrapper=True)


def inlined(function: Callable[..., Any]) -> Any:
    """A `step` so short that passing its tables would take longer than its work."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True)


class kernel:
    """A kernel that Python calls. It releases the GIL, and is cached on disk where possible."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.compiled = _compile(function)
        self.compiled._cache = DiskCache(function)

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*[Record(a) if isinstance(a, tuple) else a for a in arguments])
