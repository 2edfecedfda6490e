"""Arithmetic on four numbers at once, in one vector register, which Numba does not find by itself.

Each lane gets the result that plain code would give it.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Four = tuple[float, float, float, float]

LANES = 4
VECTOR, FOUR = ir.VectorType(ir.DoubleType(), LANES), types.UniTuple(types.float64, LANES)


def vector_of(builder: Any, numbers: list[Any]) -> Any:
    vector = ir.VectorType(numbers[0].type, len(numbers))(ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def tuple_of(context: Any, builder: Any, vector: Any) -> Any:
    lanes = [builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(LANES)]
    return context.make_tuple(builder, FOUR, lanes)


def _load(context: Any, builder: Any, signature: Any, given: Any, count: int) -> Any:
    """From the array that is the first argument, at the index that is the second."""
    array = context.make_array(signature.args[0])(context, builder, given[0])
    kind = ir.VectorType(ir.DoubleType(), count).as_pointer()
    return builder.load(builder.bitcast(builder.gep(array.data, [given[1]]), kind), align=8)


@intrinsic  # type: ignore[untyped-decorator]
def four_at(_: Any, numbers: Any, first: Any) -> Any:
    """`numbers[first : first + 4]`."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return tuple_of(context, builder, _load(context, builder, signature, given, LANES))

    return FOUR(numbers, types.int64), build


@intrinsic  # type: ignore[untyped-decorator]
def passed_of_two(_: Any, numbers: Any, first: Any, draw: Any) -> Any:
    """How many of `numbers[first : first + 2]` are at most `draw`."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pair = _load(context, builder, signature, given, 2)
        passed = builder.fcmp_ordered("<=", pair, vector_of(builder, [given[2]] * 2))
        return builder.ctpop(builder.zext(builder.bitcast(passed, ir.IntType(2)), ir.IntType(64)))

    return types.int64(numbers, types.int64, types.float64), build


def _by_lane(operation: str) -> Callable[[Four, Four], Four]:
    def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
        vectors = (vector_of(builder, cgutils.unpack_tuple(builder, four)) for four in given)
        return tuple_of(context, builder, getattr(builder, operation)(*vectors))

    return intrinsic(lambda _, one, other: (FOUR(FOUR, FOUR), build))  # type: ignore[no-any-return]


plus, times, over = _by_lane("fadd"), _by_lane("fmul"), _by_lane("fdiv")


@intrinsic  # type: ignore[untyped-decorator]
def from_bits(_: Any, bits: Any) -> Any:
    """The float that is stored as these 64 bits."""

    def build(_: Any, builder: Any, __: Any, given: Any) -> Any:
        return builder.bitcast(given[0], ir.DoubleType())

    return types.float64(types.uint64), build


@intrinsic  # type: ignore[untyped-decorator]
def spread(_: Any, number: Any) -> Any:
    """`number` in every lane."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return tuple_of(context, builder, vector_of(builder, [given[0]] * LANES))

    return FOUR(types.float64), build
