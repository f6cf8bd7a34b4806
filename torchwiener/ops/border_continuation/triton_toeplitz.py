"""Triton kernels that solve a Hermitian Toeplitz system at each frequency of a border strip.

Levinson's recursion gives the first column ``a`` of each inverse in O(n²), where a Cholesky
factorisation takes O(n³) and n² values of memory. The Gohberg-Semencul formula then applies the
inverse as ``A Aᴴ - B Bᴴ``. Both factors are lower triangular and Toeplitz: ``A[i, j] = a[i - j]``,
and ``B[i, j] = conj(a[n - (i - j)])`` for ``i > j``.
"""

# mypy: allow-untyped-defs

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchwiener.ops.triton_primitives.launch import Kernel, compute_block_size

_TILE_AREA = 1024


class StripSolver:
    """The inverse of the system for a strip of ``row_count`` periodic rows.

    ``coupling`` is ``(B, C, frequencies, lags)``, complex, with at least ``row_count`` lags.
    """

    def __init__(self, coupling: Tensor, row_count: int) -> None:
        lags = torch.view_as_real(coupling[..., :row_count].contiguous())
        self._row_count, self._block = row_count, max(compute_block_size(row_count), 32)
        self._generators = torch.empty_like(lags)
        # Each frequency's term of <residual, solution> in the last call of `solve`.
        self.energies = lags.new_empty(coupling.shape[:-1])
        _run_levinson.launch(
            self.energies.numel(),
            min(self._block // 32, 4),  # warps
            lags_ptr=lags,
            generators_ptr=self._generators,
            size=row_count,
            BLOCK=self._block,
        )

    def solve(self, residual: Tensor) -> Tensor:
        """Return the contiguous solution for ``residual``, ``(B, C, row_count, length)``."""
        spectrum, length = torch.fft.rfft(residual).contiguous(), residual.shape[-1]
        _apply_inverse.launch(
            self.energies.numel(),
            4,  # warps
            spectrum_ptr=torch.view_as_real(spectrum),
            generators_ptr=self._generators,
            energies_ptr=self.energies,
            size=self._row_count,
            length=length,
            BLOCK=self._block,
            COLUMN_BLOCK=max(_TILE_AREA // self._block, 1),
        )
        return torch.fft.irfft(spectrum, length, norm="forward").contiguous()


@triton.jit
def count_conjugates(frequency, length):
    """Return how many bins of the full spectrum a bin of ``rfft`` represents."""
    return tl.where((frequency == 0) | (2 * frequency == length), 1.0, 2.0)


@Kernel
def _run_levinson(lags_ptr, generators_ptr, size, BLOCK: tl.constexpr):
    """Store the inverse's first column, divided by the square root of its first entry."""
    offset, index = tl.program_id(0).to(tl.int64) * size * 2, tl.arange(0, BLOCK)
    lags_ptr += offset
    # The recursion is only weakly stable, and the condition number reaches 5e5: use float64.
    error = tl.load(lags_ptr).to(tl.float64)
    real, imag = (index == 0).to(tl.float64), tl.zeros((BLOCK,), tl.float64)
    for order in range(1, size):
        mask, mirrored = index <= order, tl.maximum(order - index, 0)
        lag_real = tl.load(lags_ptr + 2 * mirrored, mask, 0.0).to(tl.float64)
        lag_imag = tl.load(lags_ptr + 2 * mirrored + 1, mask, 0.0).to(tl.float64)
        scale = -1 / error
        reflection_real = scale * tl.sum(lag_real * real - lag_imag * imag)
        reflection_imag = scale * tl.sum(lag_real * imag + lag_imag * real)
        mirrored_real = tl.where(mask, tl.gather(real, mirrored, 0), 0.0)
        mirrored_imag = tl.where(mask, tl.gather(imag, mirrored, 0), 0.0)
        real += reflection_real * mirrored_real + reflection_imag * mirrored_imag
        imag += reflection_imag * mirrored_real - reflection_real * mirrored_imag
        error *= 1 - reflection_real * reflection_real - reflection_imag * reflection_imag
    norm = 1 / tl.sqrt(error)
    tl.store(generators_ptr + offset + 2 * index, (real * norm).to(tl.float32), index < size)
    tl.store(generators_ptr + offset + 2 * index + 1, (imag * norm).to(tl.float32), index < size)


@Kernel
def _apply_inverse(
    spectrum_ptr,
    generators_ptr,
    energies_ptr,
    size,
    length,
    BLOCK: tl.constexpr,
    COLUMN_BLOCK: tl.constexpr,
):
    """Solve one frequency's system in place, and divide by ``length`` for the inverse FFT."""
    system, frequency_count = tl.program_id(0).to(tl.int64), length // 2 + 1
    plane, frequency, row = system // frequency_count, system % frequency_count, tl.arange(0, BLOCK)
    generators_ptr += system * size * 2
    ptrs = spectrum_ptr + ((plane * size + row) * frequency_count + frequency) * 2
    rhs_real, rhs_imag = tl.load(ptrs, row < size, 0.0), tl.load(ptrs + 1, row < size, 0.0)
    real = tl.zeros((COLUMN_BLOCK, BLOCK), tl.float32)
    imag = tl.zeros((COLUMN_BLOCK, BLOCK), tl.float32)
    for start in range(0, size, COLUMN_BLOCK):
        lag = row[None, :] - (start + tl.arange(0, COLUMN_BLOCK))[:, None]
        mask = (lag >= 0) & (row[None, :] < size)
        a_real = tl.load(generators_ptr + 2 * lag, mask, 0.0)
        a_imag = tl.load(generators_ptr + 2 * lag + 1, mask, 0.0)
        b_real = tl.load(generators_ptr + 2 * (size - lag), mask & (lag > 0), 0.0)
        b_imag = -tl.load(generators_ptr + 2 * (size - lag) + 1, mask & (lag > 0), 0.0)
        a_term_real, a_term_imag = _project(a_real, a_imag, rhs_real, rhs_imag)
        b_term_real, b_term_imag = _project(b_real, b_imag, rhs_real, rhs_imag)
        real += a_term_real - b_term_real
        imag += a_term_imag - b_term_imag
    solution_real, solution_imag = tl.sum(real, 0) / length, tl.sum(imag, 0) / length
    energy = tl.sum(rhs_real * solution_real + rhs_imag * solution_imag)
    tl.store(energies_ptr + system, count_conjugates(frequency, length) * energy)
    tl.debug_barrier()  # every thread has read the right-hand side
    tl.store(ptrs, solution_real, row < size)
    tl.store(ptrs + 1, solution_imag, row < size)


@triton.jit
def _project(real, imag, rhs_real, rhs_imag):
    """Return ``v (vᴴ rhs)`` for each complex row ``v`` of a tile."""
    dot_real = tl.sum(real * rhs_real[None, :] + imag * rhs_imag[None, :], 1, keep_dims=True)
    dot_imag = tl.sum(real * rhs_imag[None, :] - imag * rhs_real[None, :], 1, keep_dims=True)
    return real * dot_real - imag * dot_imag, real * dot_imag + imag * dot_real
