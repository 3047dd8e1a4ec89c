"""A number type for kernels that holds LANES doubles, and computes on them side by side (SIMD).

A sweep along one short chain, or the elimination of one small matrix, waits for each result in
turn. With a problem in each lane, the same code solves LANES of them in that time. Lanes have
+, −, ·, /, `abs`, `math.sqrt` and `math.copysign`, and mix with floats. `if_greater` takes the
place of a branch. `load` and `store` move lanes from and to ordinary arrays, and `lanes_view` makes
arrays of lanes. Indices are not checked.

In Python, lanes are views along one more axis of an array. So a kernel that may run there must not
change them in place, or use them after their entry is overwritten.

Each operation has a rule that gives Numba the type of its result (`type_callable`), and the LLVM
code that replaces it in a kernel (`lower_builtin`). Both must stay in this file, whose hash tells
the cache that they have changed.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from ..arrays import Array
from .fingerprints import file_digest

# Eight doubles fill a line of the processor's cache, and the widest vector registers.
LANES = 8
# The size of an IEEE double.
_DOUBLE_BYTES = 8
# The size of one value of the type, and its alignment in an array.
_VECTOR_BYTES = _DOUBLE_BYTES * LANES

_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_LLVM_INDEX = ir.IntType(64)
_LLVM_LANE_NUMBER = ir.IntType(32)

Lanes: TypeAlias = Any
"""LANES doubles: a vector in compiled code, and an array (LANES,) in Python."""
Emitter: TypeAlias = Callable[..., ir.Value]
"""A function (builder, *operands) that emits the LLVM code of an operation, and gives its value."""


# The type.


class _LanesType(types.Type):
    """Numba's type of lanes. A float converts to it, also where a variable may hold either."""

    def can_convert_from(self, _context: Any, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, types.Float) else None

    def unify(self, _context: Any, other: types.Type) -> types.Type | None:
        return self if isinstance(other, types.Float) else None


# The name is part of the key under which kernels on lanes are cached.
_LANES_TYPE = _LanesType(f"lanes_{file_digest(__file__)[:16]}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """The representation of lanes in compiled code: one LLVM vector."""

    def __init__(self, manager: Any, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _LLVM_VECTOR)


def _emit_vector(builder: ir.IRBuilder, entries: Sequence[ir.Value]) -> ir.Value:
    """Emit a vector with one of these doubles in each lane."""
    vector = _LLVM_VECTOR(ir.Undefined)
    for lane, entry in enumerate(entries):
        vector = builder.insert_element(vector, entry, _LLVM_LANE_NUMBER(lane))
    return vector


@lower_cast(types.float64, _LanesType)
def _broadcast(
    _context: Any, builder: ir.IRBuilder, _from_type: Any, _to_type: Any, value: ir.Value
) -> ir.Value:
    """Emit a vector with the same double in every lane."""
    return _emit_vector(builder, [value] * LANES)


# Arithmetic and comparisons.


def _lower_with(emit: Emitter, function: Callable[..., Any], operand_types: Sequence[type]) -> None:
    """Make Numba compile `function`, on operands of these types, as emit(builder, *operands)."""

    @lower_builtin(function, *operand_types)
    def lower(
        _context: Any, builder: ir.IRBuilder, _signature: Any, operands: Sequence[ir.Value]
    ) -> ir.Value:
        return emit(builder, *operands)


def _define_on_lanes(
    function: Callable[..., Any], arity: int, emit: Emitter, result_type: Any = _LANES_TYPE
) -> None:
    """Define `function` of `arity` operands, for calls in which at least one of them is lanes.

    Floats among the operands are broadcast, so `emit` gets only vectors.
    """

    def signature_for(*operand_types: types.Type) -> Any:
        if _LANES_TYPE not in operand_types:
            return None
        return result_type(*[_LANES_TYPE] * arity)

    # Numba reads the number of operands from the rule's own parameters.
    rules: dict[int, Callable[..., Any]] = {
        1: lambda a: signature_for(a),
        2: lambda a, b: signature_for(a, b),
        4: lambda a, b, c, d: signature_for(a, b, c, d),
    }
    type_callable(function)(lambda _context: rules[arity])
    _lower_with(emit, function, [_LanesType] * arity)


def _instruction(name: str) -> Emitter:
    """Return the emitter of an LLVM instruction, which may become part of a fused multiply-add."""

    def emit(builder: ir.IRBuilder, *vectors: ir.Value) -> ir.Value:
        return getattr(builder, name)(*vectors, flags=("contract",))

    return emit


def _intrinsic(name: str) -> Emitter:
    """Return the emitter of a call to one of LLVM's built-in functions of vectors."""

    def emit(builder: ir.IRBuilder, *vectors: ir.Value) -> ir.Value:
        function_type = ir.FunctionType(_LLVM_VECTOR, [_LLVM_VECTOR] * len(vectors))
        full_name = f"llvm.{name}.v{LANES}f64"
        function = cgutils.get_or_insert_function(builder.module, function_type, full_name)
        return builder.call(function, vectors)

    return emit


_define_on_lanes(operator.add, 2, _instruction("fadd"))
_define_on_lanes(operator.iadd, 2, _instruction("fadd"))
_define_on_lanes(operator.sub, 2, _instruction("fsub"))
_define_on_lanes(operator.isub, 2, _instruction("fsub"))
_define_on_lanes(operator.mul, 2, _instruction("fmul"))
_define_on_lanes(operator.imul, 2, _instruction("fmul"))
_define_on_lanes(operator.truediv, 2, _instruction("fdiv"))
_define_on_lanes(operator.itruediv, 2, _instruction("fdiv"))
_define_on_lanes(operator.neg, 1, _instruction("fneg"))
_define_on_lanes(abs, 1, _intrinsic("fabs"))
_define_on_lanes(math.sqrt, 1, _intrinsic("sqrt"))
_define_on_lanes(math.copysign, 2, _intrinsic("copysign"))


def if_greater(a: Lanes, b: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """Return `then` in the lanes where a > b, and `otherwise` in the rest. Floats work too."""
    return np.where(a > b, then, otherwise)[()]


def _emit_if_greater(
    builder: ir.IRBuilder, a: ir.Value, b: ir.Value, then: ir.Value, otherwise: ir.Value
) -> ir.Value:
    """Emit a selection without a branch, of vectors or of doubles."""
    return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)


_define_on_lanes(if_greater, 4, _emit_if_greater)


@type_callable(if_greater)
def _type_if_greater_of_floats(_context: Any) -> Callable[..., Any]:
    return lambda a, b, c, d: types.float64 if {a, b, c, d} == {types.float64} else None


_lower_with(_emit_if_greater, if_greater, [types.Float] * 4)


def any_greater(a: Lanes, b: Lanes) -> bool:
    """Return whether a > b in at least one lane."""
    return bool(np.any(a > b))


def _emit_any_greater(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    """Emit the comparison as an integer with a bit for each lane, and test that against zero."""
    mask = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", mask, mask.type(0))


_define_on_lanes(any_greater, 2, _emit_any_greater, types.boolean)


# Between lanes and arrays of doubles.


def load(array: Array, start: int, stride: int, count: int) -> Lanes:
    """Return the entries start + i · stride of a contiguous array, counted as if it were flat.

    Lane i < `count` gets entry i. Any further lanes repeat the last of those.
    """
    return array.reshape(-1)[_flat_indices(start, stride, count)]


def store(array: Array, start: int, stride: int, count: int, lanes: Lanes) -> None:
    """Write lanes to the entries from which `load` reads them.

    All lanes from `count` − 1 on go to the same entry, so they must still be equal.
    """
    array.reshape(-1)[_flat_indices(start, stride, count)] = lanes


def _flat_indices(start: int, stride: int, count: int) -> Array:
    return start + stride * np.minimum(np.arange(LANES), count - 1)


def _emit_addresses(
    context: Any, builder: ir.IRBuilder, signature: Any, arguments: Sequence[ir.Value]
) -> list[ir.Value]:
    """Emit the address of each lane's entry, from the arguments of `load` or of `store`."""
    array, start, stride, count = arguments[:4]
    data = context.make_array(signature.args[0])(context, builder, array).data
    first_address = builder.gep(data, [start])
    last_lane = builder.sub(count, _LLVM_INDEX(1))
    addresses = []
    for lane in map(_LLVM_INDEX, range(LANES)):
        is_spare = builder.icmp_signed("<", last_lane, lane)
        position = builder.select(is_spare, last_lane, lane)
        addresses.append(builder.gep(first_address, [builder.mul(position, stride)]))
    return addresses


def _holds_contiguous_doubles(array: types.Type) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


@type_callable(load)
def _type_load(_context: Any) -> Callable[..., Any]:
    """Accept a contiguous array of doubles, and convert the three integers to one type."""

    def signature_for(array: Any, start: Any, stride: Any, count: Any) -> Any:
        if not _holds_contiguous_doubles(array):
            return None
        return _LANES_TYPE(array, types.intp, types.intp, types.intp)

    return signature_for


@lower_builtin(load, types.Array, types.intp, types.intp, types.intp)
def _lower_load(
    context: Any, builder: ir.IRBuilder, signature: Any, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Emit a read for each lane."""
    addresses = _emit_addresses(context, builder, signature, arguments)
    return _emit_vector(builder, [builder.load(address) for address in addresses])


@type_callable(store)
def _type_store(_context: Any) -> Callable[..., Any]:
    """Accept what `load` does, and lanes or a float to write."""

    def signature_for(array: Any, start: Any, stride: Any, count: Any, lanes: Any) -> Any:
        if not _holds_contiguous_doubles(array):
            return None
        return types.void(array, types.intp, types.intp, types.intp, _LANES_TYPE)

    return signature_for


@lower_builtin(store, types.Array, types.intp, types.intp, types.intp, _LanesType)
def _lower_store(
    context: Any, builder: ir.IRBuilder, signature: Any, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Emit a write for each lane."""
    vector = arguments[4]
    for lane, address in enumerate(_emit_addresses(context, builder, signature, arguments)):
        builder.store(builder.extract_element(vector, _LLVM_LANE_NUMBER(lane)), address)
    return context.get_dummy_value()


# Arrays of lanes.


def allocate_lanes(count: int) -> Array:
    """Return uninitialized memory for `count` values of lanes, and one more for their alignment."""
    return np.empty(LANES * (count + 1))


def lanes_view(room: Array, start: int, shape: tuple[int, ...]) -> Any:
    """Return a view of memory from `allocate_lanes`, as an array of lanes with this shape.

    The view begins `start` values of lanes after the first aligned address. In Python it has a
    further last axis, of length LANES.
    """
    padding = -room.ctypes.data % _VECTOR_BYTES // _DOUBLE_BYTES
    first = padding + start * LANES
    return room[first : first + math.prod(shape) * LANES].reshape(*shape, LANES)


@type_callable(lanes_view)
def _type_carved(_context: Any) -> Callable[..., Any]:
    """Give the result an axis for each entry of the shape."""

    def signature_for(room: Any, start: Any, shape: Any) -> Any:
        result_type = types.Array(_LANES_TYPE, len(shape), "C")
        return result_type(room, types.intp, types.UniTuple(types.intp, len(shape)))

    return signature_for


@lower_builtin(lanes_view, types.Array, types.intp, types.UniTuple)
def _lower_carved(
    context: Any, builder: ir.IRBuilder, signature: Any, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Emit a contiguous array of vectors that borrows the room's memory."""
    room, start, shape_tuple = arguments
    data = context.make_array(signature.args[0])(context, builder, room).data
    # The address is rounded up, since a vector must not straddle two lines of the cache.
    address = builder.add(builder.ptrtoint(data, _LLVM_INDEX), _LLVM_INDEX(_VECTOR_BYTES - 1))
    aligned_address = builder.and_(address, _LLVM_INDEX(-_VECTOR_BYTES))
    first_vector = builder.inttoptr(aligned_address, _LLVM_VECTOR.as_pointer())

    shape = cgutils.unpack_tuple(builder, shape_tuple)
    itemsize = _LLVM_INDEX(_VECTOR_BYTES)
    strides = [itemsize]
    for size in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], size))
    array = context.make_array(signature.return_type)(context, builder)
    view_data = builder.gep(first_vector, [start])
    populate_array(array, view_data, shape, strides, itemsize=itemsize, meminfo=None)
    return array._getvalue()
