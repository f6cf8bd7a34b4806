"""Block-matching motion estimation and compensation."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.ops.borders import mirror_pad, top_left


def block_mean(planes: Tensor, block_size: int) -> Tensor:
    """Mean of each block of ``(B, C, H, W)``; the last ones may be partial."""
    return F.avg_pool2d(planes, block_size, ceil_mode=True)


def spread_blocks(blocks: Tensor, block_size: int, height: int, width: int) -> Tensor:
    """Give each pixel the value of its block."""
    pixels = blocks.repeat_interleave(block_size, -1).repeat_interleave(block_size, -2)
    return top_left(pixels, height, width)


def match_blocks(
    frame: Tensor, others: Tensor, block_size: int, search_size: int, penalty: Tensor
) -> Tensor:
    """Where each block of ``frame`` ``(B, 1, H, W)`` lies in ``others`` ``(B, N, H, W)``.

    The search is exhaustive, by mean squared difference; moving at all costs ``penalty``
    ``(B, 1, rows, columns)`` more. The result ``(B, N, rows, columns)`` numbers the shifts of the
    search window row by row.
    """
    (height, width), radius = frame.shape[-2:], search_size // 2
    below, right = -height % block_size, -width % block_size
    span = block_size + 2 * radius

    def tiles(padded: Tensor, size: int) -> Tensor:
        return padded.detach().unfold(2, size, block_size).unfold(3, size, block_size)

    blocks = tiles(mirror_pad(frame, 0, below, 0, right), block_size)
    areas = tiles(mirror_pad(others, radius, radius + below, radius, radius + right), span)
    # sum((a - b)²) is sum(a²) - 2 sum(a b) and a constant. Centring keeps it from cancelling.
    level = blocks.mean((-2, -1), keepdim=True)
    blocks, areas = blocks - level, (areas - level).contiguous()
    spectrum = torch.fft.rfft2(areas) * torch.fft.rfft2(blocks.flip(-2, -1), s=(span, span))
    products = torch.fft.irfft2(spectrum, s=(span, span))[..., -search_size:, -search_size:]
    covered = frame.new_ones(search_size, span).triu().tril(block_size - 1)
    cost = (covered @ areas.square() @ covered.mT - 2 * products).flatten(-2) / block_size**2
    cost[..., search_size**2 // 2] -= penalty.detach()
    return cost.argmin(-1)


def compensate(others: Tensor, shifts: Tensor, block_size: int, search_size: int) -> Tensor:
    """Move the blocks of ``(B, C, N, H, W)`` by the shifts that `match_blocks` found."""
    (height, width), radius = others.shape[-2:], search_size // 2
    padded = mirror_pad(others, radius, radius, radius, radius)
    pitch = padded.shape[-1]
    steps = spread_blocks(
        shifts // search_size * pitch + shifts % search_size, block_size, height, width
    )
    rows, columns = (torch.arange(size, device=others.device) for size in (height, width))
    index = (steps + rows.unsqueeze(1) * pitch + columns).unsqueeze(1).expand_as(others)
    return padded.flatten(-2).gather(-1, index.flatten(-2)).reshape(others.shape)
