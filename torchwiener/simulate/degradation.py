"""The forward model that every filter inverts: blur, then white Gaussian noise."""

import torch
from torch import Tensor

from torchwiener.core.shapes import as_batch, as_sigma, require_finite
from torchwiener.ops.fourier.spectra import convolve
from torchwiener.stats.blur import as_psf, differs_by_channel, split_channels


def degrade(
    image: Tensor,
    sigma: Tensor | float,
    psf: Tensor | None = None,
    *,
    boundary: str = "mirror",
    seed: int | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Blur an image and add noise: ``psf * image + sigma n``, neither clipped nor rounded.

    Parameters
    ----------
    image
        ``(B, C, H, W)``, ``(C, H, W)`` or ``(H, W)``.
    sigma
        The noise standard deviation: a number, ``(B,)``, or broadcastable to the image.
    psf
        ``(h, w)``, ``(B, h, w)`` for each image, or ``(1 or B, C, h, w)`` for each channel.
    boundary
        What the blur sees past the frame: ``"mirror"`` or ``"circular"``.
    seed, generator
        Give one to make the noise repeatable; a seed gives the same noise on every device.
        With neither, each call draws new noise. The global random state is never used.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> tw.degrade(torch.eye(32), 0.02, tw.psf.gaussian(1.5), seed=0).shape
    torch.Size([32, 32])
    """
    if boundary not in ("mirror", "circular"):
        raise ValueError(f"boundary must be 'mirror' or 'circular', got {boundary!r}")
    if seed is not None and generator is not None:
        raise ValueError("give seed or generator, not both")
    batch = as_batch(image)
    level = as_sigma(sigma, batch)
    if psf is not None and len(batch) > 0:
        require_finite(batch)
        parts = [(batch, psf)]
        if differs_by_channel(psf):
            parts = list(zip(batch.split(1, 1), split_channels(psf, batch), strict=True))
        circular = boundary == "circular"
        batch = torch.cat([convolve(x, as_psf(h, x), circular=circular) for x, h in parts], 1)
    if generator is None:
        generator = torch.Generator()
        generator.manual_seed(generator.seed() if seed is None else int(seed))
    noise = torch.randn(
        batch.shape, generator=generator, device=generator.device, dtype=batch.dtype
    )
    return (batch + level * noise.to(batch.device)).reshape(image.shape).to(image.dtype)
