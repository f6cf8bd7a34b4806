"""Non-local PCA: Wiener shrinkage of each patch in the principal components of its look-alikes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchwiener.core.pooling import ImageParts
from torchwiener.core.precision import full_precision
from torchwiener.core.renamed import also_strength
from torchwiener.filters.base.local_tuning import TunedLayer, constant
from torchwiener.filters.base.pooling import Arguments, prepare_parts
from torchwiener.filters.convention import Inputs, Pooled, Sigma, prepare, require_grouping
from torchwiener.ops.dispatch import require_backend
from torchwiener.ops.eigenbasis import Covariance, posterior_mean, signal_covariance
from torchwiener.ops.mappable import sum_of_parts
from torchwiener.ops.patch_sums import blend_patches, spread_patches
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.patches.pieces import Piece, at_references, coverage, pieces
from torchwiener.ops.pca import shrink_in_group_basis
from torchwiener.ops.recompute import recomputed
from torchwiener.stats.clusters import Moments, cluster_moments, patch_means, pooled_moments
from torchwiener.stats.colour import Components

__all__ = ["NonLocalPCA", "non_local_pca"]

_BASES = ("local", "global")


@also_strength
def non_local_pca(
    image: Tensor,
    sigma: Sigma = None,
    *,
    mask: Tensor | None = None,
    variance_scale: Tensor | float = 1.0,
    patch_size: int = 7,
    search_size: int = 31,
    num_patches: int = 200,
    stride: int = 3,
    basis: str = "local",
    backend: str = "auto",
) -> Tensor:
    """Denoise each patch in the principal components of the patches nearest to it.

    The group is centred. A coefficient whose mean square over the group is ``v`` has the signal
    variance ``s = max(v - sigma², 0)``, and is scaled by ``s / (s + sigma²)``. Overlapping
    estimates are averaged.

    Parameters
    ----------
    image : Tensor
        ``(B, C, H, W)``, ``(C, H, W)`` or ``(H, W)``, floating point, on any scale.
    sigma : float or Tensor, optional
        Noise standard deviation, in the image's units: a number, ``(B,)``, or a map. A patch
        uses its mean variance. Estimated when None.
    mask : Tensor, optional
        False at dead or missing pixels, which are interpolated, and then filtered.
    variance_scale : float or Tensor
        Multiplies the noise variance; above 1 it smooths more. It may be ``(B,)``, and learns.
    patch_size, search_size, num_patches : int
        Side of a patch, odd side of the search window, and patches in a group.
    stride : int
        Step between the patches that are filtered, at most ``patch_size``.
    basis : {"local", "global"}
        "global" takes one basis and one set of variances from all the image's patches, and makes
        no search.
    backend : {"auto", "portable", "fused"}
        "auto" runs the fused kernels on a CPU, and plain PyTorch elsewhere.

    Returns
    -------
    Tensor
        The restored image, like the input.

    References
    ----------
    A. Rajwade, "Image restoration", lecture slides, the part on PCA-based denoising.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> noisy = 0.5 + 0.1 * torch.randn(32, 32)
    >>> bool(tw.functional.non_local_pca(noisy, 0.1).std() < 0.05)
    True
    """
    _require_settings(patch_size, search_size, num_patches, stride, basis, backend)
    inputs = prepare(image, sigma, mask)
    height, width = inputs.image.shape[2:]
    grid = PatchGrid(height, width, patch_size, stride, search_size, num_patches)
    if basis == "global":
        grid = replace(grid, search_size=1, num_patches=1)

    with full_precision(image):
        components, padded, variance = _in_components(inputs, grid, variance_scale)
        planes = padded.flatten(0, 1)
        noise = at_references(patch_means(variance, inputs.image, grid), grid).unsqueeze(1)

        shrink: Callable[..., Tensor] = shrink_in_group_basis
        model: tuple[Tensor, ...] = ()
        if inputs.pooled is not None:
            shrink, model = _shrink_in_one_basis, inputs.pooled
        elif basis == "global":
            moments = cluster_moments(*_one_cluster(planes, patch_size), 1, backend)
            shrink, model = _shrink_in_one_basis, _global_model(moments, noise.mean(2, True))

        def summed(positions: Tensor, band: Tensor, noise: Tensor, *model: Tensor) -> Tensor:
            patches = shrink(band, positions, noise, patch_size, backend, *model)
            first, once = positions[:, :1], torch.ones_like(noise)
            return spread_patches(patches, first, once, band.shape, backend)

        # Off the CPU, backward holds dozens of matrices for each group.
        matrices = 16 if torch.is_grad_enabled() and not planes.is_cpu else 1
        values_each = patch_size**2 * max(
            grid.num_patches, 1 if model else matrices * patch_size**2
        )

        def band_sums(piece: Piece) -> tuple[Any, Tensor]:
            return (piece.planes, piece.rows), recomputed(
                partial(summed, piece.positions.mT),
                piece.band(planes),
                noise[piece.planes, :, piece.groups],
                *(part[piece.planes] for part in model),
            )

        every = pieces(padded, padded.shape[1], grid, values_each, backend)
        sums = sum_of_parts(planes.shape, map(band_sums, every))
        restored = grid.crop(sums.view(padded.shape)) / coverage(grid, sums)
        return inputs.finish(components.merge(restored))


def _in_components(
    inputs: Inputs, grid: PatchGrid, variance_scale: Tensor | float
) -> tuple[Components, Tensor, Tensor]:
    """The transform, the padded image in it, and the noise's variance."""
    components, noisy, variance = inputs.in_components()
    return components, grid.pad(noisy), variance * constant("variance_scale", variance_scale, noisy)


def _one_cluster(planes: Tensor, size: int) -> tuple[Tensor, Tensor]:
    return planes, torch.zeros_like(planes[:, size - 1 :, size - 1 :], dtype=torch.int32)


def _global_model(moments: Moments, noise: Tensor) -> tuple[Tensor, ...]:
    """The mean of all of a plane's patches, and their covariance without the noise."""
    return moments.mean[:, 0], *signal_covariance(moments.covariance[:, 0], noise)


def _shrink_in_one_basis(
    planes: Tensor,
    positions: Tensor,
    noise: Tensor,
    size: int,
    backend: str,
    mean: Tensor,
    *covariance: Tensor,
) -> Tensor:
    patches = blend_patches(planes, positions, torch.ones_like(noise), size, backend)
    return mean + posterior_mean(Covariance(*covariance), (patches - mean) / noise, 1 / noise)


def _require_settings(
    patch_size: int, search_size: int, num_patches: int, stride: int, basis: str, backend: str
) -> None:
    require_grouping(patch_size, search_size, num_patches, stride)
    require_backend(backend)
    if basis not in _BASES:
        raise ValueError(f"basis must be one of {_BASES}, got {basis!r}")


class NonLocalPCA(TunedLayer):
    """Spatially varying PCA with Wiener shrinkage; ``variance_scale`` learns.

    See `torchwiener.functional.non_local_pca` for the method and its arguments.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> tw.NonLocalPCA(basis="global")(torch.rand(3, 32, 32), sigma=0.1).shape
    torch.Size([3, 32, 32])
    """

    _function = staticmethod(non_local_pca)

    @also_strength
    def __init__(
        self,
        *,
        variance_scale: Tensor | float = 1.0,
        patch_size: int = 7,
        search_size: int = 31,
        num_patches: int = 200,
        stride: int = 3,
        basis: str = "local",
        backend: str = "auto",
    ) -> None:
        super().__init__()
        _require_settings(patch_size, search_size, num_patches, stride, basis, backend)
        self._tune(variance_scale=variance_scale)
        self.patch_size, self.search_size, self.num_patches = patch_size, search_size, num_patches
        self.stride, self.basis, self.backend = stride, basis, backend

    @property
    def halo(self) -> int:
        return self.search_size // 2 + self.patch_size + self.stride

    @property
    def tile_multiple(self) -> int:
        return self.stride

    def _pool(self, whole: ImageParts[Arguments]) -> Pooled | None:
        if self.basis != "global":
            return None
        units, parts = prepare_parts(whole, prepare)
        height, width = parts.first().image.shape[2:]
        grid = PatchGrid(height, width, self.patch_size, self.stride)
        split = parts.map(lambda inputs: _in_components(inputs, grid, self.variance_scale))
        planes = split.map(lambda each: _one_cluster(each[1].flatten(0, 1), self.patch_size))
        (level,) = split.means(lambda each: each[2:])
        level = level.expand(*parts.first().image.shape[:2], 1, 1).flatten(0, 1)
        return Pooled(_global_model(pooled_moments(planes, 1, self.backend), level), units)
