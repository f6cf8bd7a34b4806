"""Say so where the repair of hot pixels has taken a region's light."""

import warnings

import torch.nn.functional as F
from torch import Tensor

from torchwiener.noise.model import Noise

_REGION, _MOST_LOSS, _CHANCE = 64, 0.02, 4  # pixels; a share of the light; standard errors


def region_means(image: Tensor) -> Tensor:
    size = [min(side, _REGION) for side in image.shape[2:]]
    return F.avg_pool2d(image, size).mean(1, keepdim=True)


def warn_of_lost_light(before: Tensor, after: Tensor, noise: Noise) -> None:
    """From `region_means`. Where the noise was biased, the mean is meant to move."""
    chance = _CHANCE * noise.cells.amax((1, 2, 3), keepdim=True) / _REGION
    biased = (noise.clipped > 0).any(1, keepdim=True) | (noise.developed > 0.5)
    lost = before - after
    share = (lost / before).where((before > 0) & (lost > chance) & ~biased, 0).nan_to_num()
    if (most := float(share.max())) > _MOST_LOSS:
        warnings.warn(
            f"lone bright pixels were repaired as hot, which took up to {min(most, 1):.0%} of a "
            "region's light; if they are signal, give --sigma to keep them",
            stacklevel=2,
        )
