"""Calibrate a denoiser's predicted squared error against its measured error."""

from typing import NamedTuple

import torch
from torch import Tensor


class ErrorCalibration(NamedTuple):
    """A power law in the ratio of the predicted error to the noise variance.

    The constants of each filter maximise the Gaussian likelihood of its true errors on crops of
    Train400, at sigmas from 5 to 50 grey levels.
    """

    gain: float
    exponent: float

    def apply(self, squared_error: Tensor, noise_variance: Tensor) -> Tensor:
        """Return the calibrated error. Ratios above 1, at missing pixels, only take ``gain``."""
        ratio = squared_error / noise_variance
        return self.gain * noise_variance * torch.maximum(ratio, ratio**self.exponent)
