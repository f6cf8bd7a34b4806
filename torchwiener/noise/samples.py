"""Helpers shared by the noise estimators."""

import torch
from torch import Tensor

from torchwiener.core.tracing import is_traced, may_differentiate


def safe_root(variance: Tensor) -> Tensor:
    """A square root whose gradient at zero is zero."""
    # An exported graph may be differentiated later, whatever the current grad mode.
    if not (may_differentiate(variance) or is_traced(variance)):
        return variance.sqrt().nan_to_num_(0.0, torch.inf)
    positive = variance > 0
    return torch.where(positive, torch.where(positive, variance, 1).sqrt(), 0)
