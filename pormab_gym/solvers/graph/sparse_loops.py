"""The solvers' innermost loops, over a few sparse entries, written for LLVM.

Left to itself, the compiler unrolls such a loop, which takes longer than the few iterations that it
has, and it does not put four actions into one vector register. Each function's docstring gives the
plain code that it stands for. The sums and their order are those of that code.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._jit.simd import FOUR, LANES, VECTOR, hint_loop, lanes_at, tuple_of, vector_of

# `best_vector` takes this many vectors at a time, so it reads up to this far past a matrix's end.
OVERRUN = 8


def _for_entries(
    context: Any,
    builder: Any,
    signature: Any,
    arguments: Any,
    body: Callable[[Any, Any], None],
    width: Any = None,
) -> None:
    """Emit a loop that calls `body` with each entry's address in the array, and with its weight.

    The intrinsic's first five arguments must be an array, the entries' rows in it, their weights,
    the first entry and the number of entries. `width` is the length of the array's rows.
    """
    arrays = zip(signature.args[:3], arguments, strict=False)
    array, indices, weights = (
        context.make_array(kind)(context, builder, value) for kind, value in arrays
    )
    first, count = arguments[3:5]
    if width is None:
        width = (
            builder.extract_value(array.shape, 1) if signature.args[0].ndim > 1 else first.type(1)
        )
    with cgutils.for_range(builder, count) as loop:
        entry = builder.add(first, loop.index)
        row = builder.zext(builder.load(builder.gep(indices.data, [entry])), first.type)
        address = builder.gep(array.data, [builder.mul(row, width)])
        body(address, builder.load(builder.gep(weights.data, [entry])))
        last = builder.block
    hint_loop(builder, last, "unroll.disable")


@intrinsic  # type: ignore[untyped-decorator]
def gather(_: Any, values: Any, indices: Any, weights: Any, first: Any, count: Any) -> Any:
    """The sum of `weights[entry] * values[indices[entry]]`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = cgutils.alloca_once(builder, ir.DoubleType())
        builder.store(ir.DoubleType()(0.0), total)

        def add(address: Any, weight: Any) -> None:
            term = builder.fmul(weight, builder.load(address))
            builder.store(builder.fadd(builder.load(total), term), total)

        _for_entries(context, builder, signature, arguments, add)
        return builder.load(total)

    return types.float64(values, indices, weights, types.int64, types.int64), build


@intrinsic  # type: ignore[untyped-decorator]
def gather_lanes(
    _: Any, values: Any, indices: Any, weights: Any, first: Any, count: Any, lane: Any
) -> Any:
    """The sum of `weights[entry] * values[indices[entry], lane : lane + LANES]`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = cgutils.alloca_once(builder, VECTOR)
        builder.store(VECTOR(None), total)

        def add(address: Any, weight: Any) -> None:
            row = builder.load(lanes_at(builder, address, arguments[5]), align=8)
            term = builder.fmul(vector_of(builder, [weight] * LANES), row)
            builder.store(builder.fadd(builder.load(total), term), total)

        _for_entries(context, builder, signature, arguments, add)
        return tuple_of(context, builder, builder.load(total))

    return FOUR(values, indices, weights, *[types.int64] * 3), build


@intrinsic  # type: ignore[untyped-decorator]
def scatter_lanes(
    _: Any, out: Any, indices: Any, weights: Any, first: Any, count: Any, lane: Any, four: Any
) -> Any:
    """Add `weights[entry] * four` to `out[indices[entry], lane : lane + LANES]`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        added = vector_of(builder, cgutils.unpack_tuple(builder, arguments[6]))

        def add(address: Any, weight: Any) -> None:
            row = lanes_at(builder, address, arguments[5])
            term = builder.fmul(vector_of(builder, [weight] * LANES), added)
            builder.store(builder.fadd(builder.load(row, align=8), term), row, align=8)

        _for_entries(context, builder, signature, arguments, add)
        return context.get_dummy_value()

    return types.none(out, indices, weights, *[types.int64] * 3, FOUR), build


@intrinsic  # type: ignore[untyped-decorator]
def best_vector(
    _: Any,
    numbers: Any,
    positions: Any,
    probabilities: Any,
    first: Any,
    size: Any,
    start: Any,
    count: Any,
) -> Any:
    """The greatest product of a belief with one of `count` vectors, and the first that gives it.

    The belief is `size` entries from `first` on. A vector's entry for a position is at
    `numbers[start + position * count + vector]`. Without vectors, the product is `-inf`.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (start, count), int64 = arguments[5:], ir.IntType(64)
        values, rows = ir.VectorType(ir.DoubleType(), OVERRUN), ir.VectorType(int64, OVERRUN)
        total, best, best_indices = (
            cgutils.alloca_once(builder, kind) for kind in (values, values, rows)
        )
        builder.store(values([float("-inf")] * OVERRUN), best)
        builder.store(rows(None), best_indices)
        with cgutils.for_range_slice(builder, int64(0), count, int64(OVERRUN)) as (vector, _):

            def add(address: Any, weight: Any) -> None:
                pointer = builder.bitcast(
                    builder.gep(address, [builder.add(start, vector)]), values.as_pointer()
                )
                term = builder.fmul(
                    vector_of(builder, [weight] * OVERRUN), builder.load(pointer, align=8)
                )
                builder.store(builder.fadd(builder.load(total), term), total)

            builder.store(values(None), total)
            _for_entries(context, builder, signature, arguments, add, count)
            indices = builder.add(
                vector_of(builder, [vector] * OVERRUN), rows(list(range(OVERRUN)))
            )
            exists = builder.icmp_signed("<", indices, vector_of(builder, [count] * OVERRUN))
            better = builder.and_(
                exists, builder.fcmp_ordered(">", builder.load(total), builder.load(best))
            )
            builder.store(builder.select(better, builder.load(total), builder.load(best)), best)
            builder.store(builder.select(better, indices, builder.load(best_indices)), best_indices)
        top = _reduce(builder, builder.load(best), lambda a, b: builder.fcmp_ordered(">", a, b))
        tied = builder.fcmp_ordered("==", builder.load(best), vector_of(builder, [top] * OVERRUN))
        tied_indices = builder.select(
            tied, builder.load(best_indices), vector_of(builder, [count] * OVERRUN)
        )
        row = _reduce(builder, tied_indices, lambda a, b: builder.icmp_signed("<", a, b))
        return context.make_tuple(builder, signature.return_type, [top, row])

    result = types.Tuple((types.float64, types.int64))
    return result(numbers, positions, probabilities, *[types.int64] * 4), build


def _reduce(builder: Any, vector: Any, beats: Callable[[Any, Any], Any]) -> Any:
    """Reduce a vector to the lane that beats all the others."""
    while (size := vector.type.count // 2) > 0:
        halves = (
            ir.VectorType(ir.IntType(32), size)(list(range(first, first + size)))
            for first in (0, size)
        )
        left, right = (builder.shuffle_vector(vector, vector, half) for half in halves)
        vector = builder.select(beats(left, right), left, right)
    return builder.extract_element(vector, ir.IntType(32)(0))


def _picker(comparison: str) -> Any:
    """Make a `max` or `min` of one instruction. Python's own branch, to take care of NaNs."""

    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, *arguments), *arguments)

    return intrinsic(lambda _, left, right: (types.float64(types.float64, types.float64), build))


greater, lesser = _picker(">"), _picker("<")
