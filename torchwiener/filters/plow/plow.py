"""The patch-based locally optimal Wiener filter of Chatterjee and Milanfar."""

from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchwiener.core.checks import checks_together
from torchwiener.core.pooling import ImageParts
from torchwiener.core.precision import full_precision, host_of
from torchwiener.core.shapes import as_batch
from torchwiener.core.tracing import surely_any
from torchwiener.filters.base.pooling import Arguments, prepare_parts
from torchwiener.filters.convention import (
    Inputs,
    Pooled,
    Sigma,
    prepare,
    require_count,
    require_grouping,
)
from torchwiener.filters.layer import Layer, Tiling
from torchwiener.filters.plow.data_range import compute_grey_level, infer_pooled_range
from torchwiener.filters.plow.passes import (
    Passes,
    PassModels,
    as_guide,
    expand_to_planes,
    fit_to_parts,
)
from torchwiener.filters.plow.single_pass import cluster_labels
from torchwiener.filters.ranges import NonNegative, Positive
from torchwiener.ops.dispatch import require_backend
from torchwiener.ops.patch_sums import patch_distances
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.patches.pieces import at_references, pieces, values_per_group
from torchwiener.stats.clusters import cluster_moments, patch_means
from torchwiener.stats.error_calibration import ErrorCalibration

__all__ = ["PLOW", "plow", "plow_bound", "plow_clusters"]

# Equation 9 takes a cluster's covariance for exact. A filtered guide lacks some of the texture, so
# the covariance and the error are too low. A single pass on the noisy image needs no calibration.
_ERROR_CALIBRATION = ErrorCalibration(1.69, 0.93)


def plow(
    image: Tensor,
    sigma: Sigma = None,
    *,
    mask: Tensor | None = None,
    guide: Tensor | None = None,
    smoothing: Tensor | float = 1.75,
    prefilter_factor: Tensor | float = 0.75,
    threshold: float = 0.05,
    patch_size: int = 11,
    search_size: int = 31,
    num_patches: int = 10,
    num_clusters: int = 15,
    stride: int = 1,
    prefilter: bool | None = None,
    data_range: float | None = None,
    backend: str = "auto",
    return_error: bool = False,
) -> Any:
    """Denoise each patch by a Wiener filter for its kind of structure, fed by its look-alikes.

    Patches of n pixels are clustered by shape. With m and C the mean and covariance of a patch's
    cluster, and ``y_j`` its nearest patches, at squared distances ``d_j``::

        w_j = exp(-d_j / (smoothing * sigma² * n)) / sigma²
        E = C (I + sum(w) C)^-1
        estimate = m + E sum_j w_j (y_j - m)

    Overlapping estimates are averaged with the weights ``1 / diag(E)``. Clusters, moments and
    distances come from a guide, which is ordinarily the result of a first pass.

    Parameters
    ----------
    image : Tensor
        ``(B, C, H, W)``, ``(C, H, W)`` or ``(H, W)``, floating point.
    sigma : float or Tensor, optional
        Noise standard deviation, in the image's units: a number, ``(B,)``, or a map. A patch
        uses its mean variance. When None, it is estimated as in `cawf`.
    mask : Tensor, optional
        False at dead or missing pixels, which are interpolated, and then filtered.
    guide : Tensor, optional
        Like the image: the clean image, or another filter's result. It replaces the first pass.
    smoothing : float or Tensor
        The higher, the more a distant neighbour counts. It may be ``(B,)``, and learns.
    prefilter_factor : float or Tensor
        The share of the noise variance that the first of two passes takes out of the clusters'
        covariances. It may be ``(B,)``, and learns.
    threshold : float
        How far neighbours may differ beyond their noise: a root mean square, as a share of
        ``data_range``. It is a hard cut, so carries no gradient.
    patch_size, search_size, num_patches : int
        Side of a patch, odd side of the search window, and most neighbours, the patch included.
    num_clusters : int
        Kinds of structure in each image.
    stride : int
        Step between the patches that are filtered. All patches count towards the moments.
    prefilter : bool, optional
        Whether to make a first pass. By default, from a sigma of ``10 / 255 * data_range`` up.
    data_range : float, optional
        White minus black; 255 for an image in 8-bit grey levels. By default, 7 times the mean
        absolute deviation of each image's luminance, and at least 12 sigma.
    backend : {"auto", "portable", "fused", "triton"}
        "auto" runs the fused kernels on a CPU, Triton's on CUDA, and plain PyTorch elsewhere.
    return_error : bool
        Also return each pixel's predicted squared error: ``diag(E)`` for a patch without
        neighbours (equation 9), averaged like the estimates, and calibrated on photographs.

    Returns
    -------
    Tensor or tuple of Tensor
        The restored image, like the input; with ``return_error``, the error too.

    References
    ----------
    P. Chatterjee and P. Milanfar, "Patch-based near-optimal image denoising", IEEE Trans. Image
    Processing 21(4), 2012.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> clean = torch.linspace(0, 1, 32).expand(32, 32)
    >>> noisy = clean + 0.1 * torch.randn(32, 32)
    >>> oracle = tw.functional.plow(noisy, 0.1, guide=clean)
    >>> bool((oracle - clean).std() < 0.02)
    True
    """
    require_grouping(patch_size, search_size, num_patches, stride)
    _require_settings(num_clusters, data_range, threshold, prefilter, backend)
    with checks_together(sigma is not None):  # an estimate needs checked pixels
        smoothing = Positive().admit("smoothing", smoothing)
        prefilter_factor = Positive().admit("prefilter_factor", prefilter_factor)
        inputs = prepare(image, sigma, mask, "auto" if guide is None else "linear")

    with full_precision(image):
        models = inputs.pooled or PassModels()
        passes = Passes.of(
            inputs,
            compute_grey_level(inputs, data_range, models.inferred_range),
            smoothing=smoothing,
            prefilter_factor=prefilter_factor,
            threshold=threshold,
            patch_size=patch_size,
            search_size=search_size,
            num_patches=num_patches,
            num_clusters=num_clusters,
            stride=stride,
            prefilter=prefilter,
            backend=backend,
            with_error=return_error,
        )
        components = passes.components
        if guide is not None:
            pilot = components.split(_standard_guide(guide, inputs))
            result = passes.one_pass(passes.noisy, as_guide(pilot))
        else:
            result = passes.run(models, may_prefilter=prefilter is not False)

        restored = components.merge(result[0])
        if not return_error:
            return inputs.finish(restored)
        variance = components.split_variance(inputs.sigma.square())
        error = _ERROR_CALIBRATION.apply(result[1], variance)
        if guide is None:
            error = error.where(passes.twice, result[1])
        error = components.merge_variance(error)
        return inputs.finish(restored), inputs.finish_error(error, restored)


def plow_clusters(
    image: Tensor,
    *,
    mask: Tensor | None = None,
    patch_size: int = 11,
    num_clusters: int = 15,
    data_range: float | None = None,
) -> Tensor:
    """The cluster that `plow`, with this image as its guide, gives the patch about each pixel.

    The result is int64, ``(B, H, W)`` for a batch and else ``(H, W)``. Clusters follow shape, such
    as an edge's direction, and not brightness; their numbers mean nothing between images.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> stripes = torch.arange(40.0).sin().expand(40, 40)
    >>> image = torch.cat([stripes, stripes.T]) + 0.05 * torch.randn(80, 40)
    >>> labels = tw.functional.plow_clusters(image, num_clusters=2, data_range=1)
    >>> bool(labels[10, 10] == labels[25, 25]), bool(labels[10, 10] == labels[60, 10])
    (True, False)
    """
    require_count("patch_size", patch_size)
    _require_settings(num_clusters, data_range)
    inputs = prepare(image, data_range or 0.0, mask)
    height, width = inputs.image.shape[2:]
    grid = PatchGrid(height, width, patch_size)
    with full_precision(image):
        brightness = inputs.in_components()[1]
        level = expand_to_planes(compute_grey_level(inputs, data_range), inputs.image, "data_range")
        labels = cluster_labels(grid.pad(brightness), level, patch_size, num_clusters, "auto")
    labels = labels[:: inputs.image.shape[1]].long()
    return labels[: image.shape[0]] if image.ndim == 4 else labels[0]


def plow_bound(
    clean: Tensor,
    sigma: Tensor | float,
    *,
    threshold: float = 0.05,
    patch_size: int = 11,
    search_size: int = 31,
    num_patches: int = 100,
    num_clusters: int = 15,
    data_range: float | None = None,
    backend: str = "auto",
) -> Tensor:
    """Chatterjee and Milanfar's lower bound on the mean squared error of denoising an image.

    It is the mean over patches of ``trace((C^-1 + N / sigma² I)^-1) / n`` (equations 3 to 5), with
    C the covariance of the patch's cluster, and N the number of patches within ``threshold`` of
    it, at most ``num_patches``. The other arguments are those of `plow`. The result is ``(B,)``
    for a batch, and else 0-d. It bounds a model, in which similar patches are exact copies with
    independent noise, and falls as the search widens.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> texture, ramp = torch.rand(32, 32), torch.linspace(0, 1, 32).expand(32, 32)
    >>> bool(tw.functional.plow_bound(ramp, 0.1) < tw.functional.plow_bound(texture, 0.1) < 0.01)
    True
    """
    require_grouping(patch_size, search_size, num_patches, 1)
    _require_settings(num_clusters, data_range, threshold, backend=backend)
    if sigma is None:
        raise TypeError("the bound is for a clean image, so it needs sigma; got None")
    inputs = prepare(clean, sigma)
    height, width = inputs.image.shape[2:]
    grid = PatchGrid(height, width, patch_size, 1, search_size, num_patches)

    with full_precision(clean):
        components, image, variance = inputs.in_components()
        padded = grid.pad(image)
        noise = at_references(patch_means(variance, inputs.image, grid), grid)
        planes = padded.flatten(0, 1)
        level = expand_to_planes(compute_grey_level(inputs, data_range), image, "data_range")
        labels = cluster_labels(padded, level, patch_size, num_clusters, backend)
        covariance = cluster_moments(planes, labels, num_clusters, backend).covariance
        spectra = torch.linalg.eigvalsh(covariance.to(host_of(clean))).clamp_min(0).to(padded)
        labels, farthest = at_references(labels, grid), (255 * threshold * level * patch_size) ** 2

        bound = torch.zeros_like(noise)
        values = values_per_group(grid, padded, backend)
        for piece in pieces(padded[:, :1], padded.shape[1], grid, values, backend):
            band, own = piece.band(planes).detach(), piece.own(labels).long().unsqueeze(-1)
            distances = patch_distances(band, piece.positions.mT, patch_size, backend)
            information = (distances <= farthest[piece.planes]).sum(1) / piece.own(noise)
            spectrum = spectra[piece.planes].take_along_dim(own, 1)
            errors = spectrum / (1 + information.unsqueeze(-1) * spectrum)
            bound[piece.planes, piece.groups] = errors.mean(-1)
        bound = components.merge_variance(bound.view(inputs.image.shape)) * inputs.unit.square()
    bound = bound.mean((1, 2, 3)).to(clean.dtype)
    return bound[: clean.shape[0]] if clean.ndim == 4 else bound[0]


def _require_settings(
    num_clusters: int,
    data_range: float | None,
    threshold: float = 0.0,
    prefilter: bool | None = None,
    backend: str = "auto",
) -> None:
    require_count("num_clusters", num_clusters)
    data_range = 1.0 if data_range is None else data_range
    for name, value in (("data_range", data_range), ("threshold", threshold)):
        if not isinstance(value, Real):
            raise TypeError(f"{name} must be a plain number, got {type(value).__name__}")
    Positive().require("data_range", data_range)
    NonNegative().require("threshold", threshold)
    if prefilter is not None and not isinstance(prefilter, bool):
        raise TypeError(
            f"prefilter must be True, False or None, got {prefilter!r}; "
            "its strength is prefilter_factor"
        )
    require_backend(backend)


def _standard_guide(guide: Tensor, inputs: Inputs) -> Tensor:
    batch = as_batch(guide, "guide")
    if guide.shape != inputs.original.shape:
        raise ValueError(
            f"guide must have the image's shape {tuple(inputs.original.shape)}, "
            f"got {tuple(guide.shape)}"
        )
    if surely_any(~batch.isfinite()):
        raise ValueError("guide holds NaN or Inf; give it a value at every pixel, masked or not")
    return (
        (batch.to(inputs.image) - inputs.offset) / inputs.unit if batch.shape[0] else inputs.image
    )


class PLOW(Layer):
    """The patch-based locally optimal Wiener filter; ``smoothing`` and ``prefilter_factor`` learn.

    See `torchwiener.functional.plow` for the method and its arguments. The defaults are the
    paper's; ``torchwiener.load("plow-fitted")`` has ones fitted to photographs.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> noisy = 128 + 25 * torch.randn(64, 64)
    >>> restored, error = tw.PLOW().with_error(noisy, sigma=25)
    >>> bool(restored.std() < 12.5), error.shape
    (True, torch.Size([64, 64]))
    """

    _function = staticmethod(plow)
    smoothing: Tensor
    prefilter_factor: Tensor

    def __init__(
        self,
        *,
        smoothing: Tensor | float = 1.75,
        prefilter_factor: Tensor | float = 0.75,
        threshold: float = 0.05,
        patch_size: int = 11,
        search_size: int = 31,
        num_patches: int = 10,
        num_clusters: int = 15,
        stride: int = 1,
        prefilter: bool | None = None,
        data_range: float | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        require_grouping(patch_size, search_size, num_patches, stride)
        _require_settings(num_clusters, data_range, threshold, prefilter, backend)
        self._learn("smoothing", smoothing, Positive())
        self._learn("prefilter_factor", prefilter_factor, Positive())
        self.threshold = float(threshold)
        self.data_range = None if data_range is None else float(data_range)
        self.patch_size, self.search_size, self.num_patches = patch_size, search_size, num_patches
        self.num_clusters, self.stride = num_clusters, stride
        self.prefilter, self.backend = prefilter, backend

    @property
    def halo(self) -> int:
        one_pass = self.search_size // 2 + self.patch_size + self.stride
        return one_pass if self.prefilter is False else 2 * one_pass

    @property
    def tile_multiple(self) -> int:
        return self.stride

    @property
    def _tiling(self) -> Tiling:
        return Tiling("auto", sample=(5, 256))  # pooling costs more than a pass

    def forward(
        self,
        image: Tensor,
        sigma: Sigma = None,
        *,
        mask: Tensor | None = None,
        guide: Tensor | None = None,
    ) -> Tensor:
        """Denoise an image. A ``guide`` takes the place of the first pass."""
        return self._call_function(image, sigma, mask=mask, guide=guide)

    def with_error(
        self,
        image: Tensor,
        sigma: Sigma = None,
        *,
        mask: Tensor | None = None,
        guide: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The denoised image, and each pixel's predicted squared error."""
        return self._call_function(image, sigma, mask=mask, guide=guide, return_error=True)

    def _pool(self, whole: ImageParts[Arguments]) -> Pooled:
        units, parts = prepare_parts(whole, prepare)
        settings = self._settings()
        data_range = settings.pop("data_range")
        inferred_range = infer_pooled_range(parts) if data_range is None else None

        def make_passes(inputs: Inputs) -> Passes:
            grey_level = compute_grey_level(inputs, data_range, inferred_range)
            return Passes.of(inputs, grey_level, **settings)

        models = fit_to_parts(parts.map(make_passes))
        return Pooled(models._replace(inferred_range=inferred_range), units)
