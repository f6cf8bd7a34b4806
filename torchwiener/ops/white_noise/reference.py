"""The reference implementation of the white-noise estimate."""

import torch
from torch import Tensor

from torchwiener.ops.white_noise.samples import LEAST_ENERGY, Samples, lowest_mean, weighted_mean


def estimate_variance(samples: Samples) -> Tensor:
    """Return each channel's noise variance, ``(B, C)``, in the samples' unit."""
    fine, middle, coarse = samples.energies()
    coarse, trust, count = coarse + LEAST_ENERGY, samples.trust(), coarse.shape[-1]
    # With few patches, or few pixels in each, the flattest are so by chance: take more.
    share = 0.02 + 20 / count + (1 - weighted_mean(samples.present.unsqueeze(-1), trust)) ** 3
    flattest = lowest_mean(coarse, trust, share.clamp_max(1)) + LEAST_ENERGY
    # A soft threshold keeps the estimate continuous in the image.
    weights = trust * (8 * (1.3 * flattest / coarse).log()).sigmoid()
    variance = _broadband(weighted_mean(fine, weights), count)
    # A spectrum that is still falling holds texture. Follow the fall one step further, unless
    # chance explains it.
    fall = _broadband(weighted_mean(middle, weights), count) / (variance + LEAST_ENERGY)
    textured = variance / (fall - 4 / count**0.5).clamp(1, 3)

    # On a page, the flat patches are clipped or blank, and those that are left hold ink: their
    # spectrum is steep, as no white noise's is. Then the paper shows what noise there is.
    steepness = weighted_mean(coarse.unsqueeze(-1), weights)[..., 0] / (variance + LEAST_ENERGY)
    paper = (samples.present**4 - trust).mean(-1) / (samples.present**4).mean(-1).clamp_min(1e-6)
    inked = (paper * (steepness - 1.5 - 4 / count**0.5).clamp(0, 100)) ** 4
    on_paper = lowest_mean(fine.mean(-1), samples.present**4, 0.1)[..., 0]
    variance = torch.lerp(torch.minimum(on_paper, textured), textured, 1 / (1 + inked))
    return variance * samples.photographic()


def _broadband(energy: Tensor, count: int) -> Tensor:
    """Mean over frequencies, less the peaks of a halftone or a weave that is in every patch."""
    median = energy.sort(-1).values[..., energy.shape[-1] // 2, None]
    return torch.minimum(energy, (1.3 + 12 / count**0.5) * median).mean(-1)
