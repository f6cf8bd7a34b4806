import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.images import noise, photograph
from torchwiener.ops.patch_sums import blend_patches, patch_distances, spread_patches
from torchwiener.ops.pca import shrink_in_group_basis


def anywhere(shape, size, *count):
    generator = torch.Generator().manual_seed(0)
    limits = shape[0], shape[1] - size + 1, shape[2] - size + 1
    plane, y, x = (torch.randint(limit, count, generator=generator) for limit in limits)
    return ((plane * shape[1] + y) * shape[2] + x).int()


@given(size=st.integers(1, 11), members=st.integers(1, 4), groups=st.integers(1, 35))
def test_fused_values_and_gradients_equal_the_portable_ones(size, members, groups):
    shapes = (2, 12, 13), (3, members, groups), (3, size**2, groups)
    inputs = [noise(*shape, dtype=torch.float64).requires_grad_() for shape in shapes]
    (planes, weights, patches), positions = inputs, anywhere(shapes[0], size, *shapes[1])

    def results(backend):
        values = (
            blend_patches(planes, positions, weights, size, backend),
            spread_patches(patches, positions, weights, planes.shape, backend),
            patch_distances(planes, positions, size, backend),
        )
        return *values, *torch.autograd.grad(sum(value.sin().sum() for value in values), inputs)

    assert_close(results("fused"), results("portable"))


@pytest.mark.parametrize("members", [3, 60])
@pytest.mark.parametrize("level", [1e-12, 1e-2, 1e6])
def test_fused_shrinkage_equals_the_portable_one(members, level):
    board = (torch.arange(20)[:, None] + torch.arange(20)) % 2
    planes = torch.stack([photograph(20, 20)[0, 0], noise(20, 20), board, torch.zeros(20, 20)])
    starts = 400 * torch.arange(4, dtype=torch.int32).view(4, 1, 1)
    positions = anywhere((1, 20, 20), 7, 4, members, 19) + starts
    variance = torch.full((4, 1, 19), level)
    found = shrink_in_group_basis(planes, positions, variance, 7, "fused")
    expected = shrink_in_group_basis(planes.double(), positions, variance.double(), 7, "portable")
    assert_close(found, expected.float(), rtol=0, atol=2e-4)
