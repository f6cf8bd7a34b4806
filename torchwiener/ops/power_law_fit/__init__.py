"""Fit a power law to a periodogram, by Fisher scoring of Whittle's likelihood."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchwiener.ops.dispatch import select_implementation
from torchwiener.ops.power_law_fit import reference
from torchwiener.ops.registration import register_kernel


def fit_power_law(
    observed: Tensor, default_signal: Tensor, log_frequency: Tensor, cell_area: int
) -> tuple[Tensor, Tensor]:
    """Return ``level`` and ``slope``, each ``(B, C, 1)``.

    The model of ``observed`` is ``default_signal * exp(level - slope * log_frequency) + 1``. The
    three broadcast to ``(B, C, N)``, for N cells that each average ``cell_area`` frequencies.
    ``log_frequency`` is ``(1, N)``.
    """
    if (
        select_implementation("power_law_fit", "auto", [observed, default_signal, log_frequency])
        != "triton"
    ):
        return reference.fit_power_law(observed, default_signal, log_frequency, cell_area)
    observed, default_signal = torch.broadcast_tensors(observed, default_signal)
    return _triton_operator(observed, default_signal, log_frequency, cell_area)


def _make_fake_fit(observed: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    shape = (*observed.shape[:-1], 1)
    return observed.new_empty(shape), observed.new_empty(shape)


def _load_triton() -> Callable[..., Any]:
    from torchwiener.ops.power_law_fit.triton import fit_power_law

    return fit_power_law


_triton_operator = register_kernel(
    "power_law_fit_triton",
    "(Tensor observed, Tensor default_signal, Tensor log_frequency, SymInt cell_area)"
    " -> (Tensor, Tensor)",
    "triton",
    _load_triton,
    _make_fake_fit,
)
