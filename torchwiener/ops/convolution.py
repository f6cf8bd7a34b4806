"""2-D convolution at float32 accuracy. By default cuDNN rounds its operands to TF32."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.precision import FULL_PRECISIONS, allows_reduced_matmul
from torchwiener.core.tracing import (
    is_compiling,
    is_exporting,
    is_traced,
    is_transformed,
    may_differentiate,
)

_TF32_MASK = -(1 << 13)  # keeps a float32's sign, exponent and 10 leading mantissa bits


class _Geometry(NamedTuple):
    """The arguments of ``aten.convolution`` that follow the bias."""

    stride: tuple[int, int]
    padding: tuple[int, int]
    dilation: tuple[int, int]
    transposed: bool
    output_padding: tuple[int, int]
    groups: int


def convolve(
    image: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: int = 1,
    padding: int = 0,
    *,
    groups: int = 1,
    transposed: bool = False,
) -> Tensor:
    """Return ``F.conv2d`` of a batch, or ``F.conv_transpose2d``, whatever the precision flags."""
    function = F.conv_transpose2d if transposed else F.conv2d
    if image.dtype != torch.float32 or is_exporting() or not _may_round(image.device.type):
        return function(image, weight, bias, stride, padding, groups=groups)
    if is_transformed() or not _is_cuda(image):
        bias = None if bias is None else bias.double()
        return function(
            image.double(), weight.double(), bias, stride, padding, groups=groups
        ).float()
    geometry = _Geometry((stride, stride), (padding, padding), (1, 1), transposed, (0, 0), groups)
    if not (is_traced(image) or may_differentiate(image, weight)) and torch.backends.cudnn.enabled:
        return _convolve_without_tf32(image, weight, bias, geometry)
    result = _SplitConvolution.apply(image, weight, geometry)
    return result if bias is None else result + bias[:, None, None]


def _is_cuda(tensor: Tensor) -> bool:
    """Tests replace this, to run the CUDA forms on the CPU."""
    return tensor.is_cuda


def _may_round(device_type: str) -> bool:
    backends: Any = torch.backends
    if device_type not in ("cpu", "cuda"):
        return False
    if device_type == "cuda" and is_compiling():
        return True  # the compiler has no guard on cuDNN's flag
    library = backends.cudnn if device_type == "cuda" else backends.mkldnn
    # PyTorch's own convolution, which it uses for some shapes, is a matrix product.
    return library.conv.fp32_precision not in FULL_PRECISIONS or allows_reduced_matmul(device_type)


_may_round._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _convolve_without_tf32(
    image: Tensor, weight: Tensor, bias: Tensor | None, geometry: _Geometry
) -> Tensor:
    """Pass ``allow_tf32`` as an argument, which backward and the compiler would ignore."""
    cudnn = torch.backends.cudnn
    return torch._convolution(
        image,
        weight,
        bias,
        *geometry,
        benchmark=cudnn.benchmark,
        deterministic=cudnn.deterministic or torch.are_deterministic_algorithms_enabled(),
        cudnn_enabled=True,
        allow_tf32=False,
    )


def _split_tf32(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the part of ``values`` that TF32 represents exactly, and the remainder."""
    high = (values.view(torch.int32) & _TF32_MASK).view(torch.float32)
    return high, values - high


class _SplitConvolution(torch.autograd.Function):
    """Sum three TF32 convolutions of split operands, for a relative error of about 1e-6.

    Float64 would be simpler, but consumer GPUs run it at 1/64 of their float32 rate.
    """

    @staticmethod
    def forward(ctx: Any, image: Tensor, weight: Tensor, geometry: _Geometry) -> Tensor:
        ctx.save_for_backward(image, weight)
        ctx.geometry = geometry
        image_high, image_low = _split_tf32(image)
        weight_high, weight_low = _split_tf32(weight)
        return (
            torch.convolution(image_low, weight_high, None, *geometry)
            + torch.convolution(image_high, weight_low, None, *geometry)
            + torch.convolution(image_high, weight_high, None, *geometry)
        )

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        image, weight = ctx.saved_tensors
        needs_grad = [ctx.needs_input_grad[0], ctx.needs_input_grad[1], False]
        if torch.is_grad_enabled() or is_transformed():  # the split has no derivative
            terms = [(grad_output.double(), image.double(), weight.double())]
        else:
            grad_high, grad_low = _split_tf32(grad_output)
            image_high, image_low = _split_tf32(image)
            weight_high, weight_low = _split_tf32(weight)
            terms = [
                (grad_low, image_high, weight_high),
                (grad_high, image_low, weight_low),
                (grad_high, image_high, weight_high),
            ]
        gradients = [
            torch.ops.aten.convolution_backward(*operands, None, *ctx.geometry, needs_grad)
            for operands in terms
        ]
        totals: list[Tensor | None] = [None] * 3
        for index in 0, 1:
            if needs_grad[index]:
                first, *others = (term[index] for term in gradients)
                totals[index] = sum(others, first).float()
        return tuple(totals)
