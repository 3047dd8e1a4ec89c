"""A number type for kernels that holds LANES doubles, and computes on them side by side.

A sweep along one short chain, or the elimination of one small matrix, waits for each result in
turn. With a problem in each lane, the same code solves LANES of them in that time. Arithmetic mixes
lanes with floats. Indices are not checked.

In Python, lanes are views along one more axis of an array. So a kernel that may run there must not
change them in place, or use them after their entry is overwritten.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from torus_solvers.arrays import Array

from .cache import file_digest

LANES = 8
_BYTES, _VECTOR = 8 * LANES, ir.VectorType(ir.DoubleType(), LANES)
_INDEX, _LANE = ir.IntType(64), ir.IntType(32)
Build = Callable[..., Any]


class _LanesType(types.Type):
    def can_convert_from(self, _context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float) else None

    def unify(self, _context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Float) else None


# The name is part of the key under which kernels on lanes are cached.
_LANES = _LanesType(f"lanes_{file_digest(__file__)[:16]}")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _vector(builder: Any, entries: list[Any]) -> Any:
    vector = _VECTOR(ir.Undefined)
    for lane, entry in enumerate(entries):
        vector = builder.insert_element(vector, entry, _LANE(lane))
    return vector


lower_cast(types.float64, _LanesType)(
    lambda _, builder, *given: _vector(builder, [given[2]] * LANES)
)


def _arithmetic(function: Any, count: int, build: Build, result: Any = _LANES) -> None:
    """With lanes among its `count` arguments, `function` becomes build(builder, *vectors)."""

    def typed(*given: Any) -> Any:
        return result(*[_LANES] * count) if _LANES in given else None

    # Numba reads the number of arguments from the signature.
    typers: dict[int, Any] = {
        1: lambda a: typed(a),
        2: lambda a, b: typed(a, b),
        4: lambda a, b, c, d: typed(a, b, c, d),
    }
    type_callable(function)(lambda _: typers[count])
    lower_builtin(function, *[_LanesType] * count)(lambda _, ops, __, given: build(ops, *given))


def _instruction(name: str) -> Build:
    return lambda builder, *vectors: getattr(builder, name)(*vectors, flags=("contract",))


def _intrinsic(name: str) -> Build:
    def build(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, vectors)

    return build


for _name, _instead in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _arithmetic(getattr(operator, _name), 2, _instruction(_instead))
    _arithmetic(getattr(operator, f"i{_name}"), 2, _instruction(_instead))
_arithmetic(operator.neg, 1, _instruction("fneg"))
_arithmetic(abs, 1, _intrinsic("fabs"))
_arithmetic(math.sqrt, 1, _intrinsic("sqrt"))
_arithmetic(math.copysign, 2, _intrinsic("copysign"))


def if_greater(a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """then if a > b else otherwise, lane by lane, or of floats."""
    return np.where(a > b, then, otherwise)[()]


def _select(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)


_arithmetic(if_greater, 4, _select)
type_callable(if_greater)(
    lambda _: lambda a, b, c, d: a if {a, b, c, d} == {types.float64} else None
)
lower_builtin(if_greater, *[types.Float] * 4)(
    lambda _, builder, __, given: _select(builder, *given)
)


def any_greater(a: Any, b: Any) -> bool:
    return bool(np.any(a > b))


def _any_greater(builder: Any, a: Any, b: Any) -> Any:
    mask = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", mask, mask.type(0))


_arithmetic(any_greater, 2, _any_greater, types.boolean)


def load(array: Array, start: int, stride: int, count: int) -> Any:
    """Entries of a contiguous array, counted as if it were flat. Spare lanes repeat the last."""
    return array.reshape(-1)[start + stride * np.minimum(np.arange(LANES), count - 1)]


def store(array: Array, start: int, stride: int, count: int, lanes: Any) -> None:
    """The inverse of `load`. Spare lanes must still repeat the last."""
    array.reshape(-1)[start + stride * np.minimum(np.arange(LANES), count - 1)] = lanes


def _is_contiguous(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


def _places(context: Any, builder: Any, signature: Any, given: Any) -> list[Any]:
    array, start, stride, count = given[:4]
    first = builder.gep(
        context.make_array(signature.args[0])(context, builder, array).data, [start]
    )
    last = builder.sub(count, _INDEX(1))
    lanes = (
        builder.select(builder.icmp_signed("<", last, lane), last, lane)
        for lane in map(_INDEX, range(LANES))
    )
    return [builder.gep(first, [builder.mul(lane, stride)]) for lane in lanes]


@type_callable(load)
def _type_load(_context: Any) -> Any:
    return lambda a, i, j, k: _LANES(a, *[types.intp] * 3) if _is_contiguous(a) else None


@lower_builtin(load, types.Array, *[types.intp] * 3)
def _load(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    return _vector(builder, list(map(builder.load, _places(context, builder, signature, given))))


@type_callable(store)
def _type_store(_context: Any) -> Any:
    rest = (*[types.intp] * 3, _LANES)
    return lambda a, i, j, k, x: types.void(a, *rest) if _is_contiguous(a) else None


@lower_builtin(store, types.Array, *[types.intp] * 3, _LanesType)
def _store(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    for lane, place in enumerate(_places(context, builder, signature, given)):
        builder.store(builder.extract_element(given[4], _LANE(lane)), place)
    return context.get_dummy_value()


def room_for(count: int) -> Array:
    """Memory from which a kernel can carve so many lanes."""
    return np.empty(LANES * (count + 1))


def carved(room: Array, start: int, shape: tuple[int, ...]) -> Any:
    """The room as an array of lanes, from its entry `start` on."""
    first = -room.ctypes.data % _BYTES // 8 + start * LANES
    return room[first : first + math.prod(shape) * LANES].reshape(*shape, LANES)


@type_callable(carved)
def _type_carved(_context: Any) -> Any:
    def typed(room: Any, start: Any, shape: Any) -> Any:
        sizes = types.UniTuple(types.intp, len(shape))
        return types.Array(_LANES, len(shape), "C")(room, types.intp, sizes)

    return typed


@lower_builtin(carved, types.Array, types.intp, types.UniTuple)
def _carved(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, given[0]).data
    # Vectors must not straddle two lines of the cache.
    address = builder.add(builder.ptrtoint(data, _INDEX), _INDEX(_BYTES - 1))
    first = builder.inttoptr(builder.and_(address, _INDEX(-_BYTES)), _VECTOR.as_pointer())
    shape, strides = cgutils.unpack_tuple(builder, given[2]), [_INDEX(_BYTES)]
    for size in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], size))
    array = context.make_array(signature.return_type)(context, builder)
    populate_array(array, builder.gep(first, [given[1]]), shape, strides, _INDEX(_BYTES), None)
    return array._getvalue()
