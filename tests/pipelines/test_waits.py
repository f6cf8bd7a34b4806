"""How often a call makes the host wait for a GPU."""

from functools import partial
from unittest import mock

import pytest
import torch

import torchwiener as tw
from tests.images import noisy, photograph, rms
from tests.waits import waits_of
from torchwiener.core import tracing
from torchwiener.core.checks import check, checks_together
from torchwiener.ops.cosine import cosine_basis

IMAGE = torch.empty(1, 3, 32, 32, device="meta")
CALLS = {
    "cawf": lambda: tw.CAWF(backend="portable").to("meta"),
    "cascade": lambda: partial(tw.functional.wiener_cascade, weights="fast", backend="portable"),
}


@pytest.mark.parametrize("name", CALLS)
def test_call_waits_once_with_sigma(name, no_grad):
    restore = CALLS[name]()
    expected = 2 if name == "cawf" else 1  # CAWF's portable backend also waits for `eigh`
    for sigma in 0.1, 0.0, IMAGE.new_empty(1):
        assert waits_of(partial(restore, IMAGE, sigma)) == expected
    assert waits_of(lambda: restore(IMAGE)) <= 6


@pytest.mark.parametrize("psf", [None, IMAGE.new_empty(5, 5)], ids=["noise", "blur"])
@pytest.mark.parametrize("name", CALLS)
def test_a_captured_training_step_never_waits(name, psf):
    restore, image = CALLS[name](), IMAGE.clone().requires_grad_()
    assert waits_of(lambda: restore(image, 0.1, psf=psf).sum().backward(), captured=True) == 0


@pytest.mark.parametrize("psf", [None, tw.psf.gaussian(1.0, 5)])
def test_capture_leaves_cawfs_result_as_it_was(psf, no_grad, monkeypatch):
    image, layer = noisy(photograph(12, 12), 0.05), tw.CAWF(psf=psf, backend="portable")
    expected = layer(image, 0.05)
    monkeypatch.setattr(tracing, "_is_capturing", lambda tensor: True)
    assert rms(layer(image, 0.05), expected) < 1e-5


def test_checks_that_share_a_read_raise_their_own_errors():
    def complain(name):
        raise ValueError(name)

    reached = []
    with (
        mock.patch.object(torch.Tensor, "is_cpu", False),
        pytest.raises(ValueError, match="second"),
        checks_together(),
    ):
        for name, flags in ("first", [False]), ("second", [False, True]), ("third", True):
            check(torch.tensor(flags), partial(complain, name))
            reached.append(name)
    assert reached == ["first", "second", "third"]


def test_a_constant_is_made_once_and_serves_autograd_after_inference_mode():
    like = torch.ones(37, dtype=torch.float64, requires_grad=True)
    with torch.inference_mode():
        basis = cosine_basis(37, like)
    assert cosine_basis(37, like) is basis
    (basis @ like).square().sum().backward()
    torch.testing.assert_close(like.grad, 2 * like.detach())
