"""Spread the patches' weights over their pixels, and form a cascade stage's estimate."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchwiener.core.tracing import is_traced
from torchwiener.ops.dispatch import Request, select_implementation
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.registration import register_kernel
from torchwiener.ops.weight_spreading import reference


def compute_stage_estimate(
    sums: Tensor,
    taper: Tensor,
    carry: Tensor,
    noisy: Tensor,
    pilot: Tensor,
    grid: PatchGrid,
    backend: str,
) -> Tensor:
    """Return ``(B, C, H, W)``: `subtract_noise` of the weighted mean of the patches' noise.

    ``sums`` is the result of `sum_patch_noise`. ``noisy`` and ``pilot`` are not padded.
    """
    inputs = sums, taper, carry, noisy, pilot
    if not is_traced(sums):  # a compiler fuses the reference
        request = Request(grid.patch_size)
        implementation = select_implementation("weight_spreading", backend, inputs, request)
        if implementation != "reference":
            operator = _cpu_operator if implementation == "cpu" else _triton_operator
            return operator(*inputs, grid.border)
    weighted_noise, weights = reference.crop_sums(sums, taper, grid)
    return reference.subtract_noise(weighted_noise / weights, carry, noisy, pilot)


def _make_fake_estimate(
    sums: Tensor, taper: Tensor, carry: Tensor, noisy: Tensor, pilot: Tensor, border: int
) -> Tensor:
    return noisy.new_empty(noisy.shape)


def _load_cpu() -> Callable[..., Any]:
    from torchwiener.ops.weight_spreading.cpu import compute_stage_estimate

    return compute_stage_estimate


def _load_triton() -> Callable[..., Any]:
    from torchwiener.ops.weight_spreading.triton import compute_stage_estimate

    return compute_stage_estimate


_SCHEMA = (
    "(Tensor sums, Tensor taper, Tensor carry, Tensor noisy, Tensor pilot, int border) -> Tensor"
)
_cpu_operator = register_kernel("stage_estimate", _SCHEMA, "cpu", _load_cpu, _make_fake_estimate)
_triton_operator = register_kernel(
    "stage_estimate_triton", _SCHEMA, "triton", _load_triton, _make_fake_estimate
)
