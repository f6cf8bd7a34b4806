"""The inverse filter, with a radial cut-off."""

import torch
from torch import Tensor

from torchwiener.core.checks import checks_together
from torchwiener.core.pooling import ImageParts
from torchwiener.core.precision import full_precision
from torchwiener.filters.base.channel_psfs import with_channel_psfs
from torchwiener.filters.base.deconvolution import Deconvolution, checked
from torchwiener.filters.base.guard import require_convergence
from torchwiener.filters.base.pooling import Arguments
from torchwiener.filters.convention import Pooled, Sigma, prepare
from torchwiener.filters.ranges import Positive
from torchwiener.ops.fourier.spectra import squared_frequency
from torchwiener.stats.blur import as_psf
from torchwiener.stats.observation import Observation, pooled_law

__all__ = ["InverseFilter", "inverse_filter"]

_EDGE = 0.2  # the cut-off's width, relative to its frequency


@with_channel_psfs
def inverse_filter(
    image: Tensor,
    sigma: Sigma = None,
    *,
    psf: Tensor,
    mask: Tensor | None = None,
    cutoff: Tensor | float | None = None,
    boundary: str = "extend",
) -> Tensor:
    """Divide by the blur's spectrum. `torchwiener.InverseFilter` describes the arguments."""
    with checks_together(), full_precision(image):
        inputs = prepare(image, sigma, mask, "linear")
        kernel = as_psf(psf, inputs.image)
        blurred = Observation(
            inputs.image, kernel, inputs.sigma.square(), inputs.valid, boundary, law=inputs.pooled
        )
        gain = blurred.wiener_gain(0)
        if cutoff is not None:
            frequency = squared_frequency(blurred.shape, kernel).sqrt()
            radius = frequency / checked("cutoff", cutoff, inputs.image, Positive())
            gain = gain * (1 - torch.sin(torch.pi * ((radius - 1) / _EDGE).clamp(-0.5, 0.5))) / 2
        restored = inputs.finish(blurred.filtered(gain), deblurred=True)
    return require_convergence(restored, image, psf, mask) if cutoff is None else restored


class InverseFilter(Deconvolution):
    """The inverse filter, ``F = G / H``, optionally within a radial frequency only.

    It undoes a blur exactly when there is no noise, and amplifies any noise by ``1 / |H|``: for
    real images use `WienerDeconvolution`. Without ``cutoff``, a result that the noise makes diverge
    raises ``ValueError``. Frequencies at which ``H`` is zero are dropped.
    ``sigma`` serves only to continue the image past its borders and into missing pixels.

    Parameters
    ----------
    psf : Tensor
        The blur, ``(h, w)`` or one for each image. An ``nn.Parameter`` is learned.
    cutoff : float or Tensor, optional
        In cycles per pixel, where 0.5 is the Nyquist frequency. The gain fades out between 0.9
        and 1.1 times this. Learnable.
    boundary : {"extend", "circular"}
        Estimate what lies past the borders, or take the image as periodic.

    References
    ----------
    A. Rajwade, "Image restoration", lecture notes for CS 663.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> psf = tw.psf.gaussian(0.6)
    >>> blurred = tw.degrade(torch.eye(16), 0, psf, boundary="circular")
    >>> sharp = tw.InverseFilter(psf, boundary="circular")(blurred)
    >>> torch.allclose(sharp, torch.eye(16), atol=1e-4)
    True
    """

    _function = staticmethod(inverse_filter)
    cutoff: Tensor | None

    def __init__(
        self,
        psf: Tensor | None = None,
        cutoff: Tensor | float | None = None,
        *,
        boundary: str = "extend",
    ) -> None:
        super().__init__(psf, boundary)
        self._learn_if_given("cutoff", cutoff, Positive())

    def _pool(self, whole: ImageParts[Arguments]) -> Pooled:
        parts = whole.map(lambda arguments: prepare(*arguments, "linear"))
        psf = as_psf(self._choose_psf(None), parts.first().image)
        observed = parts.map(lambda inputs: (inputs.image, inputs.sigma.square()))
        return Pooled(pooled_law(observed, psf))
