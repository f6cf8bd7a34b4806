"""Kinds of noise. Each takes a scene ``(C, H, W)`` in about 0-1, and draws its own settings."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.simulate.camera import camera_noise, phone_noise
from torchwiener.simulate.draws import (
    below,
    blurred,
    chance,
    log_uniform,
    one_of,
    smooth_field,
    uniform,
)


def white(scene: Tensor) -> Tensor:
    """Independent between the channels, whose levels may differ."""
    levels = (0.5 * torch.randn(len(scene), 1, 1)).exp() if chance(0.2) else 1
    return scene + log_uniform(2, 75) / 255 * levels * torch.randn_like(scene)


def faint(scene: Tensor) -> Tensor:
    return scene + uniform(0.5, 3) / 255 * torch.randn_like(scene)


def slight(scene: Tensor) -> Tensor:
    """What only a file of more than 8 bits can hold: white, or a count of very many photons."""
    level = (scene.clamp_min(0) / scene.median().clamp_min(1e-3)).sqrt() if chance(0.3) else 1
    return scene + log_uniform(3e-4, 3e-2) * level * torch.randn_like(scene)


def uneven(scene: Tensor) -> Tensor:
    """A level that drifts over the frame, or follows brightness."""
    noise = _coloured(scene) if chance(0.3) else torch.randn_like(scene)
    side = scene.shape[-1]
    if chance(0.35):
        level = _by_brightness(scene)
    else:
        drift = smooth_field(side, one_of([2, 2, 3, 4]))
        drift = (drift - drift.min()) / (drift.max() - drift.min())
        drift = (30 * (drift - 0.5)).sigmoid() if chance(0.15) else drift
        level = 1 + (log_uniform(1.8, 8) - 1) * drift
    return scene + log_uniform(4, 40) / 255 * level / level.mean() * noise


def correlated(scene: Tensor) -> Tensor:
    return scene + log_uniform(3, 35) / 255 * _coloured(scene)


def grain(scene: Tensor) -> Tensor:
    """Film: clumps that are strongest in the middle tones, and much alike in all channels."""
    clumps = torch.randn(1, *scene.shape[1:]) + uniform(0, 1) * torch.randn_like(scene)
    clumps = blurred(clumps, log_uniform(0.4, 1.4))
    clumps = clumps / clumps.std() + uniform(0, 0.3) * torch.randn_like(scene)
    tone = scene.mean(0, keepdim=True).clamp(0, 1)
    level = (uniform(0.05, 0.8) + 4 * tone * (1 - tone)) ** uniform(0.3, 1)
    return scene + log_uniform(3, 22) / 255 * level * clumps


def banding(scene: Tensor) -> Tensor:
    """White noise, and an offset for each row, each column, or both."""
    noise = torch.randn_like(scene)
    channels, side = len(scene) if chance(0.5) else 1, scene.shape[-1]
    for shape in one_of([[(side, 1)], [(1, side)], [(side, 1), (1, side)]]):
        noise = noise + log_uniform(0.2, 1.5) * torch.randn(channels, *shape)
    return scene + log_uniform(2.5, 25) / 255 * noise


def photons(scene: Tensor) -> Tensor:
    """Counts and read noise. A detector may vary its gain, smear its scan, or blur."""
    gain = 1 / (log_uniform(3, 1500) if chance(0.88) else log_uniform(1500, 1e5))
    light = scene.clamp_min(0)
    noise = gain * torch.poisson(light / gain) - light
    if chance(0.3):
        noise = noise + uniform(0.2, 0.7) * (
            gain * (light + noise).relu()
        ).sqrt() * torch.randn_like(scene)
    if chance(0.25):
        noise = noise + uniform(0.05, 0.4) * noise.roll(1, -1 - below(2))
    noise = noise + gain * log_uniform(0.02, 4) * chance(0.85) * torch.randn_like(scene)
    return scene + (blurred(noise, uniform(0.4, 0.9)) if chance(0.15) else noise)


def few_photons(scene: Tensor) -> tuple[Tensor, Tensor]:
    """Bare counts, often under one a pixel, and their mean. A counter may stop at one."""
    light = scene.clamp_min(0)
    rate = light / light.mean().clamp_min(1e-6) * log_uniform(0.01, 2)
    counts = torch.poisson(rate)
    return (counts.clamp_max(1), -(-rate).expm1()) if chance(0.35) else (counts, rate)


def render(scene: Tensor) -> Tensor:
    """Path tracing: a share of the light comes in rare bright samples, alike in all channels."""
    rate = log_uniform(0.003, 0.3)
    hits = (
        torch.poisson(torch.full_like(scene[:1], rate)) * torch.empty_like(scene[:1]).exponential_()
    )
    spread = log_uniform(0.03, 0.5)
    usual = (spread * torch.randn_like(hits) - spread**2 / 2).exp()
    return scene.clamp_min(0) * torch.lerp(usual, hits / rate, log_uniform(0.04, 0.5))


def back_projected(scene: Tensor) -> Tensor:
    """CT: each ray's noise, which is greater through more matter, filtered and back-projected."""
    side, views = scene.shape[-1], one_of([60, 90, 120])
    angles = torch.arange(views) * math.pi / views
    place = torch.linspace(-1, 1, side) / math.sqrt(2)
    rays = angles.cos()[:, None, None] * place + angles.sin()[:, None, None] * place[:, None]
    bins = round(side * uniform(1.1, 2.2))
    nearest = ((rays[:, ::4, ::4].flatten(1) + 1) * 11.5).round().long()
    matter = scene[0, ::4, ::4].flatten().expand(views, -1)
    paths = torch.zeros(views, 24).scatter_add_(1, nearest, matter)
    paths = F.interpolate(paths[None] / (paths.max() + 1e-6), bins, mode="linear")[0]
    frequency = 2 * torch.fft.rfftfreq(bins)
    window = (math.pi / 2 * frequency).cos().clamp_min(1e-6) ** max(uniform(-0.5, 3.5), 0)
    sinogram = torch.randn(views, bins) * (uniform(0.5, 5) * paths).exp()
    sinogram = torch.fft.irfft(torch.fft.rfft(sinogram) * frequency * window, bins)
    grid = torch.stack([rays, torch.zeros_like(rays)], -1)
    noise = F.grid_sample(sinogram[:, None, None], grid, align_corners=True).sum(0)
    return scene + log_uniform(0.003, 0.08) * noise / noise.std()


def speckle(scene: Tensor) -> Tensor:
    """Radar or ultrasound, of one to sixteen looks."""
    looks = one_of([1, 2, 3, 4, 4, 8, 16])
    if looks <= 4 and chance(0.4):
        waves = blurred(torch.randn(2 * looks, *scene.shape), uniform(0.4, 1.2))
        factor = waves.square().mean(0)
    else:
        factor = torch.distributions.Gamma(looks, looks).sample(scene.shape)
    factor = factor.sqrt() if chance(0.3) else factor
    return scene * factor / factor.mean()


def magnitude(scene: Tensor) -> tuple[Tensor, Tensor]:
    """Magnitude MR: the noisy image, and its mean, which is above the scene where that is dark."""
    level = torch.tensor(log_uniform(0.01, 0.15))
    if chance(0.4):  # parallel imaging
        level = level * (0.3 * smooth_field(scene.shape[-1], 3)).exp()
    noisy = torch.hypot(scene + level * torch.randn_like(scene), level * torch.randn_like(scene))
    half = (scene / level).square() / 4
    laguerre = (1 + 2 * half) * torch.special.i0e(half) + 2 * half * torch.special.i1e(half)
    return noisy, level * math.sqrt(math.pi / 2) * laguerre


def camera(scene: Tensor) -> Tensor:
    """A finished photograph, from a phone's at night to a large sensor's by day."""
    gains = (5e-3, 6e-2) if chance(0.12) else (2e-4, 8e-3)
    rgb = scene.clamp(0, 1).expand(1, 3, -1, -1)
    taken = camera_noise(rgb, torch.default_generator, gains)[0]
    if chance(0.3):  # the camera's own denoiser calms plain areas, and leaves the rest
        detail = blurred((rgb[0] - blurred(rgb[0], 1.5)).square().mean(0, keepdim=True), 2.5)
        busy = detail / (detail + log_uniform(0.3, 10) * detail.median() + 1e-8)
        taken = torch.lerp(rgb[0], taken, busy + uniform(0.25, 0.7) * (1 - busy))
    return taken if len(scene) == 3 else taken.mean(0, keepdim=True)


def phone(scene: Tensor) -> tuple[Tensor, Tensor]:
    """A small sensor's frame, developed with no noise reduction."""
    tint = (uniform(0, 0.3) * torch.randn(3, 1, 1)).exp()  # indoor light is seldom white
    taken, mean = phone_noise(scene * tint, torch.default_generator)
    return (taken, mean) if len(scene) == 3 else (taken.mean(0, True), mean.mean(0, True))


def micrograph(scene: Tensor) -> tuple[Tensor, Tensor]:
    """A microscope's colour camera. Of a single stain, people keep only the stain's channel."""
    kept, most_sharing = slice(None) if len(scene) == 3 else [below(3)], log_uniform(0.02, 2)
    taken, mean = phone_noise(scene.expand(3, -1, -1), torch.default_generator, most_sharing)
    return taken[kept], mean[kept]


def _by_brightness(scene: Tensor) -> Tensor:
    tone = scene.mean(0, keepdim=True).clamp(0, 1)
    return (uniform(-1.5, 1.5) * tone + uniform(-3, 0.5) * (tone - 0.5).square()).exp()


def _coloured(scene: Tensor) -> Tensor:
    """Gaussian noise of unit variance: blurred, streaked or band-passed, perhaps grey."""
    side = scene.shape[-1]
    down, across = torch.fft.fftfreq(side).unsqueeze(1), torch.fft.rfftfreq(side)
    stretch = log_uniform(0.25, 4) if chance(0.35) else 1
    radius = torch.hypot(down * stretch, across / stretch)
    peak = uniform(0.1, 0.5) if chance(0.15) else 0
    power = (-(((radius - peak) / log_uniform(0.1, 0.8)) ** 2)).exp() + log_uniform(1e-3, 0.3)
    noise = torch.randn_like(scene) + max(uniform(-3, 3), 0) * torch.randn(side, side)
    noise = torch.fft.irfft2(torch.fft.rfft2(noise) * power.sqrt(), (side, side))
    return noise / noise.std()
