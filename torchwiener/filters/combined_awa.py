"""A blend of the spatial and the wavelet AWA filter."""

import torch
from torch import Tensor

from torchwiener.core.precision import full_precision
from torchwiener.core.renamed import also_strength
from torchwiener.filters.awa import local_wiener
from torchwiener.filters.base.local_tuning import Window, constant
from torchwiener.filters.convention import Sigma, prepare, require_count
from torchwiener.filters.wavelet_wiener import WaveletLayer, filter_bands
from torchwiener.ops.wavelets import filter_bank

__all__ = ["CombinedAWA", "combined_awa"]


@also_strength
def combined_awa(
    image: Tensor,
    sigma: Sigma = None,
    *,
    mask: Tensor | None = None,
    wavelet: str = "sym8",
    levels: int = 4,
    window_size: int = 5,
    adaptive: bool = True,
    mix: Tensor | float = 0.6,
    tolerance: Tensor | float = 2.5,
    selectivity: Tensor | float = 100.0,
    variance_scale: Tensor | float = 1.0,
    centre_weight: Tensor | float = 0.0,
) -> Tensor:
    """Denoise in both domains. `torchwiener.CombinedAWA` describes the method and its arguments."""
    require_count("levels", levels)
    inputs = prepare(image, sigma, mask)
    window = Window.checked(
        inputs.image, window_size, adaptive, tolerance, selectivity, variance_scale
    )
    centre_weight = constant("centre_weight", centre_weight, inputs.image)
    mix = constant("mix", mix, inputs.image)
    with full_precision(image):
        colour, noisy, noise = inputs.in_components()
        in_space = local_wiener(noisy, noise, window, centre_weight=centre_weight)
        in_bands = filter_bands(noisy, noise, window, filter_bank(wavelet, noisy), levels)
        return inputs.finish(colour.merge(torch.lerp(in_space, in_bands, mix)))


class CombinedAWA(WaveletLayer):
    """``mix * WaveletWiener + (1 - mix) * AWA``.

    One leaves ripples and the other dots. Their errors differ enough for the blend to beat both.

    Parameters
    ----------
    wavelet, levels, window_size
        As in `WaveletWiener`.
    adaptive : bool
        If false, both windows are uniform: the plain wavelet filter, and Lee's.
    mix : float or Tensor
        The wavelet result's share, strictly between 0 and 1. Learnable.
    tolerance, selectivity, centre_weight : float or Tensor
        As in `AWA`; ``centre_weight`` acts on the spatial filter alone. Learnable if ``adaptive``.
    variance_scale : float or Tensor
        Multiplies the noise variance. Learnable.

    References
    ----------
    F. Jin, P. Fieguth, L. Winger and E. Jernigan, "Adaptive Wiener filtering of noisy images and
    image sequences", equation 11.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> noisy = 0.5 + 0.1 * torch.randn(32, 32)
    >>> bool(tw.CombinedAWA()(noisy, sigma=0.1).std() < 0.05)
    True
    """

    _function = staticmethod(combined_awa)
    mix: Tensor
    centre_weight: Tensor

    @also_strength
    def __init__(
        self,
        wavelet: str = "sym8",
        levels: int = 4,
        window_size: int = 5,
        *,
        adaptive: bool = True,
        mix: Tensor | float = 0.6,
        tolerance: Tensor | float = 2.5,
        selectivity: Tensor | float = 100.0,
        variance_scale: Tensor | float = 1.0,
        centre_weight: Tensor | float = 0.0,
    ) -> None:
        super().__init__(wavelet, levels, window_size)
        self.adaptive = adaptive
        self._tune(mix=mix, variance_scale=variance_scale)
        self._tune(
            adaptive, tolerance=tolerance, selectivity=selectivity, centre_weight=centre_weight
        )
