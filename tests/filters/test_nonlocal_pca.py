import pytest
import torch
from torch.testing import assert_close

import torchwiener as tw
from tests.images import noise, noisy, photograph, rms
from tests.reference import plow as reference
from torchwiener.functional import non_local_pca

SMALL = {"patch_size": 3, "search_size": 7, "num_patches": 14, "stride": 2}


@pytest.mark.parametrize(
    "settings",
    [{}, {"basis": "global"}, {"patch_size": 5, "stride": 3}, {"patch_size": 1, "stride": 1}],
)
def test_it_equals_the_literal_equations(settings):
    image, settings = noisy(photograph(14, 17, dtype=torch.float64)[0, 0], 0.05), SMALL | settings
    expected = torch.from_numpy(reference.non_local_pca(image.numpy(), 0.05, **settings))
    for backend in ("portable", "fused"):
        assert_close(non_local_pca(image, 0.05, backend=backend, **settings), expected)


def test_strength_multiplies_each_images_noise_variance():
    image = noisy(photograph(12, 12, 2), 0.1).expand(2, -1, -1, -1)
    found = non_local_pca(image, 0.1, strength=torch.tensor([1.0, 4.0]), **SMALL)
    assert_close(found, non_local_pca(image, torch.tensor([0.1, 0.2]), **SMALL))


def test_local_bases_beat_the_global_one():
    clean = photograph(96, 96)
    local, shared = (non_local_pca(noisy(clean, 0.1), 0.1, basis=b) for b in ("local", "global"))
    assert rms(local, clean) < 0.9 * rms(shared, clean)


@torch.no_grad()
def test_tiles_give_the_whole_images_result():
    layer, image = tw.NonLocalPCA(**SMALL), noisy(photograph(50, 70, dtype=torch.float64), 0.1)
    assert_close(tw.tiling.restore(layer, image, 0.1, tile_size=32), layer(image, 0.1))


@pytest.mark.parametrize("basis", ["local", "global"])
def test_gradients_are_right_for_groups_of_low_rank(basis):
    image = noisy(photograph(7, 8, 2, torch.float64), 0.1).requires_grad_()
    levels = (0.05 + 0.005 * noise(7, 8, seed=1, dtype=torch.float64)).requires_grad_()
    settings = SMALL | {"num_patches": 4, "basis": basis}
    assert torch.autograd.gradcheck(
        lambda *given: non_local_pca(*given, **settings), (image, levels), eps=1e-7, fast_mode=True
    )


def test_an_unknown_basis_is_named():
    with pytest.raises(ValueError, match="basis must be one of"):
        tw.NonLocalPCA(basis="nearby")
