"""Find each reference patch's nearest patches in its search window."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchwiener.core.cache import TensorCache
from torchwiener.core.tracing import is_host_bound
from torchwiener.ops.dispatch import Request, select_implementation
from torchwiener.ops.patch_matching import reference
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.registration import register_kernel

_REFERENCE_POSITIONS = TensorCache(4)


def match_patches(
    padded: Tensor, grid: PatchGrid, *, norm: float = 2.0, backend: str = "auto"
) -> Tensor:
    """Return positions ``(B, G, M)``, int32, nearest first; the reference is always the first.

    All channels of ``padded`` ``(B, C, H, W)`` count. Distances are ranked without their last few
    bits, and ties go to the patch that lies closer. The result is read-only.
    """
    if grid.num_patches == 1:
        return _get_reference_positions(padded, grid)
    padded = padded.detach()
    request = Request(grid.patch_size, grid.search_size, grid.num_patches, norm=norm)
    implementation = select_implementation("patch_matching", backend, [padded], request)
    if implementation == "cpu":
        return _cpu_operator(padded, None, grid.sizes(), float(norm))
    if implementation == "triton":
        offsets, labels = reference.candidate_labels(grid.search_size, padded)
        return _triton_operator(padded, offsets, labels, grid.sizes())
    return reference.match_patches(padded, grid, norm)


def _get_reference_positions(padded: Tensor, grid: PatchGrid) -> Tensor:
    def compute_positions() -> Tensor:
        positions = reference.reference_positions(grid, padded.device)
        return positions.reshape(1, -1, 1).repeat(padded.shape[0], 1, 1)

    if not is_host_bound(padded):
        return compute_positions()
    return _REFERENCE_POSITIONS.get_or_compute((grid, padded.shape[0]), padded, compute_positions)


def _make_fake_matches(padded: Tensor, sizes: list[int]) -> Tensor:
    grid = PatchGrid(*sizes)
    shape = (padded.shape[0], grid.rows * grid.columns, grid.num_patches)
    return padded.new_empty(shape, dtype=torch.int32)


def _load_cpu() -> Callable[..., Any]:
    from torchwiener.ops.patch_matching.cpu import match_patches

    return match_patches


def _load_triton() -> Callable[..., Any]:
    from torchwiener.ops.patch_matching.triton import match_patches

    return match_patches


# `valid` is unused. Graphs that users have exported and saved pass it.
_cpu_operator = register_kernel(
    "match_patches",
    "(Tensor padded, Tensor? valid, SymInt[] sizes, float norm) -> Tensor",
    "cpu",
    _load_cpu,
    lambda padded, valid, sizes, norm: _make_fake_matches(padded, sizes),
)
_triton_operator = register_kernel(
    "match_patches_triton",
    "(Tensor padded, Tensor offsets, Tensor labels, SymInt[] sizes) -> Tensor",
    "triton",
    _load_triton,
    lambda padded, offsets, labels, sizes: _make_fake_matches(padded, sizes),
)
