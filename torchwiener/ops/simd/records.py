"""Named tuples for kernels, passed by address.

Numba would pass every number of every table in them to each step, and the code for that takes
longer to compile than the arithmetic. A kernel can only read a record's fields, by name.
"""

import hashlib
import struct
from functools import cache
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from torchwiener.ops.simd.tables import Table, load_packed, packed_address, table_type

_NUMBERS = {"q": types.int64, "d": types.float64}


class RecordType(types.Type):
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields, self.offsets, self.size = fields, {}, 0
        for field, kind in fields.items():
            self.offsets[field] = self.size
            self.size += getattr(kind, "size", 8)
        # The name is part of every symbol that takes this type: it must be unique, and is short.
        super().__init__(f"{name}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:16]}")


class Record:
    """A named tuple of tables, numbers and named tuples, on its way into a kernel.

    A kernel makes one of each tuple it is given. Make it yourself if many tasks share the tuple.
    """

    def __init__(self, fields: Any) -> None:
        self._fields = fields  # keeps the tables' memory alive
        pieces: list[bytes] = []
        self._numba_type_ = _record_type(_pack(fields, pieces))
        self.packed = b"".join(pieces)


def _pack(fields: Any, pieces: list[bytes]) -> tuple[Any, ...]:
    """Append each field's bytes. Returns the tuple's class, and the form of each field."""
    form: list[Any] = [type(fields)]
    for value in fields:
        if type(value) is Table:
            pieces.append(value.packed)
            form.append(value.form)
        elif isinstance(value, tuple):
            form.append(_pack(value, pieces))
        else:
            code = "d" if isinstance(value, float) else "q"
            pieces.append(struct.pack(code, value))
            form.append(code)
    return tuple(form)


@cache
def _record_type(form: tuple[Any, ...]) -> RecordType:
    def kind(field: Any) -> Any:
        if isinstance(field, str):
            return _NUMBERS[field]
        return _record_type(field) if isinstance(field[0], type) else table_type(*field)

    names = form[0]._fields
    return RecordType(form[0].__name__, dict(zip(names, map(kind, form[1:]), strict=True)))


register_model(RecordType)(models.OpaqueModel)
unbox(RecordType)(lambda kind, record, c: NativeValue(packed_address(record, c)))


@infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, kind: RecordType, name: str) -> Any:  # type: ignore[override]
        return kind.fields.get(name)


@lower_getattr_generic(RecordType)
def _field(context: Any, builder: Any, kind: RecordType, record: Any, name: str) -> Any:
    address = builder.gep(record, [cgutils.intp_t(kind.offsets[name])], inbounds=True)
    field = kind.fields[name]
    return (
        address if isinstance(field, RecordType) else load_packed(context, builder, field, address)
    )
