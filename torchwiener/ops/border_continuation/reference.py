"""The reference implementation of border continuation: preconditioned conjugate gradients."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.ops.fourier.spectra import Shape, apply_gain, spectrum_mean, whole_spectrum
from torchwiener.ops.recompute import checkpointed
from torchwiener.ops.strips import in_strips
from torchwiener.ops.triangular import inverse_root

Operator = Callable[[Tensor], Tensor]

STEP_COUNT = 10
# Added to each denominator, so that the steps tend to zero after convergence. The first is
# relative to the initial residual energy.
RELATIVE_EPSILON, ABSOLUTE_EPSILON = 1e-10, 1e-12
_DAMPING = 2e-6  # keeps the strips positive definite in float32


def solve_unknown_pixels(
    initial: Tensor, frame: Shape, precision: Tensor, valid: Tensor | None
) -> Tensor:
    shape = initial.shape[-2], initial.shape[-1]
    rows, columns = shape[0] - frame[0], shape[1] - frame[1]
    holes = initial.new_zeros(frame) if valid is None else (~valid).to(initial.dtype)
    unknown = F.pad(holes, (0, columns, 0, rows), value=1.0)
    solve_bottom = _strip_solver(precision, rows)
    solve_right = _strip_solver(transpose_spectrum(precision, shape), columns)
    hole_gain = None
    if valid is not None:
        hole_gain = F.pad(holes, (0, columns, 0, rows)) / spectrum_mean(precision, shape[1])

    def precondition(residual: Tensor) -> Tensor:
        # Exact for each strip alone; the two interact only near the frame's corners.
        correction = solve_bottom(residual) + solve_right(residual.mT).mT
        return correction if hole_gain is None else correction.addcmul(hole_gain, residual)

    def apply_system(values: Tensor) -> Tensor:
        return apply_gain(values, precision) * unknown

    return initial - _conjugate_gradients(apply_system, precondition, apply_system(initial))


def compute_row_coupling(precision: Tensor) -> Tensor:
    """Return the coupling of two rows ``(..., horizontal frequencies, lags)``, complex."""
    return torch.fft.ifft(precision.mT + _DAMPING).resolve_conj()


def _strip_solver(precision: Tensor, rows: int) -> Operator:
    """Solves for the grid's last rows: a small Toeplitz system at each horizontal frequency."""
    if rows == 0:
        return torch.zeros_like
    coupling = compute_row_coupling(precision)
    index = torch.arange(rows, device=precision.device)
    lag = (index.unsqueeze(1) - index) % coupling.shape[-1]

    def factored(real: Tensor, imaginary: Tensor) -> Tensor:
        # Not every device factors complex matrices. With J the reversal, (I + iJ) / sqrt(2) turns a
        # Hermitian Toeplitz matrix A + iB into the real A + JB.
        return inverse_root(real[..., lag] + imaginary[..., lag.flip(0)])

    root = in_strips(factored, coupling.real, coupling.imag)

    def turned(real: Tensor, imaginary: Tensor, sign: int) -> tuple[Tensor, Tensor]:
        return real - sign * imaginary.flip(-1), imaginary + sign * real.flip(-1)

    def solve(residual: Tensor) -> Tensor:
        strip = torch.fft.rfft(residual[..., -rows:, :]).mT
        solved = torch.stack(turned(strip.real, strip.imag, -1), -2) @ root.mT @ root / 2
        strip = torch.complex(*turned(solved[..., 0, :], solved[..., 1, :], 1))
        strip = torch.fft.irfft(strip.mT, n=residual.shape[-1])
        return F.pad(strip, (0, 0, residual.shape[-2] - rows, 0))

    return solve


def transpose_spectrum(even: Tensor, shape: Shape) -> Tensor:
    """Return the half spectrum of the transposed image, from that of the image."""
    return whole_spectrum(even, shape[1])[..., : shape[0] // 2 + 1, :].mT


def _conjugate_gradients(system: Operator, precondition: Operator, residual: Tensor) -> Tensor:
    """A fixed number of steps, so that nothing waits for the device or depends on the batch."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((-2, -1), keepdim=True)

    solution, direction = torch.zeros_like(residual), precondition(residual)
    energy = dot(residual, direction)
    epsilon = RELATIVE_EPSILON * energy + ABSOLUTE_EPSILON

    def advance(*state: Tensor) -> tuple[Tensor, ...]:
        residual, direction, previous = state
        response = system(direction)
        step = previous / (dot(direction, response) + epsilon)
        residual = residual.addcmul(-step, response)
        correction = precondition(residual)
        energy = dot(residual, correction)
        return step, residual, correction.addcmul(energy / (previous + epsilon), direction), energy

    for _ in range(STEP_COUNT):
        step, residual, following, energy = checkpointed(
            residual, advance, residual, direction, energy
        )
        solution, direction = solution.addcmul(step, direction), following
    return solution
