import pytest
import torch

import torchwiener as tw
from tests.images import noisy, photograph


@pytest.fixture(scope="module")
def deepinv():
    return pytest.importorskip("deepinv")


@pytest.fixture
def problem(deepinv):
    clean = photograph(32, 32)
    physics = deepinv.physics.BlurFFT((1, 32, 32), filter=tw.psf.gaussian(1.2)[None, None])
    return clean, noisy(physics.A(clean), 0.02), physics


def hqs(deepinv, denoiser, **options):
    return deepinv.optim.HQS(
        deepinv.optim.L2(), deepinv.optim.PnP(denoiser), stepsize=8.0, **options
    )


@pytest.mark.parametrize("name", ["CAWF", "AWF", "WienerCascade"])
def test_plug_and_play_deblurs(name, deepinv, problem):
    clean, observed, physics = problem
    denoiser = tw.load("cascade-fast") if name == "WienerCascade" else getattr(tw, name)()
    restored = hqs(deepinv, denoiser, sigma_denoiser=0.03, max_iter=6)(observed, physics)
    assert tw.metrics.isnr(restored, clean, observed) > 2


def test_an_unfolded_algorithm_trains_its_steps_and_the_layer(deepinv, problem):
    clean, observed, physics = problem
    layer = tw.CAWF(rho=0.3, stride=2)
    trainable = ["sigma_denoiser", "stepsize"]
    model = hqs(
        deepinv, layer, sigma_denoiser=0.15, max_iter=2, unfold=True, trainable_params=trainable
    )
    start = [parameter.clone() for parameter in model.parameters()]
    optimizer, scores = torch.optim.Adam(model.parameters(), 0.02), []
    for _ in range(5):
        optimizer.zero_grad()
        scores.append(tw.metrics.psnr(model(observed, physics), clean))
        (-scores[-1]).backward()
        optimizer.step()
    assert scores[-1] > scores[0] + 1
    assert len(start) > len(list(layer.parameters()))
    assert not any(map(torch.equal, start, model.parameters()))
