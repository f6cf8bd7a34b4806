"""Wiener deconvolution."""

from functools import partial

import torch
from torch import Tensor

from torchwiener.core.checks import checks_together
from torchwiener.core.pooling import ImageParts, plane_means
from torchwiener.core.precision import full_precision
from torchwiener.core.renamed import also_strength
from torchwiener.filters.base.blurred import prepare_blurred
from torchwiener.filters.base.channel_psfs import with_channel_psfs
from torchwiener.filters.base.deconvolution import Deconvolution, checked
from torchwiener.filters.base.guard import require_convergence
from torchwiener.filters.base.pooling import Arguments, prepare_parts
from torchwiener.filters.convention import Inputs, Pooled, Sigma, prepare
from torchwiener.filters.layer import Tiling
from torchwiener.filters.ranges import NonNegative, Positive
from torchwiener.filters.spectral_wiener.spectral_wiener import as_power
from torchwiener.ops.fourier.spectra import resample_spectrum, squared_frequency
from torchwiener.stats.blur import as_psf
from torchwiener.stats.colour import Components
from torchwiener.stats.observation import Observation, pooled_law

__all__ = ["WienerDeconvolution", "wiener_deconvolution"]


@also_strength
@with_channel_psfs
def wiener_deconvolution(
    image: Tensor,
    sigma: Sigma = None,
    *,
    psf: Tensor,
    mask: Tensor | None = None,
    noise_to_signal: Tensor | float | None = None,
    signal_spectrum: Tensor | None = None,
    noise_spectrum: Tensor | None = None,
    regularization_scale: Tensor | float = 1.0,
    boundary: str = "extend",
) -> Tensor:
    """Deblur by the Wiener filter. `torchwiener.WienerDeconvolution` describes the arguments."""
    _require_one_model(noise_to_signal, signal_spectrum, noise_spectrum)
    fitted = noise_to_signal is None and signal_spectrum is None
    with checks_together(), full_precision(image):
        inputs = _prepare(image, sigma, mask, psf=psf, fitted=fitted)
        spectrum = inputs.stabilised.spectrum
        kernel = as_psf(psf, inputs.image)
        regularization_scale = checked(
            "regularization_scale", regularization_scale, inputs.image, Positive()
        )
        colours = _colours(inputs, fitted)
        if inputs.pooled is None:
            (variance,), law = plane_means(colours.split_variance(inputs.sigma.square())), None
            variance = _with_colour(variance, spectrum)
        else:
            variance, law = inputs.pooled
        valid = inputs.valid
        if fitted and valid is not None:
            valid = valid.all(1, keepdim=True)
        observed = colours.split(inputs.image)
        blurred = Observation(observed, kernel, variance, valid, boundary, spectrum, law)
        if signal_spectrum is not None:
            ratio = _ratio_of_spectra(signal_spectrum, noise_spectrum, inputs, blurred)
        elif noise_to_signal is not None:
            ratio = checked("noise_to_signal", noise_to_signal, inputs.image, NonNegative())
        else:
            ratio = blurred.noise_to_signal()
        but_for_the_mean = squared_frequency(blurred.shape, kernel) > 0
        restored = blurred.filtered(
            blurred.wiener_gain(regularization_scale * ratio * but_for_the_mean)
        )
        restored = inputs.finish(colours.merge(restored), deblurred=True)
    return require_convergence(restored, image, psf, mask) if fitted else restored


def _prepare(
    image: Tensor, sigma: Sigma, mask: Tensor | None, *, psf: Tensor, fitted: bool
) -> Inputs:
    if fitted:
        return prepare_blurred(image, sigma, psf, mask, spectral=True)
    return prepare(image, sigma, mask, "linear")


def _colours(inputs: Inputs, fitted: bool) -> Components:
    """A given model is one of the channels; a fitted one is better off with their components."""
    return Components.of(inputs.image, inputs.sigma) if fitted else Components(None, None)


def _with_colour(variance: Tensor, spectrum: Tensor | None) -> Tensor:
    return variance if spectrum is None else variance * spectrum.mean((2, 3), keepdim=True)


def _ratio_of_spectra(
    signal: Tensor, noise: Tensor | None, inputs: Inputs, blurred: Observation
) -> Tensor:
    def on_grid(spectrum: Tensor, name: str) -> Tensor:
        power = as_power(spectrum, inputs.image, name) / inputs.unit.square()
        return resample_spectrum(power, blurred.shape)

    noise = blurred.variance if noise is None else on_grid(noise, "noise_spectrum")
    signal = torch.maximum(on_grid(signal, "signal_spectrum"), 1e-12 * noise)
    return noise / torch.where(signal > 0, signal, 1)


def _require_one_model(ratio: object, signal: object, noise: object) -> None:
    if ratio is not None and signal is not None:
        raise ValueError("give noise_to_signal or signal_spectrum, not both")
    if noise is not None and signal is None:
        raise ValueError("noise_spectrum needs signal_spectrum too")


class WienerDeconvolution(Deconvolution):
    """Wiener deconvolution, ``F = conj(H) G / (|H|² + K)``, with ``K`` the noise-to-signal ratio.

    By default ``K`` comes from a power law, fitted to each image's brightness and colour
    differences. The mean is kept whatever ``K`` is. A noise map counts by its mean variance.

    Parameters
    ----------
    psf : Tensor
        The blur, ``(h, w)`` or one for each image. An ``nn.Parameter`` is learned.
    noise_to_signal : float or Tensor, optional
        A constant ``K``. Learnable.
    signal_spectrum, noise_spectrum : Tensor, optional
        ``K`` is their ratio; without the second, the noise is white with variance ``sigma**2``.
        They broadcast to the image, in the layout and units of
        ``torch.fft.fft2(x, norm="ortho").abs() ** 2``.
    regularization_scale : float or Tensor
        Multiplies ``K``; above 1 it smooths more. Learnable, unless ``noise_to_signal`` is.
    boundary : {"extend", "circular"}
        Estimate what lies past the borders, or take the image as periodic.

    References
    ----------
    A. Rajwade, "Image restoration", lecture notes for CS 663.

    Examples
    --------
    >>> import skimage.data, torch, torchwiener as tw
    >>> clean, psf = torch.tensor(skimage.data.camera()[64:192, 160:288] / 255), tw.psf.disk(3)
    >>> blurred = tw.degrade(clean, 0.01, psf, seed=0)
    >>> bool(tw.metrics.isnr(tw.WienerDeconvolution(psf)(blurred), clean, blurred) > 2)
    True
    """

    _function = staticmethod(wiener_deconvolution)
    noise_to_signal: Tensor | None
    signal_spectrum: Tensor | None
    noise_spectrum: Tensor | None

    @also_strength
    def __init__(
        self,
        psf: Tensor | None = None,
        noise_to_signal: Tensor | float | None = None,
        *,
        signal_spectrum: Tensor | None = None,
        noise_spectrum: Tensor | None = None,
        regularization_scale: Tensor | float = 1.0,
        boundary: str = "extend",
    ) -> None:
        super().__init__(psf, boundary)
        _require_one_model(noise_to_signal, signal_spectrum, noise_spectrum)
        self._learn_if_given("noise_to_signal", noise_to_signal, Positive())
        self._hold("signal_spectrum", signal_spectrum)
        self._hold("noise_spectrum", noise_spectrum)
        self._hold_scale(regularization_scale, learned=noise_to_signal is None)

    @property
    def _fits_to_noise(self) -> bool:
        return self.noise_to_signal is None and self.signal_spectrum is None

    @property
    def _tiling(self) -> Tiling:
        if self.signal_spectrum is None:
            return super()._tiling
        return Tiling("linear", indivisible="a given spectrum belongs to the whole image")

    def _pool(self, whole: ImageParts[Arguments]) -> Pooled:
        psf, fitted = self._choose_psf(None), self._fits_to_noise
        units, parts = prepare_parts(whole, partial(_prepare, psf=psf, fitted=fitted))
        (variance,) = parts.means(lambda x: [_colours(x, fitted).split_variance(x.sigma.square())])
        first = parts.first()
        variance = _with_colour(variance, first.stabilised.spectrum)
        observed = parts.map(lambda x: (_colours(x, fitted).split(x.image), variance))
        return Pooled((variance, pooled_law(observed, as_psf(psf, first.image))), units)
