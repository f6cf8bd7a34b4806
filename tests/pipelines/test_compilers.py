"""Every layer compiles and exports, as docs/pipelines.md says."""

from functools import partial

import pytest
import torch
from torch.autograd.functional import jacobian
from torch.nn.utils.parametrize import type_before_parametrizations

import torchwiener as tw
from tests.conftest import FULL, slow, slow_unless
from tests.contract.case import all_cases
from tests.learn.layers import PSF, example, make
from torchwiener.filters.registry import LAYERS

SIGMA = torch.tensor([0.1])
CLOSE = {"rtol": 1e-3, "atol": 1e-3}


# These unroll thousands of operations by default, which only `make test-all` waits for.
SMALLER = {
    "Anscombe": lambda: tw.Anscombe(tw.Lee(), gain=0.01),
    "CombinedAWA": lambda: tw.CombinedAWA(levels=1),
    "WaveletWiener": lambda: tw.WaveletWiener(levels=1),
    "WienerDeconvolution": lambda: tw.WienerDeconvolution(PSF, boundary="circular"),
    "InverseFilter": lambda: tw.InverseFilter(PSF, boundary="circular"),
    "RegularizedLeastSquares": lambda: tw.RegularizedLeastSquares(PSF, boundary="circular"),
    "RichardsonLucy": lambda: tw.RichardsonLucy(PSF, steps=2),
    "PLOW": lambda: tw.PLOW(patch_size=5, search_size=7, num_clusters=2, prefilter=False),
    "VideoAWA": lambda: tw.VideoAWA(3, 1, search_size=3, levels=1),
    "SequenceCascade": lambda: tw.SequenceCascade([[5, 7, 6, 3, 1]], window_size=3),
    "WienerCascade": lambda: tw.WienerCascade([[5, 7, 6, 3]] * 2),
}

QUICK = "AWF", "CAWF", "Kuan", "Lee", "WienerCascade"


def layer_and_image(name):
    case = next(c for c in all_cases() if type_before_parametrizations(make(c)).__name__ == name)
    if name in SMALLER and not FULL:
        return SMALLER[name](), example(case)[:, :2]  # of a clip, two frames
    return make(case), example(case)


def result_and_gradients(call, layer, image):
    image = image.clone().requires_grad_()
    restored = call(image, SIGMA)
    inputs = [image, *layer.parameters()]
    return restored, torch.autograd.grad(restored.square().sum(), inputs, materialize_grads=True)


def check_compiled(layer, image, backend):
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend=backend)
    torch.testing.assert_close(
        result_and_gradients(compiled, layer, image),
        result_and_gradients(layer, layer, image),
        **CLOSE,
    )


@pytest.mark.feature("`compile`")
@pytest.mark.parametrize("name", slow_unless(QUICK, LAYERS))
def test_compile(name):
    check_compiled(*layer_and_image(name), "aot_eager")


@pytest.mark.parametrize(
    "name", slow_unless((*QUICK, "PLOW", "SequenceCascade", "WienerDeconvolution"), LAYERS)
)
def test_export(name):
    layer, image = layer_and_image(name)
    exported = torch.export.export(layer, (image, SIGMA)).module()
    other = image.flip(-1) * 2, SIGMA * 3
    torch.testing.assert_close(exported(*other), layer(*other), **CLOSE)


def test_a_portable_export_needs_only_pytorch():
    layer, image = tw.CAWF(search_size=5, backend="portable"), layer_and_image("CAWF")[1]
    exported = torch.export.export(layer, (image, SIGMA))
    assert not any("torchwiener" in str(node.target) for node in exported.graph.nodes)
    torch.testing.assert_close(exported.module()(image, SIGMA), layer(image, SIGMA))


SMALL_PORTABLE = {
    "CAWF": lambda: tw.CAWF(patch_size=3, search_size=3, num_patches=2, backend="portable"),
    "WienerCascade": lambda: tw.WienerCascade([[3, 3, 3, 3]], backend="portable"),
    "PLOW": lambda: tw.PLOW(
        patch_size=3, search_size=5, num_clusters=2, prefilter=False, backend="portable"
    ),
    "NonLocalPCA": lambda: tw.NonLocalPCA(patch_size=3, backend="portable"),
}


@pytest.mark.parametrize("grad_enabled", [pytest.param(True, marks=slow), False])
@pytest.mark.parametrize("name", slow_unless(["CAWF"], SMALL_PORTABLE))
def test_exported_portable_gradients_equal_eager(name, grad_enabled):
    layer, image = SMALL_PORTABLE[name](), layer_and_image("CAWF")[1]
    with torch.set_grad_enabled(grad_enabled):
        exported = torch.export.export(layer, (image, SIGMA)).module()

    def compute_gradients(module):
        inputs = {"image": image.clone().requires_grad_(), **dict(module.named_parameters())}
        loss = module(inputs["image"], SIGMA).square().sum()
        gradients = torch.autograd.grad(loss, [*inputs.values()], materialize_grads=True)
        return dict(zip(inputs, gradients, strict=True))

    torch.testing.assert_close(compute_gradients(exported), compute_gradients(layer), **CLOSE)


@slow
def test_exported_inference_kernel_raises_in_backward():
    layer, image = tw.NonLocalPCA(patch_size=3), layer_and_image("CAWF")[1]
    with torch.no_grad():
        exported = torch.export.export(layer, (image, SIGMA)).module()
    with pytest.raises(RuntimeError, match="exported for inference"):
        exported(image, SIGMA).sum().backward()


@pytest.mark.parametrize("backend", slow_unless(["export"], ["export", "aot_eager", "inductor"]))
def test_graph_rejects_unmasked_nan(backend):
    layer, image = layer_and_image("Lee")
    image[0, 0, 3, 3] = torch.nan
    mask = image.isfinite()
    torch.compiler.reset()
    if backend == "export":
        graph = torch.export.export(layer, (image, SIGMA), {"mask": mask}).module()
    else:
        graph = torch.compile(layer, fullgraph=True, backend=backend)
    torch.testing.assert_close(graph(image, SIGMA, mask=mask), layer(image, SIGMA, mask=mask))
    # torch.export replaces the message of an assertion.
    with pytest.raises((ValueError, RuntimeError), match=r"image holds NaN|Runtime assertion"):
        graph(image, SIGMA, mask=torch.ones_like(mask))
    with pytest.raises((ValueError, RuntimeError), match=r"sigma holds NaN|Runtime assertion"):
        graph(image, SIGMA * torch.nan, mask=mask)


@pytest.mark.parametrize("name", ["CAWF", "WienerCascade"])
@pytest.mark.parametrize("masked", [False, True])
def test_vectorized_jacobian_equals_loop(name, masked):
    layer, image = SMALL_PORTABLE[name](), torch.rand(1, 1, 4, 4)
    restore = partial(layer, sigma=0.1, mask=image > 0.2 if masked else None)
    torch.testing.assert_close(jacobian(restore, image, vectorize=True), jacobian(restore, image))


def test_the_portable_path_compiles_too():
    layer = tw.CAWF(patch_size=3, search_size=3, num_patches=2, backend="portable")
    check_compiled(layer, layer_and_image("CAWF")[1], "eager")


@slow
def test_inductor_compiles_cawf_forward_and_backward():
    check_compiled(*layer_and_image("CAWF"), "inductor")


@pytest.mark.parametrize("sigma", [0.1, 0, None])
def test_a_number_or_no_sigma_compiles_too(sigma):
    layer, image = layer_and_image("Lee")
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(image, sigma), layer(image, sigma))
