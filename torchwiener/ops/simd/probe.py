"""A tiny kernel that shows whether this machine's Numba can run the others."""

import math
from typing import Any

import numpy as np

from torchwiener.ops.simd.compiling import kernel
from torchwiener.ops.simd.tables import vectors


@kernel
def _exponential(table: Any) -> None:
    table[0] = math.exp(table[0] + 1)


def probe() -> None:
    table = vectors(np.float32, 1)
    _exponential(table)
    if not np.allclose(table.array, math.e):
        raise RuntimeError("a test kernel gave a wrong result")
