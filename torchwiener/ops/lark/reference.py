"""LARK features and labels in PyTorch operators, which define the results."""

import math

import torch
from torch import Tensor

from torchwiener.ops.borders import box_mean, mirror_pad
from torchwiener.ops.kmeans.reference import nearest_centre
from torchwiener.ops.mappable import in_place
from torchwiener.ops.patches.groups import chunks

BANDWIDTH = 1.4
BLUR_TAP = math.exp(-0.5 / 0.5**2)  # a Gaussian of standard deviation 0.5, at offset 1
MIN_EXPONENT = -25  # keeps products of kernels clear of denormal numbers, which are slow


def label_patches(
    metric: Tensor, mean: Tensor, components: Tensor, centres: Tensor, size: int
) -> Tensor:
    labels = allocate_labels(metric, size)
    rows, columns = labels.shape[1:]
    # Thin bands: the kernels are swept many times, and should stay in the cache.
    for band in chunks(rows, 8 * columns * size**2, metric.device):
        features = lark_features(metric[:, :, band.start : band.stop + size - 1], size)
        nearest = nearest_centre(components @ features - components @ mean, centres)
        labels[:, band] = nearest.unflatten(1, (-1, columns))
    return labels


def allocate_labels(images: Tensor, size: int) -> Tensor:
    """Return an uninitialised label for each patch of ``images`` ``(B, ..., H, W)``."""
    shape = images.shape[0], images.shape[-2] - size + 1, images.shape[-1] - size + 1
    return images.new_empty(shape, dtype=torch.int32)


def compute_steering_metric(grey: Tensor, size: int) -> Tensor:
    down, across = _smooth_gradients(grey)
    yy, xy, xx = (
        box_mean(a * b, size) * size**2 for a, b in ((down, down), (down, across), (across, across))
    )
    middle, lean = (yy + xx) / 2, (yy - xx) / 2
    radius = torch.hypot(lean, xy)
    major, minor = (middle + radius).sqrt(), (middle - radius).clamp_min(0).sqrt()
    elongation = (major + 1) / (minor + 1)
    scale = (major * minor + 1e-7).sqrt() / (2 * size)
    round_part = scale * (elongation + 1 / elongation)
    long_part = scale * (elongation - 1 / elongation) / torch.where(radius > 0, radius, 1)
    return torch.stack(
        [round_part + long_part * lean, long_part * xy, round_part - long_part * lean], 1
    )


def lark_features(metric: Tensor, size: int, step: int = 1) -> Tensor:
    """The kernel of every ``step``-th patch in each direction, ``(B, size ** 2, N)``.

    At offset x from the centre it is ``exp(-x^T C x / (2 * 1.4 ** 2))``, with the C of the pixel
    there, scaled to sum to one.
    """
    offsets = torch.arange(size, dtype=metric.dtype, device=metric.device) - size // 2
    offsets = offsets / (2**0.5 * BANDWIDTH)
    y, x = offsets.view(-1, 1, 1, 1), offsets.view(-1, 1, 1)
    yy, xy, xx = metric.unfold(2, size, step).unfold(3, size, step).permute(1, 0, 4, 5, 2, 3)
    exponent = yy.clone(memory_format=torch.contiguous_format).mul_(-y * y)
    exponent = in_place(in_place(exponent, "addcmul", xy, -2 * x * y), "addcmul", xx, -x * x)
    kernels = in_place(exponent, "clamp", MIN_EXPONENT, 0).exp_().flatten(3).flatten(1, 2)
    return kernels.mul_(kernels.sum(1, keepdim=True).reciprocal())


def _smooth_gradients(grey: Tensor) -> tuple[Tensor, Tensor]:
    """Central differences, after a 3 x 3 Gaussian. More blur would hide fine stripes."""
    smooth = mirror_pad(grey, 2, 2, 2, 2) / (2 * (1 + 2 * BLUR_TAP) ** 2)
    smooth = smooth[:, 1:-1] + BLUR_TAP * (smooth[:, :-2] + smooth[:, 2:])
    smooth = smooth[..., 1:-1] + BLUR_TAP * (smooth[..., :-2] + smooth[..., 2:])
    return smooth[:, 2:, 1:-1] - smooth[:, :-2, 1:-1], smooth[:, 1:-1, 2:] - smooth[:, 1:-1, :-2]
