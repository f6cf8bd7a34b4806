"""Explain a blurred image's power spectrum, to learn what its noise and its PSF leave unexplained.

The model is ``S * (|H|² + wider * |f · ∇H|² + astray * spread) + noise + floor``. S is a bent and
oriented power law. The two terms beside H stand for a PSF of the wrong size, and of the wrong
shape. Where a blur has next to no response, the image can hold only noise or such errors, so these
are well determined even though S is rough.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.cache import cache_by_size
from torchwiener.core.constants import as_vector
from torchwiener.ops.fourier.spectra import (
    Shape,
    squared_magnitude,
    transfer_parts,
    whole_spectrum,
)
from torchwiener.ops.spectrum_fit import fit_spectrum
from torchwiener.ops.spectrum_fit.reference import compute_signal
from torchwiener.stats.power_law import make_frequency_grids, periodogram, taper

WINDOW, _MOST_WINDOWS = 512, 4  # along each axis
_CELLS = 40  # of the spectrum, along each axis
_MOST_SPREAD = 256  # pixels; in a larger image, frequencies lie too close for the taper to matter
# Inverse variances about zero: for the level, slope, bend, and three orientations.
PRIORS = (0.0, 6.0, 10.0, 10.0, 10.0, 10.0)
_DOUBT = 15.0  # the cost of an error in the PSF, for each unit of its root


def windows(batch: Tensor) -> list[Tensor]:
    """Up to 16 parts of one size, spread over the last two axes."""
    parts = [batch]
    for axis in (-2, -1):
        size = batch.shape[axis]
        side, count = min(size, WINDOW), min(math.ceil(size / WINDOW), _MOST_WINDOWS)
        starts = [index * (size - side) // max(count - 1, 1) for index in range(count)]
        parts = [part.narrow(axis, start, side) for part in parts for start in starts]
    return parts


class Terms(NamedTuple):
    """The model's fixed parts, on a half spectrum or on its cells."""

    law: Tensor  # what log S is a sum of, (6, ...)
    passed: Tensor  # S at the usual slope, times |H|² and times each error: (..., 3, ...)

    @classmethod
    def of(cls, psf: Tensor, shape: Shape) -> "Terms":
        """For ``(B, h, w)``; ``passed`` is ``(B, 1, 3, rows, columns // 2 + 1)``."""
        down, across, law = _make_law_basis(shape, psf)

        def weight_by_offset(axis: int) -> Tensor:
            index = torch.arange(psf.shape[axis], device=psf.device).reshape(-1, *[1] * (-1 - axis))
            return psf * (index - (psf * index).sum((-2, -1), keepdim=True))

        kernels = torch.stack([psf, weight_by_offset(-2), weight_by_offset(-1)])
        real, imaginary = transfer_parts(kernels, shape)
        response = real[0].square().addcmul(imaginary[0], imaginary[0])
        radial = [(down * part[1]).addcmul(across, part[2]) for part in (real, imaginary)]
        wider = radial[0].square().addcmul(radial[1], radial[1])
        astray = (1 - response).abs() * psf.square().sum((-2, -1), keepdim=True)
        default_law = make_frequency_grids(shape, psf)[2]
        return cls(law, (default_law * torch.stack([response, wider, astray], 1))[:, None])

    def signal(self, weights: Tensor) -> Tensor:
        """S over the usual law, for ``(..., 6)``."""
        return compute_signal(weights, self.law)


@cache_by_size
def _make_law_basis(shape: Shape, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the vertical and horizontal angular frequencies, and `Terms.law`."""
    down = torch.fft.fftfreq(shape[0], dtype=like.dtype, device=like.device).unsqueeze(1)
    across = torch.fft.rfftfreq(shape[1], dtype=like.dtype, device=like.device)
    log, angle = make_frequency_grids(shape, like)[0], torch.atan2(down, across)
    law = [torch.ones_like(log), -log, -(log + 0.5).relu().square()]
    law += [(2 * angle).cos(), (2 * angle).sin(), (4 * angle).cos()]
    return 2 * math.pi * down, 2 * math.pi * across, torch.stack(law)


@cache_by_size
def _make_prior(priors: tuple[float, ...], like: Tensor) -> Tensor:
    """Return the inverse variance of each weight. The floor and the two errors have no prior."""
    return as_vector((*priors, 0, 0, 0), like)


class Fit(NamedTuple):
    """In the units of the power that was fitted."""

    law: Tensor  # (B, C, 6)
    floor: Tensor  # white noise beyond what was given, (B, C)
    errors: Tensor  # `wider` and `astray`, (B, C, 2)
    cost: Tensor  # about the negative log likelihood, (B, C)


def _as_tapered(power: Tensor, shape: Shape) -> Tensor:
    """The taper spreads each frequency over its neighbours, and so fills in a blur's zeros."""
    if min(shape) > _MOST_SPREAD:
        return power
    down, across = (_spreading(size, power) for size in shape)
    return down @ whole_spectrum(power, shape[1]) @ across[:, : power.shape[-1]]


@cache_by_size
def _spreading(size: int, like: Tensor) -> Tensor:
    # The taper's power over each whole bin, from four samples of it.
    fine = squared_magnitude(torch.fft.fft(taper(size, like), 4 * size))
    shares = (fine.roll(1) + fine + fine.roll(-1) + (fine.roll(2) + fine.roll(-2)) / 2)[::4]
    place = torch.arange(size, device=like.device)
    return (shares / shares.sum())[(place - place.unsqueeze(1)) % size]


class Power:
    """An image's mean periodogram, ready to be explained under any blur."""

    def __init__(self, parts: list[Tensor]) -> None:
        """Each part is a window ``(B, C, h, w)``, or a stack of N windows ``(B, C, N, h, w)``."""
        stacks = [part.unsqueeze(2) if part.ndim == 4 else part for part in parts]
        window_count = sum(stack.shape[2] for stack in stacks)
        self.shape = parts[0].shape[-2], parts[0].shape[-1]
        self._cell = max(self.shape[0] // _CELLS, 1), max(self.shape[1] // _CELLS, 1)
        power = sum(periodogram(stack).sum(2) for stack in stacks) / window_count
        self._observed = self._pooled(power * make_frequency_grids(self.shape, parts[0])[1]) + 1e-14
        self._scatter = 1 / (self._cell[0] * self._cell[1] * window_count) + 0.01

    def explain(
        self,
        psf: Tensor,
        noise: Tensor,
        priors: tuple[float, ...] = PRIORS,
        doubt: float = _DOUBT,
        has_zeros: bool = True,
    ) -> Fit:
        """By Fisher scoring. ``noise`` is the power that was given, on the half spectrum."""
        law, passed = Terms.of(psf, self.shape)
        passed = _as_tapered(passed, self.shape) if has_zeros else passed
        prior = _make_prior(priors, self._observed)
        terms, noise = (self._pooled(law), self._pooled(passed)), self._pooled(noise) + 1e-14
        weights, cost = fit_spectrum(self._observed, noise, *terms, prior, self._scatter, doubt)
        extra = weights[..., 6:].exp()
        return Fit(weights[..., :6], extra[..., 0], extra[..., 1:], cost)

    def _pooled(self, values: Tensor) -> Tensor:
        planes = values.reshape(-1, 1, *values.shape[-2:])
        return F.avg_pool2d(planes, self._cell, ceil_mode=True).reshape(*values.shape[:-2], -1)
