"""The default compiler, which takes tens of seconds for each graph."""

import pytest
import torch

from tests.cuda.harness import CASES, DEVICE, assert_agreement, make_problem, set_tf32
from tests.cuda.isolated import assert_checks_pass


@pytest.mark.parametrize(("name", "backward"), [("CAWF", True), ("AWF-deblur", False)])
def test_inductor_matches_eager_with_tf32_enabled(name, backward):
    problem = make_problem(CASES[name]).to(DEVICE)
    run = problem.run_backward if backward else problem.run_forward
    expected = run()
    torch.compiler.reset()
    with set_tf32(True), torch._inductor.config.patch(compile_threads=1):
        actual = run(torch.compile(problem.layer, fullgraph=True))
    assert_agreement(actual, expected, problem.true_sigma)


@pytest.mark.parametrize("name", ["instant", "CAWF"])
def test_reduce_overhead_works_as_first_call(name):
    assert_checks_pass("check_reduce_overhead", [name])
