"""Follow the noise through the frames of a clip, so that the filter does not flicker."""

from collections.abc import Sequence
from itertools import pairwise
from statistics import median_low

import torch
from torch import Tensor

from torchwiener.noise.estimate import estimate_noise, follow_noise
from torchwiener.noise.model import Noise

_MEMORY = 8  # frames, about
_MOST_SWING = 1.5


class Shots:
    """Each frame's estimate leans on those before it, back to the last cut."""

    def __init__(self) -> None:
        self._last: Noise | None = None
        self._frames = 0

    def estimate(self, frame: Tensor, mask: Tensor | None = None) -> Noise:
        noise = estimate_noise(frame, mask=mask)
        if self._last is None or is_cut(self._last, noise):
            self._frames = 1
        else:
            self._frames = min(self._frames + 1, _MEMORY)
            noise = follow_noise(frame, mask, self._last, 1 / self._frames)
        self._last = noise
        return noise


def find_cuts(noises: Sequence[Noise]) -> list[int]:
    """The frames that start a new shot, from the noise that each shows alone."""
    pairs = list(pairwise(noises))
    swings = [loud / max(quiet, 1e-30) for quiet, loud in (_levels(*pair) for pair in pairs)]
    cuts = []
    for n, pair in enumerate(pairs):
        # A codec makes the level swing from frame to frame, so a jump must stand out from that.
        usual = median_low(swings[:n] + swings[n + 1 :] or [1.0])
        if is_cut(*pair, swing=min(max(usual, 1), _MOST_SWING)):
            cuts.append(n + 1)
    return cuts


@torch.no_grad()
def is_cut(before: Noise, after: Noise, swing: float = 1.0) -> bool:
    """Whether the picture, or its noise, has changed more than it does within a shot."""
    if before.shape != after.shape:
        return True
    quiet, loud = _levels(before, after)
    change = float((after.tone - before.tone).abs().mean())
    return loud > 2 * swing * quiet or change > (float(after.tone.std(correction=0)) + loud) / 2


def _levels(*noises: Noise) -> list[float]:
    return sorted(float(each.cells.detach().square().mean().sqrt()) for each in noises)
