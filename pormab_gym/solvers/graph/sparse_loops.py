"""The solvers' innermost loops, over a few sparse entries, written for LLVM.

Left to itself, the compiler unrolls such a loop, which costs more than a few rounds of it, and does
not put four actions into one vector register. The sums and their order are those of plain code.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._jit.simd import FOUR, LANES, VECTOR, hint_loop, lanes_at, tuple_of, vector_of

OVERRUN = 8  # vectors at a time; `best_vector` reads up to so many numbers past a matrix


def _for_entries(
    context: Any,
    builder: Any,
    signature: Any,
    given: Any,
    body: Callable[[Any, Any], None],
    width: Any = None,
) -> None:
    """The first five arguments are an array, indices, weights, the first entry and the count.

    Calls `body` with each entry's place in the array, and its weight.
    """
    arrays = zip(signature.args[:3], given, strict=False)
    array, indices, weights = (
        context.make_array(kind)(context, builder, one) for kind, one in arrays
    )
    first, count = given[3:5]
    if width is None:
        width = (
            builder.extract_value(array.shape, 1) if signature.args[0].ndim > 1 else first.type(1)
        )
    with cgutils.for_range(builder, count) as loop:
        entry = builder.add(first, loop.index)
        row = builder.zext(builder.load(builder.gep(indices.data, [entry])), first.type)
        place = builder.gep(array.data, [builder.mul(row, width)])
        body(place, builder.load(builder.gep(weights.data, [entry])))
        last = builder.block
    hint_loop(builder, last, "unroll.disable")


@intrinsic  # type: ignore[untyped-decorator]
def gather(_: Any, values: Any, indices: Any, weights: Any, first: Any, count: Any) -> Any:
    """The sum of `weights[entry] * values[indices[entry]]`."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        total = cgutils.alloca_once(builder, ir.DoubleType())
        builder.store(ir.DoubleType()(0.0), total)

        def add(place: Any, weight: Any) -> None:
            term = builder.fmul(weight, builder.load(place))
            builder.store(builder.fadd(builder.load(total), term), total)

        _for_entries(context, builder, signature, given, add)
        return builder.load(total)

    return types.float64(values, indices, weights, types.int64, types.int64), build


@intrinsic  # type: ignore[untyped-decorator]
def gather_lanes(
    _: Any, values: Any, indices: Any, weights: Any, first: Any, count: Any, lane: Any
) -> Any:
    """The sum of `weights[entry] * values[indices[entry], lane : lane + LANES]`."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        total = cgutils.alloca_once(builder, VECTOR)
        builder.store(VECTOR(None), total)

        def add(place: Any, weight: Any) -> None:
            row = builder.load(lanes_at(builder, place, given[5]), align=8)
            term = builder.fmul(vector_of(builder, [weight] * LANES), row)
            builder.store(builder.fadd(builder.load(total), term), total)

        _for_entries(context, builder, signature, given, add)
        return tuple_of(context, builder, builder.load(total))

    return FOUR(values, indices, weights, *[types.int64] * 3), build


@intrinsic  # type: ignore[untyped-decorator]
def scatter_lanes(
    _: Any, out: Any, indices: Any, weights: Any, first: Any, count: Any, lane: Any, four: Any
) -> Any:
    """Add `weights[entry] * four` to `out[indices[entry], lane : lane + LANES]`."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        added = vector_of(builder, cgutils.unpack_tuple(builder, given[6]))

        def add(place: Any, weight: Any) -> None:
            row = lanes_at(builder, place, given[5])
            term = builder.fmul(vector_of(builder, [weight] * LANES), added)
            builder.store(builder.fadd(builder.load(row, align=8), term), row, align=8)

        _for_entries(context, builder, signature, given, add)
        return context.get_dummy_value()

    return types.none(out, indices, weights, *[types.int64] * 3, FOUR), build


@intrinsic  # type: ignore[untyped-decorator]
def best_vector(
    _: Any, numbers: Any, places: Any, chances: Any, first: Any, size: Any, start: Any, count: Any
) -> Any:
    """The greatest product of a belief with one of `count` vectors, and the first that gives it.

    The belief is `size` entries from `first` on. A vector's entry for a place is at
    `numbers[start + place * count + vector]`. Without vectors, the product is `-inf`.
    """

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        (start, count), whole = given[5:], ir.IntType(64)
        values, rows = ir.VectorType(ir.DoubleType(), OVERRUN), ir.VectorType(whole, OVERRUN)
        total, best, chosen = (
            cgutils.alloca_once(builder, kind) for kind in (values, values, rows)
        )
        builder.store(values([float("-inf")] * OVERRUN), best)
        builder.store(rows(None), chosen)
        with cgutils.for_range_slice(builder, whole(0), count, whole(OVERRUN)) as (vector, _):

            def add(place: Any, weight: Any) -> None:
                at = builder.bitcast(
                    builder.gep(place, [builder.add(start, vector)]), values.as_pointer()
                )
                term = builder.fmul(
                    vector_of(builder, [weight] * OVERRUN), builder.load(at, align=8)
                )
                builder.store(builder.fadd(builder.load(total), term), total)

            builder.store(values(None), total)
            _for_entries(context, builder, signature, given, add, count)
            own = builder.add(vector_of(builder, [vector] * OVERRUN), rows(list(range(OVERRUN))))
            there = builder.icmp_signed("<", own, vector_of(builder, [count] * OVERRUN))
            better = builder.and_(
                there, builder.fcmp_ordered(">", builder.load(total), builder.load(best))
            )
            builder.store(builder.select(better, builder.load(total), builder.load(best)), best)
            builder.store(builder.select(better, own, builder.load(chosen)), chosen)
        top = _across(builder, builder.load(best), lambda a, b: builder.fcmp_ordered(">", a, b))
        tied = builder.fcmp_ordered("==", builder.load(best), vector_of(builder, [top] * OVERRUN))
        those = builder.select(tied, builder.load(chosen), vector_of(builder, [count] * OVERRUN))
        row = _across(builder, those, lambda a, b: builder.icmp_signed("<", a, b))
        return context.make_tuple(builder, signature.return_type, [top, row])

    found = types.Tuple((types.float64, types.int64))
    return found(numbers, places, chances, *[types.int64] * 4), build


def _across(builder: Any, vector: Any, beats: Callable[[Any, Any], Any]) -> Any:
    """The lane that beats the others."""
    while (size := vector.type.count // 2) > 0:
        halves = (
            ir.VectorType(ir.IntType(32), size)(list(range(at, at + size))) for at in (0, size)
        )
        one, other = (builder.shuffle_vector(vector, vector, half) for half in halves)
        vector = builder.select(beats(one, other), one, other)
    return builder.extract_element(vector, ir.IntType(32)(0))


def _picker(comparison: str) -> Any:
    """`max` or `min` in one instruction: Python's own take care of NaNs, with branches."""

    def build(_: Any, builder: Any, __: Any, given: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, *given), *given)

    return intrinsic(lambda _, one, other: (types.float64(types.float64, types.float64), build))


greater, lesser = _picker(">"), _picker("<")
