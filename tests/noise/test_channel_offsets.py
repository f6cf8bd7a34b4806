"""Per-channel normalisation does not change a blind restoration."""

import pytest
import torch

import torchwiener as tw
from tests.images import noisy, photograph, rms
from torchwiener.noise.channel_offsets import estimate_channel_offsets

MEAN = torch.tensor([0.485, 0.456, 0.406])[:, None, None]
STD = torch.tensor([0.229, 0.224, 0.225])[:, None, None]


@pytest.mark.parametrize("offset", [0.0, 0.7], ids=["dark", "bright"])
def test_normalised_clipped_input_restores_equally(offset, no_grad):
    clean = offset + 0.3 * photograph(64, 64, 3)
    image, layer = noisy(clean, 0.1).clamp(0, 1), tw.WienerCascade.pretrained("instant")
    actual = layer((image - MEAN) / STD) * STD + MEAN
    assert rms(actual, clean) < 1.03 * rms(layer(image), clean)


def test_unclipped_quantised_channels_have_no_offsets():
    image = (
        torch.tensor([20.0, 60, 90])[:, None, None] + 0.5 * torch.randn(1, 3, 200, 200)
    ).round()
    assert not estimate_channel_offsets(image, None).any()
