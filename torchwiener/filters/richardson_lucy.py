"""Richardson-Lucy deconvolution of images and stacks."""

import torch
from torch import Tensor

from torchwiener.core.precision import full_precision
from torchwiener.core.shapes import as_batch, as_given, as_mask, as_sigma, per_image, require_finite
from torchwiener.filters.base.channel_psfs import with_channel_psfs
from torchwiener.filters.base.volumes import (
    FRAME_OVERLAP,
    STEPS_IN_A_RUN,
    as_volumes,
    checked_offset,
    extrapolated,
    halo_of,
)
from torchwiener.filters.convention import Sigma, require_count
from torchwiener.filters.layer import Layer, Tiling, copy_with
from torchwiener.noise.estimate import LEAST_SIDE
from torchwiener.ops.recompute import checkpointed
from torchwiener.stats.blur import as_psf, require_psf
from torchwiener.stats.volume_blur import VolumeBlur, as_volume_psf, has_depth, require_volume_psf

__all__ = ["RichardsonLucy", "richardson_lucy"]

# Among 1e7 background pixels, the minimum lies 5.2 sigma under the mean.
_BACKGROUND_SIGMAS, _MIN_BACKGROUND_FRACTION = 6.0, 0.1
_DARK = 1e-5  # of the brightest value: above the rounding of an FFT in float32
_LEAST_SEEN = 1e-3  # of a voxel's light; one that the frame sees less of hardly moves


@with_channel_psfs
def richardson_lucy(
    image: Tensor,
    sigma: Sigma = None,
    *,
    psf: Tensor,
    mask: Tensor | None = None,
    steps: int = 30,
    accelerate: bool = True,
    offset: Tensor | float | None = None,
) -> Tensor:
    """Climb the Poisson likelihood. `torchwiener.RichardsonLucy` describes the arguments."""
    require_count("steps", steps)
    volumes, valid = _to_volumes(image, mask, psf)
    if has_depth(psf):
        kernel = as_volume_psf(psf, volumes)
    else:
        batch = volumes.squeeze(2)
        if isinstance(sigma, (Tensor, int, float)):
            as_sigma(sigma, batch)
        kernel = as_psf(psf, batch).clamp_min(0).unsqueeze(1).unsqueeze(1)
    if volumes.shape[0] == 0:
        return image.clone()
    with full_precision(volumes):
        if offset is None:
            level = _estimate_offset(volumes, valid)
        elif isinstance(offset, Tensor) and offset.ndim == 5:  # from `_with_estimated_offset`
            level = offset.to(volumes)
        else:
            level = per_image(offset, volumes, "offset").reshape(-1, 1, 1, 1, 1)
        restored = level + _climb((volumes - level).clamp_min(0), valid, kernel, steps, accelerate)
    return as_given(restored.transpose(1, 2).reshape(image.shape), image)


def _estimate_offset(volumes: Tensor, valid: Tensor | None) -> Tensor:
    """Return each channel's minimum if it is negative or lies in a flat background, and else 0.

    The minimum clips no noise, so it preserves flux. Without a background, as in dark text on
    paper, the sharp image goes far below it.
    """
    axes = 2, 3, 4
    if min(volumes.shape[3:]) < LEAST_SIDE:
        return volumes.amin(axes, keepdim=True).clamp_max(0)
    is_valid = torch.ones_like(volumes[:1, :1], dtype=torch.bool) if valid is None else valid
    minimum = volumes.where(is_valid, torch.inf).amin(axes, keepdim=True).nan_to_num(posinf=0)

    def compute_mean(values: Tensor, included: Tensor) -> Tensor:
        return (values * included).sum(axes, True) / included.sum(axes, True).clamp_min(1)

    # The mixed difference cancels a blurred scene. Its mean magnitude is 1.6 sigma of white noise.
    pairs = is_valid[..., 1:] & is_valid[..., :-1]
    differences = volumes.detach().diff(dim=-1).diff(dim=-2).abs()
    sigma = compute_mean(differences, pairs[..., 1:, :] & pairs[..., :-1, :]) / 1.6
    fraction = compute_mean(volumes <= minimum + _BACKGROUND_SIGMAS * sigma, is_valid)
    return minimum.where(fraction > _MIN_BACKGROUND_FRACTION, minimum.clamp_max(0))


def _to_volumes(image: Tensor, mask: Tensor | None, psf: Tensor) -> tuple[Tensor, Tensor | None]:
    """Validate the input, and return it as ``(B, C, D, H, W)`` with zeros at missing pixels."""
    if not has_depth(psf):
        batch = as_batch(image)
        valid = as_mask(mask, batch)
        require_finite(batch, valid)
        if valid is None:
            return batch.unsqueeze(2), None
        return batch.where(valid, 0).unsqueeze(2), valid.expand_as(batch).unsqueeze(2)
    if getattr(image, "ndim", 3) < 3:
        raise ValueError(f"a psf (d, h, w) needs a stack (D, H, W), got {tuple(image.shape)}")
    if isinstance(image, Tensor) and image.ndim == 3:
        image = image.unsqueeze(1)
        mask = mask.unsqueeze(1) if isinstance(mask, Tensor) and mask.ndim == 3 else mask
    return as_volumes(image, mask)


def _climb(
    counts: Tensor, valid: Tensor | None, kernel: Tensor, steps: int, accelerate: bool
) -> Tensor:
    voxels = (2, 3, 4)
    seen = torch.ones_like(counts) if valid is None else valid.to(counts).expand_as(counts)
    peak = (counts * seen).amax(voxels, keepdim=True)
    unit = torch.where(peak > 0, peak, 1)
    counts, blur = counts * seen / unit, VolumeBlur(kernel, counts.shape)
    sensitivity = blur.transposed(seen).clamp_min(_LEAST_SEEN)

    def run(scene: Tensor, previous: Tensor, first: int) -> tuple[Tensor, Tensor]:
        for step in range(first, min(first + STEPS_IN_A_RUN, steps)):
            ahead = extrapolated(scene, previous, step) if accelerate else scene
            ratio = (counts + _DARK) / (blur(ahead).clamp_min(0) + _DARK)
            factor = 1 + blur.transposed(seen * (ratio - 1)) / sensitivity
            # Values that fade without end become denormal, which is slow.
            scene, previous = (ahead * factor).clamp_min(_DARK**2), scene
        return scene, previous

    mean = counts.sum(voxels, keepdim=True) / seen.sum(voxels, keepdim=True).clamp_min(1)
    scene = previous = mean.expand(-1, -1, *blur.scene)
    for first in range(0, steps, STEPS_IN_A_RUN):
        scene, previous = checkpointed(
            counts.expand(steps, *counts.shape), run, scene, previous, first
        )
    return blur.cropped(scene) * peak


class RichardsonLucy(Layer):
    """Richardson-Lucy deconvolution, ``x ← x Hᵀ(y / Hx) / Hᵀ1``, in two or three dimensions.

    The result is never below ``offset``. Each step sharpens it and adds noise, so ``steps`` is the
    regularisation, and ``sigma`` is not used. The scene past the borders is estimated too.

    Parameters
    ----------
    psf : Tensor
        ``(h, w)`` for images, or ``(1 or B, 1 or C, h, w)`` for each image and channel. With three
        axes it is a volume's, ``(d, h, w)``, and the input is a stack ``(D, H, W)``,
        ``(D, C, H, W)`` or ``(B, D, C, H, W)``. An ``nn.Parameter`` is learned.
    steps : int
    accelerate : bool
        Extrapolate each step. Then n steps go about as far as n² / 8 plain ones.
    offset : float, optional
        The value of no light, such as a camera's offset or the sky. By default it is each
        channel's minimum if that is negative or lies in a flat background, and else 0.

    References
    ----------
    W. H. Richardson, JOSA 62 (1972); L. B. Lucy, Astronomical Journal 79 (1974).

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> star, psf = torch.zeros(33, 33), tw.psf.gaussian(2.0)
    >>> star[16, 16] = 1000
    >>> sharp = tw.RichardsonLucy(psf, steps=100)(tw.degrade(star, 0, psf))
    >>> bool(sharp.max() > 400), round(float(sharp.sum()))
    (True, 1000)
    """

    _function = staticmethod(richardson_lucy)
    psf: Tensor | None

    def __init__(
        self,
        psf: Tensor | None = None,
        steps: int = 30,
        *,
        accelerate: bool = True,
        offset: float | None = None,
    ) -> None:
        super().__init__()
        require_count("steps", steps)
        self.steps, self.accelerate = steps, accelerate
        self.offset = checked_offset(offset)
        self._hold("psf", psf)

    def _require_psf(self, psf: Tensor) -> None:
        (require_volume_psf if has_depth(psf) else require_psf)(psf)

    def _with_estimated_offset(self, image: Tensor, mask: Tensor | None) -> "RichardsonLucy":
        """Return a copy that holds the offset of the whole ``image``, for all of its tiles."""
        if self.offset is not None or self.psf is None or image.numel() == 0:
            return self
        return copy_with(self, offset=_estimate_offset(*_to_volumes(image, mask, self.psf)))

    @property
    def halo(self) -> int:
        return halo_of(self.psf)

    @property
    def _tiling(self) -> Tiling:
        overlap = FRAME_OVERLAP if has_depth(self.psf) else 0
        return Tiling("optional", frame_overlap=overlap, non_negative=True)

    def forward(
        self,
        image: Tensor,
        sigma: Sigma = None,
        *,
        mask: Tensor | None = None,
        psf: Tensor | None = None,
    ) -> Tensor:
        if psf is None and self.psf is None:
            raise ValueError("Richardson-Lucy needs a psf; give it to the constructor or the call")
        return self._call_function(image, sigma, mask=mask, psf=psf)
