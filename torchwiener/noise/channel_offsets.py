"""Recover the common zero level of channels that were shifted separately after clipping."""

import math

import torch
from torch import Tensor

_MAX_SAMPLES_PER_AXIS = 256
# An extremum counts as a clipping level if at least this fraction and count of samples equal it.
_MIN_CLIPPED_FRACTION = 1e-3
_MIN_CLIPPED_COUNT = 8


def estimate_channel_offsets(batch: Tensor, valid: Tensor | None) -> Tensor:
    """Return ``(B, C, 1, 1)`` offsets whose subtraction gives all channels one clipping level.

    The noise model has one value range per image, which per-channel normalisation breaks. The
    offsets are zero unless all channels are clipped at the same end. They carry no gradient.
    """
    if batch.shape[1] == 1:
        return batch.new_zeros(batch.shape[0], 1, 1, 1)
    row_step, column_step = (math.ceil(size / _MAX_SAMPLES_PER_AXIS) for size in batch.shape[2:])
    samples = batch.detach()[..., ::row_step, ::column_step]
    signed = torch.stack([samples, -samples])  # the maximum is the minimum of the negation
    if valid is not None:
        signed = signed.where(valid[..., ::row_step, ::column_step], math.inf)
    signed = signed.flatten(3)
    minimum = signed.amin(3, keepdim=True)
    is_minimum = signed == minimum
    others = signed.masked_fill(is_minimum, math.inf)
    count = is_minimum.sum(3, keepdim=True)
    # In the unclipped tail of quantised values, the next level is more frequent than the extremum.
    next_count = ((others == others.amin(3, keepdim=True)) & (others < math.inf)).sum(3, True)
    min_count = max(_MIN_CLIPPED_COUNT, _MIN_CLIPPED_FRACTION * signed.shape[3])
    is_clipped = (count >= min_count) & (count > next_count) & (minimum < math.inf)
    low_count, high_count = (count * is_clipped).amin(2, keepdim=True).unbind()
    levels = torch.where(low_count >= high_count, minimum[0], -minimum[1])
    offsets = levels - levels.amin(1, keepdim=True)
    return offsets.where(low_count + high_count > 0, 0).unsqueeze(3)
