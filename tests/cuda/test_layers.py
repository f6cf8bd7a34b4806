"""Every layer agrees with the CPU, forward and backward, under every setting of PyTorch."""

import pytest
import torch

import torchwiener as tw
from tests.contract.case import Case
from tests.cuda.harness import (
    CASES,
    DEVICE,
    assert_agreement,
    assert_matches_cpu,
    compute_expected,
    make_preset_case,
    make_problem,
    needs_cuda_api,
    set_tf32,
    use_deterministic_algorithms,
)
from tests.images import noise

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)

ARGUMENTS = {
    "sigma": {},
    "estimated-colour": {"sigma": "estimated", "channels": 3},
    "mask-map-batch": {"sigma": "map", "masked": True, "batch_size": 2},
}


@every_case
@pytest.mark.parametrize("arguments", ARGUMENTS)
def test_output_and_gradients_match_cpu(case, arguments):
    assert_matches_cpu(make_problem(case, **ARGUMENTS[arguments]))


@every_case
def test_inference_matches_cpu(case):
    assert_matches_cpu(make_problem(case, sigma="number"), backward=False)


@every_case
def test_autocast_and_tf32_do_not_change_results(case):
    problem = make_problem(case).to(DEVICE)
    with set_tf32(False):
        expected = problem.run_backward()
    with set_tf32(True):
        assert_agreement(problem.run_backward(), expected, problem.true_sigma, scale=0.1)
    for dtype in torch.float16, torch.bfloat16:
        actual = problem.run_backward(torch.autocast(DEVICE.type, dtype)(problem.layer))
        assert_agreement(actual, expected, problem.true_sigma, scale=0.1)


def assert_deterministic(problem):
    on_device = problem.to(DEVICE)
    with use_deterministic_algorithms():
        first, second = on_device.run_backward(), on_device.run_backward()
    torch.testing.assert_close(second, first, rtol=0, atol=0)
    assert_agreement(first, compute_expected(problem), problem.true_sigma)


@every_case
def test_deterministic_mode_repeats_exactly(case):
    assert_deterministic(make_problem(case, sigma="estimated", masked=True))


def make_stack_case(name):
    psf = tw.psf.gaussian(0.8, size=3) * torch.tensor([0.25, 0.5, 0.25]).view(3, 1, 1)
    if name == "RichardsonLucy":
        return Case(name, lambda: tw.RichardsonLucy(psf, steps=3), video=True)
    stages = [[5, 7, 6, 3, 2]] * 2
    return Case(
        name,
        lambda: tw.SequenceCascade(stages, window_size=3, hidden=4, context=3, psf=psf),
        video=True,
    )


@pytest.mark.parametrize("name", ["RichardsonLucy", "SequenceCascade"])
@pytest.mark.parametrize("check", [assert_matches_cpu, assert_deterministic])
def test_stack_deconvolution(name, check):
    problem = make_problem(make_stack_case(name), sigma="estimated")
    check(problem._replace(image=100 * problem.image.abs(), true_sigma=10.0))


def test_refiner_gradients_do_not_depend_on_cudnn_tf32():
    problem = make_problem(make_preset_case("large", backend="portable")).to(DEVICE)
    with set_tf32(False):
        expected = problem.run_backward()
    assert_agreement(problem.run_backward(), expected, problem.true_sigma, scale=0.1)


@pytest.mark.parametrize("name", ["Lee", "CAWF", "WienerCascade-refiner", "WienerDeconvolution"])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64], ids=str)
def test_other_dtypes_match_cpu(name, dtype):
    problem = make_problem(CASES[name], sigma="number")
    assert_matches_cpu(problem._replace(image=problem.image.to(dtype)), backward=False)


@needs_cuda_api
@every_case
def test_side_stream_matches_default_stream(case):
    problem, stream = make_problem(case).to(DEVICE), torch.cuda.Stream()
    expected, image = problem.run_backward(), torch.zeros_like(problem.image)
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        torch.cuda._sleep(20_000_000)  # a kernel on any other stream would read the zeros
        actual = problem._replace(image=image.copy_(problem.image)).run_backward()
    stream.synchronize()
    assert_agreement(actual, expected, problem.true_sigma, scale=0.1)


@needs_cuda_api
@every_case
def test_data_parallel_replicas_match_one_layer(case):
    problem = make_problem(case, sigma="number", batch_size=2).to(DEVICE)

    def run_replicas(batch, sigma, mask):
        devices = [batch.device.index] * 2
        replicas = torch.nn.parallel.replicate(
            problem.layer, devices, detach=not torch.is_grad_enabled()
        )
        inputs = [(image, sigma) for image in batch.split(1)]
        return torch.cat(torch.nn.parallel.parallel_apply(replicas, inputs, devices=devices))

    expected = problem.run_backward()
    assert_agreement(problem.run_backward(run_replicas), expected, problem.true_sigma)
    assert_agreement(problem.run_forward(run_replicas), expected, problem.true_sigma)


@needs_cuda_api
@pytest.mark.parametrize("name", ["AWF", "CAWF", "CAWF-portable", "NonLocalPCA", "FIRWiener"])
def test_large_image_is_denoised(name):
    """Batched solvers and launch grids have size limits that a small image does not reach."""
    image = (0.5 + 0.1 * noise(1, 1, 1100, 1100)).to(DEVICE)
    with torch.no_grad():
        residual = float((CASES[name].make().to(DEVICE)(image, 0.1) - 0.5).std())
    assert residual < 0.06, f"residual noise {residual:.3f} of 0.1"
