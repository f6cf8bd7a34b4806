"""A fit on real pairs shows the layer the noise that it will be shown in use."""

import pytest
import torch

import torchwiener as tw
from tests.images import noise, photograph
from torchwiener.learn.losses import measure
from torchwiener.learn.sampling import Sampler, collate
from torchwiener.learn.settings import Settings

CLEAN = photograph(96, 96)
BLOTCHES = 0.15 * tw.degrade(noise(1, 1, 96, 96), 0.0, tw.psf.motion(5, 0))
COUNTS = torch.poisson(20 * CLEAN**2, torch.Generator().manual_seed(0))


def examples(layer, clean, noisy, count=6, **source):
    data = {"clean": [clean[0]] * 2, "noisy": [noisy[0]] * 2, "crop": 96, **source}
    sampler = Sampler(Settings.model_validate({"data": data}), layer)
    return [sampler.training_example(0, index) for index in range(count)]


@pytest.mark.parametrize("pair", [(CLEAN, CLEAN + BLOTCHES), (20 * CLEAN**2, COUNTS)])
@torch.no_grad()
def test_the_loss_is_that_of_the_blind_call_under_any_flip(pair):
    layer, (clean, noisy) = tw.WienerCascade.pretrained("fast"), pair
    (batch,) = collate(examples(layer, clean, noisy))
    assert len({image.flatten()[1].item() for image in batch.noisy}) > 2
    in_use = (layer(noisy) - clean).square().mean()
    torch.testing.assert_close(measure(layer, batch, "mse")[1], in_use.expand(6), rtol=0.05, atol=0)


def test_another_module_still_gets_one_sigma_for_each_image():
    class Own(torch.nn.Module):
        def forward(self, image, sigma):
            return image

    (example,) = examples(Own(), CLEAN, CLEAN + BLOTCHES, 1)
    assert example.known["sigma"].tolist() == pytest.approx([BLOTCHES.std().item()], rel=0.3)


def test_a_filter_learns_through_the_transform():
    layer = tw.Lee(strength=0.2)
    result = tw.fit(
        layer, clean=20 * CLEAN**2, noisy=COUNTS, steps=15, learning_rate=0.3, progress=False
    )
    assert result.best["psnr"] > result.history[0]["psnr"] + 2
