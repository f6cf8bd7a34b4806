"""One estimate for all slices of a volume, less the fine anatomy that lasts between them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchwiener.core.clips import stack_frames
from torchwiener.noise.changes import changing_share, spread_over, with_power_share
from torchwiener.noise.estimate import estimate_noise
from torchwiener.noise.model import Noise

_SAMPLED_PIXELS, _FEWEST_SLICES, _MOST_SLICES = 2**20, 4, 36
_RUN = 7  # slices in the middle, which are compared
_LAG = 2  # thin slices overlap, and then neighbours share their noise


@dataclass(frozen=True)
class VolumeNoise:
    whole: Noise  # of a montage of slices
    changing: Tensor | None  # the share of its power that does not last

    @classmethod
    def of(cls, readers: Sequence[Callable[[], tuple[Tensor, Tensor | None]]]) -> "VolumeNoise":
        """Each reader gives a slice ``(1, H, W)`` and its valid pixels. Only a few are called."""
        depth = len(readers)
        fitting = _SAMPLED_PIXELS // readers[0]()[0].numel()
        count = min(max(fitting, _FEWEST_SLICES), _MOST_SLICES, depth)
        rows = math.isqrt(count)
        sample, valid = stack_frames(readers[n]() for n in spread_over(depth, count // rows * rows))
        mask = None if valid is None else _montage(valid, rows)
        whole = estimate_noise(_montage(sample, rows), mask=mask)

        first = max((depth - _RUN) // 2, 0)
        run, valid = stack_frames(read() for read in readers[first : first + _RUN])
        noises = estimate_noise(run, mask=valid, like=whole).unbind()
        return cls(whole, changing_share(run, valid, noises, _LAG))

    def estimate(self, slices: Tensor, mask: Tensor | None = None) -> Noise:
        noise = estimate_noise(slices, mask=mask, like=self.whole)
        return noise if self.changing is None else with_power_share(noise, self.changing)


def _montage(slices: Tensor, rows: int) -> Tensor:
    return slices.unflatten(0, (rows, -1)).permute(2, 0, 3, 1, 4).flatten(3).flatten(1, 2)
