"""The simulator's compiled steps.

There is one source. `advance` reads the arms' sizes as it goes, and `tailored` compiles them in.
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._jit.decorators import bare_kernel, kernel, leaf, routine
from .._jit.work_queue import QUEUE, count_up, take
from .._util.arrays import Floats, Ints, Keys
from .dynamics import pick, sample_step, update_belief
from .random_streams import DYNAMICS, OVERSPEND, START, fill_uniform, shuffle, substream, uniform
from .stochastic_table import FEW_STATES
from .tables import (
    ACTIONS,
    BELIEF,
    BELIEF_CDF,
    COSTS,
    REWARDS,
    SIGNALS,
    STATES,
    Matrix,
    Shape,
    Tables,
    cost_of,
    dearest_that_fits,
    planning_limit,
    shape_of,
    shifted,
    spending_limit,
)

# The columns of the totals.
REWARD, REQUESTED, SPENT = range(3)

_BLOCK = 256  # arms at a time, so that each loop finds the last one's numbers in the nearest cache

Shown = NDArray[np.float32]


# The columns of a table of a step's parts: a range of episodes, whether to execute their actions
# and add up their totals, and the range of their arms to move. The ranges leave out their last.
_FIRST_EPISODE, _LAST_EPISODE, _PAY, _FIRST_ARM, _LAST_ARM = range(5)
# The step, whether to cut actions down, the table, the threads' counts, and the parts to spare.
Job = tuple[int, bool, Ints, Ints, int]
FAULTS, _CHECKED, _TO_CHECK, _TO_DO, COUNTS = 0, 1, 2, 2 + QUEUE, 2 + 2 * QUEUE  # in the counts
PlainTables = tuple[Ints, Floats, Ints, float, float]  # Numba recognises it sooner than `Tables`


@kernel
def start(tables: Tables, keys: Keys, states: Ints, beliefs: Floats, observations: Ints) -> None:
    layout, arms = tables.layout, len(tables.type_of)
    for episode in range(len(keys)):
        key = substream(keys[episode], START)
        for arm, arm_type in enumerate(tables.type_of):
            size = layout[arm_type, STATES]
            draw = uniform(key, arm)
            states[episode, arm] = pick(tables.numbers, layout[arm_type, BELIEF_CDF], size, draw)
            for state in range(size):
                beliefs[episode, arm, state] = tables.numbers[layout[arm_type, BELIEF] + state]
            observations[episode, arm] = layout[arm_type, SIGNALS]  # "none yet"
            observations[episode, arms + arm] = 0


@bare_kernel
def find_fault(tables: Tables, actions: Ints, cut: bool) -> tuple[int, int, float]:
    """The first (episode, arm) out of range, or (episode, -1, cost) over budget; else -1."""
    fewest, outside = tables.layout[0, ACTIONS], 0
    for arm_type in range(len(tables.layout)):
        fewest = min(fewest, tables.layout[arm_type, ACTIONS])
    for episode in range(len(actions)):
        row = actions[episode]
        for arm in range(len(row)):  # a quick look, which nearly always settles it
            outside |= row[arm] | (fewest - 1 - row[arm])
    for episode in range(len(actions)):
        for arm in range(len(tables.type_of) if outside < 0 else 0):
            if not 0 <= actions[episode, arm] < tables.layout[tables.type_of[arm], ACTIONS]:
                return episode, arm, 0.0
        if not cut:
            cost = _total_cost(tables, actions[episode])
            if cost > spending_limit(tables):
                return episode, -1, cost
    return -1, -1, 0.0


@leaf
def _total_cost(tables: Tables, actions: Ints) -> float:
    total = 0.0
    for arm in range(len(actions)):
        total += cost_of(tables, tables.type_of[arm], actions[arm])
    return total


@routine
def _cut_to_budget(tables: Tables, actions: Ints, key: np.uint64, order: Ints) -> None:
    """Serve the arms in random order: each gets its action, or the dearest that still fits."""
    shuffle(key, order)
    left = planning_limit(tables)
    for arm in order:
        arm_type = tables.type_of[arm]
        if cost_of(tables, arm_type, actions[arm]) > left:
            first = tables.layout[arm_type, COSTS]
            costs = tables.numbers[first : first + tables.layout[arm_type, ACTIONS]]
            actions[arm] = dearest_that_fits(costs, 0.0, left)
        left -= cost_of(tables, arm_type, actions[arm])


@bare_kernel
def _common_stride(tables: Tables) -> int:
    """How far apart the types' numbers lie, if all have the same few sizes and timing; else 0."""
    layout = tables.layout
    for arm_type in range(1, len(layout)):
        for column in range(COSTS):
            if layout[arm_type, column] != layout[0, column]:
                return 0
    return len(tables.numbers) // len(layout) if layout[0, STATES] <= FEW_STATES else 0


# The keys, wanted actions, states, beliefs, observations and totals, and the beliefs as shown.
_Arrays = tuple[Keys, Ints, Ints, Floats, Ints, Floats, Shown]
_Room = tuple[Ints, Floats, Floats]  # for an order of the arms, a block's draws, and one belief
_Alike = tuple[int, int, Shape]  # the common stride, and the first type's costs and shape


@kernel
def _room(arrays: _Arrays) -> _Room:
    _, arms, states = arrays[3].shape
    return np.empty(arms, np.int64), np.empty(2 * min(_BLOCK, arms)), np.empty(states)


@leaf
def _add_up(
    tables: Tables, alike: _Alike, wanted: Ints, actions: Ints, states: Ints
) -> tuple[float, float]:
    """Copy `wanted` to `actions`. Returns their cost and reward."""
    (stride, costs, common), numbers, cost, reward = alike, tables.numbers, 0.0, 0.0
    for arm in range(len(states)):
        arm_type, action = tables.type_of[arm], wanted[arm]
        actions[arm] = action
        if stride:
            first = arm_type * stride
            cost += numbers[np.uint64(first + costs + action)]
            row = first + common.rewards + action * common.states
        else:
            cost += cost_of(tables, arm_type, action)
            own = tables.layout[np.uint64(arm_type)]
            row = own[REWARDS] + action * own[STATES]
        reward += numbers[np.uint64(row + states[arm])]
    return cost, reward


@leaf
def _pay(
    tables: Tables, alike: _Alike, step: int, episode: int, arrays: _Arrays, order: Ints
) -> None:
    keys, wanted, states, _, observations, totals, _ = arrays
    actions = observations[episode, len(tables.type_of) :]
    cost, reward = _add_up(tables, alike, wanted[episode], actions, states[episode])
    totals[episode, REQUESTED] = cost
    if cost > spending_limit(tables):
        _cut_to_budget(tables, actions, substream(substream(keys[episode], OVERSPEND), step), order)
        cost, reward = _add_up(tables, alike, actions, actions, states[episode])
    totals[episode, SPENT], totals[episode, REWARD] = cost, reward


@leaf
def _shape(tables: Tables, alike: _Alike, arm_type: int) -> Shape:
    stride, _, common = alike
    return shifted(common, arm_type * stride) if stride else shape_of(tables, arm_type)


@routine
def _show(beliefs: Floats, out: Shown) -> None:
    flat = beliefs.reshape(-1)
    for index in range(len(flat)):
        out[index] = flat[index]


@leaf
def _step(
    tables: Tables, alike: _Alike, step: int, part: Ints, arrays: _Arrays, room: _Room
) -> None:
    keys, _, all_states, all_beliefs, observations, _, shown = arrays
    (order, draws, scratch), numbers, arms = room, tables.numbers, len(tables.type_of)
    for episode in range(part[_FIRST_EPISODE], part[_LAST_EPISODE]):
        if part[_PAY]:
            _pay(tables, alike, step, episode, arrays, order)
        key = substream(substream(keys[episode], DYNAMICS), step)
        for first in range(part[_FIRST_ARM], part[_LAST_ARM], _BLOCK):
            last = min(first + _BLOCK, part[_LAST_ARM])
            types, signals = tables.type_of[first:last], observations[episode, first:last]
            actions = observations[episode, arms + first : arms + last]
            states, beliefs = all_states[episode, first:last], all_beliefs[episode, first:last]
            fill_uniform(key, 2 * first, draws[: 2 * len(types)])
            for arm in range(len(types)):  # short loops overlap their arms better than a long one
                shape, action = _shape(tables, alike, types[arm]), actions[arm]
                move, show = draws[np.uint64(2 * arm)], draws[np.uint64(2 * arm + 1)]
                drawn = sample_step(numbers, shape, action, states[arm], move, show)
                states[arm], signals[arm] = drawn
            for arm in range(len(types)):
                shape = _shape(tables, alike, types[arm])
                update_belief(numbers, shape, actions[arm], signals[arm], beliefs[arm], scratch)
            if shown.shape[1]:
                _show(beliefs, shown[episode, first * beliefs.shape[1] :])


@routine
def _next_part(job: Job) -> int:
    _, _, parts, counts, spare = job
    return take(counts[_TO_DO:], len(parts), spare, spare > 0)


@routine
def _first_part(tables: Tables, job: Job, wanted: Ints) -> int:
    """The threads first check all the actions together, so that a refused one changes nothing."""
    _, cut, parts, counts, spare = job
    checks, leave = len(parts) * parts[0, _PAY], spare - spare
    at = take(counts[_TO_CHECK:], checks, leave, spare > 0)
    while at >= 0:
        own = wanted[parts[at, _FIRST_EPISODE] : parts[at, _LAST_EPISODE]]
        count_up(counts, FAULTS, find_fault(tables, own, cut)[0] >= 0)
        count_up(counts, _CHECKED, 1)
        at = take(counts[_TO_CHECK:], checks, leave, spare > 0)
    while count_up(counts, _CHECKED, 0) < checks:
        pass  # another thread is at its last part
    return -1 if count_up(counts, FAULTS, 0) else _next_part(job)


@kernel
def advance(plain: PlainTables, job: Job, arrays: _Arrays) -> None:
    """Unless it has no columns, `shown[episode]` gets the new beliefs, arm after arm.

    The commonest sizes get a copy of the loops, in which less is left to be looked up. Each copy,
    and each function between this one and `_step`, adds seconds to a user's first wait.
    """
    tables, room = Tables(*plain), _room(arrays)
    stride, costs, shape = _common_stride(tables), tables.layout[0, COSTS], shape_of(tables, 0)
    none, at = stride - stride, _first_part(tables, job, arrays[1])  # a constant, but no literal
    while at >= 0:
        if stride and shape.states == 3 and shape.signals == 3:
            alike = stride, costs, Shape(none + 3, none + 3, *shape[2:])
            _step(tables, alike, job[0], job[2][at], arrays, room)
        else:
            _step(tables, (none, costs, shape), job[0], job[2][at], arrays, room)
        at = _next_part(job)


def common_sizes(tables: Tables) -> tuple[int, ...] | None:
    """What `tailored` compiles in, if the arms are small and of one size and timing."""
    if not (stride := _common_stride(tables)):
        return None
    shape = shape_of(tables, 0)
    sizes = stride, tables.layout[0, COSTS], *shape[:4], *shape.moves, *shape.emissions
    return tuple(map(int, sizes))


@functools.cache
def tailored(sizes: tuple[int, ...]) -> Callable[..., None]:
    """`advance` for arms of these sizes alone."""

    def advance_alike(plain: PlainTables, job: Job, arrays: _Arrays) -> None:
        moves = Matrix(sizes[6], sizes[7], sizes[8], sizes[9])
        emissions = Matrix(sizes[10], sizes[11], sizes[12], sizes[13])
        shape = Shape(sizes[2], sizes[3], sizes[4], sizes[5], moves, emissions)
        tables, room = Tables(*plain), _room(arrays)
        at = _first_part(tables, job, arrays[1])
        while at >= 0:
            _step(tables, (sizes[0], sizes[1], shape), job[0], job[2][at], arrays, room)
            at = _next_part(job)

    # Compiled code is linked by name, also when it comes from the disk.
    advance_alike.__qualname__ = "_".join(map(str, ("advance", *sizes)))
    return kernel(advance_alike)
