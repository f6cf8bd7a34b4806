"""Lee's filter: a scalar Wiener filter with the mean and variance of a uniform window."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.pooling import ImageParts, plane_means
from torchwiener.core.precision import full_precision
from torchwiener.core.renamed import also_strength
from torchwiener.filters.base.local_tuning import TunedLayer, prepare_with_constants
from torchwiener.filters.base.pooling import Arguments, prepare_parts
from torchwiener.filters.convention import Inputs, Pooled, Sigma, prepare, require_count
from torchwiener.filters.layer import Tiling
from torchwiener.noise.resolve import NoiseModel
from torchwiener.ops.lee import apply_lee_filter
from torchwiener.ops.lee.reference import shrink_to_mean, window_moments

__all__ = ["Lee", "lee"]


@also_strength
def lee(
    image: Tensor,
    sigma: Sigma = None,
    *,
    mask: Tensor | None = None,
    window_size: int = 5,
    variance_scale: Tensor | float = 1.0,
    scipy_compatible: bool = False,
) -> Tensor:
    """Denoise with Lee's filter. `torchwiener.Lee` describes the method and its arguments."""
    require_count("window_size", window_size, odd=True)
    model: NoiseModel = "optional" if scipy_compatible else "white"
    inputs, (scale,) = prepare_with_constants(
        image, sigma, mask, model, variance_scale=variance_scale
    )
    with full_precision(image):
        if not scipy_compatible:
            return inputs.finish(apply_lee_filter(inputs.image, inputs.sigma, scale, window_size))
        mean, variance = _compute_zero_padded_moments(inputs, window_size)
        noise = inputs.sigma.square()
        if inputs.stabilised.sigma is None:
            (noise,) = plane_means(variance) if inputs.pooled is None else inputs.pooled
            noise = torch.where(noise > 0, noise, 1)  # a blank image is its own mean
        return inputs.finish(shrink_to_mean(inputs.image, mean, variance, scale * noise))


def _compute_zero_padded_moments(inputs: Inputs, window_size: int) -> tuple[Tensor, Tensor]:
    padding = (window_size // 2,) * 4
    inside = F.pad(torch.ones_like(inputs.image[0, 0], dtype=torch.bool), padding)
    padded = torch.where(inside, F.pad(inputs.image, padding), -inputs.offset / inputs.unit)
    return window_moments(padded, window_size)


class Lee(TunedLayer):
    """Lee's local Wiener filter.

    With ``m`` and ``v`` the mean and variance of the window about a pixel ``y``, and
    ``s = max(v - sigma**2, 0)``, the result is ``m + s / (s + sigma**2) * (y - m)``.
    Each channel is filtered alone.

    Parameters
    ----------
    window_size : int
        Side of the window; odd.
    variance_scale : float or Tensor
        Multiplies the noise variance; above 1 it smooths more. Learnable.
    scipy_compatible : bool
        Reproduce ``scipy.signal.wiener(plane, window_size, sigma**2)``: pad with zeros, which
        darkens the borders, and take a missing ``sigma**2`` as the plane's mean local variance.

    References
    ----------
    J. S. Lee, "Digital image enhancement and noise filtering by use of local statistics", IEEE
    Trans. PAMI 2, 1980, as given by equations 3 to 5 of Jin, Fieguth, Winger and Jernigan,
    "Adaptive Wiener filtering of noisy images and image sequences".

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> noisy = 0.5 + 0.1 * torch.randn(32, 32)
    >>> bool(tw.Lee()(noisy, sigma=0.1).std() < 0.05)
    True
    """

    _function = staticmethod(lee)

    @also_strength
    def __init__(
        self,
        window_size: int = 5,
        *,
        variance_scale: Tensor | float = 1.0,
        scipy_compatible: bool = False,
    ) -> None:
        super().__init__()
        require_count("window_size", window_size, odd=True)
        self.window_size = window_size
        self.scipy_compatible = scipy_compatible
        self._tune(variance_scale=variance_scale)

    @property
    def halo(self) -> int:
        return self.window_size // 2

    @property
    def _tiling(self) -> Tiling:
        return Tiling("optional" if self.scipy_compatible else "white")

    def _pool(self, whole: ImageParts[Arguments]) -> Pooled | None:
        if not self.scipy_compatible or whole.first().sigma is not None:
            return None
        units, parts = prepare_parts(whole, lambda image, sigma, mask: prepare(image, 1.0, mask))
        variance = parts.means(lambda x: _compute_zero_padded_moments(x, self.window_size)[1:])
        return Pooled(variance, units)
