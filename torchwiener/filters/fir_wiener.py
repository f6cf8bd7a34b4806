"""The Wiener filter as one small kernel, from the normal equations."""

from collections.abc import Iterable
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.pooling import ImageParts, plane_means
from torchwiener.core.precision import full_precision
from torchwiener.core.shapes import as_batch, require_finite
from torchwiener.core.tracing import is_exporting_onnx, is_transformed, surely_any
from torchwiener.filters.base.local_tuning import TunedLayer, constant
from torchwiener.filters.base.pooling import Arguments, prepare_parts
from torchwiener.filters.convention import Inputs, Pooled, Sigma, prepare, require_count
from torchwiener.filters.layer import Tiling
from torchwiener.ops.borders import mirror_pad
from torchwiener.ops.convolution import convolve
from torchwiener.ops.patches.groups import chunks
from torchwiener.ops.without_linalg import tridiagonal_solve
from torchwiener.stats.local import window_moments

__all__ = ["FIRWiener", "fir_wiener"]

Images = Tensor | Iterable[Tensor]

_LEAST_SIGNAL = 0.01  # of the noise variance


def fir_wiener(
    image: Tensor,
    sigma: Sigma = None,
    *,
    mask: Tensor | None = None,
    window_size: int | None = None,
    weights: Tensor | None = None,
    rho: Tensor | float = 0.9,
) -> Tensor:
    """Denoise with one kernel. `torchwiener.FIRWiener` describes the method and its arguments."""
    size = _kernel_size(window_size, weights)
    inputs = prepare(image, sigma, mask, "white" if weights is None else "optional")
    noisy = inputs.image
    with full_precision(image):
        padded = mirror_pad(noisy, *(size // 2,) * 4)
        if weights is None:
            variance, noise = inputs.pooled or plane_means(*_variances(inputs, size))
            kernels = _model_weights(variance, noise, constant("rho", rho, noisy), size)
        else:
            weights = weights.to(noisy.device, noisy.dtype)
            kernels = (weights + (1 - weights.sum()) / size**2).expand(*noisy.shape[:2], -1, -1)
        planes = padded.flatten(0, 1).unsqueeze(0)
        restored = convolve(planes, kernels.reshape(-1, 1, size, size), groups=planes.shape[1])
        return inputs.finish(restored.reshape(noisy.shape))


def _variances(inputs: Inputs, size: int) -> tuple[Tensor, Tensor]:
    """Of each window, and of the noise."""
    padded = mirror_pad(inputs.image, *(size // 2,) * 4)
    return window_moments(padded, size)[1], inputs.sigma.square()


def _model_weights(variance: Tensor, noise: Tensor, rho: Tensor, size: int) -> Tensor:
    """Each plane's weights, ``(B, C, size²)``, if correlation falls as ``rho ** distance``."""
    steps = torch.arange(size, dtype=noise.dtype, device=noise.device)
    squares = (steps.unsqueeze(1) - steps).square()
    distance = (squares[:, None, :, None] + squares[None, :, None, :]).sqrt()
    correlation = rho ** distance.reshape(size**2, size**2)

    # A window shows only the part of the signal's variance that its own mean does not share.
    seen = variance / noise - (1 - size**-2)
    shown = (1 - correlation.mean((2, 3), keepdim=True)).clamp_min(1e-4)
    noise_to_signal = shown / seen.clamp_min(_LEAST_SIGNAL)

    identity = torch.eye(size**2, dtype=noise.dtype, device=noise.device)
    cross = correlation[..., size**2 // 2].expand(*noise_to_signal.shape[:2], -1)
    targets = torch.stack([cross, torch.ones_like(cross)], -1)
    if is_exporting_onnx():
        solved = tridiagonal_solve(correlation, noise.new_ones(()), noise_to_signal, targets)
    elif is_transformed():  # under two forward-mode passes, solve_ex has a wrong second derivative
        factors, pivots, _ = torch.linalg.lu_factor_ex(correlation + noise_to_signal * identity)
        solved = torch.linalg.lu_solve(factors, pivots, targets)
    else:
        solved = torch.linalg.solve_ex(correlation + noise_to_signal * identity, targets).result
    free, level = solved.unbind(-1)
    return free + level * (1 - free.sum(-1, keepdim=True)) / level.sum(-1, keepdim=True)


def _solve_from_pairs(clean: Images, noisy: Images, size: int) -> Tensor:
    """The ``(size, size)`` weights of least squared error among those that sum to 1."""
    require_count("window_size", size, odd=True)
    cleans, noisies = ([x] if isinstance(x, Tensor) else list(x) for x in (clean, noisy))
    if len(cleans) != len(noisies):
        raise ValueError(f"got {len(cleans)} clean and {len(noisies)} noisy images; give pairs")
    count = size**2
    products = torch.zeros(count + 1, count + 1, dtype=torch.float64)
    for pair in zip(cleans, noisies, strict=True):
        products += _products(*pair, size)
    if not products.any():
        raise ValueError("the pairs are empty or constant; give images with detail or noise")
    autocorrelation, cross_correlation = products[:count, :count], products[:count, count]
    weights = torch.linalg.pinv(autocorrelation, hermitian=True, rtol=1e-12) @ cross_correlation
    weights[count // 2] += 1 - weights.sum()
    return weights.reshape(size, size).to(noisies[0].device, as_batch(noisies[0]).dtype)


def _products(clean: Tensor, noisy: Tensor, size: int) -> Tensor:
    """Sums of products of a window's pixels and the clean one, all less the window's centre."""
    target, source = as_batch(clean, "clean").detach(), as_batch(noisy, "noisy").detach()
    if clean.shape != noisy.shape:
        raise ValueError(
            f"clean and noisy must have one shape, got {tuple(clean.shape)} "
            f"and {tuple(noisy.shape)}"
        )
    require_finite(target, name="clean")
    require_finite(source, name="noisy")
    total = torch.zeros(size**2 + 1, size**2 + 1, dtype=torch.float64)
    height, width = source.shape[-2:]
    for wanted, plane in zip(target.flatten(0, 1), source.flatten(0, 1), strict=True):
        padded = mirror_pad(plane.cpu().double(), *(size // 2,) * 4)
        for rows in chunks(height, width * size**2, padded.device):
            windows = F.unfold(padded[None, rows.start : rows.stop + size - 1], size)
            samples = torch.cat([windows, wanted[rows].cpu().double().reshape(1, -1)])
            samples -= windows[size**2 // 2]
            total += samples @ samples.mT
    return total


def _kernel_size(window_size: int | None, weights: Tensor | None) -> int:
    if window_size is not None:
        require_count("window_size", window_size, odd=True)
    if weights is None:
        return window_size or 5
    if not isinstance(weights, Tensor) or not weights.is_floating_point():
        given = weights.dtype if isinstance(weights, Tensor) else type(weights).__name__
        raise TypeError(f"weights must be a floating-point tensor, got {given}")
    size = window_size or (len(weights) if weights.ndim else 0)
    if weights.shape != (size, size) or size % 2 == 0:
        raise ValueError(
            f"weights must be square, of an odd size that agrees with window_size={window_size}, "
            f"got shape {tuple(weights.shape)}"
        )
    if surely_any(~weights.isfinite()):
        raise ValueError("weights hold NaN or Inf; give finite ones")
    return size


class FIRWiener(TunedLayer):
    """The linear filter of least squared error: ``sum(w[m, n] * x[i + m, j + n])``, ``R w = p``.

    `from_pairs` measures the autocorrelation ``R`` and the cross-correlation ``p`` on clean and
    noisy images. Without weights, the layer takes both from a model, for each channel of each
    image: correlation ``rho ** distance``, the image's mean local variance, and ``sigma``.

    Parameters
    ----------
    window_size : int, optional
        Side of the kernel; odd. By default that of ``weights``, or else 5.
    weights : Tensor, optional
        A square kernel, which replaces the model and ``sigma``. It is shifted to sum to 1.
        Learnable.
    rho : float or Tensor
        The model's correlation of adjacent pixels. Learnable if there are no ``weights``.

    References
    ----------
    H. Furuya, S. Eda and T. Shimamura, "Image restoration via Wiener filtering with improved
    noise estimation", equations 2 to 6.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> clean = torch.linspace(0, 1, 32).expand(32, 32)
    >>> noisy = clean + 0.1 * torch.randn(32, 32)
    >>> layer = tw.FIRWiener.from_pairs(clean, noisy)
    >>> bool((layer(noisy) - clean).std() < 0.05)
    True
    """

    _function = staticmethod(fir_wiener)
    weights: Tensor | None
    rho: Tensor

    def __init__(
        self,
        window_size: int | None = None,
        *,
        weights: Tensor | None = None,
        rho: Tensor | float = 0.9,
    ) -> None:
        super().__init__()
        self.window_size = _kernel_size(window_size, weights)
        own = None if weights is None else torch.nn.Parameter(weights.detach().clone())
        self._hold("weights", own)
        self._tune(weights is None, rho=rho)

    @classmethod
    def from_pairs(cls, clean: Images, noisy: Images, window_size: int = 5) -> Self:
        """Solve one kernel for all pairs: two images, two batches, or two lists of either."""
        return cls(weights=_solve_from_pairs(clean, noisy, window_size))

    @property
    def halo(self) -> int:
        return self.window_size // 2

    @property
    def _tiling(self) -> Tiling:
        return Tiling("white" if self.weights is None else "optional")

    def _pool(self, whole: ImageParts[Arguments]) -> Pooled | None:
        if self.weights is not None:
            return None
        units, parts = prepare_parts(whole, prepare)
        return Pooled(parts.means(lambda inputs: _variances(inputs, self.window_size)), units)
