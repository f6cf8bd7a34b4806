"""The Wiener filter in the frequency domain, with given spectra or a blind noise estimate."""

import math
from numbers import Real

import torch
from torch import Tensor

from torchwiener.core.checks import checks_together
from torchwiener.core.precision import full_precision
from torchwiener.core.renamed import also_strength
from torchwiener.core.shapes import as_tensor, broadcastable
from torchwiener.core.tracing import refuse_onnx, surely_any
from torchwiener.filters.base.local_tuning import TunedLayer, constant
from torchwiener.filters.convention import Sigma, prepare, require_count
from torchwiener.filters.layer import CIRCULAR, Tiling
from torchwiener.filters.spectral_wiener.band_division import band_division, in_blocks
from torchwiener.ops.fourier.border_steps import border_steps
from torchwiener.ops.fourier.spectra import squared_magnitude
from torchwiener.stats.observation import require_boundary

__all__ = ["SpectralWiener", "frequency_wiener", "spectral_wiener"]

_LEAST_POWER = 1e-16  # of an image scaled to 1: below float32 rounding


def frequency_wiener(
    image: Tensor,
    sigma: Sigma = None,
    *,
    signal_spectrum: Tensor | float,
    noise_spectrum: Tensor | float | None = None,
    mask: Tensor | None = None,
) -> Tensor:
    """Multiply each frequency by ``signal / (signal + noise)``, for given power spectra.

    The spectra belong to the image's own DFT, so the filter is circular. The mean is kept, as is
    a frequency at which both spectra are zero.

    Parameters
    ----------
    image, sigma, mask
        As for every filter. ``sigma`` gives white noise, at a map's mean power.
    signal_spectrum, noise_spectrum : Tensor or float
        Powers that broadcast to the image, in the layout and units of
        ``torch.fft.fft2(x, norm="ortho").abs() ** 2``; white noise is then ``sigma**2``.
        ``noise_spectrum`` takes the place of ``sigma``.

    References
    ----------
    H. Furuya, S. Eda and T. Shimamura, "Image restoration via Wiener filtering with improved
    noise estimation", equations 7 to 9.

    Examples
    --------
    The paper's ideal case, in which both spectra are known exactly:

    >>> import torch, torchwiener as tw
    >>> clean, noise = torch.linspace(0, 1, 32).expand(32, 32), 0.1 * torch.randn(32, 32)
    >>> signal, error = (torch.fft.fft2(x, norm="ortho").abs() ** 2 for x in (clean, noise))
    >>> ideal = tw.functional.frequency_wiener(
    ...     clean + noise, signal_spectrum=signal, noise_spectrum=error
    ... )
    >>> bool((ideal - clean).std() < 0.05)
    True
    """
    if sigma is not None and noise_spectrum is not None:
        raise ValueError("give sigma or noise_spectrum, not both")
    inputs = prepare(image, sigma if noise_spectrum is None else 1.0, mask, "linear")
    with full_precision(image):
        signal = as_power(signal_spectrum, inputs.image, "signal_spectrum")
        if noise_spectrum is None:
            noise = inputs.sigma.square().mean((2, 3), keepdim=True) * inputs.unit.square()
        else:
            noise = as_power(noise_spectrum, inputs.image, "noise_spectrum")
        total = signal + noise
        removed = noise / torch.where(total > 0, total, 1)
        return inputs.finish(
            _remove(inputs.image, torch.fft.fft2(inputs.image, norm="ortho"), removed)
        )


@also_strength
def spectral_wiener(
    image: Tensor,
    sigma: Sigma = None,
    *,
    mask: Tensor | None = None,
    blocks: int = 32,
    ratio: float | None = None,
    fill_low: bool = True,
    boundary: str = "extend",
    variance_scale: Tensor | float = 1.0,
    floor: Tensor | float = 0.0,
) -> Tensor:
    """Denoise blindly. `torchwiener.SpectralWiener` describes the method and its arguments."""
    refuse_onnx("it works on complex spectra")
    require_count("blocks", blocks)
    require_boundary(boundary)
    ratio = _division_ratio(ratio, fill_low)
    with checks_together(), full_precision(image):
        inputs = prepare(image, sigma, mask, "optional")
        noisy = inputs.image
        variance_scale, floor = (
            constant("variance_scale", variance_scale, noisy),
            constant("floor", floor, noisy),
        )
        scale = _scale(noisy)
        spectrum = _spectrum(noisy / scale, boundary)
        power = squared_magnitude(spectrum)
        quiet, corner_power = band_division(power, blocks, ratio)
        low_noise = variance_scale * corner_power if fill_low else torch.zeros_like(corner_power)
        low_share = low_noise / torch.maximum(power, low_noise).clamp_min(_LEAST_POWER)
        removed = torch.where(in_blocks(quiet, power), 1, low_share) / (1 + floor)
        return inputs.finish(_remove(noisy, spectrum * scale, removed))


def _scale(noisy: Tensor) -> Tensor:
    """Sigma says nothing of the scale here, so the image gives its own."""
    largest = noisy.detach().abs().amax((2, 3), keepdim=True)
    return torch.where(largest > 0, largest, 1)


def _spectrum(image: Tensor, boundary: str) -> Tensor:
    spectrum = torch.fft.fft2(image, norm="ortho")
    return spectrum - border_steps(image) if boundary == "extend" else spectrum


def _remove(image: Tensor, spectrum: Tensor, share: Tensor) -> Tensor:
    """Take a share of each frequency but zero out of the image."""
    noise = torch.fft.ifft2(spectrum * share, norm="ortho").real
    return image - (noise - noise.mean((2, 3), keepdim=True))


def as_power(spectrum: Tensor | float, batch: Tensor, name: str) -> Tensor:
    """Check a power spectrum, and give it four axes that broadcast to the batch."""
    if isinstance(spectrum, Tensor) and spectrum.is_complex():
        raise TypeError(f"{name} must be a real power, got {spectrum.dtype}; use .abs() ** 2")
    power = broadcastable(as_tensor(spectrum, batch, name), batch, name)
    if surely_any(~((power >= 0) & (power < math.inf))):
        raise ValueError(f"{name} must be finite and not negative")
    return power


def _division_ratio(ratio: float | None, fill_low: bool) -> float:
    if ratio is None:
        return 8.5 if fill_low else 12.0
    if isinstance(ratio, bool) or not isinstance(ratio, Real):
        raise TypeError(f"ratio must be a number or None, got {type(ratio).__name__}")
    if not 0 <= ratio <= 100:
        raise ValueError(f"ratio must be a percentage from 0 to 100, got {ratio}")
    return float(ratio)


class SpectralWiener(TunedLayer):
    """A blind frequency-domain Wiener filter, with the band-division noise estimate.

    The gain is ``max(P - N, 0) / P``, for the image's power spectrum ``P``. In blocks of the
    spectrum with little power, the noise ``N`` is ``P`` itself. Elsewhere it is the mean power of
    the four blocks of highest frequency. Each channel is filtered alone, as a whole. ``sigma`` is
    not used, except that zero returns the input.

    Parameters
    ----------
    blocks : int
        Blocks along each axis of the spectrum; fewer if the image is smaller.
    ratio : float, optional
        The threshold on the blocks' mean log powers, in per cent of their range. By default the
        paper's: 8.5, or 12 without ``fill_low``.
    fill_low : bool
        The paper's modified estimate. If false, the conventional one: ``N = 0`` in strong blocks.
    boundary : {"extend", "circular"}
        "extend" keeps the steps between opposite borders out of the spectrum, so that they do
        not ring. "circular" is the paper's plain DFT.
    variance_scale : float or Tensor
        Multiplies ``N`` in the strong blocks. Learnable if ``fill_low``.
    floor : float or Tensor
        Lifts the gain ``H`` to ``(H + floor) / (1 + floor)``, to keep faint detail. Learnable.

    References
    ----------
    H. Furuya, S. Eda and T. Shimamura, "Image restoration via Wiener filtering with improved
    noise estimation", equations 13 to 18.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> clean = torch.linspace(0, 1, 64).expand(64, 64)
    >>> noisy = clean + 0.1 * torch.randn(64, 64)
    >>> bool((tw.SpectralWiener()(noisy) - clean).std() < 0.08)
    True
    """

    _function = staticmethod(spectral_wiener)
    floor: Tensor

    @also_strength
    def __init__(
        self,
        blocks: int = 32,
        ratio: float | None = None,
        *,
        fill_low: bool = True,
        boundary: str = "extend",
        variance_scale: Tensor | float = 1.0,
        floor: Tensor | float = 0.0,
    ) -> None:
        super().__init__()
        require_count("blocks", blocks)
        require_boundary(boundary)
        self.blocks, self.ratio = blocks, _division_ratio(ratio, fill_low)
        self.fill_low, self.boundary = fill_low, boundary
        self._tune(fill_low, variance_scale=variance_scale)
        self._tune(floor=floor)

    @property
    def halo(self) -> int:
        return 0  # it is never tiled

    @property
    def _tiling(self) -> Tiling:
        reason = "SpectralWiener's gain depends on the spectrum of the whole image"
        return Tiling("optional", indivisible=CIRCULAR if self.boundary == "circular" else reason)
