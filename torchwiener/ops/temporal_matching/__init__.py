"""Improve each group of patches with those of further search windows, placed anywhere."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchwiener.ops.dispatch import select_implementation
from torchwiener.ops.registration import register_kernel
from torchwiener.ops.temporal_matching import reference


def match_temporal(
    padded: Tensor,
    matches: Tensor,
    corners: Tensor,
    penalties: Tensor,
    patch_size: int,
    window_size: int,
    backend: str = "auto",
) -> Tensor:
    """The nearest among ``matches`` ``(B, G, M)`` and the windows' patches, as `match_patches`.

    ``corners`` ``(B, G, F)`` are the positions of each window's first patch; a window must lie
    inside ``padded``. ``penalties`` ``(B, G)`` are added to the distances of its patches.
    """
    if matches.shape[2] == 1 or corners.shape[2] == 0:
        return matches
    implementation = select_implementation("temporal_matching", backend, [padded])
    run = _cpu_operator if implementation == "cpu" else reference.match_temporal
    return run(padded.detach(), matches, corners, penalties.detach(), patch_size, window_size)


def _load_cpu() -> Callable[..., Any]:
    from torchwiener.ops.temporal_matching.cpu import match_temporal

    return match_temporal


_cpu_operator = register_kernel(
    "match_across",
    "(Tensor padded, Tensor matches, Tensor corners, Tensor penalties, int size, int window)"
    " -> Tensor",
    "cpu",
    _load_cpu,
    lambda padded, matches, *_: matches.new_empty(matches.shape),
)
