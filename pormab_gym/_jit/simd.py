"""SIMD arithmetic on four floats at once, for loops that Numba does not vectorise by itself.

A kernel sees a vector as a tuple of four floats, its *lanes*, and LLVM keeps that tuple in one
register. Each lane gets exactly the result that scalar code would give it.

Each operation is a Numba intrinsic: a function of the arguments' types that returns a signature and
a `codegen` function, which emits the LLVM instructions. The functions that take a `builder` are
helpers for such `codegen` functions.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .._util.arrays import Floats

# Four doubles fill one 256-bit register.
LANES = 4
# These are the type of a vector in Python's annotations, in Numba, and in LLVM.
Four = tuple[float, float, float, float]
FOUR = types.UniTuple(types.float64, LANES)
VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def vector_of(builder: Any, numbers: list[Any]) -> Any:
    """Emit the LLVM vector whose lanes are these scalars."""
    vector = ir.VectorType(numbers[0].type, len(numbers))(ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def tuple_of(context: Any, builder: Any, vector: Any) -> Any:
    """Emit the Numba tuple of an LLVM vector's lanes."""
    lanes = [builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(LANES)]
    return context.make_tuple(builder, FOUR, lanes)


def lanes_at(builder: Any, place: Any, first: Any, count: int = LANES) -> Any:
    """Emit a pointer to `place[first : first + count]` as one vector. `place` points to doubles."""
    pointer_type = ir.VectorType(ir.DoubleType(), count).as_pointer()
    return builder.bitcast(builder.gep(place, [first]), pointer_type)


def hint_loop(builder: Any, last: Any, name: str, *values: int) -> None:
    """Attach the hint `llvm.loop.<name>` to the loop whose body ends with the block `last`."""
    hint = builder.module.add_metadata([f"llvm.loop.{name}", *map(cgutils.int32_t, values)])
    # LLVM identifies a loop by a unique node that refers to itself. The names make it unique.
    loop_id = builder.module.add_metadata([last.name, builder.function.name])
    loop_id.operands = loop_id, hint
    last.terminator.set_metadata("llvm.loop", loop_id)


def _load(context: Any, builder: Any, array_type: Any, array: Any, first: Any, count: int) -> Any:
    """Emit the load of `array[first : first + count]` as one vector, without a bounds check."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.load(lanes_at(builder, data, first, count), align=8)


@intrinsic  # type: ignore[untyped-decorator]
def load_four(_: Any, array_type: Any, first_type: Any) -> Any:
    """`load_four(array, first)` is `array[first : first + 4]`."""

    def codegen(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        array, first = arguments
        return tuple_of(context, builder, _load(context, builder, array_type, array, first, LANES))

    return FOUR(array_type, types.int64), codegen


@intrinsic  # type: ignore[untyped-decorator]
def broadcast(_: Any, number_type: Any) -> Any:
    """`broadcast(number)` has `number` in every lane."""

    def codegen(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        (number,) = arguments
        return tuple_of(context, builder, vector_of(builder, [number] * LANES))

    return FOUR(types.float64), codegen


def _lanewise(instruction: str) -> Callable[[Four, Four], Four]:
    """The intrinsic that applies a binary LLVM instruction to two vectors."""

    def codegen(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        left, right = (vector_of(builder, cgutils.unpack_tuple(builder, a)) for a in arguments)
        return tuple_of(context, builder, getattr(builder, instruction)(left, right))

    return intrinsic(lambda _, left, right: (FOUR(FOUR, FOUR), codegen))  # type: ignore[no-any-return]


add = _lanewise("fadd")
multiply = _lanewise("fmul")
divide = _lanewise("fdiv")


@intrinsic  # type: ignore[untyped-decorator]
def count_pair_at_most(_: Any, array_type: Any, first_type: Any, limit_type: Any) -> Any:
    """`count_pair_at_most(array, first, limit)` is `sum(array[first : first + 2] <= limit)`."""

    def codegen(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        array, first, limit = arguments
        pair = _load(context, builder, array_type, array, first, 2)
        mask = builder.fcmp_ordered("<=", pair, vector_of(builder, [limit, limit]))
        return builder.ctpop(builder.zext(builder.bitcast(mask, ir.IntType(2)), ir.IntType(64)))

    return types.int64(array_type, types.int64, types.float64), codegen


@intrinsic  # type: ignore[untyped-decorator]
def float_from_bits(_: Any, bits_type: Any) -> Any:
    """`float_from_bits(bits)` is the double that is stored as these 64 bits."""

    def codegen(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        (bits,) = arguments
        return builder.bitcast(bits, ir.DoubleType())

    return types.float64(types.uint64), codegen


def interleaved_map(function: Callable[[Any], float]) -> Callable[[Any, Any, Floats], None]:
    """The intrinsic `fill(first, step, out)`, which sets `out[i] = function(first + i * step)`.

    LLVM is told to interleave four vectorised iterations. If `function` is a long chain of
    dependent operations, the processor cannot look far enough ahead to overlap them by itself.
    """

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        input_type, _, out_type = signature.args
        first, step, out = arguments
        out = context.make_array(out_type)(context, builder, out)
        current = cgutils.alloca_once_value(builder, first)
        with cgutils.for_range(builder, out.nitems) as loop:
            value = context.compile_internal(
                builder, function, types.float64(input_type), [builder.load(current)]
            )
            builder.store(value, builder.gep(out.data, [loop.index]))
            builder.store(builder.add(builder.load(current), step), current)
            last_block = builder.block
        hint_loop(builder, last_block, "interleave.count", LANES)
        return context.get_dummy_value()

    return intrinsic(lambda _, first, step, out: (types.none(first, first, out), codegen))  # type: ignore[no-any-return]
