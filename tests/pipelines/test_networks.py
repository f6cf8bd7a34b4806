import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchwiener as tw
from tests.contract.case import all_cases
from tests.images import noisy, photograph
from tests.learn.layers import example, make

every_layer = pytest.mark.parametrize("case", all_cases(), ids=lambda case: case.name)


def descend(module, loss, steps, rate):
    optimizer, losses = torch.optim.Adam(module.parameters(), rate), []
    for _ in range(steps):
        optimizer.zero_grad()
        losses.append(loss())
        losses[-1].backward()
        optimizer.step()
    return losses[0].item(), losses[-1].item()


@every_layer
def test_gradients_reach_the_convolutions_on_both_sides(case):
    convolution = nn.Conv3d if case.video else nn.Conv2d
    image = example(case)
    width = image.shape[1]
    network = nn.Sequential(convolution(width, 2, 3), make(case), convolution(2, 1, 1))
    if case.video:
        network[0] = convolution(width, 2, (1, 3, 3))
    network(image).square().mean().backward()
    assert all(p.grad.isfinite().all() for p in network.parameters() if p.grad is not None)
    assert network[0].weight.grad.any()
    assert network[2].weight.grad.any()


def test_a_network_trains_through_cawf_under_autocast():
    clean = photograph(24, 24)
    image = noisy(clean, 0.1)
    network = nn.Sequential(nn.Conv2d(1, 2, 3, padding=1), tw.CAWF(), nn.Conv2d(2, 1, 1))

    def loss():
        with torch.autocast("cpu", torch.bfloat16):
            return nn.functional.mse_loss(network(image), clean)

    first, last = descend(network, loss, 20, 0.05)
    assert last < first / 4


def test_a_network_learns_each_images_sigma_from_the_restoration_alone():
    clean = photograph(128, 128)[..., ::4, ::4].expand(2, -1, -1, -1)
    true = torch.tensor([0.03, 0.2])
    image = noisy(clean, true.reshape(2, 1, 1, 1))
    roughness = image.diff().abs().median(-1).values.mean(-1).log()
    network, layer = nn.Linear(1, 1), tw.CAWF(stride=2).requires_grad_(False)
    nn.init.zeros_(network.weight)
    nn.init.zeros_(network.bias)

    def sigma():
        return 0.08 * network(roughness - roughness.mean()).exp().flatten()

    descend(network, lambda: -tw.metrics.psnr(layer(image, sigma()), clean).mean(), 30, 0.08)
    assert (sigma() / true).tolist() == pytest.approx([1, 1], abs=0.35)


def test_a_network_predicts_rho_for_each_image():
    clean = torch.cat([photograph(24, 24), photograph(96, 96)[..., ::4, ::4]])
    image = noisy(clean, 0.1)
    network = nn.Sequential(
        nn.Conv2d(1, 1, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten(0), nn.Sigmoid()
    )

    def restore(images):
        return tw.functional.cawf(images, 0.1, rho=network(images), stride=2)

    first, last = descend(network, lambda: (restore(image) - clean).square().mean(), 8, 0.05)
    assert last < first
    torch.testing.assert_close(restore(image)[1:], restore(image[1:]), atol=1e-4, rtol=0)


@every_layer
def test_gradient_checkpointing_changes_no_gradient(case):
    layer = make(case)
    image, sigma = example(case).requires_grad_(), torch.tensor(0.1, requires_grad=True)
    inputs = [image, sigma, *layer.parameters()]
    plain, recomputed = (
        torch.autograd.grad(restored.square().sum(), inputs, materialize_grads=True)
        for restored in (layer(image, sigma), checkpoint(layer, image, sigma, use_reentrant=False))
    )
    torch.testing.assert_close(recomputed, plain)


@every_layer
def test_to_moves_every_tensor(case):
    layer = make(case).to("meta", torch.float64)
    assert all(tensor.is_meta for tensor in layer.state_dict().values())
    for part in layer.modules():
        assert not any(isinstance(value, torch.Tensor) for value in vars(part).values())


def test_a_result_is_no_view_which_fsdp2_would_warn_of():
    image = noisy(photograph(24, 24), 0.1)
    for layer in (tw.CAWF(), tw.WienerCascade.pretrained("instant")):
        assert layer(image)._base is None
