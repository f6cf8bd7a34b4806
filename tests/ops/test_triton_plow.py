"""PLOW's Triton kernels against the reference implementations and LAPACK."""

import pytest
import torch
from torch.testing import assert_close

import torchwiener as tw
from tests.conftest import slow
from tests.triton_guard import check_kernel_accesses
from torchwiener.ops.eigenbasis import signal_covariance
from torchwiener.ops.eigh import decompose_symmetric
from torchwiener.ops.kmeans import fit_centres
from torchwiener.ops.lark import compute_steering_metric, label_patches
from torchwiener.ops.lark.reference import lark_features
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.plow import count_values_per_group, sum_estimates, sum_powers

pytest.importorskip("triton")

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.fixture
def kernel_names():
    with check_kernel_accesses() as names:
        yield names


def randn(*shape):
    return torch.randn(shape).to(DEVICE)


def randint(stop, *shape):
    return torch.randint(stop, shape, dtype=torch.int32).to(DEVICE)


def assert_close_to_peak(actual, expected, tolerance):
    assert_close(actual, expected, rtol=0, atol=tolerance * expected.abs().max().item())


def make_symmetric(kind, size):
    factor, identity = torch.randn(size, size), torch.eye(size)
    indices = torch.arange(size)
    adjacent = ((indices - indices[:, None]).abs() == 1).float()
    half = factor[: size // 2, : size // 2]
    graded = factor * torch.logspace(0, -6, size)
    return {
        "indefinite": factor + factor.T,
        "zero": 0 * identity,
        "identity": -3 * identity,
        "constant": torch.ones(size, size),
        "low_rank": factor[:, :2] @ factor[:, :2].T - 0.1 * identity,
        "graded": 1e-20 * (graded @ graded.T),
        "periodic": 1e20 * (indices % 3 == indices[:, None] % 3).float(),
        "repeated": torch.block_diag(half + half.T, half + half.T, identity)[:size, :size],
        "wilkinson": adjacent + (indices % 21 - 10).abs().diag(),
    }[kind]


@pytest.mark.parametrize(
    ("size", "kinds"),
    [
        (1, "indefinite"),
        (6, "indefinite zero constant repeated graded"),
        pytest.param(36, "identity low_rank constant repeated", marks=slow),
        pytest.param(121, "periodic wilkinson", marks=slow),
    ],
)
def test_eigendecomposition_is_accurate_and_orthogonal(size, kinds, kernel_names):
    matrices = torch.stack([make_symmetric(kind, size) for kind in kinds.split()])
    outputs = decompose_symmetric(matrices.tril().to(DEVICE), "triton")
    assert kernel_names
    values, vectors = (output.cpu().double() for output in outputs)
    for matrix, value, vector in zip(matrices.double(), values, vectors, strict=True):
        expected = torch.linalg.eigvalsh(matrix)
        tolerance = 3e-7 * expected.abs().max().item()
        assert_close(value, expected, rtol=0, atol=tolerance)
        assert_close(vector * value @ vector.T, matrix, rtol=0, atol=tolerance)
        assert_close(vector.T @ vector, torch.eye(size).double(), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "num_clusters"),
    [((2, 3, 150), 3), ((1, 2, 2), 4), pytest.param((1, 10, 1200), 17, marks=slow)],
)
def test_kmeans_matches_reference(shape, num_clusters, kernel_names, monkeypatch):
    monkeypatch.setattr("torchwiener.ops.kmeans.triton._MAX_PARTITIONS", 9)  # < 1200 / 128
    points = randn(*shape) * torch.linspace(1, 2, shape[1], device=DEVICE)[:, None]
    actual, expected = (fit_centres(points, num_clusters, 2, b) for b in ("triton", "portable"))
    assert kernel_names
    assert_close(actual, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("shape", "patch_size"),
    [((2, 9, 13), 4), ((1, 1, 1), 1), pytest.param((1, 19, 23), 11, marks=slow)],
)
def test_steering_metric_matches_reference(shape, patch_size, kernel_names):
    grey = 30 * randn(*shape)
    actual = compute_steering_metric(grey, patch_size, "triton")
    assert kernel_names
    assert_close_to_peak(actual, compute_steering_metric(grey, patch_size, "portable"), 1e-5)


@pytest.mark.parametrize("patch_size", [4, pytest.param(11, marks=slow)])
def test_labels_select_nearest_centre(patch_size, kernel_names):
    metric = compute_steering_metric(3 * randn(2, 18, 25), patch_size, "portable")
    features, components = lark_features(metric, patch_size), randn(2, 3, patch_size**2)
    mean = features.mean(2, keepdim=True)
    points = (components @ (features - mean)).mT.double()
    centres = points[:, ::17]
    labels = label_patches(metric, mean, components, centres.float(), patch_size, "triton")
    assert kernel_names
    distances = torch.cdist(points, centres)
    selected = distances.gather(2, labels.flatten(1).long().unsqueeze(2))
    assert_close(selected, distances.amin(2, keepdim=True), rtol=0, atol=1e-5)


def make_positions(planes, patch_size, group_count, num_patches):
    plane_count, height, width = planes.shape
    shape = plane_count, group_count, num_patches
    starts = height * width * torch.arange(plane_count, dtype=torch.int32, device=DEVICE)
    rows, columns = (randint(size - patch_size + 1, *shape) for size in (height, width))
    return starts.view(-1, 1, 1) + rows * width + columns


@pytest.mark.parametrize(("patch_size", "group_count"), [(4, 1100), (11, 5)])
def test_sum_powers_matches_reference(patch_size, group_count, kernel_names):
    planes, level = randn(2, 14, 17), randn(2, 3, 1, 1)
    labels = 2 * randint(2, 2, group_count)  # cluster 1 is empty
    args = labels, make_positions(planes, patch_size, group_count, 1), level, patch_size
    actual = sum_powers(*args, "triton", planes)
    assert kernel_names
    assert_close_to_peak(actual, sum_powers(*args, "portable", planes), 3e-6)


@pytest.mark.parametrize(
    ("patch_size", "group_count", "num_patches", "with_error", "has_guide"),
    [(3, 70, 3, True, False), (11, 7, 4, False, True), (4, 3, 1, True, True)],
)
def test_sum_estimates_matches_reference(
    patch_size, group_count, num_patches, with_error, has_guide, kernel_names
):
    pixel_count, noisy = patch_size**2, randn(2, 14, 17)
    guide = randn(2, 14, 17) if has_guide else noisy
    factor = randn(2, 2, pixel_count, pixel_count) / patch_size
    prior = signal_covariance(factor @ factor.mT, torch.tensor(0.5), 1e-3)
    noise, boost = 0.5 + randn(2, group_count).abs(), randint(2, 2, group_count).float()
    rules = torch.stack([noise, pixel_count * noise, 2 * pixel_count * noise, boost], -1)
    labels = (randint(30, 2, group_count) > 0).int()
    positions = make_positions(noisy, patch_size, group_count, num_patches)
    tensors = guide, noisy, rules, randn(2, 2, pixel_count, 1), *prior
    actual, expected = (
        sum_estimates(labels, positions, patch_size, with_error, backend, *tensors)
        for backend in ("triton", "portable")
    )
    assert kernel_names
    for actual_sum, expected_sum in zip(actual, expected, strict=True):
        assert_close_to_peak(actual_sum, expected_sum, 1e-5)


def test_pieces_are_small_when_gradients_are_required():
    grid, image = PatchGrid(64, 64, 11, 1, 31, 10), randn(1, 8, 8)
    expected = count_values_per_group(grid, [image], "portable")
    assert count_values_per_group(grid, [image], "triton") < expected
    assert count_values_per_group(grid, [image, randn(1).requires_grad_()], "triton") == expected


@slow
def test_plow_matches_portable_backend(kernel_names):
    ramp = torch.linspace(0, 9, 14, device=DEVICE)
    noisy = 0.5 + 0.3 * (ramp * ramp[:12, None] / 4).sin() + 0.1 * randn(1, 3, 12, 14)
    options = {"patch_size": 4, "search_size": 5, "num_patches": 3, "num_clusters": 2}
    results = []
    for backend in ("triton", "portable"):
        layer = tw.PLOW(**options, backend=backend).to(DEVICE)
        restored, error = layer.with_error(noisy, 0.1)
        gradients = torch.autograd.grad(restored.square().sum(), list(layer.parameters()))
        results.append((restored, error, gradients))
    assert {"_tridiagonalize", "_label_patches", "_accumulate_estimates"} <= set(kernel_names)
    assert_close(*results, rtol=1e-3, atol=2e-5)
