"""Kuan's filter: Lee's, with a variance that favours the centre of the window."""

import torch
from torch import Tensor

from torchwiener.core.precision import full_precision
from torchwiener.core.renamed import also_strength
from torchwiener.filters.base.local_tuning import TunedLayer, prepare_with_constants
from torchwiener.filters.convention import Sigma, require_count
from torchwiener.ops.borders import box_mean, mirror_pad
from torchwiener.ops.lee.reference import shrink_to_mean
from torchwiener.stats.local import weighted_moments

__all__ = ["Kuan", "kuan"]


@also_strength
def kuan(
    image: Tensor,
    sigma: Sigma = None,
    *,
    mask: Tensor | None = None,
    window_size: int = 5,
    width: Tensor | float = 2.0,
    variance_scale: Tensor | float = 1.0,
) -> Tensor:
    """Denoise with Kuan's filter. `torchwiener.Kuan` describes the method and its arguments."""
    require_count("window_size", window_size, odd=True)
    inputs, (width, variance_scale) = prepare_with_constants(
        image, sigma, mask, "white", width=width, variance_scale=variance_scale
    )
    noisy, radius = inputs.image, window_size // 2
    with full_precision(image):
        offsets = torch.arange(-radius, radius + 1, dtype=noisy.dtype, device=noisy.device)
        spread = offsets.view(-1, 1, 1, 1, 1) / width
        taps = (-spread.square() / 2).softmax(0)
        padded = mirror_pad(noisy, radius, radius, radius, radius)
        mean = box_mean(noisy, window_size)
        weighted_mean, weighted_variance = weighted_moments(padded, taps)
        variance = weighted_variance + (weighted_mean - mean).square()
        noise = variance_scale * inputs.sigma.square()
        return inputs.finish(shrink_to_mean(noisy, mean, variance, noise))


class Kuan(TunedLayer):
    """Kuan's local Wiener filter, for additive noise.

    As `Lee`, but the variance about the window's plain mean ``m`` is ``sum(w * (y - m)**2)``,
    with Gaussian weights ``w`` that sum to 1. Each channel is filtered alone.

    Parameters
    ----------
    window_size : int
        Side of the window; odd.
    width : float or Tensor
        Standard deviation of the weights, in pixels. Learnable.
    variance_scale : float or Tensor
        Multiplies the noise variance. Learnable.

    References
    ----------
    F. Jin, P. Fieguth, L. Winger and E. Jernigan, "Adaptive Wiener filtering of noisy images and
    image sequences", equation 6, after Kuan, Sawchuk, Strand and Chavel (1985).

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> noisy = 0.5 + 0.1 * torch.randn(32, 32)
    >>> bool(tw.Kuan()(noisy, sigma=0.1).std() < 0.05)
    True
    """

    _function = staticmethod(kuan)
    width: Tensor

    @also_strength
    def __init__(
        self,
        window_size: int = 5,
        *,
        width: Tensor | float = 2.0,
        variance_scale: Tensor | float = 1.0,
    ) -> None:
        super().__init__()
        require_count("window_size", window_size, odd=True)
        self.window_size = window_size
        self._tune(width=width, variance_scale=variance_scale)

    @property
    def halo(self) -> int:
        return self.window_size // 2
