"""The operators around the patch kernels, against their references or NumPy."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from tests.triton_guard import check_kernel_accesses
from torchwiener.ops.borders import mirror_pad
from torchwiener.ops.cawf.reference import with_spread_counts
from torchwiener.ops.cosine import mix_channels
from torchwiener.ops.image_statistics import compute_image_statistics
from torchwiener.ops.lee import apply_lee_filter
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.patches.groups import spread_weights
from torchwiener.ops.weight_spreading import compute_stage_estimate


@contextmanager
def select_device(backend):
    """Yield the device that runs ``backend``. In the interpreter, check memory accesses too."""
    if backend != "triton":
        yield "cpu"
        return
    pytest.importorskip("triton")
    if torch.cuda.is_available():
        yield "cuda"
        return
    with check_kernel_accesses() as kernel_names:
        yield "cpu"
    assert kernel_names


@pytest.mark.parametrize("backend", ["fused", "triton"])
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 37, 41)])
def test_image_statistics_match_reference(shape, robust, backend):
    batch = torch.randn(4, *shape)
    batch[1], batch[2], batch[3] = 0.1, batch[2].sign(), (4 * batch[3]).round()
    expected = compute_image_statistics(batch, robust=robust, backend="portable")
    with select_device(backend) as device:
        actual = compute_image_statistics(batch.to(device), robust=robust, backend=backend).cpu()
    torch.testing.assert_close(actual, expected)
    assert (actual[:, 1] == 0.1).all()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy's, in the interpreter
@pytest.mark.parametrize("backend", ["fused", "triton"])
def test_image_statistics_expose_non_finite_pixels(backend):
    batch = torch.randn(3, 1, 9, 9)
    batch[:, 0, 4, 4] = torch.tensor([torch.nan, torch.inf, -torch.inf])
    expected = compute_image_statistics(batch, robust=True, backend="portable")
    with select_device(backend) as device:
        actual = compute_image_statistics(batch.to(device), robust=True, backend=backend).cpu()
    assert not actual[:3].sum(0).isfinite().any()
    torch.testing.assert_close(actual[3:], expected[3:])


@pytest.mark.parametrize("backend", ["fused", "triton"])
@pytest.mark.parametrize("sizes", [(9, 14, 5, 3, 7, 4), (2, 1, 4, 4, 5, 9)])
def test_stage_estimate_matches_reference(sizes, backend):
    grid = PatchGrid(*sizes)
    inputs = [torch.rand(2, 6, *grid.padded_shape) + 0.5, torch.rand(grid.patch_size) + 0.5]
    inputs += [torch.randn(2), *torch.randn(2, 2, grid.height, grid.width, 3).movedim(-1, 2)]
    expected = compute_stage_estimate(*inputs, grid, "portable")
    with select_device(backend) as device:
        actual = compute_stage_estimate(*(t.to(device) for t in inputs), grid, backend)
    torch.testing.assert_close(actual.cpu(), expected)


@pytest.mark.parametrize(("patch_size", "block_size"), [(5, 5), (5, 1), (5, 2)])
def test_triton_spread_counts_matches_reference(patch_size, block_size):
    sums, taper = torch.rand(2, 3, 11, 13), torch.rand(block_size) + 0.5
    window = torch.outer(taper, taper).flatten()
    expected = with_spread_counts(sums, window, PatchGrid(7, 9, patch_size))
    with select_device("triton") as device:
        from torchwiener.ops.weight_spreading.triton import spread_counts

        actual = spread_counts(sums.to(device), window.to(device), patch_size)
    torch.testing.assert_close(actual.cpu(), expected)


@pytest.mark.parametrize("size", [8, 80])  # on both sides of `is_host_bound`
def test_spread_weights_equals_convolution(size):
    weights, taper = torch.rand(1, 1, size, size), torch.rand(4)
    expected = F.conv_transpose2d(weights, torch.outer(taper, taper)[None, None])
    torch.testing.assert_close(spread_weights(weights, taper), expected[..., :size, :size])


@pytest.mark.parametrize("size", [2, 8, 80])
def test_mirror_pad_equals_numpy(size, device):
    image = torch.rand(2, size, size + 1)
    expected = np.pad(image.numpy(), [(0, 0), (3, 0), (1, 5)], "symmetric")
    np.testing.assert_array_equal(mirror_pad(image.to(device), 3, 0, 1, 5).cpu(), expected)


@pytest.mark.parametrize("matrix_shape", [(3, 3), (2, 3, 3)])
def test_unrolled_mix_channels_equals_einsum(matrix_shape):
    matrix, planes = torch.randn(matrix_shape), torch.randn(2, 3, 40, 41)
    with (
        mock.patch.object(torch.Tensor, "is_cuda", True),
        mock.patch("torchwiener.ops.cosine.is_host_bound", return_value=False),
    ):
        actual = mix_channels(matrix, planes)
    torch.testing.assert_close(actual, torch.einsum("...ij,...jhw->...ihw", matrix, planes))


@pytest.mark.parametrize(
    ("shape", "sigma_shape", "scale_count", "window_size"),
    [((2, 3, 9, 12), (2, 1, 1, 1), 1, 5), ((2, 3, 2, 3), (1, 3, 2, 3), 2, 7)],
)
def test_triton_lee_matches_reference(shape, sigma_shape, scale_count, window_size):
    image, sigma = 1000 + torch.randn(shape), torch.rand(sigma_shape) + 0.3
    inputs = image, sigma, torch.rand(scale_count, 1, 1, 1) + 0.5
    expected = apply_lee_filter(*(t.double() for t in inputs), window_size, "portable")
    with select_device("triton") as device:
        actual = apply_lee_filter(*(t.to(device) for t in inputs), window_size, "triton")
    torch.testing.assert_close(actual.cpu().double(), expected, rtol=0, atol=1e-4)
