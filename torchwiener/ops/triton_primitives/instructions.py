"""Single PTX instructions, each with its equivalent for Triton's interpreter.

For each ``tl.load`` and ``tl.store``, Triton's coalescing pass takes time quadratic in the kernel's
size: 110 s for a 16 x 16 tridiagonal reduction (Triton 3.6). `load` and `store` are elementwise
operations, which that pass skips, and which keep the layout of their operands.
"""

import triton
import triton.language as tl

from torchwiener.ops.dispatch import is_interpreted

INTERPRETED = tl.constexpr(is_interpreted())
_HALF_LN_2 = tl.constexpr(0.34657359027997264)


@triton.jit
def load(ptrs: tl.tensor) -> tl.tensor:
    """Load 32-bit values that this kernel does not write."""
    if INTERPRETED:
        values = tl.load(ptrs)
    else:
        values = tl.inline_asm_elementwise(
            "ld.global.nc.b32 $0, [$1];", "=r,l", [ptrs], ptrs.dtype.element_ty, True, 1
        )
    return values


@triton.jit
def reload(ptrs: tl.tensor) -> tl.tensor:
    """Load float32 values that the same thread has written with `store`."""
    if INTERPRETED:
        values = tl.load(ptrs)
    else:
        values = tl.inline_asm_elementwise(
            "ld.global.f32 $0, [$1];", "=f,l", [ptrs], tl.float32, False, 1
        )
    return values


@triton.jit
def store(ptrs: tl.tensor, values: tl.tensor) -> None:
    """Store float32 ``values`` of the shape of ``ptrs``."""
    if INTERPRETED:
        tl.store(ptrs, values)
    else:
        operands = [ptrs.to(tl.int64), values]  # a pointer and a float cannot be broadcast together
        tl.inline_asm_elementwise(
            "st.global.f32 [$1], $2; mov.b32 $0, 0;", "=r,l,f", operands, tl.int32, False, 1
        )


@triton.jit
def reciprocal(values: tl.tensor) -> tl.tensor:
    """Return ``1 / values`` to 1 ulp, for normal numbers. A division takes six instructions."""
    if INTERPRETED:
        result = 1 / values
    else:
        result = tl.inline_asm_elementwise(
            "rcp.approx.ftz.f32 $0, $1;", "=f,f", [values], tl.float32, True, 1
        )
    return result


@triton.jit
def log_sqrt(values: tl.tensor) -> tl.tensor:
    """Return ``log(values) / 2`` for normal numbers. ``tl.log`` takes over 20 instructions."""
    if INTERPRETED:
        exponent = tl.log2(values)
    else:
        exponent = tl.inline_asm_elementwise(
            "lg2.approx.ftz.f32 $0, $1;", "=f,f", [values], tl.float32, True, 1
        )
    return exponent * _HALF_LN_2
