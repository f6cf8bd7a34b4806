"""Detect a deblurred result that has diverged, and a PSF that a patch filter cannot invert."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

import torch
from torch import Tensor

from torchwiener.core.precision import full_precision
from torchwiener.core.shapes import as_batch, as_mask
from torchwiener.core.tracing import has_values, may_differentiate, surely_any, unmapped
from torchwiener.noise.blurred import BlurNoise
from torchwiener.noise.estimate import LEAST_SIDE
from torchwiener.noise.white import estimate_sigma
from torchwiener.ops.borders import fill_missing
from torchwiener.ops.fourier.spectra import (
    convolve,
    fast_size,
    regularised_inverse,
    squared_frequency,
    transfer_parts,
)
from torchwiener.stats.blur import as_psf
from torchwiener.stats.blurred_spectrum import windows

_RETRY_FACTORS = 3.0, 9.0, 27.0  # of sigma
# Root mean squares, as fractions of the input's range. With the exact PSF, the overshoot on text
# and barcodes is up to 0.02 for the cascade and 0.08 for linear filters, and the residual is under
# the noise. A wrong PSF that loses over 8 dB overshoots by 0.04 or more, with twice that residual.
_MAX_OVERSHOOT, _MAX_EXPLAINED_OVERSHOOT = 0.025, 0.08
_MAX_RESIDUAL, _MAX_RETRY_RESIDUAL = 0.04, 0.02  # in addition to 2 sigma
_SCALED_BACK_CHANGE = 0.005
_MAX_EXPLAINED_RESIDUAL = 1.5  # in sigmas of the input's white noise
_NOISE_TO_SIGNAL = 0.1  # over the squared frequency
_MAX_ENERGY_OUTSIDE_PATCH = 0.3
_DEFAULT_PATCH_SIZE = 9  # of CAWF and AWF with a PSF

_DIVERGED = (
    "deblurring diverged: the result oscillates outside the input's range, or does not reproduce "
    "the input when blurred. The PSF does not match the image, or the regularization is too weak"
)

_Scope = Literal["all", "results"]
_scope: ContextVar[_Scope | None] = ContextVar("divergence_scope", default=None)


@contextmanager
def suspend_checks(scope: _Scope) -> Iterator[None]:
    """Skip checks in this thread: "all", or only those of "results", which the caller checks."""
    token = _scope.set(_scope.get() or scope)
    try:
        yield
    finally:
        _scope.reset(token)


def retry_on_divergence(
    deblur: Callable[[BlurNoise], Sequence[Tensor]],
    image: Tensor,
    noise: BlurNoise,
    psf: Tensor,
    mask: Tensor | None,
) -> Sequence[Tensor]:
    """Deblur, and again with a higher sigma for each image that diverges.

    The first tensor that ``deblur`` returns is the restored image. If no retry converges, the
    outcome is that of `require_convergence`.
    """
    if not _is_checked(image, psf):
        return deblur(noise)
    with suspend_checks("results"):
        results = deblur(noise)
        failed = _detect_divergence(results[0], image, psf, mask, noise.sigma, _MAX_RESIDUAL)
        if not surely_any(failed):
            return results
        factors = noise.ceiling.new_ones(noise.ceiling.shape)
        for factor in _RETRY_FACTORS:
            factors = torch.where(failed, factor, factors)
            del results  # as large as the image
            results = deblur(noise.scaled(factors))
            # Any PSF gives a smooth result at a high sigma, so the residual must stay small too.
            failed = failed & _detect_divergence(
                results[0], image, psf, mask, None, _MAX_RETRY_RESIDUAL
            )
            if not surely_any(failed):
                warnings.warn(
                    "deblurring diverged, and converged with sigma multiplied by "
                    f"{float(unmapped(factors).max()):g}; check the PSF",
                    stacklevel=2,
                )
                return results
    return [_reject_result(results[0], image, mask, failed), *results[1:]]


def require_convergence(
    restored: Tensor, image: Tensor, psf: Tensor, mask: Tensor | None
) -> Tensor:
    """Return ``restored``, or raise ``ValueError`` if it diverged.

    A result that carries gradients may belong to a training loop, which one example must not end.
    It is scaled back to the input instead, with a warning.
    """
    if not _is_checked(image, psf):
        return restored
    failed = _detect_divergence(restored, image, psf, mask, math.inf, _MAX_RESIDUAL)
    return _reject_result(restored, image, mask, failed) if surely_any(failed) else restored


def require_psf_within_patch(psf: Tensor, patch_size: int) -> None:
    """Raise ``ValueError`` if the inverse of a fixed ``psf`` extends far outside a patch.

    A ``patch_size`` below the default is an explicit trade of quality for speed, and is accepted
    for any PSF that the default accepts.
    """
    patch_size = max(patch_size, _DEFAULT_PATCH_SIZE)
    if max(psf.shape[-2:]) < patch_size or not has_values(psf):
        return
    if psf.requires_grad or _scope.get() == "all":
        return
    if surely_any(_measure_energy_outside(psf, patch_size) > _MAX_ENERGY_OUTSIDE_PATCH):
        raise ValueError(
            f"the PSF is too wide for CAWF and AWF with patch_size <= {patch_size}; use "
            "WienerCascade or WienerDeconvolution (--method cascade-best), or a larger patch_size"
        )


def _measure_energy_outside(psf: Tensor, size: int) -> Tensor:
    """Return the fraction of each PSF's regularised inverse that lies outside a square."""
    shape = (fast_size(4 * max(psf.shape[-2:])),) * 2
    ratio = _NOISE_TO_SIGNAL * squared_frequency(shape, psf)
    gain = regularised_inverse(transfer_parts(psf, shape), ratio)
    energy = torch.fft.irfft2(gain, s=shape).roll((size // 2,) * 2, (-2, -1)).square()
    return 1 - energy[..., :size, :size].sum((-2, -1)) / energy.sum((-2, -1))


def _is_checked(image: Tensor, psf: Tensor) -> bool:
    """A PSF that is being learned is expected to be wrong, and needs the unmodified loss."""
    if not has_values(image) or _scope.get() or (psf.requires_grad and may_differentiate()):
        return False
    return image.numel() > 0 and min(image.shape[-2:]) >= LEAST_SIDE


def _reject_result(restored: Tensor, image: Tensor, mask: Tensor | None, failed: Tensor) -> Tensor:
    if not restored.requires_grad:
        raise ValueError(f"{_DIVERGED} (strength, cutoff, noise_to_signal or gamma)")
    warnings.warn(f"{_DIVERGED}. The result was scaled back to the input", stacklevel=3)
    batch, result = as_batch(image), as_batch(restored)
    if (valid := as_mask(mask, batch)) is not None:
        batch = fill_missing(batch, valid)
    with torch.no_grad():  # a weight above 0 keeps the gradient that reduces the oscillation
        span = batch.amax((1, 2, 3), keepdim=True) - batch.amin((1, 2, 3), keepdim=True)
        weight = (_SCALED_BACK_CHANGE * span / _compute_rms(result - batch)).clamp_max(1)
    return batch.lerp(result, weight.where(failed, 1)).reshape(restored.shape).to(restored.dtype)


@torch.no_grad()
def _detect_divergence(
    restored: Tensor,
    image: Tensor,
    psf: Tensor,
    mask: Tensor | None,
    sigma: Tensor | float | None,
    max_residual: float,
) -> Tensor:
    """Return ``(B, 1, 1, 1)`` flags. A ``sigma`` of None is that of the input's white noise."""
    batch = as_batch(image.detach())
    inputs, outputs = windows(batch), windows(as_batch(restored.detach()))
    if (valid := as_mask(mask, batch)) is not None:
        inputs = [fill_missing(*pair) for pair in zip(inputs, windows(valid), strict=True)]
    with full_precision(batch):
        blurred = torch.cat(inputs, 2)
        overshoot, excursion, span = _measure_overshoot(torch.cat(outputs, 2), blurred)
        leaves_range = excursion > _MAX_OVERSHOOT * span
        if isinstance(sigma, float) and math.isinf(sigma) and not surely_any(leaves_range):
            return leaves_range
        kernel = as_psf(psf.detach(), batch)
        inner = [slice(cut, -cut or None) for cut in (min(n // 2, 12) for n in kernel.shape[1:])]
        residuals = [
            (convolve(x, kernel) - y)[(..., *inner)] for x, y in zip(outputs, inputs, strict=True)
        ]
        residual = _compute_rms(torch.cat(residuals, 2))
        failed = leaves_range
        if sigma is None or surely_any(leaves_range):
            white_sigma = estimate_sigma(blurred).reshape(span.shape)
            is_explained = residual < _MAX_EXPLAINED_RESIDUAL * white_sigma
            max_overshoot = torch.where(is_explained, _MAX_EXPLAINED_OVERSHOOT, _MAX_OVERSHOOT)
            is_unexplained = residual > _MAX_RESIDUAL * span + 2 * white_sigma
            failed = (overshoot > max_overshoot * span) | (leaves_range & is_unexplained)
            sigma = white_sigma if sigma is None else sigma
        limit = max_residual * span + 2 * _compute_rms(torch.as_tensor(sigma).to(batch))
    return (failed | (residual > limit)) & (span > 0)


def _measure_overshoot(restored: Tensor, blurred: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the two-sided and one-sided RMS outside the range of ``blurred``, and its width.

    Sharp strokes and stars leave the range on one side, and an oscillation on both. So in the
    two-sided value, each side counts only as far as the opposite side exceeds the input's bulk.
    """
    axes = 1, 2, 3
    low, high = blurred.amin(axes, keepdim=True), blurred.amax(axes, keepdim=True)
    std, mean = torch.std_mean(blurred, axes, keepdim=True)
    margin = 0.05 * (high - low)
    below, below_bulk = (
        _compute_rms((limit - margin - restored).relu())
        for limit in (low, low.maximum(mean - 3 * std))
    )
    above, above_bulk = (
        _compute_rms((restored - limit - margin).relu())
        for limit in (high, high.minimum(mean + 3 * std))
    )
    two_sided = torch.maximum(below.minimum(above_bulk), above.minimum(below_bulk))
    return two_sided, below.maximum(above), high - low


def _compute_rms(values: Tensor) -> Tensor:
    return values.square().mean((1, 2, 3), keepdim=True).sqrt() if values.ndim else values
