"""The noise and blur that training can simulate. To add a kind, add a function to a table.

Everything draws from the private generator that the sampler seeds for each example.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchwiener import psf as psfs
from torchwiener.noise.estimate import estimate_spectrum
from torchwiener.simulate.camera import camera_noise
from torchwiener.simulate.degradation import degrade
from torchwiener.simulate.draws import log_uniform, uniform
from torchwiener.simulate.shake import shake

# The noisy image (B, C, H, W), and the keyword arguments that tell a layer about it.
Degraded = tuple[Tensor, dict[str, Tensor]]
_SPECTRUM_GRID = 32


def simulate(clean: Tensor, sigma: float, noise: str, psf: Tensor | None) -> Degraded:
    """Blur, then add noise."""
    if psf is None:
        return NOISES[noise](clean, sigma)
    noisy, known = NOISES[noise](degrade(clean, 0.0, psf, seed=0), sigma)
    return noisy, known | {"psf": psf[None]}


def mistaken(known: dict[str, Tensor], sigma_error: float, psf_error: float) -> dict[str, Tensor]:
    """What a user would tell the layer: each size is off by up to one plus its error."""
    given = dict(known)
    if sigma_error:
        factor = log_uniform(1 / (1 + sigma_error), 1 + sigma_error)
        powers = {"sigma": 1, "spectrum": 2}
        given |= {name: known[name] * factor ** powers[name] for name in powers if name in known}
    if psf_error and "psf" in known:
        factor, psf = log_uniform(1 / (1 + psf_error), 1 + psf_error), known["psf"]
        for _ in range(2):
            size = psf.shape[-1]
            reach = math.ceil(size // 2 * factor)
            source = torch.arange(-reach, reach + 1) / factor + size // 2
            psf = (psf @ (1 - (source - torch.arange(size)[:, None]).abs()).relu()).mT
        given["psf"] = psf / psf.sum() if psf.any() else known["psf"]
    return given


def _white(clean: Tensor, sigma: float) -> Degraded:
    return clean + sigma * torch.randn(clean.shape), {"sigma": torch.tensor([sigma])}


def _correlated(clean: Tensor, sigma: float) -> Degraded:
    """A white floor, plus an oriented bump at zero frequency or on a ring around it."""
    turn, width = uniform(0, math.pi), log_uniform(0.05, 0.4)
    stretch, ring = log_uniform(1, 2.5), max(uniform(-0.5, 0.35), 0)
    floor = log_uniform(1e-3, 0.3)

    def density(rows: int, columns: int) -> Tensor:
        y, x = torch.fft.fftfreq(rows)[:, None], torch.fft.fftfreq(columns)
        along = x * math.cos(turn) + y * math.sin(turn)
        across = y * math.cos(turn) - x * math.sin(turn)
        power = floor + torch.exp(-(((torch.hypot(along, stretch * across) - ring) / width) ** 2))
        power = (power + power.flip(0, 1).roll((1, 1), (0, 1))) / 2  # even at Nyquist too
        return power * (sigma**2 / power.mean())

    white = torch.fft.fft2(torch.randn(clean.shape))
    noise = torch.fft.ifft2(white * density(*clean.shape[-2:]).sqrt()).real
    return clean + noise, {"spectrum": density(_SPECTRUM_GRID, _SPECTRUM_GRID)[None, None]}


def _camera(clean: Tensor, sigma: float) -> Degraded:
    """The camera draws its own noise level, and the layer is given only an estimate."""
    noisy = camera_noise(clean, torch.default_generator)
    return noisy, {"spectrum": estimate_spectrum(noisy)}


NOISES: dict[str, Callable[[Tensor, float], Degraded]] = {
    "white": _white,
    "correlated": _correlated,
    "camera": _camera,
}
RANDOM_PSFS: dict[str, Callable[[], Tensor]] = {
    "random-gaussian": lambda: psfs.gaussian(uniform(0.6, 2.5)),
    "random-disk": lambda: psfs.disk(uniform(1, 5)),
    "random-motion": lambda: psfs.motion(uniform(3, 19), uniform(0, 180)),
    "random-shake": lambda: shake(round(uniform(3, 12))),
}
