"""The Triton kernels of matching, CAWF and the cascade stage, against the reference.

They run on CUDA if there is a device, and else in Triton's interpreter.
"""

import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchwiener as tw
from tests.conftest import slow
from tests.images import noise, noisy, photograph, rms
from tests.triton_guard import check_kernel_accesses
from torchwiener.cli.backends import compute_relative_error
from torchwiener.ops.cascade_stage import sum_patch_noise
from torchwiener.ops.cascade_stage.reference import StageModel
from torchwiener.ops.cawf import sum_group_estimates
from torchwiener.ops.cawf.reference import GroupModel
from torchwiener.ops.dispatch import is_interpreted
from torchwiener.ops.patch_matching import match_patches
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.stats.correlation import patch_correlation

pytest.importorskip("triton")
DEVICE = "cpu" if is_interpreted() else "cuda"
needs_interpreter = pytest.mark.skipif(not is_interpreted(), reason="needs TRITON_INTERPRET=1")


@pytest.fixture(autouse=True)
def kernel_names():
    with check_kernel_accesses() if is_interpreted() else nullcontext() as names:
        yield names


@pytest.fixture
def small_workspace(monkeypatch):
    """Each block of groups is a chunk."""
    monkeypatch.setattr("torchwiener.ops.triton_primitives.tables.MAX_WORKSPACE_VALUES", 1)


def make_scene(grid, batch_size, channels):
    """Bars and waves under noise of sigma 1."""
    rows, columns = torch.meshgrid(*map(torch.arange, grid.padded_shape), indexing="ij")
    pattern = 4 * (0.3 * rows + 0.2 * columns).sin().sign() + 2 * (0.9 * columns).sin()
    return pattern + torch.randn(batch_size, channels, *grid.padded_shape)


def assert_matches_reference(operator, model):
    actual, expected = operator("triton"), operator("portable")
    assert "triton" in actual.grad_fn.name()
    assert compute_relative_error(actual.detach(), expected.detach()) < 2e-5
    grad_output = torch.randn_like(actual)
    gradients = (
        torch.autograd.grad(result, model, grad_output, materialize_grads=True)
        for result in (actual, expected)
    )
    errors = dict(zip(model._fields, map(compute_relative_error, *gradients), strict=True))
    assert all(error < 1e-3 for error in errors.values()), errors


@pytest.mark.parametrize(
    ("shape", "sizes"),
    [((1, 1, 13, 17), (5, 3, 9, 10)), ((2, 3, 5, 3), (3, 1, 7, 20)), ((1, 1, 1, 1), (4, 2, 5, 6))],
)
def test_matching_equals_reference(shape, sizes):
    grid = PatchGrid(*shape[2:], *sizes)
    padded = (4 * noise(*shape[:2], *grid.padded_shape)).round()  # integers, so ties are exact
    actual = match_patches(padded.to(DEVICE), grid, backend="triton")
    assert torch.equal(actual.cpu(), match_patches(padded, grid, backend="portable"))


def test_matching_returns_valid_positions_for_nan_pixels():
    """A CUDA graph skips the check for NaN, and the other kernels index memory by the matches."""
    grid = PatchGrid(4, 4, 3, 1, 5, 6)
    padded = torch.full((1, 1, *grid.padded_shape), torch.nan, device=DEVICE)
    matches, width = match_patches(padded, grid, backend="triton"), grid.padded_shape[1]
    assert ((matches >= 0) & (matches // width < 4) & (matches % width < 4)).all()


@pytest.mark.parametrize(
    ("shape", "sizes", "aggregating", "blur"),
    [
        pytest.param((2, 2, 3, 3), (3, 1, 5, 4), True, None, id="batch"),
        pytest.param((1, 1, 6, 6), (3, 1, 5, 6), True, None, id="two-blocks"),
        pytest.param((1, 1, 4, 4), (6, 2, 5, 3), False, 1.0, id="blur"),
        pytest.param((1, 1, 3, 3), (5, 1, 1, 1), False, None, id="awf"),
        pytest.param((1, 3, 7, 7), (5, 1, 11, 10), True, None, id="default", marks=slow),
        pytest.param((1, 1, 6, 6), (11, 2, 11, 8), True, 1.0, id="cawf-blur", marks=slow),
    ],
)
def test_cawf_result_and_gradients_equal_reference(
    small_workspace, shape, sizes, aggregating, blur
):
    (batch_size, channels), grid = shape[:2], PatchGrid(*shape[2:], *sizes)
    padded, size = make_scene(grid, batch_size, channels), grid.patch_size
    matches = match_patches(padded, grid, backend="portable").to(DEVICE)
    group_count, psf = matches.shape[1], blur and tw.psf.gaussian(blur, 5)[None]
    correlation, cross, _ = patch_correlation(0.6 + 0.1 * torch.rand(batch_size), psf, size)
    output_size = size if aggregating else grid.stride
    centre = slice((size - output_size) // 2, (size + output_size) // 2)
    tensors = GroupModel(
        padded=padded,
        noise=0.5 + torch.rand(batch_size, channels, group_count),
        correlation=correlation,
        cross=cross.unflatten(-1, (size, size))[..., centre, centre].flatten(-2),
        alpha=1 + torch.rand(batch_size, group_count),
        d0=torch.full((batch_size, 1), 0.9),  # most groups then need diagonal loading
    )
    model = GroupModel(*(tensor.to(DEVICE, copy=True).requires_grad_() for tensor in tensors))
    taper = 0.5 + torch.rand(output_size, device=DEVICE)
    window = torch.outer(taper, taper).flatten()

    def operator(backend):
        options = {"aggregating": aggregating, "norm": 2.0, "backend": backend}
        return sum_group_estimates(model, matches, None, None, window, grid, **options)

    assert_matches_reference(operator, model)


@pytest.mark.parametrize(
    ("shape", "sizes", "has_pilot"),
    [
        pytest.param((2, 2, 6, 6), (3, 3, 5, 3), True, id="batch"),
        pytest.param((1, 1, 12, 12), (2, 2, 5, 6), False, id="first-stage"),
        pytest.param((1, 1, 5, 5), (2, 2, 7, 19), True, id="looped-reflectors", marks=slow),
        pytest.param((1, 3, 9, 9), (6, 4, 9, 16), True, id="fast", marks=slow),
        pytest.param((1, 1, 9, 9), (9, 4, 9, 24), True, id="best", marks=slow),
    ],
)
def test_stage_result_and_gradients_equal_reference(small_workspace, shape, sizes, has_pilot):
    planes, grid = shape[:2], PatchGrid(*shape[2:], *sizes)
    padded, pixels, hidden, context = make_scene(grid, *planes), grid.patch_size**2, 3, 4
    matches = match_patches(padded, grid, backend="portable").to(DEVICE)
    weight_shapes = {
        "context_bias": (*planes, context),
        "hidden_bias": (*planes, hidden, pixels),
        "output_bias": (*planes, 6, pixels),
        "group_bias": (*planes, 3),
        "to_context": (context, 4 * pixels),
        "from_context": (3 * pixels + hidden + 3, context),
        "to_hidden": (hidden, 13),
        "to_output": (6, hidden),
        "ranks": (grid.num_patches,),
        "tilt": (1,),
    }
    tensors = StageModel(
        noisy=padded,
        pilot=0.9 * padded + 0.2 * torch.randn_like(padded),
        noise=0.5 + torch.rand(*planes, matches.shape[1]),
        precision=0.5 + torch.rand(*planes, pixels),
        window=0.5 + torch.rand(pixels),
        **{name: 0.15 * torch.randn(shape) for name, shape in weight_shapes.items()},
    )
    model = StageModel(*(tensor.to(DEVICE).requires_grad_() for tensor in tensors))
    model = model if has_pilot else model._replace(pilot=model.noisy)
    assert_matches_reference(lambda backend: sum_patch_noise(model, matches, grid, backend), model)


def make_cawf(backend, **options):
    options = {"patch_size": 3, "search_size": 5, "num_patches": 4, "stride": 3} | options
    return tw.CAWF(**options, backend=backend).to(DEVICE)


def make_first_stage(backend):
    layer = tw.WienerCascade.pretrained("instant", backend=backend)
    layer.solves = layer.solves[:1]
    return layer.to(DEVICE)


@pytest.mark.parametrize("make_layer", [make_cawf, make_first_stage])
@pytest.mark.parametrize("sigma", [0.1, 0.0005])
def test_layer_equals_portable_at_strong_and_weak_noise(no_grad, make_layer, sigma):
    image = noisy(photograph(7, 7), sigma).to(DEVICE)
    actual, expected = (make_layer(backend)(image, sigma) for backend in ("triton", "portable"))
    assert rms(actual, expected) < 0.005 * sigma


def test_second_derivative_uses_reference():
    def compute_second_derivative(backend):
        image = noisy(photograph(3, 3), 0.1).to(DEVICE).requires_grad_()
        loss = make_cawf(backend)(image, 0.1).square().sum()
        (gradient,) = torch.autograd.grad(loss, image, create_graph=True)
        return torch.autograd.grad(gradient.square().sum(), image)

    actual, expected = map(compute_second_derivative, ("triton", "portable"))
    assert_close(actual, expected, atol=1e-4, rtol=1e-3)


@needs_interpreter
def test_compiled_step_keeps_kernels(kernel_names):
    grid, one = PatchGrid(3, 3, 3, 3, 3, 2), torch.ones(1, 1)
    correlation = torch.eye(9, dtype=torch.float64)[None]

    def compute_loss(padded):
        matches = match_patches(padded, grid, backend="triton")
        model = GroupModel(padded, one[None] / 2, correlation, correlation, one, one)
        options = {"aggregating": True, "norm": 2.0, "backend": "triton"}
        sums = sum_group_estimates(model, matches, None, None, torch.ones(9), grid, **options)
        return sums.square().sum()

    padded = noise(1, 1, *grid.padded_shape).requires_grad_()
    compiled = torch.compile(compute_loss, fullgraph=True, backend="aot_eager")
    actual = torch.autograd.grad(compiled(padded), padded)
    expected_kernels = "match_strided_kernel", "fused_estimate_kernel", "transform_backward_kernel"
    assert set(expected_kernels) <= set(kernel_names)
    assert_close(actual, torch.autograd.grad(compute_loss(padded), padded))


@needs_interpreter
@pytest.mark.parametrize(
    ("options", "call", "has_matching_kernel"),
    [
        ({}, lambda layer, x: layer(x.double(), 0.1), False),
        ({}, lambda layer, x: torch.func.jvp(lambda x: layer(x, 0.1), (x,), (x,)), False),
        ({"norm": 1.0}, lambda layer, x: layer(x, 0.1), False),
        ({"num_patches": 40, "search_size": 7}, lambda layer, x: layer(x, 0.1), False),
        ({}, lambda layer, x: layer(x, 0.1, mask=x < 0.3), True),
        ({}, lambda layer, x: layer.with_error(x, 0.1), True),
    ],
    ids=["float64", "forward-mode", "norm", "num-patches", "mask", "error-map"],
)
def test_triton_falls_back_on_unsupported_input(
    kernel_names, no_grad, options, call, has_matching_kernel
):
    image = noisy(photograph(6, 6), 0.1)
    assert_close(*(call(make_cawf(name, **options), image) for name in ("triton", "portable")))
    assert "similarity_kernel" not in kernel_names
    assert ("match_strided_kernel" in kernel_names) == has_matching_kernel


@needs_interpreter
def test_access_check_detects_out_of_bounds_load():
    from torchwiener.ops.patch_matching import reference, triton

    grid = PatchGrid(3, 3, 3, 1, 3, 2)
    padded = noise(1, 1, *grid.padded_shape)
    offsets, labels = reference.candidate_labels(3, padded)
    with pytest.raises(Exception, match="out of bounds"):
        triton.match_patches(padded, offsets[:4].clone(), labels, grid.sizes())


def test_cpu_tensor_without_interpreter_raises(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match="CUDA tensor, or TRITON_INTERPRET=1"):
        tw.CAWF(backend="triton")(noise(8, 8), 0.1)


@pytest.mark.parametrize("layers", ["small", pytest.param("largest", marks=slow)])
def test_kernels_compile_within_consumer_shared_memory(monkeypatch, layers):
    """The interpreter runs neither the compiler nor the inline assembly."""
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    command = [sys.executable, "-m", "tests.triton_compiler", layers]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    # Compute capabilities 8.6 and 8.9 have the least, by the CUDA programming guide.
    assert 0 < int(result.stdout) <= 99 * 1024
