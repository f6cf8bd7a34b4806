"""Border continuation without a mask: the unknowns are a bottom strip and a right strip.

The FFTs are PyTorch's, and the kernels do everything between them. Residuals are stored for the
strips only. The right strip is transposed, and both strips include the corner. Dot products come
from the spectra by Parseval's theorem, as partial sums that the next kernel adds in a fixed order.
"""

# mypy: allow-untyped-defs

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchwiener.ops.border_continuation.reference import (
    ABSOLUTE_EPSILON,
    RELATIVE_EPSILON,
    STEP_COUNT,
    compute_row_coupling,
    transpose_spectrum,
)
from torchwiener.ops.border_continuation.triton_toeplitz import StripSolver, count_conjugates
from torchwiener.ops.triton_primitives.launch import Kernel, ceil_div

_BLOCK, _SPECTRUM_BLOCK = tl.constexpr(1024), tl.constexpr(4096)
_STEP_COUNT = tl.constexpr(STEP_COUNT)
_ABSOLUTE_EPSILON, _RELATIVE_EPSILON = (
    tl.constexpr(ABSOLUTE_EPSILON),
    tl.constexpr(RELATIVE_EPSILON),
)


def solve_border_strips(initial: Tensor, precision: Tensor, height: int, width: int) -> Tensor:
    batch_size, channel_count, grid_height, grid_width = initial.shape
    shape, plane_count = (grid_height, grid_width), batch_size * channel_count
    precision = precision.expand(batch_size, channel_count, -1, -1).contiguous()
    bottom_solver = StripSolver(compute_row_coupling(precision), grid_height - height)
    right_solver = StripSolver(
        compute_row_coupling(transpose_spectrum(precision, shape)), grid_width - width
    )
    bin_count = grid_height * (grid_width // 2 + 1)
    curvatures = initial.new_empty(plane_count, ceil_div(bin_count, _SPECTRUM_BLOCK.value))
    energies = initial.new_empty(plane_count, STEP_COUNT)

    def filter_spectrum(values: Tensor) -> Tensor:
        spectrum = torch.fft.rfft2(values).contiguous()
        _multiply_spectrum.launch(
            curvatures.numel(),
            8,  # warps
            spectrum_ptr=torch.view_as_real(spectrum),
            precision_ptr=precision,
            curvatures_ptr=curvatures,
            grid_height=grid_height,
            grid_width=grid_width,
        )
        return spectrum

    def invert_spectrum(spectrum: Tensor) -> Tensor:
        return torch.fft.irfft2(spectrum, shape, norm="forward").contiguous()

    output = initial.clone(memory_format=torch.contiguous_format)
    direction, response = torch.zeros_like(output), invert_spectrum(filter_spectrum(output))
    bottom = response[..., height:, :].clone(memory_format=torch.contiguous_format)
    right = response[..., width:].mT.clone(memory_format=torch.contiguous_format)
    sizes = {"height": height, "width": width, "grid_height": grid_height, "grid_width": grid_width}
    program_count = plane_count * ceil_div(grid_height * grid_width - height * width, _BLOCK.value)
    for step in range(STEP_COUNT):
        _update_direction.launch(
            program_count,
            4,  # warps
            direction_ptr=direction,
            bottom_ptr=bottom_solver.solve(bottom),
            right_ptr=right_solver.solve(right),
            bottom_energies_ptr=bottom_solver.energies,
            right_energies_ptr=right_solver.energies,
            energies_ptr=energies,
            step=step,
            **sizes,
        )
        spectrum = filter_spectrum(direction)
        if step + 1 < STEP_COUNT:  # the last step's residual is never read
            response = invert_spectrum(spectrum)
        del spectrum
        _update_solution.launch(
            program_count,
            4,  # warps
            output_ptr=output,
            direction_ptr=direction,
            response_ptr=response,
            bottom_ptr=bottom,
            right_ptr=right,
            curvatures_ptr=curvatures,
            energies_ptr=energies,
            curvature_count=curvatures.shape[1],
            step=step,
            **sizes,
        )
    return output


@Kernel
def _multiply_spectrum(spectrum_ptr, precision_ptr, curvatures_ptr, grid_height, grid_width):
    """Multiply by the precision in place, and store partial sums of <values, filtered values>."""
    frequency_count = grid_width // 2 + 1
    bin_count = grid_height * frequency_count
    block_count = tl.cdiv(bin_count, _SPECTRUM_BLOCK)
    index = tl.program_id(0) % block_count * _SPECTRUM_BLOCK + tl.arange(0, _SPECTRUM_BLOCK)
    offsets, mask = tl.program_id(0) // block_count * bin_count + index, index < bin_count
    gain = tl.load(precision_ptr + offsets, mask, 0.0) / (grid_height * grid_width)
    ptrs = spectrum_ptr + 2 * offsets
    real, imag = tl.load(ptrs, mask, 0.0), tl.load(ptrs + 1, mask, 0.0)
    curvature = gain * real * real + gain * imag * imag
    curvature *= count_conjugates(index % frequency_count, grid_width)
    tl.store(curvatures_ptr + tl.program_id(0), tl.sum(curvature))
    tl.store(ptrs, gain * real, mask)
    tl.store(ptrs + 1, gain * imag, mask)


@Kernel
def _update_direction(
    direction_ptr,
    bottom_ptr,
    right_ptr,
    bottom_energies_ptr,
    right_energies_ptr,
    energies_ptr,
    step,
    height,
    width,
    grid_height,
    grid_width,
):
    """Combine the strips' solutions and the previous direction; store this step's energy."""
    plane, is_first, offsets, bottom_offsets, right_offsets, in_bottom, in_right = _locate_unknowns(
        height, width, grid_height, grid_width
    )
    energy = _sum_row(bottom_energies_ptr, plane, grid_width // 2 + 1)
    energy += _sum_row(right_energies_ptr, plane, grid_height // 2 + 1)
    energies_ptr += plane * _STEP_COUNT
    direction = tl.load(bottom_ptr + bottom_offsets, in_bottom, 0.0)
    direction += tl.load(right_ptr + right_offsets, in_right, 0.0)
    if step > 0:
        momentum = energy / (tl.load(energies_ptr + step - 1) + _load_epsilon(energies_ptr))
        direction += momentum * tl.load(direction_ptr + offsets, in_bottom | in_right, 0.0)
    tl.store(direction_ptr + offsets, direction, in_bottom | in_right)
    tl.store(energies_ptr + step, energy, is_first)


@Kernel
def _update_solution(
    output_ptr,
    direction_ptr,
    response_ptr,
    bottom_ptr,
    right_ptr,
    curvatures_ptr,
    energies_ptr,
    curvature_count,
    step,
    height,
    width,
    grid_height,
    grid_width,
):
    """Move the output along the direction, and update the residuals of both strips."""
    plane, _, offsets, bottom_offsets, right_offsets, in_bottom, in_right = _locate_unknowns(
        height, width, grid_height, grid_width
    )
    energies_ptr += plane * _STEP_COUNT
    curvature = _sum_row(curvatures_ptr, plane, curvature_count)
    step_size = tl.load(energies_ptr + step) / (curvature + _load_epsilon(energies_ptr))
    mask = in_bottom | in_right
    _subtract(output_ptr + offsets, step_size * tl.load(direction_ptr + offsets, mask, 0.0), mask)
    change = step_size * tl.load(response_ptr + offsets, mask, 0.0)
    _subtract(bottom_ptr + bottom_offsets, change, in_bottom)
    _subtract(right_ptr + right_offsets, change, in_right)


@triton.jit
def _locate_unknowns(height, width, grid_height, grid_width):
    """Return this program's plane, whether it is that plane's first, and offsets and masks."""
    row_count, column_count = grid_height - height, grid_width - width
    bottom_area, unknown_count = row_count * grid_width, grid_height * grid_width - height * width
    block_count = tl.cdiv(unknown_count, _BLOCK)
    plane, block = tl.program_id(0) // block_count, tl.program_id(0) % block_count
    index = block * _BLOCK + tl.arange(0, _BLOCK)
    in_bottom, right_index = index < bottom_area, tl.maximum(index - bottom_area, 0)
    row = tl.where(in_bottom, height + index // grid_width, right_index // column_count)
    column = tl.where(in_bottom, index % grid_width, width + right_index % column_count)
    offsets = (plane * grid_height + row) * grid_width + column
    right_offsets = (plane * column_count + column - width) * grid_height + row
    in_right = (column >= width) & (index < unknown_count)
    return (
        plane,
        block == 0,
        offsets,
        plane * bottom_area + index,
        right_offsets,
        in_bottom,
        in_right,
    )


@triton.jit
def _sum_row(matrix_ptr, row, column_count):
    totals = tl.zeros((_BLOCK,), tl.float32)
    for start in range(0, column_count, _BLOCK):
        column = start + tl.arange(0, _BLOCK)
        totals += tl.load(matrix_ptr + row * column_count + column, column < column_count, 0.0)
    return tl.sum(totals)


@triton.jit
def _load_epsilon(energies_ptr):
    return _RELATIVE_EPSILON * tl.load(energies_ptr) + _ABSOLUTE_EPSILON


@triton.jit
def _subtract(ptrs, values, mask):
    tl.store(ptrs, tl.load(ptrs, mask, 0.0) - values, mask)
