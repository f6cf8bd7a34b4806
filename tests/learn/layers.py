"""The contract suite's cases, made ready to call."""

import torchwiener as tw
from tests.images import noisy, photograph

PSF = tw.psf.gaussian(0.8, size=5)


def make(case):
    return case.make(PSF.clone()) if case.deblurs else case.make()


def example(case, side=20):
    image = photograph(side, side)
    return noisy(image[:, None].expand(-1, 3, -1, -1, -1) if case.video else image, 0.1)
