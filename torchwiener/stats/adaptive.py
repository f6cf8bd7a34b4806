"""Local statistics by adaptive weighted averaging (AWA), in space and over aligned frames."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchwiener.core.tracing import is_transformed
from torchwiener.ops.borders import box_mean, mirror_pad
from torchwiener.ops.mappable import in_place
from torchwiener.ops.patches.groups import chunks

# Other frames give their nearest samples only: as good as whole windows, and far cheaper.
_TEMPORAL_WINDOW = 3
_AGREEMENT_WINDOW = 5


@dataclass
class Neighbours:
    """Other frames, aligned to the one being filtered."""

    frames: Tensor  # (B, C, N, H, W)
    trust: Tensor  # (B, 1 or C, N, H, W), from 0 to 1


def agreement(mismatch: Tensor, full: float, none: float) -> Tensor:
    """Trust that falls from 1 to 0 as a mismatch grows from ``full`` to ``none``."""
    return ((none - mismatch) / (none - full)).clamp(0, 1).square()


def temporal_average(
    image: Tensor, noise: Tensor, neighbours: Neighbours
) -> tuple[Tensor, Tensor, Neighbours]:
    """Average along the motion, as far as the frames agree about each pixel.

    Returns the average, its noise variance, and the neighbours with the trust that they kept.
    """
    change = neighbours.frames - image.unsqueeze(2)
    mismatch = box_mean(change.square(), _AGREEMENT_WINDOW) / (2 * noise.unsqueeze(2))
    trust = neighbours.trust * agreement(mismatch, 1, 3)
    total = 1 + trust.sum(2)
    average = image + (trust * change).sum(2) / total
    remaining = noise * (1 + trust.square().sum(2)) / total.square()
    return average, remaining, Neighbours(neighbours.frames, trust)


def adaptive_moments(
    image: Tensor,
    centre: Tensor,
    epsilon: Tensor,
    selectivity: Tensor,
    window_size: int,
    neighbours: Neighbours | None = None,
    *,
    zero_mean: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    """Weighted mean, variance and total weight about each pixel of ``(B, C, H, W)``.

    A sample within ``epsilon`` of ``centre`` weighs 1, one further off less, the pixel itself 0.
    ``selectivity`` ``(1 or B, 1, 1, 1)`` is the paper's ``a * epsilon**2``.
    """
    height, width = image.shape[-2:]
    radius, reach = window_size // 2, _TEMPORAL_WINDOW // 2
    padded = mirror_pad(image, radius, radius, radius, radius)
    sharpness = epsilon.reciprocal().expand_as(image)
    softness = selectivity.reciprocal().unsqueeze(2)
    count = window_size**2
    if neighbours is not None:
        others = mirror_pad(neighbours.frames, reach, reach, reach, reach)
        count += others.shape[2] * _TEMPORAL_WINDOW**2
    off_centre = torch.arange(window_size**2, device=image.device) != window_size**2 // 2
    own_prior = off_centre.to(image.dtype).view(1, 1, -1, 1, 1)

    def band(rows: slice) -> Tensor:
        def weighed(planes: Tensor, size: int, prior: Tensor) -> tuple[Tensor, Tensor]:
            samples = _windows(planes[..., rows.start : rows.stop + size - 1, :], size)
            distance = in_place(
                samples - centre[:, :, None, rows], "mul", sharpness[:, :, None, rows]
            )
            return samples, prior / in_place(distance.square().clamp_min(1), "add", softness)

        groups = [weighed(padded.unsqueeze(2), window_size, own_prior)]
        if neighbours is not None:
            prior = neighbours.trust[..., rows, :].repeat_interleave(_TEMPORAL_WINDOW**2, 2)
            groups.append(weighed(others, _TEMPORAL_WINDOW, prior))
        total = torch.stack([weight.sum(2) for _, weight in groups]).sum(0)

        def average(values: list[Tensor]) -> Tensor:
            sums = [(v * weight).sum(2) for v, (_, weight) in zip(values, groups, strict=True)]
            return torch.stack(sums).sum(0) / total

        samples = [values for values, _ in groups]
        mean = torch.zeros_like(total) if zero_mean else average(samples)
        deviations = samples if zero_mean else [values - mean.unsqueeze(2) for values in samples]
        variance = average([values.square() for values in deviations])
        return torch.stack([mean, variance, total * (1 + softness[:, :, 0])])

    # A band holds several tensors of all its samples at once.
    parts = chunks(height, 4 * count * image.shape[0] * image.shape[1] * width, image.device)
    if torch.is_grad_enabled() and len(parts) > 1 and not is_transformed():
        bands = [checkpoint(band, p, use_reentrant=False, preserve_rng_state=False) for p in parts]
    else:
        bands = [band(rows) for rows in parts]
    mean, variance, total = torch.cat(bands, -2)
    return mean, variance, total


def _windows(padded: Tensor, size: int) -> Tensor:
    """Every whole window of ``(B, C, N, H, W)``, as ``(B, C, N * size², h, w)``."""
    batch, channels, _, height, width = padded.shape
    samples = F.unfold(padded.flatten(1, 2), size)
    return samples.view(batch, channels, -1, height - size + 1, width - size + 1)
