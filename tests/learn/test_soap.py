import torch

from tests.images import noise
from torchwiener.learn.soap import SOAP


def descend(optimizer_class, shape, loss, steps):
    weights = torch.zeros(shape, requires_grad=True)
    optimizer = optimizer_class([weights], lr=0.1, betas=(0.9, 0.9))
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / steps)
        optimizer.zero_grad()
        loss(weights).backward()
        optimizer.step()
    return weights.detach()


def test_it_is_adam_where_there_is_nothing_to_rotate():
    def loss(weight):
        return (weight - 3).square()

    soap, adam = (descend(kind, (), loss, 30) for kind in (SOAP, torch.optim.Adam))
    torch.testing.assert_close(soap, adam)


def test_it_beats_adam_on_correlated_features():
    features = noise(200, 1) + 0.03 * noise(200, 8, seed=1)
    true = noise(3, 8, seed=2)

    def loss(weights):
        return (features @ (weights - true).T).square().mean()

    soap, adam = (loss(descend(kind, (3, 8), loss, 150)) for kind in (SOAP, torch.optim.Adam))
    assert soap < adam / 2
