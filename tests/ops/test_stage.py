import numpy as np
import pytest
import torch

from tests.images import noise
from tests.reference.cascade import dense_stage
from torchwiener.ops.cascade_stage import sum_patch_noise
from torchwiener.ops.cascade_stage.reference import StageModel
from torchwiener.ops.patch_matching import match_patches
from torchwiener.ops.patches.grid import PatchGrid

GRIDS = [
    PatchGrid(9, 11, 3, 2, 5, 5),
    PatchGrid(8, 9, 4, 3, 5, 1),
    PatchGrid(9, 8, 9, 4, 3, 2),
    PatchGrid(7, 9, 6, 3, 7, 9),
]


def random_stage(grid, batch=1, channels=3, context=3, hidden=5):
    size, each = grid.patch_size**2, (batch, channels)
    shapes = [
        *[(*each, *grid.padded_shape)] * 2,
        *[(*each, grid.rows * grid.columns), (*each, size), (*each, context)],
        *[(*each, hidden, size), (*each, 6, size), (*each, 3), (context, 4 * size)],
        *[(3 * size + hidden + 3, context), (hidden, 13), (6, hidden)],
        *[(grid.num_patches,), (1,), (size,)],
    ]
    model = StageModel(
        *(0.3 * noise(*s, seed=i, dtype=torch.float64) for i, s in enumerate(shapes))
    )
    model = model._replace(noise=0.1 * model.noise.exp(), precision=model.precision.exp())
    return model, match_patches(model.pilot, grid, backend="portable")


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("backend", ["portable", "fused"])
def test_a_stage_equals_the_dense_equations(grid, backend):
    model, matches = random_stage(grid)
    arrays = StageModel(*(part.numpy() for part in model))
    expected = dense_stage(arrays, matches[0].tolist(), grid.patch_size)
    for dtype, tolerance in ((torch.float64, 1e-9), (torch.float32, 1e-4)):
        cast = StageModel(*(part.to(dtype) for part in model))
        found = sum_patch_noise(cast, matches, grid, backend)[0]
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * abs(expected).max())


@pytest.mark.parametrize("backend", ["portable", "fused"])
def test_every_gradient_equals_a_finite_difference(backend):
    grid = GRIDS[0]
    model, matches = random_stage(grid, batch=2)
    assert torch.autograd.gradcheck(
        lambda *parts: sum_patch_noise(StageModel(*parts), matches, grid, backend),
        [part.requires_grad_() for part in model],
        eps=1e-7,
        atol=1e-8,
        fast_mode=True,
    )


def test_chunks_change_neither_the_result_nor_its_gradients(monkeypatch):
    grid = GRIDS[0]
    model, matches = random_stage(grid)

    def result_and_gradients():
        sums = sum_patch_noise(
            StageModel(*(p.requires_grad_() for p in model)), matches, grid, "portable"
        )
        return sums, *torch.autograd.grad(sums.square().sum(), model)

    whole = result_and_gradients()
    monkeypatch.setattr(
        "torchwiener.ops.patches.groups.chunks", lambda n, *_: [slice(0, 7), slice(7, n)]
    )
    torch.testing.assert_close(result_and_gradients(), whole)
