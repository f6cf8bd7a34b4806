"""Simulate the noise that a camera's processing leaves in a finished photograph."""

import math

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from torchwiener.ops.borders import box_mean, mirror_pad
from torchwiener.stats.colour import cosine_basis

__all__: list[str] = []

_TO_YCBCR = [[0.299, 0.587, 0.114], [-0.1687, -0.3313, 0.5], [0.5, -0.4187, -0.0813]]


def camera_noise(
    clean: Tensor, generator: Generator, gains: tuple[float, float] = (1.5e-4, 1e-2)
) -> Tensor:
    """Photograph ``(B, 3, H, W)`` in 0-1, each image with a camera of its own, drawn at random.

    Only the noise is demosaiced, smoothed and sharpened, so ``clean`` stays the right answer.
    The result is clipped and rounded to 8 bits. The generator is a CPU one. ``gains`` bound the
    share of white that one electron makes.
    """
    return torch.stack([_Camera(generator, gains).shoot(image) for image in clean])


def phone_noise(
    clean: Tensor, generator: Generator, most_sharing: float = 4
) -> tuple[Tensor, Tensor]:
    """Photograph ``(3, H, W)`` with a small sensor, and develop it with no noise reduction.

    Returns one frame, and the mean of many in linear light, which is not that of their tones.
    The lower ``most_sharing``, the more often the demosaic is bilinear.
    """
    return _Camera(generator, (8e-4, 6e-2)).develop_plainly(clean.clamp(0, 1), most_sharing)


class _Camera:
    """The steps from sensor to file. Each draws its settings as it runs."""

    def __init__(self, generator: Generator, gains: tuple[float, float]) -> None:
        self.generator, self.gains = generator, gains

    def shoot(self, clean: Tensor) -> Tensor:
        to_ycbcr = clean.new_tensor(_TO_YCBCR)
        scene = _mix(to_ycbcr, clean)
        noise = _mix(to_ycbcr, self.develop(clean.clamp(0, 1)))
        noise = self.sharpen(self.reduce_noise(noise, scene))
        if self.chance(0.7):
            stored = self.compress(scene + self.subsample_chroma(noise))
        else:
            stored = scene + noise
        return (_mix(to_ycbcr.inverse(), stored).clamp(0, 1) * 255).round() / 255

    def develop(self, clean: Tensor) -> Tensor:
        """Sensor noise after white balance, demosaicing, the colour matrix and the tone curve."""
        gamma, toe = self.uniform(1.8, 2.6), self.log_uniform(0.004, 0.06)
        black, white = toe ** (1 / gamma), (1 + toe) ** (1 / gamma)
        light = (black + clean * (white - black)) ** gamma - toe

        colour_matrix, balance = self.colours(clean)
        raw = _mix(colour_matrix.inverse(), light).clamp_min(0) / balance

        gain = self.log_uniform(*self.gains)
        electrons = torch.poisson((raw / gain).cpu(), generator=self.generator).to(raw)
        read = self.log_uniform(0.7, 5) * self.normal(raw[0])
        noise = self.demosaic((gain * (electrons + read) - raw) * balance)

        lit = (light + _mix(colour_matrix, noise)).clamp(0, 1)
        developed = ((lit + toe) ** (1 / gamma) - black) / (white - black)
        contrast = 1 + self.uniform(0, 0.7) * (6 * clean * (1 - clean) - 1)
        return (developed - clean) * contrast

    def develop_plainly(self, clean: Tensor, most_sharing: float) -> tuple[Tensor, Tensor]:
        light_levels, tones = self.tone_curve()
        light = _looked_up(clean, tones, light_levels)
        colour_matrix, balance = self.colours(clean)
        raw = _mix(colour_matrix.inverse(), light).clamp_min(0) / balance

        gain = self.log_uniform(*self.gains)
        gain = min(gain, 1.5 * float(raw.mean()) + 1e-4)  # nobody keeps a darker frame
        read, rate = self.log_uniform(0.5, 5), raw / gain
        electrons, lift = (
            torch.poisson(rate, generator=self.generator) + read * self.normal(raw),
            0 * raw,
        )
        has_mosaic = self.chance(0.85)
        if has_mosaic and self.chance(0.6):  # it clips at black, which tints even its frames' mean
            electrons, lift = electrons.clamp_min(0), gain * balance * _clipping_bias(rate, read)
        noise = (gain * electrons * balance).clamp_max(1) - raw * balance
        if has_mosaic:
            noise = _mix(colour_matrix, self.demosaic(noise, most_sharing))
            lift = _mix(colour_matrix, lift)
        both = _looked_up((light + torch.stack([noise, lift])).clamp(0, 1), light_levels, tones)
        return both[0], both[1]

    def tone_curve(self) -> tuple[Tensor, Tensor]:
        """Levels of light, and their tones: sRGB's or a plain power, perhaps with more contrast."""
        light = torch.linspace(0, 1, 512) ** 2.2
        tones = light ** (1 / self.uniform(1.9, 2.5))
        if self.chance(0.85):
            tones = torch.where(
                light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055
            )
        contrast = max(self.uniform(-4, 0.8), 0)
        return light, torch.lerp(tones, tones.square() * (3 - 2 * tones), contrast)

    def colours(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The colour matrix, and the white balance."""
        leak = like.new_tensor([[self.uniform(0.3, 1) for _ in range(3)] for _ in range(3)])
        leak = leak * like.new_tensor([[0, 0.9, 0.15], [0.3, 0, 0.6], [0.1, 0.7, 0]])
        leak = leak * self.uniform(0.2, 1.2)
        balance = like.new_tensor([self.uniform(1.2, 2.5), 1, self.uniform(1.2, 2.5)])
        return torch.diag(1 + leak.sum(1)) - leak, balance.reshape(3, 1, 1)

    def demosaic(self, planes: Tensor, most_sharing: float = 2) -> Tensor:
        """Keep a Bayer pattern, and interpolate: from bilinear to gradient-corrected."""
        height, width = planes.shape[1:]
        row = torch.arange(height, device=planes.device).unsqueeze(1) % 2
        column = torch.arange(width, device=planes.device) % 2
        sites = torch.stack([row + column == 0, row + column == 1, row + column == 2])
        mosaic, sharing = (planes * sites).sum(0), min(self.uniform(0, most_sharing), 1)
        down, across = (
            _filter(mosaic, [-sharing / 4, 0.5, sharing / 2, 0.5, -sharing / 4], axis)
            for axis in (-2, -1)
        )
        # Edge-directed methods pick a direction, which in flat areas is a matter of chance.
        direction = (self.uniform(0, 8) * box_mean(self.normal(mosaic), 3)).sigmoid()
        green = torch.where(sites[1], mosaic, torch.lerp(down, across, direction))
        differences = (mosaic - sharing * green) * sites[::2]
        red, blue = _filter(differences, [0.5, 1, 0.5], -2, -1) + sharing * green
        return torch.stack([red, green, blue])

    def reduce_noise(self, noise: Tensor, scene: Tensor) -> Tensor:
        """Smooth the colour strongly and the brightness gently, sparing edges."""
        luma, chroma = _blur(noise[:1], self.uniform(0.2, 1)), noise[1:]
        if self.chance(0.75):
            smooth = _blur(chroma, self.log_uniform(0.6, 4))
            chroma = torch.lerp(chroma, smooth, min(self.uniform(0.6, 1.2), 1))
        if self.chance(0.5):
            radius = self.uniform(0.7, 1.8)
            fine = luma - _blur(luma, radius)
            detail = box_mean((scene[:1] - _blur(scene[:1], radius) + fine).square(), 3)
            flatness = 1 / (1 + detail / (4 * fine.square().mean() + 1e-12))
            luma = luma - self.uniform(0.3, 1) * flatness * fine
        return torch.cat([luma, chroma])

    def sharpen(self, noise: Tensor) -> Tensor:
        fine = noise[:1] - _blur(noise[:1], self.uniform(0.7, 1.6))
        return torch.cat([noise[:1] + max(self.uniform(-0.4, 1.2), 0) * fine, noise[1:]])

    def subsample_chroma(self, noise: Tensor) -> Tensor:
        """4:4:4, 4:2:2 or 4:2:0."""
        block = [(1, 1), (1, 2), (2, 2)][int(self.uniform(0, 3))]
        coarse = F.avg_pool2d(noise[None, 1:], block, ceil_mode=True)
        chroma = F.interpolate(coarse, scale_factor=block, mode="bilinear")[0]
        return torch.cat([noise[:1], chroma[:, : noise.shape[1], : noise.shape[2]]])

    def compress(self, image: Tensor) -> Tensor:
        """Quantise 8x8 cosine blocks, about as JPEG does at qualities 85 to 99."""
        height, width = image.shape[1:]
        top, left = int(self.uniform(0, 8)), int(self.uniform(0, 8))
        padded = mirror_pad(image, top, -(height + top) % 8, left, -(width + left) % 8)
        basis, index = cosine_basis(8, image), torch.arange(8).to(image)
        frequency = index + index.unsqueeze(1)
        steps = torch.stack([10 + frequency**2, 16 + 4 * frequency**2, 16 + 4 * frequency**2])
        steps = (steps.clamp_max(100) * self.log_uniform(0.02, 0.3)).round().clamp_min(1) / 255
        steps = steps.reshape(3, 1, 1, 8, 8)
        blocks = basis @ padded.unfold(1, 8, 8).unfold(2, 8, 8) @ basis.T
        blocks = basis.T @ ((blocks / steps).round() * steps) @ basis
        decoded = blocks.transpose(2, 3).reshape(padded.shape)
        return decoded[:, top : top + height, left : left + width]

    def uniform(self, low: float, high: float) -> float:
        return low + (high - low) * torch.rand((), generator=self.generator).item()

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def chance(self, probability: float) -> bool:
        return self.uniform(0, 1) < probability

    def normal(self, like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=self.generator).to(like)


def _clipping_bias(rate: Tensor, read: float) -> Tensor:
    """The mean of what lies below zero, of Poisson counts plus Gaussian read noise."""
    bias, odds = torch.zeros_like(rate), (-rate).exp()
    for count in range(math.ceil(3 * read)):
        height = count / read
        density = math.exp(-(height**2) / 2) / math.sqrt(2 * math.pi)
        bias += odds * read * (density - height * math.erfc(height / math.sqrt(2)) / 2)
        odds = odds * rate / (count + 1)
    return bias


def _looked_up(values: Tensor, inputs: Tensor, outputs: Tensor) -> Tensor:
    """Interpolate a rising table."""
    after = torch.bucketize(values.contiguous(), inputs).clamp(1, len(inputs) - 1)
    share = (values - inputs[after - 1]) / (inputs[after] - inputs[after - 1])
    return torch.lerp(outputs[after - 1], outputs[after], share)


def _mix(matrix: Tensor, planes: Tensor) -> Tensor:
    return torch.tensordot(matrix, planes, 1)


def _blur(planes: Tensor, radius: float) -> Tensor:
    reach = math.ceil(2.5 * radius)
    taps = [math.exp(-0.5 * (offset / radius) ** 2) for offset in range(-reach, reach + 1)]
    return _filter(planes, [tap / sum(taps) for tap in taps], -2, -1)


def _filter(planes: Tensor, taps: list[float], *axes: int) -> Tensor:
    """Correlate along each axis. It wraps around, which keeps noise as strong at the borders."""
    for axis in axes:
        total = torch.zeros_like(planes)
        for shift, tap in enumerate(taps, -(len(taps) // 2)):
            total.add_(planes.roll(shift, axis), alpha=tap)
        planes = total
    return planes
