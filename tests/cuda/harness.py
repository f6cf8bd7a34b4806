"""Run a layer on the device under test, and compare it with the CPU's reference implementation.

Run this directory with ``pytest tests/cuda -n 14 --maxschedchunk 1``; ``-rP`` prints every error
that was measured. ``TORCHWIENER_TEST_DEVICE=cpu`` runs it without a GPU, to test the tests.
"""

import copy
import os
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import pytest
import torch

import torchwiener as tw
from tests.contract.case import Case, all_cases
from tests.images import noise, noisy, photograph, rms

DEVICE = torch.device(os.environ.get("TORCHWIENER_TEST_DEVICE", "cuda"))
needs_cuda_api = pytest.mark.skipif(DEVICE.type != "cuda", reason="has no CPU equivalent")

# Rounding may swap two nearly tied neighbours, which changes a few pixels by a fraction of sigma.
MAX_OUTPUT_ERROR = 0.01  # RMS, in sigmas
MAX_GRADIENT_ERROR = 0.03  # relative to the gradient's norm

PSF = tw.psf.gaussian(1.0, size=5)
CASES = {case.name: case for case in all_cases()}


def make_preset_case(name, deblurs=False, backend="auto"):
    video = name.startswith(("video", "volume"))
    layer_type = tw.SequenceCascade if video else tw.WienerCascade

    def make_layer(psf=None):
        return layer_type.pretrained(name, psf, backend=backend)

    return Case(name, make_layer, deblurs=deblurs, video=video)


class Result(NamedTuple):
    output: torch.Tensor
    gradients: dict[str, torch.Tensor]


class Problem(NamedTuple):
    """A layer and the arguments of one call."""

    layer: torch.nn.Module
    image: torch.Tensor
    sigma: torch.Tensor | float | None
    mask: torch.Tensor | None
    true_sigma: float

    def to(self, device):
        """Return a copy on ``device`` that shares no tensor with this one."""
        values = (v.to(device, copy=True) if torch.is_tensor(v) else v for v in self[1:])
        return Problem(copy.deepcopy(self.layer).to(device), *values)

    def run_forward(self, function=None):
        with torch.no_grad():
            return Result(
                (self.layer if function is None else function)(
                    self.image, self.sigma, mask=self.mask
                ),
                {},
            )

    def run_backward(self, function=None):
        """Return the output, and the gradients of the image, sigma and all parameters."""
        image, sigma = self.image.clone().requires_grad_(), self.sigma
        inputs = {"image": [image], "parameters": list(self.layer.parameters())}
        if torch.is_tensor(sigma):
            sigma = sigma.clone().requires_grad_()
            inputs["sigma"] = [sigma]
        output = (self.layer if function is None else function)(image, sigma, mask=self.mask)
        # A squared error, as in training: a random grad_output makes the sums in a parameter's
        # gradient cancel, so that their relative error is unbounded.
        grad_output = (output - image).detach() + 0.1 * self.true_sigma * noise(*image.shape).to(
            image
        )
        leaves = [tensor for group in inputs.values() for tensor in group]
        gradients = iter(torch.autograd.grad(output, leaves, grad_output, materialize_grads=True))
        return Result(
            output.detach(),
            {
                name: torch.cat([next(gradients).flatten() for _ in group])
                for name, group in inputs.items()
                if group
            },
        )


def make_problem(case, sigma="tensor", masked=False, channels=1, batch_size=1, size=(32, 37)):
    """Return a `Problem` on the CPU. ``sigma`` is "tensor", "number", "map" or "estimated"."""
    layer = case.make(PSF.clone()) if case.deblurs else case.make()
    true_sigma, (height, width) = 0.02 if case.deblurs else 0.1, size
    frame_count = 3 if case.video else 1
    scene = photograph(height, width + batch_size * frame_count, channels)
    if case.deblurs:
        scene = tw.degrade(scene, 0.0, psf=PSF)
    clean = torch.cat([scene[..., i : i + width] for i in range(batch_size * frame_count)])
    image = noisy(clean.unflatten(0, (batch_size, -1)) if case.video else clean, true_sigma)
    sigmas = {
        "tensor": torch.tensor([true_sigma]),
        "number": true_sigma,
        "map": true_sigma * torch.linspace(0.8, 1.2, width).repeat(height, 1),
        "estimated": None,
    }
    mask = noise(height, width, seed=1) < 1.7 if masked else None
    return Problem(layer, image, sigmas[sigma], mask, true_sigma)


def disable_cpu_kernels():
    """Return a context in which CPU tensors take the reference, so that Numba compiles nothing."""
    return mock.patch("torchwiener.ops.dispatch._can_load_numba", lambda: False)


def compute_expected(problem, backward=True):
    with disable_cpu_kernels():
        return problem.run_backward() if backward else problem.run_forward()


def assert_agreement(actual, expected, sigma, scale=1.0):
    """Compare two results, with the default bounds times ``scale``, and print the errors."""
    assert actual.output.device.type == DEVICE.type
    assert actual.output.dtype == expected.output.dtype
    errors = {"output": rms(actual.output.cpu(), expected.output.cpu()) / sigma}
    for name, gradient in actual.gradients.items():
        reference = expected.gradients[name].cpu().double()
        difference = (gradient.cpu().double() - reference).norm()
        errors[name] = float(difference / reference.norm().clamp_min(1e-12))
    report = ", ".join(f"{name} {error:.2e}" for name, error in errors.items())
    print(f"errors: {report}")
    bounds = dict.fromkeys(errors, MAX_GRADIENT_ERROR) | {"output": MAX_OUTPUT_ERROR}
    exceeded = [name for name, error in errors.items() if not error <= scale * bounds[name]]
    assert not exceeded, f"{exceeded} out of bounds: {report}"


def assert_matches_cpu(problem, backward=True):
    on_device = problem.to(DEVICE)
    actual = on_device.run_backward() if backward else on_device.run_forward()
    assert_agreement(actual, compute_expected(problem, backward), problem.true_sigma)


@contextmanager
def set_tf32(enabled):
    """Set both TF32 flags as a user would, and restore PyTorch's defaults afterwards."""
    torch.set_float32_matmul_precision("high" if enabled else "highest")
    torch.backends.cudnn.allow_tf32 = enabled
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")
        torch.backends.cudnn.allow_tf32 = True


@contextmanager
def use_deterministic_algorithms():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)
