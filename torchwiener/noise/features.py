"""The noise network's input: statistics of each cell, invariant to scale and offset."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.tracing import maybe_any
from torchwiener.noise import cells
from torchwiener.noise.pooled import PooledStatistics
from torchwiener.ops.borders import box_mean, fill_missing
from torchwiener.ops.cosine import cosine_basis, mix_channels
from torchwiener.ops.mappable import sliding_windows
from torchwiener.ops.patches.groups import chunks
from torchwiener.ops.strips import in_strips
from torchwiener.ops.white_noise.samples import fill_gain
from torchwiener.stats.outliers import without_outliers

CUES, CONTEXT = 2 * cells.SET_SIZES[1] + 13, 6
_BLANK = 1e-12  # an energy, in the image's range squared, that is only rounding
_FLOOR = 1e-5  # on energies, relative to the typical one


class CellFeatures(NamedTuple):
    """For N cells, on a grid of h x w."""

    cues: Tensor  # (B, h, w, CUES)
    amplitudes: Tensor  # of each component in each band, in `Scale.typical`: (B, C, N, BANDS)
    tone: Tensor  # brightness, from 0 at the darkest cell to 1 at the brightest: (B, N)
    rank: Tensor  # the same, with the shadows spread out
    trust: Tensor  # from 1 down to 0 for a cell that is missing: (B, N)
    context: Tensor  # of the whole image: (B, CONTEXT)


class Scale(NamedTuple):
    """What leads from the features back to the image's units. Each is ``(B, 1, 1, 1)``."""

    low: Tensor  # the least value, but for outliers
    high: Tensor
    dark: Tensor  # the least mean of a cell
    bright: Tensor
    typical: Tensor  # amplitude of fine detail and noise together


def cell_features(
    batch: Tensor, valid: Tensor | None, pooled: PooledStatistics
) -> tuple[CellFeatures, Scale]:
    """Measure ``(B, C, H, W)``, which holds at least one cell."""
    is_masked = valid is not None
    filled, valid = without_outliers(batch if valid is None else fill_missing(batch, valid), valid)
    # On a GPU there is always an outlier mask. One read is cheaper than the masked path.
    if not is_masked and valid is not None and not maybe_any(~valid):
        valid = None
    low, high, varies = _extremes(filled)
    low, high = pooled.blend("low", low), pooled.blend("high", high)
    span = torch.where(high > low, high - low, 1)
    rows = (batch.shape[2] - cells.SIZE) // cells.STRIDE + 1
    measures: list[Tensor] = []
    for part in chunks(rows, 4 * cells.SIZE * batch[:, :, 0].numel(), batch.device):
        lines = slice(part.start * cells.STRIDE, (part.stop - 1) * cells.STRIDE + cells.SIZE)
        known = None if valid is None else valid[:, :, lines]
        above = min(lines.start, 1)  # a row more on each side, for the fine detail
        wider = (filled[:, :, lines.start - above : lines.stop + 1] - low) / span
        own = slice(above, above + lines.stop - lines.start)
        strip = _measure(wider, own, known, varies)
        measures = measures or [x.new_empty(*x.shape[:2], rows, *x.shape[3:]) for x in strip]
        for measure, values in zip(measures, strip, strict=True):
            measure[:, :, part] = values
    bands, rings, shapes, means, present = measures

    trust = (present / present.amax((2, 3), keepdim=True).clamp_min(1e-6)) ** 4
    energy = rings[:, :1, ..., 3:].mean(-1)
    weights = trust * energy / (energy + _BLANK) + 1e-9
    logs = (weights * (energy + _BLANK).log()).mean((2, 3), keepdim=True)
    typical = (pooled.blend("typical", logs / weights.mean((2, 3), keepdim=True)) / 2).exp()
    dark, bright, _ = _extremes(torch.where(varies, means, means.amin(1, keepdim=True)))
    dark, bright = pooled.blend("dark", dark), pooled.blend("bright", bright)

    contrast = (bright - dark) / typical + 1
    tones = ((means - dark) / (typical * contrast)).clamp(0, 1)
    tone = tones.mean(1, keepdim=True)
    rank = (tone + (tone * contrast).asinh() / contrast.asinh()) / 2
    rings.div_(typical.unsqueeze(-1).square())
    all_cues = in_strips(_cues, rings, shapes, tones, tone, rank)[:, 0]
    if valid is not None:  # to its neighbours, a hole looks like more of the same
        all_cues = fill_missing(all_cues.movedim(-1, 1), trust > 0.1).movedim(1, -1)

    area = torch.full_like(typical, math.log(min(tone[0].numel(), 1000) / 300))
    context = [
        torch.full_like(typical, batch.shape[1] > 1),
        pooled.blend("area", area),
        (typical.log().clamp_min(-8) + 4) / 1.5,
        contrast.log().clamp_max(8) / 2 - 1,
        (dark / typical).asinh().clamp_max(6) / 2,
        ((1 - bright) / typical).asinh().clamp_max(6) / 2,
    ]
    features = CellFeatures(
        all_cues,
        bands.flatten(2, 3).div_(typical.square()).add_(_FLOOR).sqrt_(),
        tone.flatten(1),
        rank.flatten(1),
        trust.flatten(1) + 1e-9,
        torch.cat(context, 1).flatten(1),
    )
    width = high - low
    return features, Scale(low, high, low + dark * width, low + bright * width, typical * width)


def _extremes(planes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The least and greatest value, and which channels vary. An opaque alpha does not count."""
    low, high = planes.amin((2, 3), keepdim=True), planes.amax((2, 3), keepdim=True)
    varies = high > low
    varies = varies | ~varies.any(1, keepdim=True)
    low, high = torch.where(varies, low, math.inf), torch.where(varies, high, -math.inf)
    return low.amin(1, keepdim=True), high.amax(1, keepdim=True), varies


def _measure(wider: Tensor, own: slice, valid: Tensor | None, varies: Tensor) -> tuple[Tensor, ...]:
    """The cells of a strip's own rows, scaled to 0-1. Each result is ``(B, ., h, w, ...)``."""
    planes = wider
    if wider.shape[1] > 1:
        planes = mix_channels(cosine_basis(wider.shape[1], wider), wider)
    detail = (planes[:, :1] - box_mean(planes[:, :1], 3))[:, :, own]
    strip, planes = wider[:, :, own], planes[:, :, own]
    rows = sliding_windows(planes, 2, cells.SIZE, cells.STRIDE)
    patches = sliding_windows(rows, 3, cells.SIZE, cells.STRIDE)
    # Less one of its own pixels, a constant patch is exactly zero.
    patches = patches.flatten(-2)
    basis = cosine_basis(cells.SIZE, strip)
    coefficients = (patches - patches[..., :1]) @ F.pad(torch.kron(basis, basis)[1:].mT, (1, 0))
    means = cells.cell_means(strip)
    present = torch.ones_like(means[:, :1])
    if valid is not None:
        present = cells.cell_means(valid.to(strip.dtype)).mean(1, keepdim=True)
        gain = fill_gain(present.clamp_min(0.1), cells.SIZE, cells.SIZE)
        coefficients = coefficients * gain.flatten(-2).rsqrt()

    members = cells.band_members(strip)
    bands, rings, halves = (coefficients.square() @ members).split(cells.SET_SIZES, -1)
    # Noise is Gaussian, in frequency and in space; edges, text and weaves are sparse in one.
    magnitudes = coefficients[:, :1].abs() @ members[:, -2:]
    sparsity = 4 * (magnitudes.square() + _BLANK) / (halves[:, :1] + _BLANK) - 2
    # An edge in colour is an edge in brightness too; blotches of noise are not.
    middle = members[:, -2]
    shared = ((coefficients[:, 1:] * coefficients[:, :1]) @ middle).square().sum(1, keepdim=True)
    product = halves[:, :1, ..., 0] * halves[:, 1:, ..., 0].sum(1, keepdim=True)
    likeness = 3 * shared / (product + _BLANK**2)
    in_space = _pixel_cues(planes[:, :1], detail, strip, varies)
    return (
        bands,
        rings,
        torch.cat([sparsity, torch.stack([likeness, *in_space], -1)], -1),
        means,
        present,
    )


def _pixel_cues(grey: Tensor, detail: Tensor, strip: Tensor, varies: Tensor) -> list[Tensor]:
    square = detail.square()
    variance = cells.cell_means(square) + _BLANK
    spread = (cells.cell_means(detail.abs()).square() + _BLANK) / variance
    skew = cells.cell_means(square * detail) / variance * variance.rsqrt()
    peak = (cells.cell_means(square.square()) / variance / variance + 1).log()
    fixed = grey.detach()
    repeats = F.pad((fixed[..., 1:] - fixed[..., :-1]).abs() < 1e-6, (0, 1))
    shares = [
        cells.cell_means(pixels.to(strip.dtype)).mean(1, keepdim=True).sqrt()
        for pixels in (repeats, (strip <= 0) & varies, (strip >= 1) & varies)
    ]
    return [4 * spread - 2, skew.asinh(), peak - 1.5, *(3 * share for share in shares)]


def _cues(rings: Tensor, shapes: Tensor, tones: Tensor, tone: Tensor, rank: Tensor) -> Tensor:
    colour = rings[:, 1:].mean(1, keepdim=True) if rings.shape[1] > 1 else torch.ones_like(rings)
    brightness = [tone, rank, tones.amin(1, keepdim=True), tones.amax(1, keepdim=True)]
    energies = _logarithm(rings[:, :1]), _logarithm(colour)
    return torch.cat([*energies, shapes, 3 * torch.stack(brightness, -1) - 1], -1)


def _logarithm(energy: Tensor) -> Tensor:
    return (energy + _FLOOR).log().clamp_max(14) / 3
