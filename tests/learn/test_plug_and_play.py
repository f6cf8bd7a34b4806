import pytest
import torch
from torch import nn

import torchwiener as tw
from tests.images import noise, noisy, photograph
from torchwiener.learn.plug_and_play import draw_problem
from torchwiener.simulate.draws import use_private_generator


@pytest.mark.parametrize("shape", [(1, 24, 24), (3, 24, 12), (1, 17, 23), (2, 1, 3)], ids=str)
def test_a_data_step_keeps_the_truth_and_amplifies_no_error(shape):
    """Or the layer would be blamed for a divergence that is not its own."""
    clean = photograph(*shape[1:], channels=shape[0])
    for seed in range(15):
        with use_private_generator(seed):
            problem, start = draw_problem(clean, 0.0)
        assert start.isfinite().all()
        torch.testing.assert_close(problem.corrected(clean), clean)
        error = noise(*clean.shape)
        estimate = clean + error
        for _ in range(20):
            estimate = problem.corrected(estimate)
        assert (estimate - clean).norm() < (0.99 if problem.mask.any() else 1.01) * error.norm()


class Sharpen(nn.Module):
    """Too weak to do much harm in one pass."""

    def __init__(self):
        super().__init__()
        self.amount = nn.Parameter(torch.tensor(0.02))

    def forward(self, image, sigma):
        around = sum(image.roll(shift, axis) for shift in (-1, 1) for axis in (-2, -1)) / 4
        return image + self.amount * (image - around)


def test_a_fit_to_its_own_outputs_sees_and_mends_a_slow_growth():
    settings = {"clean": photograph(64, 160), "sigma": 0.02, "crop": 12, "progress": False}
    settings["validation_size"] = 6
    once = tw.fit(Sharpen(), iterations=1, steps=1, **settings)
    often = tw.fit(Sharpen(), iterations=30, steps=6, **settings)
    assert often.history[0]["psnr"] < once.history[0]["psnr"] - 6
    assert often.best["psnr"] > often.history[0]["psnr"] + 6
    assert often.layer.amount < 0


@pytest.mark.parametrize(
    ("layer", "settings", "message"),
    [
        (tw.Lee, {"noisy": photograph()}, "cannot go with `noisy`"),
        (tw.AWF, {"psf": "disk:2"}, "draws its own blur"),
        (tw.Lee, {"sigma_error": 0.5}, "`sigma_error`"),
        (lambda: tw.AWF(psf=tw.psf.disk(2)), {}, "no psf or frames"),
        (tw.VideoAWA, {}, "still images"),
    ],
)
def test_what_cannot_go_with_iterations_is_named(layer, settings, message):
    with pytest.raises(ValueError, match=message):
        tw.fit(layer(), clean=photograph(), sigma=0.1, iterations=3, **settings)


@pytest.mark.parametrize("name", ["instant", "fast"])
def test_a_preset_stays_near_its_peak_as_a_prior(name, no_grad):
    layer, clean = tw.WienerCascade.pretrained(name), photograph(24, 24)

    def blur(image):
        return tw.degrade(image, 0, tw.psf.gaussian(1.6), boundary="circular", seed=0)

    estimate = measured = noisy(blur(clean), 0.01)
    psnrs = []
    for _ in range(100):
        estimate = layer(estimate + blur(measured - blur(estimate)), 0.03)
        psnrs.append(tw.metrics.psnr(estimate, clean).item())
    assert psnrs[-1] > max(max(psnrs) - 1, tw.metrics.psnr(measured, clean).item() + 1)


def test_the_large_preset_grows_no_false_colours(no_grad):
    """Its refiners once amplified whatever stood far above the noise."""
    layer, clean = tw.WienerCascade.pretrained("large"), photograph(12, 12, channels=3)
    estimate = start = clean + 0.3 * noise(*clean.shape)
    for _ in range(8):
        estimate = layer(estimate, 0.003)
    assert (estimate - clean).norm() < 1.1 * (start - clean).norm()
