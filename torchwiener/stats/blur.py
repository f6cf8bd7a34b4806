"""What the filters assume of a point spread function."""

import numpy as np
import torch
from torch import Tensor

from torchwiener.core.checks import check, checks_together
from torchwiener.core.tracing import refuse_onnx, unmapped


def as_psf(psf: Tensor, batch: Tensor) -> Tensor:
    """Check a PSF, and return it as ``(1 or B, h, w)``, with sum 1, in the batch's dtype."""
    refuse_onnx("deblurring works on complex spectra")

    def complain() -> None:
        least = float(unmapped(total).min())
        raise ValueError(f"psf must have a positive sum, as it is normalised to 1, got {least:.3g}")

    with checks_together():
        kernel = as_kernel(psf, batch, "psf")
        total = kernel.sum((1, 2), keepdim=True)
        check(total <= 1e-6 * kernel.abs().sum((1, 2), keepdim=True), complain)
    return kernel / total


def as_kernel(kernel: Tensor, batch: Tensor, name: str) -> Tensor:
    """Check a convolution kernel, and return it as ``(1 or B, h, w)``."""
    if isinstance(kernel, np.ndarray):
        kernel = torch.from_numpy(kernel.copy())
    if not isinstance(kernel, Tensor) or kernel.is_complex():
        given = kernel.dtype if isinstance(kernel, Tensor) else type(kernel).__name__
        raise TypeError(
            f"{name} must be a real tensor, such as torchwiener.psf.gaussian(1.5), got {given}"
        )
    shape = tuple(kernel.shape)
    if len(shape) not in (2, 3, 4) or 0 in shape[-2:] or (len(shape) == 4 and shape[1] != 1):
        raise ValueError(f"{name} must have shape (h, w), (B, h, w) or (B, 1, h, w), got {shape}")
    count = 1 if len(shape) == 2 else shape[0]
    if count != 1 and count != batch.shape[0]:
        raise ValueError(
            f"{name} of shape {shape} holds {count} kernels for {len(batch)} image(s); "
            "give one for all, or one for each"
            + f"; for one for each channel, give {name}[None]"
            * (name == "psf")
        )
    kernel = kernel.to(batch.device, batch.dtype).reshape(count, *shape[-2:])

    def complain() -> None:
        raise ValueError(f"{name} holds NaN or Inf; give finite weights")

    check(~kernel.isfinite(), complain)
    return kernel


def differs_by_channel(psf: Tensor | None) -> bool:
    """Whether it is ``(1 or B, C, h, w)``, with several channels."""
    return psf is not None and getattr(psf, "ndim", 0) == 4 and psf.shape[1] > 1


def split_channels(psf: Tensor, batch: Tensor) -> list[Tensor]:
    """Of such a PSF, each channel's ``(1 or B, h, w)``."""
    if psf.shape[1] != batch.shape[1]:
        raise ValueError(
            f"psf of shape {tuple(psf.shape)} holds kernels for {psf.shape[1]} channels, "
            f"and the image has {batch.shape[1]}"
        )
    return [psf[:, channel] for channel in range(psf.shape[1])]


def require_psf(psf: Tensor) -> None:
    """Check a PSF as far as one can before there is an image."""
    kernels = psf.reshape(-1, *psf.shape[2:]) if differs_by_channel(psf) else psf
    count = len(kernels) if getattr(psf, "ndim", 0) > 2 else 1
    as_psf(kernels, torch.empty(count, device=psf.device if isinstance(psf, Tensor) else "cpu"))
