"""A lock-free queue by which threads that run one kernel divide its parts among themselves.

The threads do not return to the interpreter between parts. One that starts late, or whose core is
busy, simply does fewer of them.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from .._util.arrays import Ints
from .decorators import routine

# A queue is an array of these counters, which all start at 0.
_REQUESTED, _TAKEN_FROM_START, _TAKEN_FROM_END = range(3)
QUEUE_LENGTH = 3


@intrinsic  # type: ignore[untyped-decorator]
def fetch_and_add(_: Any, counters_type: Any, index_type: Any, amount_type: Any) -> Any:
    """`fetch_and_add(counters, index, amount)` adds atomically, and returns the earlier value."""

    def codegen(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        counters, index, amount = arguments
        data = context.make_array(counters_type)(context, builder, counters).data
        return builder.atomic_rmw("add", builder.gep(data, [index]), amount, "seq_cst")

    return types.int64(counters_type, types.int64, types.int64), codegen


@routine
def take(queue: Ints, n_parts: int, leave: int, from_end: bool) -> int:
    """The index of a part that no other thread has, or -1 if at most `leave` parts are left.

    Two threads that take from opposite ends each work through contiguous memory.
    """
    if fetch_and_add(queue, _REQUESTED, 0) >= n_parts - leave:
        return -1
    if fetch_and_add(queue, _REQUESTED, 1) >= n_parts:
        return -1
    taken: int = fetch_and_add(queue, _TAKEN_FROM_END if from_end else _TAKEN_FROM_START, 1)
    return n_parts - 1 - taken if from_end else taken
