"""LARK's steering metric and cluster labels in Triton, with a thread per pixel or patch."""

import triton
import triton.language as tl
from torch import Tensor

from torchwiener.ops.lark import reference
from torchwiener.ops.triton_primitives.launch import Kernel, ceil_div

_BLOCK = tl.constexpr(256)
_BLUR_TAP = tl.constexpr(reference.BLUR_TAP)
_EXPONENT_SCALE = tl.constexpr(-0.5 / reference.BANDWIDTH**2)
_MIN_EXPONENT = tl.constexpr(float(reference.MIN_EXPONENT))


def compute_steering_metric(grey: Tensor, patch_size: int) -> Tensor:
    batch_size, height, width = grey.shape
    gradients = grey.new_empty(batch_size, 2, height, width)
    metric = grey.new_empty(batch_size, 3, height, width)
    program_count = batch_size * ceil_div(height * width, _BLOCK.value)
    shared = {"gradients_ptr": gradients, "height": height, "width": width}
    _compute_gradients.launch(program_count, 8, grey_ptr=grey.contiguous(), **shared)
    _compute_metric.launch(program_count, 8, metric_ptr=metric, PATCH_SIZE=patch_size, **shared)
    return metric


def label_patches(
    metric: Tensor, mean: Tensor, components: Tensor, centres: Tensor, patch_size: int
) -> Tensor:
    labels = reference.allocate_labels(metric, patch_size)
    batch_size, rows, columns = labels.shape
    _label_patches.launch(
        batch_size * ceil_div(rows * columns, _BLOCK.value),
        4,
        labels_ptr=labels,
        metric_ptr=metric.contiguous(),
        components_ptr=components.contiguous(),
        projected_mean_ptr=(components @ mean).contiguous(),
        centres_ptr=centres.contiguous(),
        rows=rows,
        columns=columns,
        num_clusters=centres.shape[1],
        PATCH_SIZE=patch_size,
        DIMENSIONS=centres.shape[2],
    )
    return labels


@triton.jit
def _locate_block(height: tl.tensor, width: tl.tensor) -> tl.tuple:
    """Return the program's image, and its flat indices, rows, columns and mask in that image."""
    block_count = tl.cdiv(height * width, _BLOCK)
    indices = tl.program_id(0) % block_count * _BLOCK + tl.arange(0, _BLOCK)
    mask = indices < height * width
    indices = tl.minimum(indices, height * width - 1)
    return tl.program_id(0) // block_count, indices, indices // width, indices % width, mask


@triton.jit
def _mirror_indices(indices: tl.tensor, size: tl.tensor) -> tl.tensor:
    """Reflect ``indices``, which are at least ``-2 * size``, as `mirror_pad` does."""
    phase = (indices + 2 * size) % (2 * size)
    return tl.minimum(phase, 2 * size - 1 - phase)


@triton.jit
def _blur_at(
    grey_ptr: tl.tensor, y: tl.tensor, x: tl.tensor, height: tl.tensor, width: tl.tensor
) -> tl.tensor:
    """Return the unnormalised 3 x 3 Gaussian blur at ``(y, x)``."""
    total = tl.zeros((_BLOCK,), tl.float32)
    for dx in tl.static_range(-1, 2):
        column_ptr = grey_ptr + _mirror_indices(x + dx, width)
        above = tl.load(column_ptr + _mirror_indices(y - 1, height) * width)
        middle = tl.load(column_ptr + _mirror_indices(y, height) * width)
        below = tl.load(column_ptr + _mirror_indices(y + 1, height) * width)
        total += (middle + _BLUR_TAP * (above + below)) * (1.0 if dx == 0 else _BLUR_TAP)
    return total


@Kernel
def _compute_gradients(
    gradients_ptr: tl.tensor, grey_ptr: tl.tensor, height: tl.int32, width: tl.int32
) -> None:
    image, indices, y, x, mask = _locate_block(height, width)
    grey_ptr += image * height * width
    gradients_ptr += 2 * image * height * width + indices
    scale: tl.constexpr = 0.5 / ((1 + 2 * _BLUR_TAP) * (1 + 2 * _BLUR_TAP))
    above = _blur_at(grey_ptr, y - 1, x, height, width)
    below = _blur_at(grey_ptr, y + 1, x, height, width)
    left = _blur_at(grey_ptr, y, x - 1, height, width)
    right = _blur_at(grey_ptr, y, x + 1, height, width)
    tl.store(gradients_ptr, (below - above) * scale, mask)
    tl.store(gradients_ptr + height * width, (right - left) * scale, mask)


@Kernel
def _compute_metric(
    metric_ptr: tl.tensor,
    gradients_ptr: tl.tensor,
    height: tl.int32,
    width: tl.int32,
    PATCH_SIZE: tl.constexpr,
) -> None:
    image, indices, y, x, mask = _locate_block(height, width)
    gradients_ptr += 2 * image * height * width
    yy = tl.zeros((_BLOCK,), tl.float32)
    xy = tl.zeros((_BLOCK,), tl.float32)
    xx = tl.zeros((_BLOCK,), tl.float32)
    for dy in range(PATCH_SIZE):
        row_ptr = gradients_ptr + _mirror_indices(y + dy - PATCH_SIZE // 2, height) * width
        row_yy = tl.zeros((_BLOCK,), tl.float32)  # summing by rows limits the rounding error
        row_xy = tl.zeros((_BLOCK,), tl.float32)
        row_xx = tl.zeros((_BLOCK,), tl.float32)
        for dx in tl.static_range(PATCH_SIZE):
            pixel_ptr = row_ptr + _mirror_indices(x + dx - PATCH_SIZE // 2, width)
            along_y = tl.load(pixel_ptr)
            along_x = tl.load(pixel_ptr + height * width)
            row_yy += along_y * along_y
            row_xy += along_y * along_x
            row_xx += along_x * along_x
        yy += row_yy
        xy += row_xy
        xx += row_xx

    half_trace = 0.5 * (yy + xx)
    half_difference = 0.5 * (yy - xx)
    # In float64, the squares neither overflow nor underflow.
    wide_difference, wide_xy = half_difference.to(tl.float64), xy.to(tl.float64)
    radius = tl.sqrt(wide_difference * wide_difference + wide_xy * wide_xy).to(tl.float32)
    major = tl.sqrt(half_trace + radius)
    minor = tl.sqrt(tl.maximum(half_trace - radius, 0.0))
    elongation = (major + 1) / (minor + 1)
    scale = tl.sqrt(major * minor + 1e-7) / (2 * PATCH_SIZE)
    isotropic = scale * (elongation + 1 / elongation)
    anisotropic = scale * (elongation - 1 / elongation) / tl.where(radius > 0, radius, 1.0)
    metric_ptr += 3 * image * height * width + indices
    tl.store(metric_ptr, isotropic + anisotropic * half_difference, mask)
    tl.store(metric_ptr + height * width, anisotropic * xy, mask)
    tl.store(metric_ptr + 2 * height * width, isotropic - anisotropic * half_difference, mask)


@Kernel
def _label_patches(
    labels_ptr: tl.tensor,
    metric_ptr: tl.tensor,
    components_ptr: tl.tensor,
    projected_mean_ptr: tl.tensor,
    centres_ptr: tl.tensor,
    rows: tl.int32,
    columns: tl.int32,
    num_clusters: tl.int32,
    PATCH_SIZE: tl.constexpr,
    DIMENSIONS: tl.constexpr,
) -> None:
    PIXELS: tl.constexpr = PATCH_SIZE * PATCH_SIZE
    image, indices, y, x, mask = _locate_block(rows, columns)
    width = columns + PATCH_SIZE - 1
    plane_stride = (rows + PATCH_SIZE - 1) * width
    metric_ptr += 3 * image * plane_stride + y * width + x
    components_ptr += image * DIMENSIONS * PIXELS

    total = tl.zeros((_BLOCK,), tl.float32)
    features = (total,) * DIMENSIONS
    for pixel in range(PIXELS):
        pixel_ptr = metric_ptr + pixel // PATCH_SIZE * width + pixel % PATCH_SIZE
        dy = pixel // PATCH_SIZE - PATCH_SIZE // 2
        dx = pixel % PATCH_SIZE - PATCH_SIZE // 2
        exponent = tl.load(pixel_ptr) * (dy * dy)
        exponent += tl.load(pixel_ptr + plane_stride) * (2 * dy * dx)
        exponent += tl.load(pixel_ptr + 2 * plane_stride) * (dx * dx)
        kernel = tl.exp(tl.minimum(tl.maximum(exponent * _EXPONENT_SCALE, _MIN_EXPONENT), 0.0))
        total += kernel
        updated: tl.tuple = ()
        for axis in tl.static_range(DIMENSIONS):
            updated += (features[axis] + kernel * tl.load(components_ptr + axis * PIXELS + pixel),)
        features = updated

    points: tl.tuple = ()
    for axis in tl.static_range(DIMENSIONS):
        mean = tl.load(projected_mean_ptr + image * DIMENSIONS + axis)
        points += (features[axis] / total - mean,)
    labels = tl.zeros((_BLOCK,), tl.int32)
    min_distances = tl.full((_BLOCK,), float("inf"), tl.float32)
    for label in range(num_clusters):
        centre_ptr = centres_ptr + (image * num_clusters + label) * DIMENSIONS
        distances = tl.zeros((_BLOCK,), tl.float32)
        for axis in tl.static_range(DIMENSIONS):
            difference = points[axis] - tl.load(centre_ptr + axis)
            distances += difference * difference
        labels = tl.where(distances < min_distances, label, labels)
        min_distances = tl.minimum(distances, min_distances)
    tl.store(labels_ptr + image * rows * columns + indices, labels, mask)
