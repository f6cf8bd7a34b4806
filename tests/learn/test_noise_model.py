"""The simulation, and the fit of the noise model on it."""

from pathlib import Path

import pytest
import skimage.data
import torch
from PIL import Image
from safetensors.torch import load_file, save_file

from tests.images import photograph, rms
from torchwiener.learn.noise_model import fitting
from torchwiener.learn.noise_model.recipe import NoiseRecipe
from torchwiener.learn.recipe import read_tables
from torchwiener.noise.weights import ARRAYS
from torchwiener.simulate import noises
from torchwiener.simulate.camera import _clipping_bias
from torchwiener.simulate.draws import use_private_generator
from torchwiener.simulate.files import KINDS, SCENES, simulate_file
from torchwiener.simulate.scenes import Photograph

PHOTOGRAPHS = [Photograph(*[photograph(120, 120, 3)[0]] * 2)]
RECIPE = """photographs = ["set"]
files = 12
kinds = { white = 1, photons = 1 }
measure = { steps = 12, batch_size = 2, learning_rate = 0.003 }
temper = { steps = 2, batch_size = 2, learning_rate = 0.001, caution = 3.0 }
finish = { steps = 2, batch_size = 1, learning_rate = 0.002 }
"""
CORRECT = """
correct = { files = 1, kinds = { phone = 1 }, steps = 2, batch_size = 1, learning_rate = 0.003 }
"""


def test_the_shipped_recipe_draws_every_kind():
    recipe = read_tables(Path(__file__).parents[2] / "configs/noise-model.toml", NoiseRecipe)
    assert set(recipe.kinds) == set(recipe.correct.kinds) == set(KINDS)


@pytest.mark.parametrize(("kind", "scene"), list(zip(KINDS, [*SCENES] * 2, strict=False)))
def test_a_file_follows_from_its_seed_and_knows_its_noise(kind, scene):
    for seed in range(4):
        with use_private_generator(seed):
            file = simulate_file(PHOTOGRAPHS, kind, 48, scene)
        with use_private_generator(seed):
            assert torch.equal(file.stored, simulate_file(PHOTOGRAPHS, kind, 48, scene).stored)
        # They differ only at hot pixels, and where a value was clipped.
        inside = (file.clean > 0) & (file.clean < 1) & ((file.clean + file.noise - 0.5).abs() < 0.5)
        assert (file.stored - file.clean - file.noise)[inside].abs().nanmedian().nan_to_num() < 1e-6


def test_magnitude_noise_has_the_stated_mean():
    with use_private_generator(0):
        noisy, mean = noises.magnitude(torch.linspace(0, 0.2, 400).expand(1, 400, 400))
    assert rms(noisy.mean(1), mean.mean(1)) < 0.1 * rms(noisy, mean)


@pytest.mark.parametrize("read", [0.5, 4.0])
def test_the_bias_of_clipped_counts_is_that_of_many_draws(read):
    rate = torch.tensor([0, 0.3, 2, 9])
    with use_private_generator(0):
        draws = torch.poisson(rate.expand(200_000, -1)) + read * torch.randn(200_000, 4)
    torch.testing.assert_close(
        _clipping_bias(rate, read), (-draws).relu().mean(0), atol=0.02, rtol=0
    )


def test_a_recipe_need_not_fit_the_correction(tmp_path):
    (recipe := tmp_path / "recipe.toml").write_text(RECIPE)
    assert read_tables(recipe, NoiseRecipe).correct is None


def test_a_fit_goes_on_from_weights_that_lack_layers_and_rows(tmp_path):
    save_file({"traits.bias": torch.ones(8)}, tmp_path / "start.safetensors")
    weights = fitting._started(tmp_path / "start.safetensors")
    assert weights["traits.bias"].tolist() == [1] * 8 + [0] and weights.keys() == ARRAYS.keys()


def test_a_fit_learns_and_an_interrupted_one_ends_alike(tmp_path, monkeypatch):
    (tmp_path / "set").mkdir()
    Image.fromarray(skimage.data.astronaut()[:64, 180:244]).save(tmp_path / "set/a.png")
    (recipe := tmp_path / "recipe.toml").write_text(RECIPE + CORRECT)
    monkeypatch.setattr(fitting, "_KEEP_EVERY", 6)
    fitting.fit_noise_model(recipe, tmp_path, tmp_path / "whole")
    weights = load_file(tmp_path / "whole/finished.safetensors")
    assert {k: v.shape for k, v in weights.items()} == {k: v.shape for k, v in ARRAYS.items()}
    assert weights["margin_level.weight"].any() and weights["scale3_write.weight"].any()
    batches = [
        (fitting.CellFeatures(*features), fitting.Truth(*truth))
        for features, truth in torch.load(tmp_path / "whole/files-2000-2012.pt")
    ]
    before, after = (
        sum(fitting._truth_loss(each, *batch).sum() for batch in batches)
        for each in (fitting._started(None), weights)
    )
    assert after < 0.9 * before

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("builtins.print", interrupt)
        fitting.fit_noise_model(recipe, tmp_path, tmp_path / "broken")
    fitting.fit_noise_model(recipe, tmp_path, tmp_path / "broken")
    torch.testing.assert_close(load_file(tmp_path / "broken/finished.safetensors"), weights)
