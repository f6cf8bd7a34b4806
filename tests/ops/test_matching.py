import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.images import noise
from torchwiener.ops.patch_matching import match_patches
from torchwiener.ops.patch_matching.reference import reference_positions
from torchwiener.ops.patches.grid import PatchGrid
from torchwiener.ops.patches.groups import gather_patches, scatter_patches

BACKENDS = ["portable", "fused"]


@st.composite
def grids(draw):
    size, search = draw(st.integers(1, 9)), draw(st.sampled_from([3, 5, 7]))
    shape = draw(st.integers(1, 12)), draw(st.integers(1, 22))
    return PatchGrid(*shape, size, draw(st.integers(1, size)), search, draw(st.integers(2, 9)))


def distances_by_position(padded, grid, reference, norm):
    (height, width), size, radius = grid.padded_shape, grid.patch_size, grid.search_size // 2
    top, left = divmod(reference, width)
    found = {}
    for y in range(max(top - radius, 0), min(top + radius, height - size) + 1):
        for x in range(max(left - radius, 0), min(left + radius, width - size) + 1):
            own = (slice(None), slice(top, top + size), slice(left, left + size))
            other = (slice(None), slice(y, y + size), slice(x, x + size))
            found[y * width + x] = (abs(padded[own] - padded[other]) ** norm).sum()
    return found


@pytest.mark.parametrize("backend", BACKENDS)
@given(grid=grids(), norm=st.sampled_from([1, 2, 3.5]))
def test_matches_are_the_nearest_patches(backend, grid, norm):
    padded = noise(2, 2, *grid.padded_shape)
    matches = match_patches(padded, grid, norm=norm, backend=backend)
    references = reference_positions(grid, "cpu").flatten().tolist()
    for reference, group in zip(references, matches[1].tolist(), strict=True):
        distances = distances_by_position(padded[1].numpy(), grid, reference, norm)
        assert group[0] == reference
        assert len(set(group)) == grid.num_patches
        expected = sorted(distances.values())[: grid.num_patches]
        assert [distances[position] for position in group] == pytest.approx(expected, rel=1e-4)


def test_ties_go_to_the_closest_patches_on_both_backends():
    grid = PatchGrid(9, 9, 3, 1, 7, 5)
    width = grid.padded_shape[1]
    for backend in BACKENDS:
        group = match_patches(grid.pad(torch.ones(1, 1, 9, 9)), grid, backend=backend)[0, 40]
        assert (group - group[0]).tolist() == [0, -width, -1, 1, width]


@given(grid=grids())
def test_scatter_is_the_adjoint_of_gather(grid):
    padded = noise(1, 2, *grid.padded_shape, dtype=torch.float64)
    matches = match_patches(padded, grid, backend="portable")
    patches = gather_patches(padded, matches, grid.patch_size)
    other = noise(*patches.shape, seed=1, dtype=torch.float64)
    spread = scatter_patches(other, matches, *grid.padded_shape)
    torch.testing.assert_close((patches * other).sum(), (padded * spread).sum())
