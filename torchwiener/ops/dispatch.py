"""Select an operator's implementation from a table of what each one supports."""

import os
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchwiener.core.tracing import (
    is_compiling,
    is_exporting,
    is_exporting_onnx,
    is_traced,
    is_transformed,
    requires_derivative,
)

BACKENDS = ("auto", "portable", "fused", "triton")
Implementation = Literal["reference", "cpu", "triton"]

MIN_COMPUTE_CAPABILITY = (8, 0)  # the oldest NVIDIA architecture that Triton's README supports
_MAX_TRITON_ELEMENTS = 2**29  # offsets are int32, and an output has up to 3 planes per input plane
_UNLIMITED = 2**31


class Request(NamedTuple):
    """The arguments of a call that an implementation may not support."""

    patch_size: int = 1
    search_size: int = 1
    num_patches: int = 1
    context_units: int = 1
    masked: bool = False
    error_map: bool = False
    norm: float = 2.0


class Capabilities(NamedTuple):
    """What an implementation supports. Any other call runs the reference implementation."""

    # "kernel": it has a first-order backward kernel. "reference": it serves inference only.
    # "none": the operator's result is not differentiable.
    gradients: Literal["kernel", "reference", "none"]
    deterministic: bool = True
    max_patch_size: int = _UNLIMITED
    max_search_size: int = _UNLIMITED
    max_num_patches: int = _UNLIMITED
    max_context_units: int = _UNLIMITED
    masks: bool = True
    error_maps: bool = True
    any_norm: bool = True
    needs_numba: bool = True  # applies to a CPU implementation

    def supports(self, request: Request) -> bool:
        return (
            request.patch_size <= self.max_patch_size
            and request.search_size <= self.max_search_size
            and request.num_patches <= self.max_num_patches
            and request.context_units <= self.max_context_units
            and (self.masks or not request.masked)
            and (self.error_maps or not request.error_map)
            and (self.any_norm or request.norm == 2)
        )


class Kernels(NamedTuple):
    """An operator's implementations besides the reference."""

    cpu: Capabilities | None = None
    triton: Capabilities | None = None


# The Triton size limits keep each thread's values in registers.
DISPATCH_TABLE = {
    "patch_matching": Kernels(
        cpu=Capabilities("none"),
        triton=Capabilities(
            "none", max_patch_size=16, max_search_size=63, max_num_patches=32, any_norm=False
        ),
    ),
    "temporal_matching": Kernels(cpu=Capabilities("none")),
    "cawf": Kernels(
        cpu=Capabilities("kernel"),
        triton=Capabilities(
            "kernel",
            deterministic=False,
            max_patch_size=11,
            max_num_patches=16,
            masks=False,
            error_maps=False,
            any_norm=False,
        ),
    ),
    "cascade_stage": Kernels(
        cpu=Capabilities("kernel"),
        triton=Capabilities(
            "kernel",
            deterministic=False,
            max_patch_size=11,
            max_num_patches=32,
            max_context_units=32,
        ),
    ),
    "image_statistics": Kernels(
        cpu=Capabilities("none", needs_numba=False), triton=Capabilities("none")
    ),
    "weight_spreading": Kernels(
        cpu=Capabilities("reference"), triton=Capabilities("reference", max_patch_size=16)
    ),
    "lee": Kernels(triton=Capabilities("reference", max_patch_size=15)),
    "white_noise": Kernels(triton=Capabilities("reference")),
    "hot_pixels": Kernels(triton=Capabilities("reference")),
    "power_law_fit": Kernels(triton=Capabilities("reference")),
    "spectrum_fit": Kernels(triton=Capabilities("reference")),
    "border_continuation": Kernels(triton=Capabilities("reference")),
    "patch_sums": Kernels(cpu=Capabilities("kernel")),
    "plow": Kernels(
        cpu=Capabilities("reference"),
        triton=Capabilities("reference", deterministic=False, max_patch_size=11),
    ),
    "lark": Kernels(triton=Capabilities("none")),
    "kmeans": Kernels(triton=Capabilities("none")),
    "eigh": Kernels(triton=Capabilities("none")),
    # The CPU kernel's workspace grows with the fourth power of the patch size.
    "pca": Kernels(cpu=Capabilities("reference", max_patch_size=16)),
}


def require_backend(backend: str) -> None:
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, got {backend!r}")


def select_implementation(
    operator: str, backend: str, inputs: Sequence[Tensor], request: Request | None = None
) -> Implementation:
    """Return the implementation of ``operator``, a key of `DISPATCH_TABLE`, for one call.

    ``inputs`` start with the image. For an operator without a backward kernel, they include all
    differentiable inputs. An explicit ``backend`` that cannot run on that device raises ValueError.
    """
    image, kernels = inputs[0], DISPATCH_TABLE[operator]
    needs_numba = kernels.cpu is not None and kernels.cpu.needs_numba
    implementation = _select_for_device(backend, image, needs_numba)
    capabilities = kernels.cpu if implementation == "cpu" else kernels.triton
    if implementation == "reference" or capabilities is None:
        return "reference"
    if implementation == "triton" and any(tensor.dtype != torch.float32 for tensor in inputs):
        return "reference"
    if request is not None and not capabilities.supports(request):
        return "reference"
    if capabilities.gradients == "reference" and requires_derivative(*inputs):
        return "reference"
    if capabilities.gradients == "kernel" and is_transformed():
        return "reference"
    if not capabilities.deterministic and torch.are_deterministic_algorithms_enabled():
        return "reference"
    return implementation


def is_interpreted() -> bool:
    """Return whether Triton kernels run in Triton's interpreter, which takes CPU tensors."""
    return os.environ.get("TRITON_INTERPRET") == "1"


def _select_for_device(backend: str, image: Tensor, needs_numba: bool) -> Implementation:
    require_backend(backend)
    if backend == "portable" or is_exporting_onnx():
        return "reference"
    if backend == "triton" or (backend == "auto" and image.is_cuda):
        return "triton" if _can_run_triton(image, backend == "triton") else "reference"
    # torch.export replaces `max` while it traces, and Numba, if loaded then, would overload that.
    if image.device.type == "cpu" and (not needs_numba or is_exporting() or _can_load_numba()):
        return "cpu"
    if backend == "fused":
        raise ValueError(
            f"backend='fused' needs a CPU tensor and a working Numba, got a tensor on "
            f"{image.device}; backend='auto' runs everywhere"
        )
    return "reference"


def _can_run_triton(image: Tensor, required: bool) -> bool:
    # An exported graph may run on another machine. A compiled graph keeps the kernels.
    if is_exporting() or (is_traced(image) and not is_compiling()):
        return False
    if not _can_load_triton(image.device, required):
        return False
    return 0 < image.numel() < _MAX_TRITON_ELEMENTS and not is_transformed()


def _can_load_triton(device: torch.device, required: bool) -> bool:
    if device.type == "cpu" and is_interpreted():
        return True
    if device.type != "cuda":
        raise ValueError(
            f"backend='triton' needs a CUDA tensor, or TRITON_INTERPRET=1, got a tensor on "
            f"{device}; backend='auto' runs everywhere"
        )
    if (reason := diagnose_triton(device)) is None:
        return True
    if required:
        raise ValueError(f"backend='triton' cannot run on {device}: {reason}")
    _warn_once(f"torchwiener's Triton kernels cannot run on {device}: {reason}")
    return False


@cache
def diagnose_triton(device: torch.device) -> str | None:
    """Return why the Triton kernels cannot run on a CUDA ``device``, or None if they can."""
    if torch.version.hip is not None:
        return "they require an NVIDIA GPU"
    if (capability := torch.cuda.get_device_capability(device)) < MIN_COMPUTE_CAPABILITY:
        return f"they require compute capability >= {MIN_COMPUTE_CAPABILITY}, got {capability}"
    try:
        from triton.runtime import driver

        driver.active.get_current_target()  # builds Triton's C extension, so it needs a compiler
    except Exception as error:  # a missing package, compiler or header raises different types
        return f"{type(error).__name__}: {error}"
    return None


def _can_load_numba() -> bool:
    if (reason := diagnose_numba()) is not None:
        _warn_once(f"torchwiener's CPU kernels cannot load ({reason})")
    return reason is None


@cache
def diagnose_numba() -> str | None:
    """Return why the CPU kernels cannot run, or None if they can."""
    try:
        from torchwiener.ops.simd.probe import probe

        probe()
    except Exception as error:  # a broken Numba installation raises different types
        return f"{type(error).__name__}: {error}"
    return None


@cache
def _warn_once(cause: str) -> None:
    warnings.warn(f"{cause}; using the slower portable backend", RuntimeWarning, stacklevel=1)


# What torch.compiler.assume_constant_result sets; calling that would import the whole compiler.
_can_load_numba._dynamo_marked_constant = True  # type: ignore[attr-defined]
_can_load_triton._dynamo_marked_constant = True  # type: ignore[attr-defined]
