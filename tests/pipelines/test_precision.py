"""Accuracy does not depend on the caller's TF32 flags, and no call changes them."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch._dynamo.backends.common import aot_autograd
from torch._functorch.aot_autograd import make_boxed_func
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchwiener as tw
from tests.conftest import slow_unless
from tests.contract.case import all_cases
from tests.images import noise
from tests.learn.layers import example, make
from torchwiener.core.precision import full_precision
from torchwiener.ops import convolution

CASES = {case.name: case for case in all_cases()}
PRODUCTS = "mm", "bmm", "mv", "addmm", "baddbmm", "convolution", "convolution_backward"


class EmulatedTF32(TorchDispatchMode):
    """Truncate the float32 operands of products to 10 mantissa bits, and list those operators."""

    def __init__(self):
        super().__init__()
        self.rounded_operators = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.overloadpacket.__name__ in PRODUCTS and args[0].dtype == torch.float32:
            self.rounded_operators.append(op)
            args = [truncate_mantissa(arg) if torch.is_tensor(arg) else arg for arg in args]
        return op(*args, **(kwargs or {}))

    def compile_graph(self, graph, example_inputs):
        def run_graph(*args):
            with self:
                return graph(*args)

        return make_boxed_func(run_graph)


def truncate_mantissa(values):
    mantissa, exponent = torch.frexp(values)
    return torch.ldexp((mantissa.double() * 2048).trunc() / 2048, exponent).float()


def get_flags():
    backends = torch.backends
    settings = backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul
    return [setting.fp32_precision for setting in settings]


@pytest.fixture
def enable_tf32():
    yield partial(torch.set_float32_matmul_precision, "high")
    torch.set_float32_matmul_precision("highest")


def compute_gradient(function, image, sigma=0.1):
    image = image.clone().requires_grad_()
    output = function(image, sigma)
    return output.detach(), torch.autograd.grad(output, image, noise(*image.shape))[0]


QUICK = "CAWF-portable", "WienerCascade-refiner", "WienerDeconvolution", "FIRWiener", "CombinedAWA"


@pytest.mark.parametrize("name", slow_unless(QUICK, CASES))
def test_no_product_is_rounded_forward_or_backward(name, enable_tf32):
    layer, image = make(CASES[name]), example(CASES[name], 33)
    enable_tf32()
    with EmulatedTF32() as emulation:
        compute_gradient(layer, image, sigma=None)
    assert emulation.rounded_operators == []


@pytest.mark.parametrize("name", slow_unless(["FIRWiener"], [*QUICK, "AWF-deblur"]))
def test_no_product_is_rounded_in_a_compiled_graph(name, enable_tf32):
    layer, image, emulation = make(CASES[name]), example(CASES[name]), EmulatedTF32()
    expected = compute_gradient(layer, image)
    enable_tf32()
    torch.compiler.reset()
    backend = aot_autograd(fw_compiler=emulation.compile_graph)
    actual = compute_gradient(torch.compile(layer, fullgraph=True, backend=backend), image)
    assert emulation.rounded_operators == []
    assert_close(actual, expected, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("name", slow_unless([], ["WaveletWiener", "CAWF-portable"]))
def test_compiled_backward_ignores_autocast(name):
    layer, image = make(CASES[name]), example(CASES[name])
    expected = compute_gradient(layer, image)
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    actual = compute_gradient(torch.autocast("cpu", torch.bfloat16)(compiled), image)
    assert_close(actual, expected, atol=1e-4, rtol=1e-4)


def test_transforms_and_export_work_with_tf32_enabled(enable_tf32):
    layer, image = tw.FIRWiener(), example(CASES["FIRWiener"])
    output, gradient = compute_gradient(layer, image)
    enable_tf32()
    _, compute_vjp = torch.func.vjp(torch.vmap(partial(layer, sigma=0.1)), image)
    assert_close(compute_vjp(noise(*image.shape))[0], gradient, atol=1e-4, rtol=1e-4)
    assert_close(torch.export.export(layer, (image, 0.1)).module()(image, 0.1), output)


def test_flags_are_unchanged_during_a_call(enable_tf32):
    enable_tf32()
    expected = get_flags()
    with full_precision(noise(1)):
        assert get_flags() == expected


@pytest.mark.parametrize("compiled", [False, True], ids=["eager", "compiled"])
@pytest.mark.parametrize(
    ("reference", "weight_shape", "options"),
    [
        (F.conv2d, (4, 4, 3, 3), {"padding": 1}),
        (F.conv2d, (4, 1, 3, 3), {"groups": 4}),
        (F.conv_transpose2d, (4, 4, 2, 2), {"stride": 2}),
    ],
)
def test_cuda_convolution_is_accurate_under_tf32(
    reference, weight_shape, options, compiled, enable_tf32, monkeypatch
):
    def differentiate(function, dtype):
        inputs = [noise(*shape).to(dtype).requires_grad_() for shape in shapes]
        output = function(*inputs, **options)
        gradients = torch.autograd.grad(output, inputs, noise(*output.shape).to(dtype))
        return [tensor.detach().float() for tensor in (output, *gradients)]

    def convolve(*inputs, **options):
        return convolution.convolve(*inputs, **options, transposed=transposed)

    shapes = (2, 4, 8, 9), weight_shape, (4,)
    transposed, emulation = reference is F.conv_transpose2d, EmulatedTF32()
    expected = differentiate(reference, torch.float64)
    monkeypatch.setattr(convolution, "_is_cuda", lambda tensor: True)
    enable_tf32()
    with torch.no_grad():
        assert_close(convolve(*(noise(*shape) for shape in shapes), **options), expected[0])
    if compiled:
        torch.compiler.reset()
        backend = aot_autograd(fw_compiler=emulation.compile_graph)
        actual = differentiate(
            torch.compile(convolve, fullgraph=True, backend=backend), torch.float
        )
    else:
        with emulation:
            actual = differentiate(convolve, torch.float32)
    assert emulation.rounded_operators
    for value, expected_value in zip(actual, expected, strict=True):
        assert (value - expected_value).norm() < 3e-6 * expected_value.norm()
