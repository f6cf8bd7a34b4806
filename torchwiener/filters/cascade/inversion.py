"""Deblurring as denoising: a regularised inverse leaves noise of a known spectrum."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.tracing import has_values
from torchwiener.filters.cascade.stage import StageNoise
from torchwiener.stats.observation import Observation
from torchwiener.stats.power_law import PowerLaw

# On Train400, circular blur gave a seam 0.9 to 1.4 times as loud as the rest; other blur, 2 to 60.
_LOUDEST_SEAM = 1.6
_LEAST_SIDE = 32  # a shorter border is too small a sample


def wraps_around(image: Tensor, psf: Tensor, variance: Tensor) -> Tensor:
    """``(B,)``: whether circular blur explains an image's borders as well as its inside."""
    if not has_values(image) or min(image.shape[2:]) < _LEAST_SIDE:
        return image.new_zeros(image.shape[0], dtype=torch.bool)
    with torch.no_grad():
        seen = Observation(image, psf, variance, None, "circular")
        ratio = 0.1 * seen.noise_to_signal()
        misfit = seen.filtered(ratio / (seen.transfer_power + ratio)).square().mean(1)
        height, width = misfit.shape[1:]  # slices, as a list of indices is copied from the host
        seam = torch.maximum(
            misfit[:, :: height - 1].mean((1, 2)), misfit[..., :: width - 1].mean((1, 2))
        )
        return seam < _LOUDEST_SEAM * misfit.mean((1, 2))


class Inversion:
    """Gives each stage its input: the last estimate, corrected towards the blurred image."""

    def __init__(
        self,
        image: Tensor,
        psf: Tensor,
        noise: StageNoise,
        valid: Tensor | None,
        boundary: str,
        law: PowerLaw | None,
    ) -> None:
        self.noise = noise
        self.seen = Observation(
            image, psf, noise.total_variance(), valid, boundary, noise.spectrum, law
        )
        # The observation assumes a little noise even in a clean image; so must the stages.
        self.power = (
            self.seen.colour * self.seen.variance / noise.variance.mean((2, 3), keepdim=True)
        )
        self.ratio = self.seen.noise_to_signal()
        self.transfer = self.seen.transfer
        linear = self.seen.spectrum * self.seen.wiener_gain(self.ratio)
        self.linear = torch.fft.irfft2(linear, s=self.seen.shape)

    def step(self, estimate: Tensor | None, settings: Tensor) -> tuple[Tensor, StageNoise]:
        """``settings`` are three learned logarithms: the damping, the doubt and the noise's."""
        seen, (height, width) = self.seen, self.seen.frame
        damping, doubt, loudness = settings.to(self.ratio).exp()
        ratio = 0.25 * damping * self.ratio
        gain, misfit = seen.wiener_gain(ratio), seen.spectrum
        if estimate is not None:
            # Past the frame, the linear estimate is all there is.
            spare = (0, seen.shape[1] - width, 0, seen.shape[0] - height)
            whole = self.linear + F.pad(estimate - self.linear[..., :height, :width], spare)
            misfit = misfit - self.transfer * torch.fft.rfft2(whole)
        change = torch.fft.irfft2(gain * misfit, s=seen.shape)[..., :height, :width]

        # The noise that the step lets through, and the estimate's own error where it corrects none.
        left = 0.05 * doubt * ratio.square() / (seen.transfer_power + self.ratio)
        half = (loudness * seen.transfer_power + left) / (seen.transfer_power + ratio).square()
        half = half * self.power
        # A patch's cosines cannot tell a frequency from its mirror image, so one flip suffices.
        spectrum = torch.cat([half, half[..., 1 : (seen.shape[1] + 1) // 2].flip(-1)], -1)
        noisy = change if estimate is None else estimate + change
        return noisy, StageNoise(self.noise.variance, spectrum, inverted=True)
