import torch
from torch.testing import assert_close

import torchwiener as tw
from tests.images import noise, noisy, photograph
from torchwiener.noise.clipping import declip
from torchwiener.ops import strips
from torchwiener.ops.hot_pixels import repair_hot_pixels


def test_strips_change_neither_the_noise_found_nor_the_repairs(monkeypatch, no_grad):
    image = noisy(photograph(200, 72, 3), 0.05).clamp(0, 1)
    image[noise(*image.shape, seed=1) > 2.5] = 1
    sigma = torch.linspace(0.03, 0.06, 200).view(1, 1, -1, 1)
    ends, clipped = torch.arange(2.0).view(1, 2, 1, 1), torch.ones(1, 2, 1, 1)
    counts = []

    def results():
        found = tw.estimate_noise(image)
        repairs = repair_hot_pixels(image, sigma), declip(image, sigma, ends, clipped)
        return found.sigma, found.spectrum, *repairs

    def narrow_strips(count, values_each, device, least):
        size = count // 3
        counts.append(-(-count // size))
        return [slice(start, min(start + size, count)) for start in range(0, count, size)]

    monkeypatch.setattr(strips, "chunks", lambda count, *_, least: [slice(0, count)])
    whole = results()
    monkeypatch.setattr(strips, "chunks", narrow_strips)
    assert_close(results(), whole)
    assert min(counts) > 1
