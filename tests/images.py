"""Small, seeded test images, from the photographs inside the scikit-image wheel."""

from functools import cache

import skimage.data
import torch


@cache
def _photograph(name):
    pixels = torch.from_numpy(getattr(skimage.data, name)() / 255)
    return pixels[None] if pixels.ndim == 2 else pixels.permute(2, 0, 1)


def photograph(height=48, width=48, channels=1, dtype=torch.float32):
    """A (1, C, H, W) crop in 0-1 with edges and flat areas."""
    source = _photograph("camera" if channels == 1 else "astronaut")
    crop = source[torch.arange(channels) % len(source), 100 : 100 + height, 180 : 180 + width]
    return crop[None].to(dtype)


def noise(*shape, seed=0, dtype=torch.float32):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float64).to(dtype)


def noisy(image, sigma, seed=0):
    return image + sigma * noise(*image.shape, seed=seed, dtype=image.dtype)


def rms(a, b):
    return (a.detach().double() - b.detach().double()).square().mean().sqrt().item()
