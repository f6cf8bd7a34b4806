"""Fit signal, white noise and PSF errors to a blurred image's spectrum, by Fisher scoring."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchwiener.ops.dispatch import select_implementation
from torchwiener.ops.registration import register_kernel
from torchwiener.ops.spectrum_fit import reference


def fit_spectrum(
    observed: Tensor,
    noise: Tensor,
    law: Tensor,
    passed: Tensor,
    prior: Tensor,
    scatter: float,
    error_penalty: float,
) -> tuple[Tensor, Tensor]:
    """Return the weights ``(B, C, 9)`` and the negative log likelihood ``(B, C)``.

    For N cells of the spectrum, the powers ``observed`` and ``noise`` broadcast to ``(B, C, N)``.
    The first 6 weights combine the rows of ``law``, ``(6, N)``, into the log of the signal power.
    That multiplies the rows of ``passed``, ``(B, 1, 3, N)``: the blur and its two errors. The other
    weights are the logs of the white noise floor and of the two errors' factors.

    ``prior`` holds each weight's inverse variance, ``scatter`` is the relative variance of
    ``observed``, and ``error_penalty`` is the cost of an error per unit of its square root.
    """
    if (
        select_implementation("spectrum_fit", "auto", [observed, noise, law, passed, prior])
        != "triton"
    ):
        return reference.fit_spectrum(observed, noise, law, passed, prior, scatter, error_penalty)
    observed, noise, _ = torch.broadcast_tensors(observed, noise, passed[..., 0, :])
    passed = passed.expand(*observed.shape[:-1], -1, -1)
    return _triton_operator(observed, noise, law, passed, prior, scatter, error_penalty)


def _make_fake_fit(observed: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return observed.new_empty(*observed.shape[:-1], 9), observed.new_empty(observed.shape[:-1])


def _load_triton() -> Callable[..., Any]:
    from torchwiener.ops.spectrum_fit.triton import fit_spectrum

    return fit_spectrum


_triton_operator = register_kernel(
    "spectrum_fit_triton",
    "(Tensor observed, Tensor noise, Tensor law, Tensor passed, Tensor prior, Scalar scatter,"
    " float error_penalty) -> (Tensor, Tensor)",
    "triton",
    _load_triton,
    _make_fake_fit,
)
