"""Forward mode, ``torch.func`` and second derivatives, against finite differences."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.testing import assert_close

from tests.conftest import FULL
from tests.images import noise, noisy, photograph

DOUBLE = torch.float64
CLOSE = {"rtol": 1e-4, "atol": 1e-6}
START = torch.zeros(3, dtype=DOUBLE)
WAY = torch.tensor([1.0, -0.7, 0.5], dtype=DOUBLE)


@pytest.fixture(params=["grey", "colour-with-holes", "blind"] if FULL else ["grey"])
def restore(request, subject):
    """The layer's result, after three steps that move the image, sigma and all its parameters."""
    holes = request.param == "colour-with-holes"
    image = noisy(photograph(8, 9, 3 if holes else 1, DOUBLE), 0.05)
    valid = noise(8, 9, seed=3) > -1.3 if holes else None
    learned = {n: value.detach() + 0.01 for n, value in subject.layer.double().named_parameters()}

    def moved(value, step):
        way = (torch.arange(1, value.numel() + 1, dtype=DOUBLE) ** 2).sin()  # vmap draws nothing
        return value + step * way.reshape(value.shape)

    def restored(steps):
        held = {name: moved(value, steps[2]) for name, value in learned.items()}

        def layer(image, **options):
            return func.functional_call(subject.layer, held, (image,), options)

        sigma = None if request.param == "blind" else 0.05 + 0.1 * steps[1]
        return subject(moved(image, 0.1 * steps[0]), sigma, valid, layer)

    restored.finds_shots = request.param == "blind" and "Sequence" in subject.case.name
    return restored


def loss_of(restore):
    return lambda steps: (restore(steps) - 0.3).square().sum()


def difference(function, way, step=1e-7):
    return (function(START + step * way) - function(START - step * way)) / (2 * step)


def plain_gradient(loss, steps, **options):
    steps = steps if steps.requires_grad else steps.clone().requires_grad_()
    return torch.autograd.grad(loss(steps), steps, **options)[0]


@pytest.mark.feature("Forward mode")
def test_forward_mode(restore):
    expected = difference(restore, WAY)
    assert expected.abs().max() > 1e-3
    assert_close(func.jvp(restore, (START,), (WAY,))[1], expected, **CLOSE)
    with torch.no_grad(), forward_ad.dual_level():
        found = forward_ad.unpack_dual(restore(forward_ad.make_dual(START, WAY))).tangent
    assert_close(found, expected, **CLOSE)


@pytest.mark.feature("`grad`, `jacrev`, `vmap`")
def test_jacobians_and_gradients_for_each_sample(restore, record_property):
    def two_sums(steps):
        return restore(steps).square().reshape(2, -1).sum(1)

    assert_close(func.jacrev(two_sums)(START) @ WAY, difference(two_sums, WAY), **CLOSE)

    loss, samples = loss_of(restore), torch.stack([START, 0.03 * WAY])
    by_sample = func.vmap(func.grad(loss))
    if restore.finds_shots:
        record_property("limit", "`vmap` needs `sigma`")
        with pytest.raises(NotImplementedError, match="give sigma"):
            by_sample(samples)
        return
    looped = torch.stack([plain_gradient(loss, steps) for steps in samples])
    assert_close(by_sample(samples), looped, **CLOSE)


@pytest.mark.feature("Second derivatives")
def test_second_derivatives(restore):
    loss, steps = loss_of(restore), START.clone().requires_grad_()
    expected = difference(lambda steps: plain_gradient(loss, steps), WAY)
    slope = plain_gradient(loss, steps, create_graph=True)
    close = {"rtol": 1e-3, "atol": 1e-5 * float(expected.abs().max())}
    assert_close(torch.autograd.grad(slope @ WAY, steps)[0], expected, **close)
    if FULL:
        assert_close(func.jvp(func.grad(loss), (START,), (WAY,))[1], expected, **close)
