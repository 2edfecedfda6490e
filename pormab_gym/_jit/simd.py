"""Arithmetic on four numbers at once, in one vector register, which Numba does not find by itself.

Each lane gets the result that plain code would give it.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .._util.arrays import Floats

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


def lanes_at(builder: Any, place: Any, first: Any, count: int = LANES) -> Any:
    kind = ir.VectorType(ir.DoubleType(), count).as_pointer()
    return builder.bitcast(builder.gep(place, [first]), kind)


def _load(context: Any, builder: Any, signature: Any, given: Any, count: int) -> Any:
    """From the array that is the first argument, at the index that is the second."""
    array = context.make_array(signature.args[0])(context, builder, given[0])
    return builder.load(lanes_at(builder, array.data, given[1], count), align=8)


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


def hint_loop(builder: Any, last: Any, name: str, *values: int) -> None:
    """Tell LLVM how to compile the loop whose body ends with the block `last`."""
    hint = builder.module.add_metadata([f"llvm.loop.{name}", *map(cgutils.int32_t, values)])
    own = builder.module.add_metadata([last.name, builder.function.name])
    own.operands = own, hint
    last.terminator.set_metadata("llvm.loop", own)


def interleaved(function: Callable[[Any], float]) -> Callable[[Any, Any, Floats], None]:
    """Sets each `out[index]` to `function(first + index * step)`, in four registers by turns.

    The processor holds too few waiting operations to overlap long chains of them by itself.
    """

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        out = context.make_array(signature.args[2])(context, builder, given[2])
        now, kind = cgutils.alloca_once_value(builder, given[0]), types.float64(signature.args[0])
        with cgutils.for_range(builder, out.nitems) as loop:
            one = context.compile_internal(builder, function, kind, [builder.load(now)])
            builder.store(one, builder.gep(out.data, [loop.index]))
            builder.store(builder.add(builder.load(now), given[1]), now)
            last = builder.block
        hint_loop(builder, last, "interleave.count", LANES)
        return context.get_dummy_value()

    return intrinsic(lambda _, first, step, out: (types.none(first, first, out), build))  # type: ignore[no-any-return]
