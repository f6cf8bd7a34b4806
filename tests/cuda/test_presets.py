"""The shipped cascades agree with the CPU."""

import pytest

from tests.cuda.harness import assert_matches_cpu, make_preset_case, make_problem
from torchwiener import presets

NAMES = [name.removeprefix("cascade-") for name in presets.names() if name.startswith("cascade-")]


@pytest.mark.parametrize("name", NAMES)
def test_preset_matches_cpu(name):
    problem = make_problem(make_preset_case(name), channels=3, size=(40, 45))
    assert_matches_cpu(problem, backward=name == "instant")


def test_preset_deblurs_as_on_cpu():
    problem = make_problem(make_preset_case("instant", deblurs=True), size=(40, 45))
    assert_matches_cpu(problem, backward=False)
