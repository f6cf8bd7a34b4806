"""The reference implementation of hot-pixel repair."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.tracing import has_values, may_differentiate, maybe_any
from torchwiener.ops.strips import in_strips

_SIDES = ((0, 1), (1, 0), (0, -1), (-1, 0))
_FEW = 0.005  # of the pixels
# Minimum distance from all neighbours, in sigmas: in a channel, and relative to the other two.
CHANNEL_THRESHOLD, COLOUR_THRESHOLD = 3.2, 2.8
_MAX_HALO = 3.0  # in sigmas
_MAX_HALO_RATIO = 0.25  # to the peak height; a star of about 1.3 pixels FWHM


def repair_hot_pixels(image: Tensor, sigma: Tensor) -> Tensor:
    """``(B, C, H, W)`` with such pixels replaced by their neighbours' mean."""
    return in_strips(_repaired, image, sigma, reach=2)


def measure_peak_halos(image: Tensor, sigma: Tensor) -> Tensor:
    """Return the halo of each narrow bright peak in sigmas, and NaN at all other pixels.

    The halo is the mean of the four adjacent pixels less that of the four at distance 2. It is
    clamped, so that no single peak dominates a mean. A NaN in ``image`` excludes nearby peaks.
    """
    return in_strips(_compute_halos, image, sigma, reach=2)


def _compute_halos(image: Tensor, sigma: Tensor) -> Tensor:
    window = _Neighbourhood(image, sigma, CHANNEL_THRESHOLD)
    near, far = (sum(sides[1:], sides[0]) for sides in map(window.get_sides, (1, 2)))
    halos = near - far
    is_narrow = halos.abs() < _MAX_HALO_RATIO * (4 * image - far)
    halos = (halos / (4 * sigma)).clamp(-_MAX_HALO, _MAX_HALO)
    return halos.where(window.stands_out & is_narrow, torch.nan)


def _repaired(image: Tensor, sigma: Tensor) -> Tensor:
    own, against_others = _neighbourhoods(image, sigma)
    suspects = (own.stands_out | against_others.stands_out).any(1)
    if not maybe_any(suspects, cheap=True):
        return image
    is_plain = image.is_cpu and has_values(image) and not may_differentiate(image, sigma)
    if not is_plain or suspects.count_nonzero() > _FEW * suspects.numel():
        return _without_stuck(own, against_others)
    # The same, on the 5 x 5 pixels around each suspect alone.
    images, rows, columns = suspects.nonzero(as_tuple=True)
    at, repaired = (images, slice(None), rows, columns), image.clone()
    windows = own.padded.unfold(2, 5, 1).unfold(3, 5, 1)[at]
    levels = sigma.expand_as(image)[at][..., None, None]
    repaired[at] = _without_stuck(*_neighbourhoods(windows, levels))[..., 2, 2]
    return repaired


def _neighbourhoods(image: Tensor, sigma: Tensor) -> tuple["_Neighbourhood", "_Neighbourhood"]:
    own = _Neighbourhood(image, sigma, CHANNEL_THRESHOLD)
    if image.shape[1] != 3:
        return own, own
    # Channels share their texture, so a pixel that is stuck in one shows against the others.
    apart = 1.5 * image - image.sum(1, keepdim=True) / 2
    return own, _Neighbourhood(apart, 1.5**0.5 * sigma, COLOUR_THRESHOLD)


def _without_stuck(own: "_Neighbourhood", against_others: "_Neighbourhood") -> Tensor:
    stuck, usual = own.stuck_pixels()
    if against_others is not own:
        gap = (own.image - usual).abs()
        stuck = stuck | (against_others.stuck_pixels()[0] & (gap >= gap.amax(1, keepdim=True)))
    return torch.where(stuck, usual, own.image)


class _Neighbourhood:
    """Which pixels lie over ``least`` sigma beyond all eight of their neighbours."""

    def __init__(self, image: Tensor, sigma: Tensor, least: float) -> None:
        self.image, self.sigma = image, sigma
        # Mirrored about the border pixel, not the border, so that no pixel is its own neighbour.
        self.padded = F.pad(image, (2, 2, 2, 2), "reflect")
        with torch.no_grad():
            self.low, self.high = self._extreme(torch.minimum), self._extreme(torch.maximum)
            spread = self.high - self.low
            # Among neighbours that differ by more than noise would, a lone pixel may be detail.
            self.clear = (least * sigma).add(spread, alpha=0.5)
            self.clear = self.clear.add((spread - 4 * sigma).relu_(), alpha=2)
            self.stands_out = self._beyond(self.low, self.high)

    def stuck_pixels(self) -> tuple[Tensor, Tensor]:
        """Those that are no stars, and what to put in their place."""
        sides = self.get_sides(1)
        beside = sum(sides[1:], sides[0]) / 4
        # In a sensor's mosaic, these are the pixels of its colour. Their middle two count: one may
        # be stuck as well, or be the pixel's own mirror image.
        further = self.get_sides(2)
        upper = torch.minimum(torch.maximum(*further[:2]), torch.maximum(*further[2:]))
        lower = torch.maximum(torch.minimum(*further[:2]), torch.minimum(*further[2:]))
        beyond = (lower + upper) / 2
        with torch.no_grad():
            low, high = self.low.minimum(lower), self.high.maximum(upper)
            lone = self._beyond(low.minimum(upper), high.maximum(lower)) & (self.sigma > 0)
            # Light comes through a lens, so a star lifts the pixels beside it above those beyond.
            excess, lift = self.image - beside, beside - beyond
            stuck = lone & (lift * excess.sign() < 0.06 * excess.abs() + 0.7 * self.sigma)
        return stuck, torch.where(lift.abs() > self.clear, beyond, beside)

    def _beyond(self, low: Tensor, high: Tensor) -> Tensor:
        return torch.maximum(self.image - high, low - self.image) > self.clear

    def _extreme(self, pick: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        rows = self.padded[..., 1:-1, :]
        flanks = pick(rows[..., 1:-3], rows[..., 3:-1])
        triples = pick(flanks, rows[..., 2:-2])
        return pick(flanks[..., 1:-1, :], pick(triples[..., :-2, :], triples[..., 2:, :]))

    def get_sides(self, reach: int) -> list[Tensor]:
        height, width = self.image.shape[2:]
        starts = ((2 + reach * row, 2 + reach * column) for row, column in _SIDES)
        return [self.padded[..., top : top + height, left : left + width] for top, left in starts]
