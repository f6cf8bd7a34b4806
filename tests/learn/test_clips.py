import numpy as np
import pytest
import torch

import torchwiener as tw
from tests.images import noise, photograph
from torchwiener.learn import clips
from torchwiener.learn.images import load_scenes
from torchwiener.learn.recipe import read_recipe
from torchwiener.simulate.draws import use_private_generator


def test_a_subfolder_is_a_clip_in_natural_order(tmp_path):
    for number in 1, 2, 10:
        tw.io.write(tmp_path / "walk" / f"{number}.png", np.full((8, 8), number, np.uint8))
    (scene,) = load_scenes(tmp_path, None, clips=True)
    assert (255 * scene.clean[:, 0, 0, 0]).round().tolist() == [1, 2, 10]
    tw.io.write(tmp_path / "walk" / "11.png", np.zeros((8, 9), np.uint8))
    with pytest.raises(ValueError, match=r"11\.png: is not of the size"):
        load_scenes(tmp_path, None, clips=True)


def test_no_data_is_not_learned_from(tmp_path):
    tw.io.write(tmp_path / "a.tif", np.array([[1, np.finfo("f4").min]], "f4"))
    with pytest.raises(ValueError, match="no-data"):
        load_scenes(tmp_path, None)


def test_pages_are_evenly_spaced_and_fit_the_stack():
    with use_private_generator(0):
        drawn = [clips.pages([torch.arange(9)], 4, 5)[0] for _ in range(30)]
    assert {tuple(each.diff().tolist()) for each in drawn} == {(1, 1, 1), (2, 2, 2)}


def test_persisting_noise_keeps_its_level_and_correlates_as_asked():
    frames = clips.persisting(noise(3, 40_000), 0.6)
    expected = 0.6 ** (torch.arange(3) - torch.arange(3)[:, None]).abs()
    torch.testing.assert_close(frames.cov(), expected, atol=0.02, rtol=0)


def test_a_recipe_starts_a_new_structure_from_another_layers_weights(tmp_path, no_grad):
    stages = [[*sizes, 2] for sizes in tw.WienerCascade.pretrained("fast").stages]
    (tmp_path / "r.toml").write_text(
        f'[layer]\nname = "SequenceCascade"\nstart_from = "cascade-fast"\nstages = {stages}\n'
        'hidden = 12\ncontext = 8\n[[data]]\nclean = "x"\nsigma = 5'
    )
    layer = read_recipe(tmp_path / "r.toml", {}).make_layer()
    image = photograph(64, 64) + 0.1 * noise(1, 1, 64, 64)
    gap = layer(image, 0.1) - tw.WienerCascade.pretrained("fast")(image, 0.1)
    assert gap.square().mean().sqrt() < 0.008  # its grid of patches lies otherwise


def test_a_sequence_cascade_learns_from_clips_with_cuts_flashes_and_repeating_noise():
    layer = tw.SequenceCascade([[5, 7, 6, 3, 2]], window_size=3, hidden=4, context=3)
    clip = photograph(40, 48)[0].unfold(2, 40, 2).permute(2, 0, 1, 3)
    how = {"frames": 3, "crop": 24, "cuts": 0.3, "flashes": 0.3, "persistence": 0.5}
    result = tw.fit(layer, clean=[clip] * 2, sigma=0.1, steps=15, progress=False, **how)
    assert result.best["psnr"] > result.history[0]["psnr"] + 0.3
    assert layer.solves[0].by_timing.abs().sum(0)[[0, 1, 3, 4]].min() > 0
