"""Inverse problems, solved with the layer as their prior, so that it learns from its own outputs.

A denoiser that has seen only noisy images may amplify a pattern that comes without noise. In
plug-and-play that is all it is shown, and what the measurement cannot see then grows unchecked.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchwiener import psf as psfs
from torchwiener.learn.degradations import RANDOM_PSFS
from torchwiener.simulate.draws import blurred, chance, log_uniform, one_of, uniform

_LEARNED_ITERATIONS = 2  # the last ones take gradients; six did no better


class Problem(NamedTuple):
    """``measured = mask * (blur * clean + noise)``. All broadcast to ``(B, C, H, W)``."""

    measured: Tensor
    mask: Tensor
    blur: Tensor  # circular, with its centre at the first pixel
    inverse: Tensor  # likewise: turns the misfit into a correction
    momentum: Tensor

    def corrected(self, estimate: Tensor) -> Tensor:
        """The data step."""
        misfit = self.measured - self.mask * _convolved(estimate, self.blur)
        return estimate + _convolved(misfit, self.inverse)


def draw_problem(clean: Tensor, sigma: float) -> tuple[Problem, Tensor]:
    """A random problem on ``(1, C, H, W)``, with noise up to ``sigma``, and a first estimate."""
    psf, mask, factor = one_of([_blur, _blur, _downsampling, _downsampling, _missing_pixels])(clean)
    blur = _wrapped(psf, *clean.shape[2:])
    noise = sigma * log_uniform(0.1, 1) * torch.randn(clean.shape)
    measured = mask * (_convolved(clean, blur) + noise)

    # From a gradient step, under heavy damping, to a projection onto the measurement.
    transfer, damping = torch.fft.fft2(blur), log_uniform(0.03, 10)
    power = _with_aliases(transfer.abs().square(), factor)
    gain = factor**2 * transfer.conj() * (1 + damping) / (power + damping)
    inverse = torch.fft.ifft2(gain).real
    momentum = torch.full((1, 1, 1, 1), 1 - log_uniform(0.1, 0.4))

    reach = 0.5 * factor if factor > 1 or mask.all() else 0.8
    start = blurred(measured, reach) / blurred(mask, reach).clamp_min(1e-12)
    return Problem(measured, mask, blur, inverse, momentum), start


def solve(
    denoise: Callable[[Tensor], Tensor], problem: Problem, start: Tensor, iterations: int
) -> Tensor:
    """Alternate data steps and denoising. With momentum, few iterations drift as far as many."""
    estimate = earlier = start
    for left in range(iterations, 0, -1):
        with torch.set_grad_enabled(torch.is_grad_enabled() and left <= _LEARNED_ITERATIONS):
            ahead = estimate + problem.momentum * (estimate - earlier)
            estimate, earlier = denoise(problem.corrected(ahead)), estimate
    return estimate


# Each gives a PSF, the pixels that are measured, and the step of their grid.
def _blur(clean: Tensor) -> tuple[Tensor, Tensor, int]:
    name = one_of(["random-gaussian", *RANDOM_PSFS])  # Gaussians hide the most, so come twice
    return RANDOM_PSFS[name](), torch.ones_like(clean), 1


def _downsampling(clean: Tensor) -> tuple[Tensor, Tensor, int]:
    factor = one_of([2, 2, 3, 4])
    box = torch.full((factor, factor), factor**-2.0)
    psf = box if chance(0.5) else psfs.gaussian(factor * uniform(0.3, 0.7))
    mask = torch.zeros_like(clean)
    mask[..., factor // 2 :: factor, factor // 2 :: factor] = 1
    return psf, mask, factor


def _missing_pixels(clean: Tensor) -> tuple[Tensor, Tensor, int]:
    """A Bayer mosaic of RGB, and otherwise random holes."""
    _, channels, height, width = clean.shape
    if channels == 3:
        colour = torch.arange(height)[:, None] % 2 + torch.arange(width) % 2
        mask = colour == torch.arange(3)[:, None, None]
    else:
        mask = torch.rand(height, width) < uniform(0.25, 0.75)
    return torch.ones(1, 1), mask.expand_as(clean).to(clean), 1


def _wrapped(psf: Tensor, height: int, width: int) -> Tensor:
    rows, columns = (torch.arange(size) - size // 2 for size in psf.shape)
    places = rows[:, None] % height, columns % width
    return torch.zeros(height, width).index_put(places, psf.float(), accumulate=True)[None, None]


def _with_aliases(power: Tensor, factor: int) -> Tensor:
    """Adds up the frequencies that downsampling folds together."""
    for axis in (-2, -1):
        shifts = [round(k * power.shape[axis] / factor) for k in range(factor)]
        power = torch.stack([power.roll(shift, axis) for shift in shifts]).sum(0)
    return power


def _convolved(image: Tensor, kernel: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(image) * torch.fft.rfft2(kernel), s=image.shape[-2:])
