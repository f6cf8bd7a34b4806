"""What other devices, and other people's settings, must not change."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchwiener as tw
from benchmarks.figures.gpu import peak_on_a_tile
from benchmarks.operators import Operators
from tests.conftest import needs_fake_cuda, slow_unless
from tests.contract.case import all_cases
from tests.images import noise
from tests.learn.layers import example, make
from tests.pipelines.test_fake_cuda import grad, gradients
from tests.waits import waits_of
from torchwiener.core import tracing
from torchwiener.core.constants import constant
from torchwiener.ops import triangular
from torchwiener.ops.eigenbasis import posterior_mean, signal_covariance
from torchwiener.ops.pca.reference import shrink_by_products
from torchwiener.stats.background import darkest_level

CASES = {case.name: case for case in all_cases()}
QUICK = "CAWF-portable", "PLOW-portable", "FIRWiener", "Anscombe"


class Limited(TorchDispatchMode):
    """Refuses what Apple's GPUs lack or are slow at, and what deterministic CUDA refuses."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result, name = op(*args, **(kwargs or {})), op.overloadpacket.__name__
        for tensor in tree_leaves((args, result)):
            if isinstance(tensor, torch.Tensor) and not tensor.is_cpu:
                assert tensor.dtype not in (torch.float64, torch.complex128), op
                assert not (name.lstrip("_").startswith("linalg") and tensor.is_complex()), op
                assert name not in ("linalg_solve_triangular", "_linalg_eigh", "median"), op
        return result


@needs_fake_cuda
@pytest.mark.parametrize("name", slow_unless(QUICK, CASES))
def test_a_device_needs_no_float64_and_no_complex_solve(name, monkeypatch):
    monkeypatch.setattr(torch.autograd, "grad", grad)
    monkeypatch.setattr(triangular, "_UNBATCHED", ("cuda",))
    monkeypatch.setattr("torchwiener.core.precision._WITH_FLOAT64", ())
    layer, shape = make(CASES[name]), example(CASES[name], 8).shape
    with FakeTensorMode(), Limited():

        def fake(shape, dtype=torch.float32, learned=True):
            return torch.empty(shape, dtype=dtype, device="cuda", requires_grad=learned)

        named = [*layer.named_parameters(), *layer.named_buffers()]
        state = {name: fake(x.shape, x.dtype, x.requires_grad) for name, x in named}
        image, mask = fake(shape), fake(shape[-2:], torch.bool, False)
        restored = torch.func.functional_call(layer, state, (image,), {"mask": mask})
        assert gradients(restored, torch.ones_like(restored))[image].is_cuda


@pytest.mark.parametrize("transposed", [False, True])
def test_substitution_equals_the_librarys_solve(monkeypatch, transposed):
    factors = noise(3, 1, 6, 6, dtype=torch.float64).tril() + 4 * torch.eye(6)
    sides = noise(3, 2, 6, 2, dtype=torch.float64)
    expected = triangular.solve_lower(factors, sides, transposed=transposed)
    monkeypatch.setattr(triangular, "_UNBATCHED", ("cpu",))
    assert_close(triangular.solve_lower(factors, sides, transposed=transposed), expected)


def test_the_inverse_root_has_the_inverses_gradient_without_a_solve(monkeypatch):
    monkeypatch.setattr(triangular, "_UNBATCHED", ("cpu",))
    factor = noise(2, 5, 8, dtype=torch.float64).requires_grad_()
    root = triangular.inverse_root(factor @ factor.mT)
    inverses = root.mT @ root, (factor @ factor.mT).inverse()
    assert_close(*((x, torch.autograd.grad(x.sin().sum(), factor)) for x in inverses))


@pytest.mark.parametrize(("dtype", "gap"), [(torch.float64, 1e-8), (torch.float32, 0.02)])
@pytest.mark.parametrize("contrast", [0.0, 3.0, 100.0])
def test_shrinking_by_products_equals_shrinking_in_the_eigenbasis(dtype, gap, contrast):
    patches = noise(4, 25, 60, dtype=torch.float64)
    patches = patches + contrast * noise(4, 25, 2, seed=1) @ noise(4, 2, 60, seed=2)
    observed, one = (patches @ patches.mT / 60).requires_grad_(), torch.ones(4, 1, 1).double()
    expected = posterior_mean(signal_covariance(observed, one), patches[..., :1], one)
    found = shrink_by_products(*(each.to(dtype) for each in (observed, patches[..., :1], one)))
    assert (found - expected).square().mean().sqrt() < gap
    if dtype == torch.float64:
        ours, theirs = (torch.autograd.grad(x.sin().sum(), observed)[0] for x in (found, expected))
        assert_close(ours + ours.mT, theirs + theirs.mT, atol=1e-4, rtol=1e-3)


def test_non_local_pca_does_not_wait_for_a_device():
    with torch.no_grad(), Operators() as operators:
        tw.NonLocalPCA().to("meta")(torch.empty(32, 32, device="meta"), 0.1)
    assert (operators.waits, operators.launches > 0) == (0, True)


def test_traced_deblurring_does_not_solve_for_holes_without_a_mask(no_grad):
    layer, image = tw.CAWF(psf=tw.psf.gaussian(1.0)).to("meta"), torch.empty(32, 32, device="meta")
    with Operators() as plain:
        layer(image, 0.1)
    with Operators() as masked:
        layer(image, 0.1, mask=image > 0)
    assert 10 * plain.traffic.total() < masked.traffic.total()


@pytest.mark.parametrize("name", ["WaveletWiener", "CombinedAWA", "VideoAWA", "SequenceCascade"])
def test_a_captured_call_copies_nothing_from_the_host(name, no_grad):
    layer, image = make(CASES[name]).to("meta"), example(CASES[name]).to("meta")
    assert waits_of(lambda: layer(image, 0.1), captured=True) == 0


def test_a_constant_made_during_capture_is_not_cached(monkeypatch):
    @constant
    def make_ramp(size, like):
        return torch.arange(size).to(like)

    like = torch.empty(0)
    with monkeypatch.context() as patch:
        patch.setattr(tracing, "_is_capturing", lambda tensor: True)
        captured = make_ramp(3, like)
    cached = make_ramp(3, like)
    monkeypatch.setattr(tracing, "_is_capturing", lambda tensor: True)
    assert cached is not captured
    assert make_ramp(3, like) is cached


def test_a_constant_that_cannot_be_captured_asks_for_a_warm_up(monkeypatch):
    @constant
    def upload_table(like):
        raise RuntimeError("operation not permitted when stream is capturing")

    monkeypatch.setattr(tracing, "_is_capturing", lambda tensor: True)
    with pytest.raises(RuntimeError, match=r"upload_table .* call the layer once"):
        upload_table(torch.empty(0))


def test_the_background_of_a_stack_has_a_deterministic_backward():
    volumes, one = noise(1, 1, 2, 70, 70).requires_grad_(), torch.ones(())
    with Operators() as operators:
        darkest_level(volumes, None, 3, one, one).sum().backward()
    assert "adaptive_max_pool2d_backward" not in operators.traffic  # raises on CUDA
    # Adding a constant to the image adds it to the level, if the noise does not depend on it.
    level = darkest_level(volumes, None, 3, 0 * one, one)
    assert_close(torch.autograd.grad(level.mean(), volumes)[0].sum(), one)


@pytest.mark.parametrize("make_layer", [tw.CombinedAWA, tw.AWF])
def test_a_default_tile_stays_under_three_gigabytes(make_layer):
    """benchmarks/figures/gpu.py counts every method."""
    assert 30e6 < peak_on_a_tile(make_layer()) < 3e9
