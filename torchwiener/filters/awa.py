"""The local Wiener filter with statistics by adaptive weighted averaging (AWA)."""

import torch
from torch import Tensor

from torchwiener.core.precision import full_precision
from torchwiener.core.renamed import also_strength
from torchwiener.filters.base.local_tuning import TunedLayer, Window, constant
from torchwiener.filters.convention import Sigma, prepare, require_count
from torchwiener.ops.borders import box_mean, mirror_pad
from torchwiener.stats.adaptive import Neighbours, adaptive_moments, temporal_average
from torchwiener.stats.local import residual_share, window_moments

__all__ = ["AWA", "awa"]

_OUTLIER_SIGMAS = 5  # Gaussian noise exceeds it at fewer than one pixel in a million


@also_strength
def awa(
    image: Tensor,
    sigma: Sigma = None,
    *,
    mask: Tensor | None = None,
    window_size: int = 5,
    tolerance: Tensor | float = 2.5,
    selectivity: Tensor | float = 100.0,
    variance_scale: Tensor | float = 1.0,
    centre_weight: Tensor | float = 0.0,
) -> Tensor:
    """Denoise with the AWA filter. `torchwiener.AWA` describes the method and its arguments."""
    inputs = prepare(image, sigma, mask)
    window = Window.checked(inputs.image, window_size, True, tolerance, selectivity, variance_scale)
    centre_weight = constant("centre_weight", centre_weight, inputs.image)
    with full_precision(image):
        colour, noisy, noise = inputs.in_components()
        return inputs.finish(
            colour.merge(local_wiener(noisy, noise, window, centre_weight=centre_weight))
        )


def local_wiener(
    image: Tensor,
    noise: Tensor,
    window: Window,
    neighbours: Neighbours | None = None,
    *,
    centre_weight: Tensor | None = None,
    zero_mean: bool = False,
) -> Tensor:
    """The scalar Wiener filter on pixels or coefficients ``(B, C, H, W)`` of variance ``noise``."""
    observed, remaining = image, noise
    if neighbours is not None:
        observed, remaining, neighbours = temporal_average(image, noise, neighbours)

    if window.adaptive:
        epsilon = window.tolerance * noise.sqrt()
        mean, variance, total = adaptive_moments(
            image,
            observed,
            epsilon,
            window.selectivity,
            window.size,
            neighbours,
            zero_mean=zero_mean,
        )
        # The moments exclude the centre, so they would erase a point source of any brightness.
        outlier_variance = (observed - mean).square() - _OUTLIER_SIGMAS**2 * variance.maximum(noise)
        if centre_weight is not None:
            weight = centre_weight * (1 - residual_share(variance, noise))
            share, deviation = weight / (weight + total), observed - mean
            mean = mean + share * deviation
            variance = (1 - share) * (variance + share * deviation.square())
        variance = variance + outlier_variance.relu()
    elif zero_mean:
        mean, variance = torch.zeros_like(image), box_mean(image.square(), window.size)
    else:
        mean, variance = window_moments(mirror_pad(image, *(window.size // 2,) * 4), window.size)

    signal = (variance - window.variance_scale * noise).relu()
    remaining = window.variance_scale * remaining
    return torch.lerp(observed, mean, remaining / (signal + remaining))


class AWA(TunedLayer):
    """A local Wiener filter whose statistics come from the pixels that resemble the centre.

    As `Lee`, but a neighbour that differs from the centre by ``d`` has the weight
    ``1 / (1 + a * max(epsilon**2, d**2))`` in the mean and the variance, and the centre has none.
    Edges then stay out of the statistics. Colour is filtered in opponent components.

    Unlike in the paper, a point source is kept: where the centre is over 5 standard deviations from
    its neighbours' mean, the excess of its squared deviation counts as signal variance.

    Parameters
    ----------
    window_size : int
        Side of the window; odd, at least 3.
    tolerance : float or Tensor
        ``epsilon / sigma``: smaller differences all weigh the same. Learnable.
    selectivity : float or Tensor
        ``a * epsilon**2``: near zero, all neighbours weigh the same. Learnable.
    variance_scale : float or Tensor
        Multiplies the noise variance. Learnable.
    centre_weight : float or Tensor
        Brings the centre back in busy regions. It counts as this many similar neighbours, times
        the Wiener gain found without it, which is zero where the image is smooth. Learnable.

    References
    ----------
    F. Jin, P. Fieguth, L. Winger and E. Jernigan, "Adaptive Wiener filtering of noisy images and
    image sequences", equations 7 to 10.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> noisy = 0.5 + 0.1 * torch.randn(32, 32)
    >>> bool(tw.AWA()(noisy, sigma=0.1).std() < 0.05)
    True
    """

    _function = staticmethod(awa)
    tolerance: Tensor
    selectivity: Tensor
    centre_weight: Tensor

    @also_strength
    def __init__(
        self,
        window_size: int = 5,
        *,
        tolerance: Tensor | float = 2.5,
        selectivity: Tensor | float = 100.0,
        variance_scale: Tensor | float = 1.0,
        centre_weight: Tensor | float = 0.0,
    ) -> None:
        super().__init__()
        require_count("window_size", window_size, 3, odd=True)
        self.window_size = window_size
        self._tune(tolerance=tolerance, selectivity=selectivity, variance_scale=variance_scale)
        self._tune(centre_weight=centre_weight)

    @property
    def halo(self) -> int:
        return self.window_size // 2
