"""Convolution and spectra on a periodic grid. Spectra have the layout of ``torch.fft.rfft2``."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.core.cache import cache_by_size
from torchwiener.ops.borders import mirror_pad
from torchwiener.ops.mappable import in_place

Shape = tuple[int, int]


def transfer_function(kernel: Tensor, shape: Shape) -> Tensor:
    """The spectrum of ``(..., h, w)`` kernels, centred at ``size // 2``, on a grid of ``shape``."""
    return torch.complex(*transfer_parts(kernel, shape))


def transfer_parts(kernel: Tensor, shape: Shape) -> tuple[Tensor, Tensor]:
    """Its real and imaginary parts, on which arithmetic is faster than on complex numbers."""
    # A kernel is small, so thin products cost less than an FFT, and any size wraps correctly.
    down, across = _make_dft_factors(shape, (kernel.shape[-2], kernel.shape[-1]), kernel)
    real, imaginary = (down @ (kernel[..., None, None, :, :] @ across).flatten(-3, -2)).unbind(-3)
    return real, imaginary


@cache_by_size
def _make_dft_factors(shape: Shape, kernel_shape: Shape, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``[cos | sin]`` for the rows, and 2 x 2 rotation blocks for the columns."""
    down = _phases(shape[0], shape[0], kernel_shape[0], like)
    across = _phases(shape[1] // 2 + 1, shape[1], kernel_shape[1], like).mT
    cos, sin = across.cos(), across.sin()
    rotation = torch.stack([cos, -sin, sin, cos]).unflatten(0, (2, 2))
    return torch.cat([down.cos(), down.sin()], -1), rotation


def _phases(count: int, period: int, taps: int, like: Tensor) -> Tensor:
    frequency = torch.arange(count, device=like.device).unsqueeze(1)
    offset = torch.arange(taps, device=like.device) - taps // 2
    return (frequency * offset % period).to(like.dtype) * (-2 * torch.pi / period)


def compute_transfer_power(kernel: Tensor, shape: Shape) -> Tensor:
    """Return ``|H|²``, the squared magnitude of `transfer_function`."""
    real, imaginary = transfer_parts(kernel, shape)
    return in_place(real * real, "addcmul", imaginary, imaginary)


def regularised_inverse(transfer: tuple[Tensor, Tensor], penalty: Tensor) -> Tensor:
    """``conj(H) / (|H|² + penalty)`` from the parts of H; zero where both terms vanish."""
    real, imaginary = transfer
    denominator = in_place(torch.addcmul(penalty, real, real), "addcmul", imaginary, imaginary)
    denominator.clamp_min_((100 * torch.finfo(real.dtype).eps) ** 2)
    return torch.complex(real / denominator, (imaginary / denominator).neg_())


def squared_magnitude(spectrum: Tensor) -> Tensor:
    """``|z|²``, faster than through ``abs`` and smooth at zero."""
    imaginary = spectrum.imag
    return in_place(spectrum.real.square(), "addcmul", imaginary, imaginary)


@cache_by_size
def gradient_power(shape: Shape, like: Tensor) -> Tensor:
    """The squared response of both forward differences, on a half spectrum."""
    down = torch.fft.fftfreq(shape[0], dtype=like.dtype, device=like.device).unsqueeze(1)
    across = torch.fft.rfftfreq(shape[1], dtype=like.dtype, device=like.device)
    return 4 * ((torch.pi * down).sin().square() + (torch.pi * across).sin().square())


@cache_by_size
def squared_frequency(shape: Shape, like: Tensor) -> Tensor:
    """The squared radial frequency, in cycles per pixel."""
    rows = torch.fft.fftfreq(shape[0], dtype=like.dtype, device=like.device)
    columns = torch.fft.rfftfreq(shape[1], dtype=like.dtype, device=like.device)
    return rows.square().unsqueeze(1) + columns.square()


def spectrum_mean(values: Tensor, width: int) -> Tensor:
    """The mean over all frequencies, keeping both axes, of an even function stored as one half."""
    twice = values[..., 1 : (width + 1) // 2].sum((-2, -1), keepdim=True)
    return (values.sum((-2, -1), keepdim=True) + twice) / (values.shape[-2] * width)


def weight_half_spectrum(values: Tensor, width: int) -> Tensor:
    """Scale a half spectrum so that its sum is its `spectrum_mean`."""
    return values * _make_column_weights((values.shape[-2], width), values)


@cache_by_size
def _make_column_weights(shape: Shape, like: Tensor) -> Tensor:
    frequency = torch.arange(shape[1] // 2 + 1, device=like.device)
    has_conjugate = (frequency > 0) & (2 * frequency < shape[1])
    return (1 + has_conjugate.to(like.dtype)) / (shape[0] * shape[1])


def whole_spectrum(half: Tensor, width: int) -> Tensor:
    """An even function in the layout of ``fft2``, from its half."""
    negated = half[..., 1 : (width + 1) // 2].flip(-2, -1).roll(1, -2)
    return torch.cat([half, negated], -1)


def resample_spectrum(power: Tensor, shape: Shape) -> Tensor:
    """Interpolate a power in the layout of ``fft2`` to the half spectrum of another grid."""
    for axis, count in (-1, shape[1] // 2 + 1), (-2, shape[0]):
        below, above, weight = _make_resampling(power.shape[axis], shape[axis], count, power)
        ends = power.index_select(axis, below), power.index_select(axis, above)
        power = torch.lerp(*ends, weight.unsqueeze(1) if axis == -2 else weight)
    return power


@cache_by_size
def _make_resampling(
    source_size: int, target_size: int, count: int, like: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the two source indices of each target frequency, and the second one's weight."""
    position = torch.arange(count, device=like.device) * source_size
    below = position // target_size
    return below, (below + 1) % source_size, (position % target_size).to(like) / target_size


def apply_gain(image: Tensor, gain: Tensor) -> Tensor:
    """Filter a periodic image by a frequency response that broadcasts to its spectrum."""
    return torch.fft.irfft2(in_place(torch.fft.rfft2(image), "mul", gain), s=image.shape[-2:])


def convolve(image: Tensor, kernel: Tensor, *, circular: bool = False) -> Tensor:
    """Convolve ``(B, C, H, W)`` with ``(1 or B, h, w)``; borders are mirrored, or wrap around."""
    height, width = image.shape[-2:]
    if circular:
        return apply_gain(image, transfer_function(kernel, (height, width)).unsqueeze(1))
    rows, columns = kernel.shape[-2] // 2, kernel.shape[-1] // 2
    padded = mirror_pad(image, rows, rows, columns, columns)
    spare = [fast_size(size) - size for size in padded.shape[-2:]]
    blurred = convolve(F.pad(padded, (0, spare[1], 0, spare[0])), kernel, circular=True)
    return blurred[..., rows : rows + height, columns : columns + width]


def fast_size(least: int) -> int:
    """The smallest size from ``least`` up that is a power of two times 1, 3, 5, 7, 9, ... ."""
    sizes = []
    for odd in (1, 3, 5, 7, 9, 15, 21, 25, 27, 35, 45, 63, 75, 81, 105, 125, 135):
        size = 2 * odd
        while size < least:
            size *= 2
        sizes.append(size)
    return min(sizes)
