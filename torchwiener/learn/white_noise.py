"""Reject noise that the loss for noisy images alone, Monte Carlo SURE, does not model."""

import torch
from torch import Tensor

from torchwiener.learn.images import Scene
from torchwiener.noise.estimate import estimate_noise
from torchwiener.noise.white import estimate_sigma

_MAX_CHECKED_SCENES = 32
_MAX_MISMATCH_FRACTION = 0.25  # of the scenes; texture under weak noise can mislead the estimate
# Each limit exceeds the maximum on 27 photographs with white noise of sigma 3 to 50 of 255, also
# when clipped and rounded to 8 bits.
_MAX_SIGMA_RATIO = 2.0  # the 90th percentile of the sigma map over its 10th
_MAX_SIGNAL_DEPENDENT_SIGMA_RATIO = 1.5  # the same, if the estimator detects signal dependence
_MAX_SPECTRUM_VARIATION = 0.6  # coefficient of variation of the amplitude spectrum
_MAX_SIGMA_ERROR = 1.4  # factor between the median of the sigma map and `estimate_sigma`


def require_white_noise(scenes: list[Scene]) -> None:
    """Raise ``ValueError`` unless the scenes' noise is white, with one sigma per image."""
    checked = scenes[:: -(-len(scenes) // _MAX_CHECKED_SCENES)]
    mismatches = [
        (scene.name, reason)
        for scene in checked
        if scene.noisy is not None
        and (reason := _describe_mismatch(scene.noisy[len(scene.noisy) // 2]))
    ]
    if len(mismatches) > _MAX_MISMATCH_FRACTION * len(checked):
        name, reason = mismatches[0]
        raise ValueError(
            "fitting to `noisy` images alone requires white Gaussian noise with one sigma per "
            f"image, and would degrade the layer on {len(mismatches)} of the {len(checked)} images "
            f"checked. In image {name!r}, {reason}. Add `clean` images, or keep the shipped weights"
        )


@torch.no_grad()
def _describe_mismatch(image: Tensor) -> str | None:
    noise = estimate_noise(image)
    low, median, high = noise.cells.quantile(image.new_tensor([0.1, 0.5, 0.9])).tolist()
    amplitude, white_sigma = noise.colour.sqrt(), float(estimate_sigma(image).mean())
    is_signal_dependent = bool(noise.curved)
    max_ratio = _MAX_SIGNAL_DEPENDENT_SIGMA_RATIO if is_signal_dependent else _MAX_SIGMA_RATIO
    if high > max_ratio * low:
        cause = "the signal, as in photon noise" if is_signal_dependent else "the position"
        return f"sigma varies with {cause}, from {low:.3g} to {high:.3g}"
    if amplitude.std() > _MAX_SPECTRUM_VARIATION * amplitude.mean():
        return "the noise is correlated between pixels or channels"
    if max(median, white_sigma) > _MAX_SIGMA_ERROR * min(median, white_sigma):
        return f"sigma is {median:.3g}, but a white-noise estimate gives {white_sigma:.3g}"
    return None
