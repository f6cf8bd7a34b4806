"""Checks that run in a subprocess: they need empty caches, or may invalidate the CUDA context."""

import os
import subprocess
import sys
import traceback
from pathlib import Path

import torch

from tests.cuda.harness import (
    CASES,
    DEVICE,
    Result,
    assert_agreement,
    make_preset_case,
    make_problem,
)

TIMEOUT_SECONDS = 240
PASSED = "passed:"


def assert_checks_pass(check_name, case_names):
    """Run a check on each case. After a failure, continue with the next in a new process."""
    remaining, failures = list(case_names), []
    while remaining:
        process = subprocess.run(
            [sys.executable, "-m", "tests.cuda.isolated", check_name, *remaining],
            capture_output=True,
            text=True,
            timeout=TIMEOUT_SECONDS,
            cwd=Path(__file__).parents[2],
            env=os.environ | {"TORCHINDUCTOR_COMPILE_THREADS": "1"},
        )
        print(process.stdout)
        remaining = remaining[process.stdout.count(PASSED) :]
        if remaining:
            failures.append(f"{remaining.pop(0)}:\n{process.stderr[-3000:]}")
    assert not failures, "\n".join(failures)


def check_capture(case):
    for sigma in "number", "tensor":
        problem = make_problem(case, sigma=sigma).to(DEVICE)
        _assert_replay_matches_eager(problem, problem.run_forward)


def check_training_capture(case):
    problem = make_problem(case).to(DEVICE)

    def run_step():
        image = problem.image.clone().requires_grad_()
        output = problem.layer(image, problem.sigma)
        loss = (output - problem.image).square().sum()
        inputs = [image, *problem.layer.parameters()]
        grad_image, *others = torch.autograd.grad(loss, inputs, materialize_grads=True)
        grad_parameters = torch.cat([gradient.flatten() for gradient in others])
        return Result(output.detach(), {"image": grad_image, "parameters": grad_parameters})

    _assert_replay_matches_eager(problem, run_step)


def check_cold_capture(case):
    problem, graph = make_problem(case).to(DEVICE), torch.cuda.CUDAGraph()
    stream = torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):  # cuBLAS and cuDNN cannot create their handles in a capture
        ones = torch.ones(2, 2, 8, 8, device=DEVICE)
        torch.nn.functional.conv2d(ones @ ones, ones)
    with torch.cuda.graph(graph, stream=stream):
        actual = problem.run_forward()
    expected = problem.run_forward()  # before the replay, when the graph's tensors have no values
    graph.replay()
    assert_agreement(actual, expected, problem.true_sigma, scale=0.1)


def check_reduce_overhead(case):
    problem = make_problem(case, sigma="number").to(DEVICE)
    compiled = torch.compile(problem.layer, mode="reduce-overhead", fullgraph=True)
    images = [problem.image.roll(shift, -1) for shift in range(4)]  # warm-up, capture, 2 replays
    problems = [problem._replace(image=image) for image in images]
    outputs = [each.run_forward(compiled).output.clone() for each in problems]
    for each, output in zip(problems, outputs, strict=True):
        assert_agreement(Result(output, {}), each.run_forward(), problem.true_sigma)
    print(f"skipped CUDA graphs: {torch._dynamo.utils.counters['inductor']['cudagraph_skips']}")


def _assert_replay_matches_eager(problem, run):
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        run()
    with torch.cuda.graph(graph, stream=stream):
        actual = run()
    problem.image.copy_(0.9 * problem.image.flip(-1))
    graph.replay()
    assert_agreement(actual, run(), problem.true_sigma)


def main(check_name, *case_names):
    for name in case_names:
        torch.manual_seed(0)
        try:
            globals()[check_name](CASES.get(name) or make_preset_case(name))
        except Exception as error:
            # Ending an invalidated capture raises too: report the first error.
            while error.__context__ is not None:
                error = error.__context__
            sys.exit("".join(traceback.format_exception(error, limit=-8)))
        print(PASSED, name, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
