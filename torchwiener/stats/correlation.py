"""The correlation of pixels within one patch, before and after blur."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.constants import constant
from torchwiener.core.precision import host_of


class PatchCorrelation(NamedTuple):
    """In units of the blurred image's variance, in float64, for one image or more."""

    observed: Tensor  # R / C(rho): (B, K, K), among the blurred pixels
    cross: Tensor  # P / C(rho): (B, K, K), of blurred pixels (rows) with sharp ones (columns)
    sharp_variance: Tensor  # 1 / C(rho): (B,)


def patch_correlation(rho: Tensor, psf: Tensor | None, patch_size: int) -> PatchCorrelation:
    """Equations 16 to 24 of Mohamed and Hardie, for ``rho`` ``(B,)`` and ``psf`` ``(B, h, w)``."""
    # Blur leaves R nearly singular, and its small eigenvalues decide how much is sharpened.
    rho = rho.to(host_of(rho)).double()
    if psf is None:
        correlation = rho.reshape(-1, 1, 1) ** _build_pixel_distances(patch_size, rho)
        return PatchCorrelation(correlation, correlation, correlation[:, 0, 0])
    height, width = psf.shape[-2:]
    down, across = (
        torch.arange(-reach, reach + 1, dtype=rho.dtype, device=rho.device)
        for reach in (patch_size + height - 2, patch_size + width - 2)
    )
    distances = (down.unsqueeze(1).square() + across.square()).sqrt()
    sharp = torch.exp(rho.log()[:, None, None] * distances)
    count = max(rho.shape[0], psf.shape[0])
    kernel = psf.to(rho.device).double().expand(count, -1, -1).unsqueeze(1)
    cross = F.conv2d(sharp.expand(count, -1, -1), kernel.flip(-2, -1), groups=count)
    observed = F.conv2d(cross, kernel, groups=count)
    cross = cross[:, height // 2 :, width // 2 :]

    place = torch.arange(patch_size, device=rho.device)
    lag = place.unsqueeze(1) - place + patch_size - 1

    def by_pixel_pair(by_lag: Tensor) -> Tensor:
        pairs = by_lag[:, lag[:, None, :, None], lag[None, :, None, :]]
        return pairs.reshape(-1, patch_size**2, patch_size**2)

    gain = 1 / observed[:, patch_size - 1, patch_size - 1]
    scale = gain[:, None, None]
    return PatchCorrelation(by_pixel_pair(observed) * scale, by_pixel_pair(cross) * scale, gain)


@constant
def _build_pixel_distances(patch_size: int, like: Tensor) -> Tensor:
    """Return ``(K, K)``: the Euclidean distance between each pair of a patch's pixels."""
    indices = torch.arange(patch_size, dtype=like.dtype, device=like.device)
    squares = (indices.unsqueeze(1) - indices).square()
    return (squares[:, None, :, None] + squares[None, :, None, :]).sqrt().reshape(patch_size**2, -1)
