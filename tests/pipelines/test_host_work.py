"""Operator counts of a call, and the caches that keep them low."""

import copy

import pytest
import torch

import torchwiener as tw
from benchmarks.operators import Operators
from torchwiener.core.cache import TensorCache
from torchwiener.core.checks import HostRead, read_together

LAYERS = {
    "lee": tw.Lee,
    "awf": tw.AWF,
    "cawf": tw.CAWF,
    "cawf_psf": lambda: tw.CAWF(psf=torch.nn.Parameter(tw.psf.gaussian(1.0, 3)), patch_size=5),
    "instant": lambda: tw.WienerCascade.pretrained("instant"),
}


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("tensor_sigma", [False, True])
@pytest.mark.parametrize(
    ("name", "grad_mode", "max_count"),
    [(name, grad_mode, 30) for name in ("lee", "awf", "cawf") for grad_mode in (False, True)]
    + [("instant", False, 60)],
)
def test_operator_count(name, grad_mode, max_count, tensor_sigma, channels, device):
    layer, image = LAYERS[name]().to(device), torch.rand(1, channels, 16, 16, device=device)
    sigma = torch.tensor([0.1], device=device) if tensor_sigma else 0.1
    with torch.set_grad_enabled(grad_mode):
        layer(image, sigma)
        with Operators() as operators:
            layer(image, sigma)
    assert operators.launches <= max_count
    assert operators.waits <= 1


@pytest.mark.parametrize("name", LAYERS)
def test_data_edit_invalidates_caches(name, device, no_grad):
    layer = LAYERS[name]().to(device, torch.float64)
    image = torch.rand(1, 3, 12, 12, dtype=torch.float64, device=device)
    original, first_output = copy.deepcopy(layer), layer(image, 0.2)
    # Under torch.func, no cache is used.
    for parameter in list(layer.parameters())[:16]:
        parameter.data.add_(0.05)
    expected = torch.func.vjp(lambda x: layer(x, 0.2), image)[0]
    assert (expected - first_output).abs().max() > 1e-4
    torch.testing.assert_close(layer(image, 0.2), expected)
    # The first entry must not alias the parameters that have changed since.
    torch.testing.assert_close(original(image, 0.2), first_output)


@pytest.mark.parametrize("name", ["awf", "instant"])
def test_entry_cached_in_inference_mode_supports_autograd(name):
    layer, image = LAYERS[name]().requires_grad_(False), torch.rand(1, 2, 9, 11)
    with torch.inference_mode():
        layer(image, 0.1)
    layer(image.requires_grad_(), 0.1).square().sum().backward()
    assert image.grad.abs().max() > 0


def test_value_cache_evicts_least_recently_used():
    cache, computed = TensorCache(2), []
    for key in "abacab":
        cache.get_or_compute(key, torch.empty(0), lambda key=key: computed.append(key) or key)
    assert computed == list("abcb")


def test_read_together_splits_values_of_mixed_dtypes(device):
    first = HostRead(torch.tensor([[1.5], [2.5]], device=device), torch.tensor(True, device=device))
    second = HostRead(torch.tensor(0.1, dtype=torch.float64, device=device))
    read_together([first, None, second])
    assert first.values.tolist() == [1.5, 2.5, 1.0]
    assert second.values.tolist() == [0.1]


def test_host_read_leaves_storage_resizable():
    parameter = torch.nn.Parameter(torch.ones(3))
    assert HostRead(parameter).get_values().tolist() == [1, 1, 1]
    assert parameter.untyped_storage().resizable()
