"""How threads that run one kernel divide its parts, without going back to the interpreter.

A thread that starts late, or whose core is busy, then simply does fewer.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from .._util.arrays import Ints
from .decorators import routine

QUEUE = 3  # counts, which start at 0: of the parts asked for, and of those taken from either end


@intrinsic  # type: ignore[untyped-decorator]
def count_up(_: Any, counts: Any, index: Any, by: Any) -> Any:
    """Add to `counts[index]`, which other threads may do at the same time. Returns what it was."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, given[0])
        return builder.atomic_rmw("add", builder.gep(array.data, [given[1]]), given[2], "seq_cst")

    return types.int64(counts, types.int64, types.int64), build


@routine
def take(queue: Ints, parts: int, leave: int, from_end: bool) -> int:
    """A part that no other thread has, or -1 if at most `leave` are left.

    Two threads that take from opposite ends each read on through memory.
    """
    if count_up(queue, 0, 0) >= parts - leave or count_up(queue, 0, 1) >= parts:
        return -1
    taken: int = count_up(queue, 1 + from_end, 1)
    return parts - 1 - taken if from_end else taken
