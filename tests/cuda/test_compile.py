"""Every layer compiles to one graph, whose accuracy does not depend on the TF32 flags."""

import pytest
import torch

from tests.contract.case import Case
from tests.cuda.harness import CASES, DEVICE, assert_agreement, make_problem, set_tf32
from tests.pipelines.test_compilers import SMALLER
from torchwiener.filters.registry import LAYERS


def make_small_case(name):
    """Tracing time grows with the operator count, so take few levels, steps and stages."""
    case = next(case for case in CASES.values() if case.name.partition("-")[0] == name)
    if name == "WienerCascade":
        return CASES["WienerCascade-refiner"]
    if name == "SequenceCascade" or name not in SMALLER:
        return case
    return Case(name, SMALLER[name], video=case.video)


@pytest.mark.parametrize("name", LAYERS)
def test_compiled_layer_matches_eager_with_tf32_enabled(name):
    problem = make_problem(make_small_case(name)).to(DEVICE)
    with set_tf32(False):
        expected = problem.run_backward()
    torch.compiler.reset()
    compiled = torch.compile(problem.layer, fullgraph=True, backend="aot_eager")
    with set_tf32(True):
        actual = problem.run_backward(compiled)
    assert_agreement(actual, expected, problem.true_sigma, scale=0.1)
