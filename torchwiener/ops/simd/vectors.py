"""A SIMD vector type for Numba, so that a kernel is written for one group and runs on many.

Each lane of a `Vector` belongs to another group of patches. Arithmetic, comparisons, ``min``,
``max`` and ``abs`` work lane by lane, and mix with scalars. LLVM lowers each to the machine's
widest instructions, with no dependence on an auto-vectoriser.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable


def _has_wide_registers() -> bool:
    chosen = getattr(config, "CPU_FEATURES", None)
    if chosen is not None:
        return "+avx512f" in chosen
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:
        return False


LANES = 16 if _has_wide_registers() else 8
# Untyped, as an intrinsic is called without its first argument.
intrinsic: Any = extending.intrinsic
INT32 = ir.IntType(32)
_FUSE = ("contract",)


class Vector(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype} x {LANES})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, LANES))


def shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(picks))(picks))


def splat(builder: Any, scalar: Any) -> Any:
    empty = ir.VectorType(scalar.type, LANES)(ir.Undefined)
    return shuffle(builder, builder.insert_element(empty, scalar, INT32(0)), empty, [0] * LANES)


def as_vector(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    if isinstance(kind, Vector):
        return value
    return splat(builder, context.cast(builder, value, kind, dtype))


def _dtype_of(*kinds: Any) -> Any:
    dtypes = {kind.dtype for kind in kinds if isinstance(kind, Vector)}
    numeric = all(isinstance(kind, Vector | types.Number) for kind in kinds)
    return dtypes.pop() if len(dtypes) == 1 and numeric else None


def _is_single(value: Any) -> bool:
    return isinstance(value.type.element, ir.FloatType)


def _call(builder: Any, name: str, value: Any) -> Any:
    full_name = f"llvm.{name}.v{LANES}{'f32' if _is_single(value) else 'f64'}"
    kind = ir.FunctionType(value.type, [value.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [value])


def _binary(function: Any, emit: Callable[..., Any], result: Any = None) -> None:
    def typer(a: Any, b: Any) -> Any:
        dtype = _dtype_of(a, b)
        return None if dtype is None else Vector(result or dtype)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        dtype = _dtype_of(*signature.args)
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(as_vector(context, builder, v, kind, dtype) for v, kind in pairs))

    type_callable(function)(lambda context: typer)
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(lower)


def _unary(function: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: lambda a: a if isinstance(a, Vector) else None)
    lower_builtin(function, Vector)(lambda context, builder, _, values: emit(builder, *values))


def least(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def most(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _layout(value: Any) -> tuple[Any, int, int]:
    """The integer vector of the same width, the mantissa's bits, and the exponent's bias."""
    width, mantissa, bias = (32, 23, 127) if _is_single(value) else (64, 52, 1023)
    return ir.VectorType(ir.IntType(width), LANES), mantissa, bias


def _all(kind: Any, number: float) -> Any:
    return kind([number] * LANES)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    total = _all(x.type, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        product = builder.fmul(total, x, flags=_FUSE)
        total = builder.fadd(product, _all(x.type, coefficient), flags=_FUSE)
    return total


def _reciprocal(builder: Any, x: Any) -> Any:
    return builder.fdiv(_all(x.type, 1), x, flags=("fast",))


def _exp(builder: Any, x: Any) -> Any:
    """Taylor series about the nearest power of two. Saturates beyond +-80."""
    integers, mantissa, bias = _layout(x)
    x = least(builder, most(builder, x, _all(x.type, -80)), _all(x.type, 80))
    power = _call(builder, "rint", builder.fmul(x, _all(x.type, 1 / math.log(2))))
    whole = builder.fmul(power, _all(x.type, math.log(2)), flags=_FUSE)
    series = [1 / math.factorial(n) for n in range(7 if _is_single(x) else 14)]
    exponent = builder.add(builder.fptosi(power, integers), _all(integers, bias))
    scale = builder.bitcast(builder.shl(exponent, _all(integers, mantissa)), x.type)
    return builder.fmul(_polynomial(builder, builder.fsub(x, whole, flags=_FUSE), series), scale)


def _log(builder: Any, x: Any) -> Any:
    """The atanh series of the mantissa, taken between sqrt(1/2) and sqrt(2). For x > 0."""
    integers, mantissa, _ = _layout(x)
    bits, width = builder.bitcast(x, integers), _all(integers, mantissa)
    root_half = builder.bitcast(_all(x.type, math.sqrt(0.5)), integers)
    power = builder.ashr(builder.sub(bits, root_half), width)
    rest = builder.bitcast(builder.sub(bits, builder.shl(power, width)), x.type)
    one = _all(x.type, 1)
    ratio = builder.fmul(builder.fsub(rest, one), _reciprocal(builder, builder.fadd(rest, one)))
    series = [2 / (2 * n + 1) for n in range(4 if _is_single(x) else 11)]
    tail = builder.fmul(ratio, _polynomial(builder, builder.fmul(ratio, ratio), series))
    whole = builder.fmul(builder.sitofp(power, x.type), _all(x.type, math.log(2)), flags=_FUSE)
    return builder.fadd(whole, tail, flags=_FUSE)


def _register_operators() -> None:
    for name, code in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
        for prefix in ("", "i"):
            _binary(
                getattr(operator, prefix + name),
                lambda builder, a, b, code=code: getattr(builder, code)(a, b, flags=_FUSE),
            )
    for compare, symbol in ((operator.lt, "<"), (operator.gt, ">")):
        _binary(
            compare,
            lambda builder, a, b, symbol=symbol: builder.fcmp_ordered(symbol, a, b),
            types.boolean,
        )
    _binary(operator.and_, lambda builder, a, b: builder.and_(a, b))
    _binary(min, least)
    _binary(max, most)
    _unary(operator.neg, lambda builder, a: builder.fneg(a))
    _unary(abs, lambda builder, a: _call(builder, "fabs", a))
    _unary(math.sqrt, lambda builder, a: _call(builder, "sqrt", a))
    _unary(math.exp, _exp)
    _unary(math.log, _log)


_register_operators()


@intrinsic
def full(typing: Any, like: Any, number: Any) -> Any:
    """``number`` in every lane, in the dtype of a vector or table."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return as_vector(context, builder, values[1], number, like.dtype)

    return Vector(like.dtype)(like, number), emit


@intrinsic
def where(typing: Any, condition: Any, yes: Any, no: Any) -> Any:
    """Choose lane by lane. One of the two choices may be a scalar."""
    dtype = _dtype_of(yes, no)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = as_vector(context, builder, values[1], yes, dtype)
        return builder.select(values[0], first, as_vector(context, builder, values[2], no, dtype))

    return Vector(dtype)(condition, yes, no), emit


@intrinsic
def reciprocal(typing: Any, vector: Any) -> Any:
    """``1 / vector`` to a last bit or two, several times faster. For finite values, not zero."""
    return vector(vector), lambda context, builder, _, values: _reciprocal(builder, *values)


@intrinsic
def any_lane(typing: Any, condition: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(condition), emit


@intrinsic
def tag(typing: Any, vector: Any, mask: Any, label: Any) -> Any:
    """Replace the low bits that ``mask`` covers by ``label``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integer = types.int32 if vector.dtype == types.float32 else types.int64
        low = as_vector(context, builder, values[1], mask, integer)
        kept = builder.and_(builder.bitcast(values[0], low.type), builder.not_(low))
        tagged = builder.or_(kept, as_vector(context, builder, values[2], label, integer))
        return builder.bitcast(tagged, values[0].type)

    return vector(vector, mask, label), emit
