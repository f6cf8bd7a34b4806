import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.images import noise
from torchwiener.ops.patches.groups import gather_patches, scatter_patches
from torchwiener.ops.temporal_matching import match_temporal

HEIGHT, WIDTH = 19, 40


def positions(shape, side, generator):
    top, left = (torch.randint(n - side + 1, shape, generator=generator) for n in (HEIGHT, WIDTH))
    return (top * WIDTH + left).int()


def patch(image, position, size):
    top, left = divmod(position, WIDTH)
    return image[:, top : top + size, left : left + size]


@pytest.mark.parametrize("backend", ["portable", "fused"])
@given(
    size=st.integers(1, 9),
    window=st.sampled_from([1, 3, 5]),
    count=st.integers(2, 7),
    groups=st.integers(1, 20),
    channels=st.integers(1, 3),
)
def test_it_keeps_the_nearest_of_all_candidates(backend, size, window, count, groups, channels):
    generator = torch.Generator().manual_seed(0)
    image = noise(2, channels, HEIGHT, WIDTH)
    matches = positions((2, groups, count), size, generator)
    corners = positions((2, groups, 2), size + window - 1, generator)
    penalties = torch.rand(2, groups, generator=generator) * size**2
    found = match_temporal(image, matches, corners, penalties, size, window, backend)
    for b, g in (0, 0), (1, groups - 1):
        reference, *own = matches[b, g].tolist()
        steps = [y * WIDTH + x for y in range(window) for x in range(window)]
        others = [corner + step for corner in corners[b, g].tolist() for step in steps]

        def distance(at, b=b, reference=reference):
            return float(
                (patch(image[b], at, size) - patch(image[b], reference, size)).square().sum()
            )

        ranked = [(distance(at), at) for at in own]
        ranked += [(distance(at) + float(penalties[b, g]), at) for at in others]
        assert found[b, g].tolist() == [reference, *(at for _, at in sorted(ranked)[: count - 1])]


@pytest.mark.parametrize("groups", [2, 200])  # few patches are taken by index, and many by unfold
def test_gather_takes_the_patches_and_scatter_is_its_adjoint(groups):
    image = noise(1, 2, HEIGHT, WIDTH, dtype=torch.float64)
    places = positions((1, groups, 3), 4, torch.Generator().manual_seed(0))
    patches = gather_patches(image, places, 4)
    assert torch.equal(patches[0, :, 1, 2], patch(image[0], int(places[0, 1, 2]), 4).flatten(1))
    other = noise(*patches.shape, seed=1, dtype=torch.float64)
    back = scatter_patches(other, places, HEIGHT, WIDTH)
    torch.testing.assert_close((patches * other).sum(), (image * back).sum())
