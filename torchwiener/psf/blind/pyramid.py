"""Follow a kernel from coarse to fine, and weigh it against no blur at all."""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.noise.white import estimate_sigma
from torchwiener.psf.blind.cartoon import fit_to_edges
from torchwiener.psf.blind.likelihood import Explanation, Likelihood
from torchwiener.psf.blind.support import cleaned, framed, magnified, reach, thinned
from torchwiener.psf.blind.views import View
from torchwiener.stats.blurred_spectrum import windows


class Style(NamedTuple):
    penalties: tuple[float, float]  # on an edge, first and last
    power: float  # under 1, it evens out the kernel's light from one scale to the next


# With many edges, the cartoon keeps the blur, and the kernel stays a point. With few, the kernel
# takes up the scene. No one setting avoids both, so the likelihood chooses.
_STYLES = Style((8e-3, 2e-3), 1.0), Style((2e-2, 2.5e-3), 0.5)
_MOST_FOR_BOTH = 250**2  # pixels
_STEP, _ROUNDS = math.sqrt(2), 5  # between scales, and at each
_REFINED_LEVELS = 1, 2
_CONTRAST = 0.2  # the standard deviation that the penalties and noise levels are meant for
_LEAST_NOISE = 0.006  # what compression and a camera's curve leave, though it is not white
_MORE_NOISE, _COARSE_NOISE = 1.2, 0.025
_WINDOW = 512
_MOST_REACH = 32  # a longer shake is found at a coarser scale, where a window holds enough of it
_STEPS = 30, 8  # for the kernel, and for each side of the comparison
_FAINTEST = 0.02
_BLOCKS = 6  # along a window's side


class Candidate(NamedTuple):
    whole: View
    factor: float  # by which the image was reduced for the last fit
    gain: float  # and then multiplied
    sigma: float
    blurred: Explanation
    sharp: Explanation
    evidence: float  # how much lower a pixel's cost is if blurred than if sharp

    def kernel(self) -> Tensor:
        """In the image's own pixels."""
        kernel = cleaned(self.blurred.kernel, _FAINTEST)
        radius = reach(kernel) + 1
        if self.factor == 1:
            return thinned(framed(kernel, radius))
        return magnified(kernel, math.ceil(radius * self.factor), self.factor)

    def local_evidence(self) -> Tensor:
        """The same in blocks all over the frame: against no blur, and against turned kernels.

        Where the camera rolled, each side of the frame is blurred in another direction.
        """
        kernel, blocks = self.blurred.kernel, []
        turned = [self.blurred._replace(kernel=each) for each in (kernel.rot90(), kernel.flip(0))]
        for view in map(View, *map(windows, self.whole.reduced(self.factor))):
            trust = view.trust(len(kernel))
            model = Likelihood(
                self.gain * (view.image - view.image.mean()), trust, self.sigma, kernel
            )
            rivals = torch.stack([model.costs(*each) for each in (self.sharp, *turned)])
            saved = (rivals - model.costs(*self.blurred)) * trust[1:-1, 1:-1]
            blocks.append(F.adaptive_avg_pool2d(saved, _BLOCKS).flatten(1))
        return torch.cat(blocks, 1)


def follow(whole: View, radius: int) -> Candidate:
    """The likeliest kernel of at most this radius."""
    centre = whole.best_centre(_WINDOW)
    levels = max(math.ceil(math.log(radius / 2.5, _STEP)), 1)
    kernels = dict.fromkeys(_STYLES, whole.image.new_ones(1, 1))
    for level in range(levels, -1, -1):
        factor = _STEP**level
        view = whole.around(centre, math.ceil(_WINDOW * factor)).reduced(factor)
        gain = _CONTRAST / max(float(view.image.std()), 1e-6)
        # The grid leaves room for faint ends that the coarser scale missed.
        room = round(1.25 * _STEP * max(map(reach, kernels.values()))) + 4
        room = min(room, math.ceil(radius / factor))
        image, trust = gain * (view.image - view.image.mean()), view.trust(2 * room + 1)
        for style, kernel in kernels.items():
            penalties = np.geomspace(*style.penalties, (levels + 1) * _ROUNDS).reshape(-1, _ROUNDS)
            start = magnified(kernel**style.power, room, _STEP)
            kernels[style] = fit_to_edges(image, trust, start, penalties[levels - level].tolist())
        if level in _REFINED_LEVELS or (len(kernels) > 1 and _is_long(kernels)):
            found = {style: _roughly_refined(image, trust, k) for style, k in kernels.items()}
            ranked = sorted(found, key=lambda style: found[style][1])
            decided = level <= 1 or image.numel() > _MOST_FOR_BOTH or _is_long(kernels)
            kernels = {style: found[style][0] for style in ranked[: 1 if decided else None]}
        if len(kernels) == 1 and _is_long(kernels):
            break
    (kernel,) = kernels.values()
    sigma = _MORE_NOISE * max(float(estimate_sigma(image)), _LEAST_NOISE)
    model = Likelihood(image, trust, sigma, kernel)
    blurred, sharp = model.rivals(model.refined(kernel, _STEPS[0]), _STEPS[1])
    evidence = float(model.mean(model.costs(*sharp) - model.costs(*blurred)))
    return Candidate(whole, factor, gain, sigma, blurred, sharp, evidence)


def _is_long(kernels: dict[Style, Tensor]) -> bool:
    return _STEP * max(map(reach, kernels.values())) > _MOST_REACH


def _roughly_refined(image: Tensor, trust: Tensor, kernel: Tensor) -> tuple[Tensor, float]:
    """With its cost. Much noise is assumed, to hide the fine texture that would mislead."""
    model = Likelihood(image, trust, _COARSE_NOISE, kernel)
    found = model.refined(kernel, _STEPS[0] // 2)
    return cleaned(found.kernel, _FAINTEST), float(model.posterior_cost(found))
