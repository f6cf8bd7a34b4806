"""The local Wiener filter on wavelet coefficients."""

from torch import Tensor

from torchwiener.core.precision import full_precision
from torchwiener.core.renamed import also_strength
from torchwiener.filters.awa import local_wiener
from torchwiener.filters.base.local_tuning import TunedLayer, Window
from torchwiener.filters.convention import Sigma, prepare, require_count
from torchwiener.ops.wavelets import filter_bank, merge_bands, split_bands, wavelet_taps
from torchwiener.stats.adaptive import Neighbours, temporal_average

__all__ = ["WaveletWiener", "wavelet_wiener"]


@also_strength
def wavelet_wiener(
    image: Tensor,
    sigma: Sigma = None,
    *,
    mask: Tensor | None = None,
    wavelet: str = "sym8",
    levels: int = 4,
    window_size: int = 5,
    adaptive: bool = True,
    tolerance: Tensor | float = 2.5,
    selectivity: Tensor | float = 100.0,
    variance_scale: Tensor | float = 1.0,
) -> Tensor:
    """Denoise wavelet bands. `torchwiener.WaveletWiener` describes the method and its arguments."""
    require_count("levels", levels)
    inputs = prepare(image, sigma, mask)
    window = Window.checked(
        inputs.image, window_size, adaptive, tolerance, selectivity, variance_scale
    )
    with full_precision(image):
        colour, noisy, noise = inputs.in_components()
        restored = filter_bands(noisy, noise, window, filter_bank(wavelet, noisy), levels)
        return inputs.finish(colour.merge(restored))


def filter_bands(
    image: Tensor,
    noise: Tensor,
    window: Window,
    bank: Tensor,
    levels: int,
    neighbours: Neighbours | None = None,
) -> Tensor:
    """Filter the finest detail bands of ``(B, C, H, W)``, and the rest by recursion."""
    if levels == 0:
        return image if neighbours is None else temporal_average(image, noise, neighbours)[0]
    height, width = image.shape[-2:]
    coarse, details = split_bands(image, bank)

    # Squared filters carry a map to the coefficients that its pixels reach.
    coarse_noise, detail_noise = noise, noise.unsqueeze(2)
    if noise.shape[-2:] != (1, 1):
        coarse_noise, detail_noise = split_bands(noise.expand(-1, -1, height, width), bank.square())
    detail_noise = detail_noise.expand(*details.shape[:3], -1, -1)

    coarse_neighbours = detail_neighbours = None
    if neighbours is not None:
        coarse_frames, detail_frames = split_bands(neighbours.frames, bank)
        coarse_trust, detail_trust = split_bands(neighbours.trust, bank.square())
        coarse_neighbours = Neighbours(coarse_frames, coarse_trust)
        detail_neighbours = Neighbours(
            detail_frames.transpose(2, 3).flatten(1, 2),
            detail_trust.expand_as(detail_frames).transpose(2, 3).flatten(1, 2),
        )

    bands = local_wiener(
        details.flatten(1, 2), detail_noise.flatten(1, 2), window, detail_neighbours, zero_mean=True
    )
    coarse = filter_bands(coarse, coarse_noise, window, bank, levels - 1, coarse_neighbours)
    return merge_bands(coarse, bands.reshape(details.shape), bank)[..., :height, :width]


class WaveletLayer(TunedLayer):
    """What the layers that filter wavelet bands share."""

    tolerance: Tensor
    selectivity: Tensor

    def __init__(self, wavelet: str, levels: int, window_size: int) -> None:
        super().__init__()
        wavelet_taps(wavelet)
        require_count("levels", levels)
        require_count("window_size", window_size, 3, odd=True)
        self.wavelet, self.levels, self.window_size = wavelet, levels, window_size

    @property
    def halo(self) -> int:
        step = 1 << self.levels
        support = (len(wavelet_taps(self.wavelet)[0]) - 1) * (step - 1)
        return support + self.window_size // 2 * step

    @property
    def tile_multiple(self) -> int:
        return 1 << self.levels


class WaveletWiener(WaveletLayer):
    """A local Wiener filter in each detail band of an orthogonal wavelet transform.

    A coefficient ``y`` becomes ``s / (s + sigma**2) * y``, where ``s`` is the mean square of the
    coefficients about it, less ``sigma**2``, and at least zero. The coarsest approximation is
    kept. Colour is filtered in opponent components.

    Parameters
    ----------
    wavelet : str
        An orthogonal wavelet, by its PyWavelets name.
    levels : int
        Number of scales.
    window_size : int
        Side of the window, in coefficients; odd, at least 3.
    adaptive : bool
        Weigh the window as `AWA` does; otherwise uniformly.
    tolerance, selectivity : float or Tensor
        As in `AWA`. Learnable if ``adaptive``.
    variance_scale : float or Tensor
        Multiplies the noise variance. Learnable.

    References
    ----------
    F. Jin, P. Fieguth, L. Winger and E. Jernigan, "Adaptive Wiener filtering of noisy images and
    image sequences", section 3.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> noisy = 0.5 + 0.1 * torch.randn(32, 32)
    >>> bool(tw.WaveletWiener()(noisy, sigma=0.1).std() < 0.05)
    True
    """

    _function = staticmethod(wavelet_wiener)

    @also_strength
    def __init__(
        self,
        wavelet: str = "sym8",
        levels: int = 4,
        window_size: int = 5,
        *,
        adaptive: bool = True,
        tolerance: Tensor | float = 2.5,
        selectivity: Tensor | float = 100.0,
        variance_scale: Tensor | float = 1.0,
    ) -> None:
        super().__init__(wavelet, levels, window_size)
        self.adaptive = adaptive
        self._tune(adaptive, tolerance=tolerance, selectivity=selectivity)
        self._tune(variance_scale=variance_scale)
