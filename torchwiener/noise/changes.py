"""What the change between frames says of their noise. Texture lasts, and noise does not."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchwiener.core.precision import full_precision
from torchwiener.noise.estimate import LEAST_SIDE, estimate_spectrum
from torchwiener.noise.model import Noise
from torchwiener.ops.borders import box_mean, fill_missing
from torchwiener.ops.patches.motion import block_mean, compensate, match_blocks

MOST_PERSISTENCE = 0.9
_BLOCK, _MOST_SIDE, _COST_OF_MOVING = 16, 640, 0.2
_LAG, _PAIRS = 4, 3
# Between independent frames, a quarter of the blocks differ by less than this share of 2 sigma².
_BY_CHANCE = 0.88
_LEAST_KEPT = 0.25  # of the variance at any frequency
_FROZEN = 0.08, 0.2  # under this share of it, frames are copies, and tell nothing


def spread_over(count: int, most: int) -> list[int]:
    """Up to ``most`` numbers, evenly spread below ``count``."""
    taken = min(most, count)
    return [(2 * n + 1) * count // (2 * taken) for n in range(taken)]


def without_texture(shot: Tensor, valid: Tensor | None, noises: list[Noise]) -> list[Noise]:
    """Lower the noise of a shot ``(T, C, H, W)`` to what changes in it, frequency by frequency.

    Under noise, one frame can pass off a fine texture as more of it.
    """
    kept = changing_share(shot, valid, noises, _LAG)
    return noises if kept is None else [with_power_share(noise, kept) for noise in noises]


def changing_share(
    shot: Tensor, valid: Tensor | None, noises: list[Noise], lag: int
) -> Tensor | None:
    """Of the noise's power, ``(C, 24, 24)``, between frames so far apart; None if too few tell."""
    if len(shot) == 1 or min(shot.shape[2:]) < LEAST_SIDE:
        return None
    lag, seen, changing = min(lag, len(shot) - 1), [], []
    for first in spread_over(len(shot) - lag, _PAIRS):
        change = _compared(shot, valid, noises[first], first, lag)[1]
        seen.append(noises[first].spectrum.detach())
        changing.append(estimate_spectrum(change[0] / 2**0.5))
    found, fresh = (torch.stack(each).mean(0) + 1e-30 for each in (seen, changing))
    telling = ((fresh.mean() / found.mean() - _FROZEN[0]) / (_FROZEN[1] - _FROZEN[0])).clamp(0, 1)
    return 1 - telling * (1 - (fresh / found / _BY_CHANCE).clamp(_LEAST_KEPT, 1.0))


def persistence_of(clip: Tensor, valid: Tensor | None, noises: list[Noise]) -> Tensor:
    """By how much the calmer blocks of successive frames differ less than their noise would."""
    if len(clip) == 1 or min(clip.shape[2:]) < LEAST_SIDE:
        return noises[0].cells.new_zeros(())
    found = []
    for first in spread_over(len(clip) - 1, 2 * _PAIRS):
        grey, change, variance = _compared(clip, valid, noises[first], first, 1)
        shares = block_mean(change.square(), _BLOCK).mean(1, keepdim=True) / (2 * variance)
        # Bars and saturated areas never change, and have no noise to repeat.
        grain = block_mean((grey - box_mean(grey, 3)).square(), _BLOCK)
        noisy = (variance > 0.1 * variance.mean()) & (grain > 1e-3 * variance)
        ordered = shares.where(noisy, torch.inf).flatten().sort().values
        calm = ordered.gather(0, (noisy.sum() // 4).unsqueeze(0))[0]
        found.append((1 - calm / _BY_CHANCE).clamp(0.0, MOST_PERSISTENCE))
    return torch.stack(found).mean()


def _middle(clip: Tensor) -> list[slice]:
    return [slice(max(n - _MOST_SIDE, 0) // 2, (n + _MOST_SIDE) // 2) for n in clip.shape[2:]]


def _compared(
    clip: Tensor, valid: Tensor | None, noise: Noise, first: int, lag: int
) -> tuple[Tensor, Tensor, Tensor]:
    """A frame's brightness, its change along the motion, and the noise variance of its blocks."""
    rows, columns = _middle(clip)
    sigma = noise.window(rows, columns).sigma.detach()[None]
    variance = block_mean(sigma.square(), _BLOCK).mean(1, keepdim=True)
    at = slice(first, first + lag + 1, lag), slice(None), rows, columns
    pair, search = clip.detach()[at].to(sigma), 8 * lag + 1
    if valid is not None:
        pair = fill_missing(pair, valid[at])
    with full_precision(pair):
        grey = pair.mean(1, keepdim=True)
        shifts = match_blocks(grey[:1], grey[1:], _BLOCK, search, _COST_OF_MOVING * variance)
    moved = compensate(pair[1:, :, None], shifts, _BLOCK, search)[:, :, 0]
    return grey[:1], moved - pair[:1], variance


def with_power_share(noise: Noise, kept: Tensor) -> Noise:
    """With this share ``(C, 24, 24)`` of its power."""
    changed: dict[str, Any] = {}
    for level, colour in ("cells", "colour"), ("filter_cells", "filter_colour"):
        power = getattr(noise, colour) * kept
        mean = power.mean((1, 2, 3), keepdim=True)
        changed |= {level: getattr(noise, level) * mean.sqrt(), colour: power / mean}
    return replace(noise, **changed)
