import gc
from typing import Any, NamedTuple

import numpy as np
import pytest

from torchwiener.ops.simd.compiling import kernel
from torchwiener.ops.simd.tables import Table


class Inner(NamedTuple):
    factor: float
    table: Any


class Outer(NamedTuple):
    row: int
    inner: Any
    column: int


@kernel
def _read(record):
    return record.inner.factor * record.inner.table[record.row, record.column]


@pytest.mark.parametrize("dtype", [np.float32, np.int64])
def test_a_kernel_reads_each_field_of_nested_tuples(dtype):
    view = np.arange(60, dtype=dtype).reshape(6, 10)[::-2, 1::3].T
    assert _read(Outer(2, Inner(-0.5, Table(view)), np.int32(1))) == -0.5 * view[2, 1]
    assert gc.isenabled()
