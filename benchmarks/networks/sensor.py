"""One simulated grey sensor. It shares no code with the noise that the cascades were fitted on."""

import torch
from torch import Generator, Tensor

import torchwiener as tw
from benchmarks.networks.examples import Example

ELECTRONS = 60  # at white
READ_NOISE, ROW_NOISE = 2.0, 0.8  # in electrons
LAG = 0.3  # the share of its noise that a pixel leaves in the next one to be read
FRAMES = 50  # averaged for the clean half of a pair


def expose(scene: Tensor, generator: Generator) -> Tensor:
    light = ELECTRONS * scene
    noise = torch.poisson(light, generator) - light
    noise += READ_NOISE * torch.randn(scene.shape, generator=generator)
    noise = torch.lerp(noise, noise.roll(1, -1), LAG)
    noise += ROW_NOISE * torch.randn((*scene.shape[:-1], 1), generator=generator)
    return scene + noise / ELECTRONS


@torch.no_grad()
def frame(scene: Tensor, generator: Generator) -> Example:
    """One exposure, with the noise that is estimated from it alone, beside the true scene."""
    noisy = expose(scene, generator)
    noise = tw.estimate_noise(noisy)
    # The networks divide by the level.
    return Example(scene, noisy, noise.sigma.clamp_min(1e-3), noise.spectrum)


def pair(scene: Tensor, generator: Generator) -> Example:
    """The same beside a mean of further exposures, which is all the truth that a user has."""
    mean = expose(scene.expand(FRAMES, -1, -1, -1), generator).mean(0, keepdim=True)
    return frame(scene, generator)._replace(clean=mean)
