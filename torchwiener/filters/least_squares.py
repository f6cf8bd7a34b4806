"""Regularised least-squares deconvolution."""

import math
from functools import partial

import torch
from torch import Tensor

from torchwiener.core.checks import checks_together
from torchwiener.core.pooling import ImageParts, Part
from torchwiener.core.precision import full_precision
from torchwiener.core.renamed import also_strength
from torchwiener.core.shapes import as_batch, as_given, as_sigma, require_finite
from torchwiener.filters.base.blurred import prepare_blurred
from torchwiener.filters.base.channel_psfs import with_channel_psfs
from torchwiener.filters.base.deconvolution import Deconvolution, checked
from torchwiener.filters.base.guard import require_convergence
from torchwiener.filters.base.pooling import Arguments, prepare_parts
from torchwiener.filters.convention import Inputs, Pooled, Sigma, prepare
from torchwiener.filters.ranges import NonNegative, Positive
from torchwiener.ops.fourier.spectra import (
    Shape,
    apply_gain,
    gradient_power,
    regularised_inverse,
    squared_frequency,
    squared_magnitude,
    transfer_function,
    transfer_parts,
    weight_half_spectrum,
)
from torchwiener.ops.mappable import in_place
from torchwiener.stats.blur import as_kernel, as_psf
from torchwiener.stats.observation import Observation, pooled_law

__all__ = ["RegularizedLeastSquares", "regularized_least_squares"]

_LOG_GAMMA_RANGE = -28.0, 12.0
_BISECTIONS = 18


@also_strength
@with_channel_psfs
def regularized_least_squares(
    image: Tensor,
    sigma: Sigma = None,
    *,
    psf: Tensor,
    mask: Tensor | None = None,
    gamma: Tensor | float | None = None,
    regularizer: Tensor | None = None,
    regularization_scale: Tensor | float = 1.0,
    boundary: str = "extend",
) -> Tensor:
    """Deblur with a penalty. `torchwiener.RegularizedLeastSquares` describes the arguments."""
    batch = as_batch(image)
    with checks_together(), full_precision(batch):
        if gamma is not None and boundary == "circular" and mask is None and batch.shape[0] > 0:
            if isinstance(sigma, (Tensor, int, float)):  # unused, but a wrong one is a mistake
                as_sigma(sigma, batch)
            weight = _weight(gamma, regularization_scale, batch)
            restored = _fixed_filter(batch, psf, weight, regularizer)
            return as_given(restored, image)
        is_fitted = gamma is None
        inputs = _prepare(image, sigma, mask, psf=psf, gamma=gamma)
        kernel, variance, law = as_psf(psf, inputs.image), inputs.sigma.square(), None
        if inputs.pooled is not None:
            variance, law, gamma = inputs.pooled
        blurred = Observation(inputs.image, kernel, variance, inputs.valid, boundary, law=law)
        penalty = _penalty(regularizer, blurred.shape, inputs.image)
        if gamma is None:
            gamma = _match_residual(*_powers(blurred), blurred, penalty)
        gain = blurred.wiener_gain(_weight(gamma, regularization_scale, inputs.image) * penalty)
        restored = inputs.finish(blurred.filtered(gain), deblurred=True)
    return require_convergence(restored, image, psf, mask) if is_fitted else restored


def _prepare(
    image: Tensor, sigma: Sigma, mask: Tensor | None, *, psf: Tensor, gamma: Tensor | float | None
) -> Inputs:
    if gamma is None:
        return prepare_blurred(image, sigma, psf, mask, spectral=False)
    return prepare(image, sigma, mask, "linear")


def _fixed_filter(batch: Tensor, psf: Tensor, gamma: Tensor, regularizer: Tensor | None) -> Tensor:
    """A response that owes nothing to the image is spared the cost of standard units."""
    require_finite(batch)
    shape = batch.shape[2], batch.shape[3]
    gain = regularised_inverse(
        transfer_parts(as_psf(psf, batch).unsqueeze(1), shape),
        gamma * _penalty(regularizer, shape, batch),
    )
    offset = batch.detach()[..., :1, :1]
    return apply_gain(batch - offset, gain).add_(offset)


def _weight(gamma: Tensor | float, regularization_scale: Tensor | float, batch: Tensor) -> Tensor:
    gamma = checked("gamma", gamma, batch, NonNegative())
    return gamma * checked("regularization_scale", regularization_scale, batch, Positive())


def _penalty(regularizer: Tensor | None, shape: Shape, batch: Tensor) -> Tensor:
    """``|P|²``, but zero for the mean."""
    if regularizer is None:
        return gradient_power(shape, batch).square()
    response = transfer_function(as_kernel(regularizer, batch, "regularizer"), shape)
    return squared_magnitude(response).unsqueeze(1) * (squared_frequency(shape, batch) > 0)


def _powers(blurred: Observation, part: Part | None = None) -> tuple[Tensor, Tensor]:
    """The image's half spectrum, and the noise's variance. Of a part, only its own pixels count."""
    # Pixels past the frame are noiseless guesses, which leave next to no residual.
    spectrum, pixels = blurred.spectrum, blurred.frame[0] * blurred.frame[1]
    if part is not None:
        # Cutting the image would leak its strong frequencies into the weak, so whiten it first.
        ratio, pixels = blurred.noise_to_signal(), part.area
        gain = (ratio / (blurred.transfer_power + 1e-14 + ratio)).clamp_min(1e-8).sqrt()
        spectrum = torch.fft.rfft2(part.own(blurred.filtered(gain)), s=blurred.shape) / gain
    power = squared_magnitude(spectrum).mean(1, keepdim=True) / pixels
    return power, blurred.variance.mean(1, keepdim=True)


def _match_residual(
    power: Tensor, variance: Tensor, blurred: Observation, penalty: Tensor
) -> Tensor:
    """Each image's gamma at which the mean square of ``g - h * f`` is the noise variance."""
    passed = blurred.transfer_power + 1e-14
    return _solve_for_gamma(power / variance, passed, penalty, blurred.shape[1])


def _solve_for_gamma(power: Tensor, passed: Tensor, penalty: Tensor, width: int) -> Tensor:
    """``power`` is the image's half spectrum, over the noise's; ``passed`` is ``|H|²``."""

    def rejected(log_gamma: Tensor) -> Tensor:
        weighted = log_gamma.exp() * penalty
        return weighted / (passed + weighted)

    power = weight_half_spectrum(power, width)

    def total(share: Tensor) -> Tensor:
        return (power * share).sum((-2, -1), keepdim=True)

    with torch.no_grad():
        minimum, maximum = _LOG_GAMMA_RANGE
        ratio, one = passed / penalty, power.new_ones(())
        # Bisect on log(gamma), and track 1 / gamma at the lower end of the interval.
        reciprocal = torch.full_like(power[..., :1, :1], math.exp(-minimum))
        for halving in range(1, _BISECTIONS + 1):
            midpoint = reciprocal * math.exp((minimum - maximum) / 2**halving)
            residual = power / in_place(one.addcmul(ratio, midpoint), "square")
            reciprocal = midpoint.where(residual.sum((-2, -1), keepdim=True) < 1, reciprocal)
        step = (maximum - minimum) / 2 ** (_BISECTIONS + 1)
        root = step - reciprocal.log()
    # Two Newton steps sharpen the root, and carry the implicit function's derivatives.
    for _ in range(2):
        share = rejected(root)
        excess, slope = total(share.square()) - 1, total(2 * share.square() * (1 - share))
        found = excess.abs() < 4 * step * slope  # not so if the image is flatter than its noise
        root = root - torch.where(found, excess, 0) / torch.where(found, slope, 1)
    return root.exp()


class RegularizedLeastSquares(Deconvolution):
    """Minimise ``|g - h * f|² + gamma |p * f|²``: ``F = conj(H) G / (|H|² + gamma |P|²)``.

    With ``gamma`` given and circular borders, it is ``skimage.restoration.wiener(clip=False)``
    with ``balance=gamma``. The mean is never penalised. A noise map counts by its mean variance.

    Parameters
    ----------
    psf : Tensor
        The blur, ``(h, w)`` or one for each image. An ``nn.Parameter`` is learned.
    gamma : float or Tensor, optional
        The penalty's weight. Learnable. By default it is found for each image, such that the
        residual ``g - h * f`` has the noise's variance.
    regularizer : Tensor, optional
        The kernel ``p``; by default the 3 x 3 Laplacian. An ``nn.Parameter`` is learned.
    regularization_scale : float or Tensor
        Multiplies ``gamma``. Learnable, unless ``gamma`` is. Matching the residual tends to
        smooth too much, which a regularization_scale below 1 corrects.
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
    >>> restored = tw.RegularizedLeastSquares(psf)(blurred, sigma=0.01)
    >>> bool(tw.metrics.isnr(restored, clean, blurred) > 2)
    True
    """

    _function = staticmethod(regularized_least_squares)
    gamma: Tensor | None
    regularizer: Tensor | None

    @also_strength
    def __init__(
        self,
        psf: Tensor | None = None,
        gamma: Tensor | float | None = None,
        *,
        regularizer: Tensor | None = None,
        regularization_scale: Tensor | float = 1.0,
        boundary: str = "extend",
    ) -> None:
        super().__init__(psf, boundary)
        self._learn_if_given("gamma", gamma, Positive())
        self._hold("regularizer", regularizer)
        self._hold_scale(regularization_scale, learned=gamma is None)

    @property
    def _fits_to_noise(self) -> bool:
        return self.gamma is None

    def _pool(self, whole: ImageParts[Arguments]) -> Pooled:
        psf, gamma = self._choose_psf(None), self.gamma
        units, parts = prepare_parts(whole, partial(_prepare, psf=psf, gamma=gamma))
        (variance,) = parts.means(lambda inputs: [inputs.sigma.square()])
        kernel = as_psf(psf, parts.first().image)
        law = pooled_law(parts.map(lambda inputs: (inputs.image, variance)), kernel)
        if gamma is None:
            seen = parts.map(lambda x: Observation(x.image, kernel, variance, x.valid, law=law))
            (power, noise), first = seen.pool(_powers), seen.first()
            penalty = _penalty(self.regularizer, first.shape, first.image)
            gamma = _match_residual(power, noise, first, penalty)
        return Pooled((variance, law, gamma), units)
