import pytest

import torchwiener as tw
from tests.contract.case import all_cases
from tests.images import noisy, photograph

CASES = all_cases()


class Subject:
    """A case's layer, called on images alone, with the degradation that it is meant to undo."""

    def __init__(self, case, psf=None):
        self.case = case
        self.psf = (tw.psf.gaussian(1.2, 7) if psf is None else psf) if case.deblurs else None
        self.layer = case.make(self.psf) if case.deblurs else case.make()
        self.sigma = 0.005 if case.deblurs else 0.1

    def __call__(self, image, sigma=None, mask=None, layer=None):
        layer = self.layer if layer is None else layer
        if not self.case.video:
            return layer(image, sigma=sigma, mask=mask)
        if image.ndim == 2:
            return self(image[None], sigma, mask, layer)[0]

        def still(value):
            return value.unsqueeze(1) if getattr(value, "ndim", 0) == 4 else value

        clip = image.unsqueeze(-4).repeat_interleave(2, -4)
        return layer(clip, sigma=still(sigma), mask=still(mask)).select(-4, 0)

    def degrade(self, clean, sigma=None):
        blurred = clean if self.psf is None else tw.degrade(clean, 0.0, psf=self.psf)
        return noisy(blurred, self.sigma if sigma is None else sigma)

    def sample(self, height=24, width=24, channels=1):
        return self.degrade(photograph(height, width, channels))


def pytest_generate_tests(metafunc):
    """`@pytest.mark.only(flag=value)` keeps the cases that a row of the contract is about."""
    if "case" in metafunc.fixturenames:
        mark = metafunc.definition.get_closest_marker("only")
        wanted = mark.kwargs.items() if mark else ()
        cases = [case for case in CASES if all(getattr(case, k) == v for k, v in wanted)]
        metafunc.parametrize("case", cases, ids=[case.name for case in cases])


@pytest.fixture
def subject(case):
    return Subject(case)


@pytest.fixture
def with_psf(case):
    return lambda psf: Subject(case, psf)
