"""Coarse optical flow in noisy frames, by Lucas and Kanade's method on a pyramid."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.ops.borders import box_mean, mirror_pad

CELL = 4  # pixels on a side that share one vector
LEVELS = 3  # the coarsest is at a sixteenth, and follows some 20 pixels a frame
_WINDOW, _ROUNDS = 7, 2
# Times the noise's own gradient energy. Where detail is weaker, the coarser level's motion stays.
_DAMPING = 10.0


def flow_between_frames(frames: Tensor, variance: Tensor) -> Tensor:
    """``(B, T, H, W)`` to ``(B, T - 1, 2, h, w)``: cells across and down, from frame to frame.

    ``variance`` ``(B,)`` is the noise's. The result carries no gradient.
    """
    pyramid = [F.avg_pool2d(frames.detach(), CELL, ceil_mode=True)]
    while len(pyramid) < LEVELS and min(pyramid[-1].shape[2:]) > 10:
        pyramid.append(F.avg_pool2d(pyramid[-1], 2, ceil_mode=True))
    pairs = frames.shape[0], frames.shape[1] - 1
    noise = variance.detach().reshape(-1, 1).expand(pairs).reshape(-1, 1, 1)
    flow = frames.new_zeros(noise.shape[0], 2, 1, 1)
    for level in reversed(range(len(pyramid))):
        first, second = (
            pyramid[level][:, part].flatten(0, 1).unsqueeze(1)
            for part in (slice(None, -1), slice(1, None))
        )
        flow = 2 * F.interpolate(flow, first.shape[2:], mode="bilinear")
        for _ in range(_ROUNDS):
            damping = _DAMPING * noise / (CELL << level) ** 2
            flow = box_mean(flow + _correction(first, sample(second, flow), damping), 3)
    return flow.unflatten(0, pairs)


def trajectories(flow: Tensor, steps: int) -> Tensor:
    """``(B, T, 2 steps + 1, 2, h, w)``: how far each cell has moved, ``steps`` frames either way.

    Past the clip's ends it stays where it was.
    """
    batch, frames = flow.shape[0], flow.shape[1] + 1
    padded = F.pad(flow, (0, 0, 0, 0, 0, 0, steps, steps))
    moved = [padded.new_zeros(batch * frames, *flow.shape[2:])]
    for step in range(steps):
        behind, ahead = (
            padded[:, first : first + frames].flatten(0, 1)
            for first in (steps - 1 - step, steps + step)
        )
        earliest, latest = moved[0], moved[-1]
        moved = [earliest - sample(behind, earliest), *moved, latest + sample(ahead, latest)]
    return torch.stack(moved, 1).unflatten(0, (batch, frames))


def sample(planes: Tensor, flow: Tensor) -> Tensor:
    """``(N, C, h, w)`` at the places where ``flow`` ``(N, 2, h, w)`` points."""
    height, width = planes.shape[2:]
    rows, columns = (torch.arange(n, dtype=flow.dtype, device=flow.device) for n in (height, width))
    across = (2 * (flow[:, 0] + columns) + 1) / width - 1
    down = (2 * (flow[:, 1] + rows.unsqueeze(1)) + 1) / height - 1
    grid = torch.stack([across, down], -1)
    return F.grid_sample(planes, grid, padding_mode="border", align_corners=False)


def _correction(first: Tensor, second: Tensor, damping: Tensor) -> Tensor:
    """The damped least-squares step that moves ``second`` onto ``first``; at most one cell."""
    mean = mirror_pad(first + second, 1, 1, 1, 1) / 4
    across = mean[..., 1:-1, 2:] - mean[..., 1:-1, :-2]
    down = mean[..., 2:, 1:-1] - mean[..., :-2, 1:-1]
    gap = first - second
    products = [across * across, across * down, down * down, across * gap, down * gap, gap * gap]
    xx, xy, yy, xt, yt, tt = box_mean(torch.cat(products, 1), _WINDOW).unbind(1)
    # What no motion explains, as at a cut, counts like noise.
    damping = damping + 0.05 * tt + 1e-4 * (xx + yy) + 1e-12
    xx, xy, yy, xt, yt = (each / damping for each in (xx + damping, xy, yy + damping, xt, yt))
    step = torch.stack([yy * xt - xy * yt, xx * yt - xy * xt], 1)
    return (step / (xx * yy - xy * xy).unsqueeze(1)).clamp(-1, 1)
