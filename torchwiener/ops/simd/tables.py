"""Strided views for kernels, whose entries are vectors or scalars.

Inside a kernel a table has ``t[i, j]``, ``t[i]`` (the rest of the axes), ``t.shape``, ``t.T``,
``t.flat`` (of a contiguous table) and ``t.scalars`` (the lanes as a last axis). Nothing is
checked or reference-counted: the caller keeps the memory alive and the indices in range.
"""

import math
import operator
import struct
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
    unbox,
)

from torchwiener.ops.simd.vectors import LANES, Vector, as_vector, intrinsic


class TableType(types.Type):
    def __init__(self, dtype: Any, ndim: int, lanes: bool) -> None:
        self.dtype, self.ndim, self.lanes = dtype, ndim, lanes
        self.entry = Vector(dtype) if lanes else dtype
        self.size = 8 * (1 + 2 * ndim)  # in bytes, when packed
        super().__init__(f"Table({self.entry}, {ndim})")


@cache
def table_type(dtype: np.dtype, ndim: int, lanes: bool) -> TableType:
    return TableType(numba.from_dtype(dtype), ndim, lanes)


class Table:
    """An array on its way into a kernel. With ``lanes``, its last axis forms the vectors."""

    def __init__(self, array: np.ndarray, lanes: bool = False) -> None:
        ndim, itemsize = array.ndim - lanes, array.itemsize
        self.array, self.form = array, (array.dtype, ndim, lanes)
        strides = [stride // itemsize for stride in array.strides[:ndim]]
        self.packed = struct.pack(f"P{2 * ndim}q", array.ctypes.data, *array.shape[:ndim], *strides)

    @property
    def _numba_type_(self) -> TableType:
        return table_type(*self.form)


def vectors(dtype: Any, *shape: int) -> Table:
    """A table of zero vectors, aligned to cache lines."""
    size = math.prod(shape) * LANES
    memory = np.zeros(size + 16, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return Table(memory[start : start + size].reshape(*shape, LANES), lanes=True)


def staggered(dtype: Any, rows: int, columns: int) -> Table:
    """`vectors` with rows an odd step apart, or a column would crowd into a few cache sets."""
    return Table(vectors(dtype, rows, columns | 1).array[:, :columns], lanes=True)


@register_model(TableType)
class _TableModel(models.StructModel):
    def __init__(self, manager: Any, kind: TableType) -> None:
        axes = types.UniTuple(types.intp, kind.ndim)
        members = [("data", types.CPointer(kind.dtype)), ("shape", axes), ("strides", axes)]
        super().__init__(manager, kind, members)


class View:
    """A table while code is generated: LLVM values for its address, shape and strides."""

    def __init__(self, builder: Any, kind: TableType, value: Any) -> None:
        self.builder, self.kind = builder, kind
        self.data = builder.extract_value(value, 0)
        self.shape = cgutils.unpack_tuple(builder, builder.extract_value(value, 1))
        self.strides = cgutils.unpack_tuple(builder, builder.extract_value(value, 2))

    def address(self, *indices: Any) -> Any:
        pointer = self.data
        for index, stride in zip(indices, self.strides, strict=False):
            pointer = self.builder.gep(pointer, [self.builder.mul(index, stride)], inbounds=True)
        return pointer

    def load(self, *indices: Any) -> Any:
        pointer = self.address(*indices)
        return self.builder.load(self._entry(pointer), align=self.kind.dtype.bitwidth // 8)

    def store(self, value: Any, *indices: Any) -> None:
        pointer = self.address(*indices)
        self.builder.store(value, self._entry(pointer), align=self.kind.dtype.bitwidth // 8)

    def _entry(self, pointer: Any) -> Any:
        if not self.kind.lanes:
            return pointer
        vector = ir.VectorType(pointer.type.pointee, LANES)
        return self.builder.bitcast(pointer, vector.as_pointer())


def _pack(context: Any, builder: Any, kind: Any, data: Any, shape: Any, strides: Any) -> Any:
    table = cgutils.create_struct_proxy(kind)(context, builder)
    table.data = data
    table.shape = cgutils.pack_array(builder, shape)
    table.strides = cgutils.pack_array(builder, strides)
    return table._getvalue()


def packed_address(holder: Any, c: Any) -> Any:
    """Of the bytes that a Python object holds as ``packed``."""
    packed = c.pyapi.object_getattr_string(holder, "packed")
    address = c.pyapi.bytes_as_string(packed)
    c.pyapi.decref(packed)
    return address


def load_packed(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    value = builder.load(builder.bitcast(address, context.get_value_type(kind).as_pointer()))
    # No store can change it, so it need not be loaded again in a loop.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@unbox(TableType)
def _unbox_table(kind: TableType, table: Any, c: Any) -> NativeValue:
    return NativeValue(load_packed(c.context, c.builder, kind, packed_address(table, c)))


def _indexed(table: Any, index: Any) -> Any:
    if not isinstance(table, TableType):
        return None
    left = table.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
    return TableType(table.dtype, left, table.lanes) if left else table.entry


def _indices(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    if isinstance(kind, types.Integer):
        return [context.cast(builder, value, kind, types.intp)]
    pairs = zip(cgutils.unpack_tuple(builder, value), list(kind), strict=True)
    return [context.cast(builder, index, each, types.intp) for index, each in pairs]


type_callable(operator.getitem)(lambda context: _indexed)
type_callable(operator.setitem)(
    lambda context: lambda table, index, value: types.none if _indexed(table, index) else None
)


@lower_builtin(operator.getitem, TableType, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    view = View(builder, signature.args[0], values[0])
    indices = _indices(context, builder, signature.args[1], values[1])
    if len(indices) == view.kind.ndim:
        return view.load(*indices)
    shape, strides = view.shape[len(indices) :], view.strides[len(indices) :]
    return _pack(context, builder, signature.return_type, view.address(*indices), shape, strides)


@lower_builtin(operator.setitem, TableType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index_kind, value_kind = signature.args
    if kind.lanes:
        value = as_vector(context, builder, values[2], value_kind, kind.dtype)
    else:
        value = context.cast(builder, values[2], value_kind, kind.dtype)
    View(builder, kind, values[0]).store(value, *_indices(context, builder, index_kind, values[1]))
    return context.get_dummy_value()


def _attribute_type(kind: TableType, name: str) -> Any:
    return {
        "shape": types.UniTuple(types.intp, kind.ndim),
        "T": kind,
        "flat": TableType(kind.dtype, 1, kind.lanes),
        "scalars": TableType(kind.dtype, kind.ndim + 1, False),
    }.get(name)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = TableType

    def generic_resolve(self, kind: TableType, name: str) -> Any:  # type: ignore[override]
        return _attribute_type(kind, name)


@lower_getattr_generic(TableType)
def _attribute(context: Any, builder: Any, kind: TableType, value: Any, name: str) -> Any:
    view = View(builder, kind, value)
    if name == "shape":
        return cgutils.pack_array(builder, view.shape)
    if name == "T":
        shape, strides = view.shape[::-1], view.strides[::-1]
    elif name == "flat":
        size = view.shape[0]
        for length in view.shape[1:]:
            size = builder.mul(size, length)
        shape, strides = [size], view.strides[-1:]
    else:
        shape = [*view.shape, cgutils.intp_t(LANES)]
        strides = [*view.strides, cgutils.intp_t(1)]
    return _pack(context, builder, _attribute_type(kind, name), view.data, shape, strides)


@intrinsic
def part(typing: Any, table: Any, start: Any, stop: Any) -> Any:
    """``table[start:stop]``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view = View(builder, table, values[0])
        shape = [builder.sub(values[2], values[1]), *view.shape[1:]]
        return _pack(context, builder, table, view.address(values[1]), shape, view.strides)

    return table(table, types.intp, types.intp), emit


@intrinsic
def folded(typing: Any, table: Any, rows: Any, columns: Any) -> Any:
    """``table.reshape(rows, columns)``, for a table whose entries are evenly spaced."""
    kind = TableType(table.dtype, 2, table.lanes)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view = View(builder, table, values[0])
        strides = [builder.mul(view.strides[-1], values[2]), view.strides[-1]]
        return _pack(context, builder, kind, view.data, values[1:], strides)

    return kind(table, types.intp, types.intp), emit


@intrinsic
def run_from(typing: Any, row: Any, start: Any) -> Any:
    """``row[start:]`` of a row of adjacent vectors. A constant stride frees address registers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view = View(builder, row, values[0])
        view.strides = [cgutils.intp_t(LANES)]
        shape = [builder.sub(view.shape[0], values[1])]
        return _pack(context, builder, row, view.address(values[1]), shape, view.strides)

    return row(row, types.intp), emit
