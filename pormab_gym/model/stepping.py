"""The simulator's kernels, which start a batch of episodes and advance it by one step.

A step of an episode has two stages. First its joint action is *executed*: it is cut down if it
exceeds the budget, and its cost and reward are added up. Then each arm *moves*: its next state and
its signal are sampled, and its belief is updated.

`_step_part` does both for a `Part` of the batch. It is the only source of the step, and is compiled
in two ways that give the same numbers. `advance` reads the arms' sizes as it goes, and
`specialised_advance` has them compiled in as constants.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._jit.decorators import bare_kernel, kernel, leaf, routine
from .._jit.work_queue import QUEUE_LENGTH, fetch_and_add, take
from .._util.arrays import Floats, Ints, Keys
from .dynamics import invert_cdf, sample_step, update_belief
from .random_streams import DYNAMICS, OVERSPEND, START, fill_uniform, shuffle, substream, uniform
from .stochastic_table import FEW_STATES
from .tables import (
    ACTIONS,
    BELIEF,
    BELIEF_CDF,
    COSTS,
    FROM_NEXT,
    REWARDS,
    SIGNALS,
    STATES,
    ArmLayout,
    Tables,
    cost_of,
    costliest_affordable,
    layout_of,
    planning_limit,
    shifted,
    spending_limit,
)

# These are the columns of `Batch.totals`, which are sums over an episode's arms in its last step.
REWARD = 0
REQUESTED = 1  # the cost of the requested actions
SPENT = 2  # the cost of the executed actions

# Arms move in blocks of this many, so that each loop finds the last one's data in the L1 cache.
_BLOCK_ARMS = 256

# The type of the beliefs in an env's observation.
FlatBeliefs = NDArray[np.float32]


class Batch(NamedTuple):
    """The arrays that a step reads and writes. `Simulator` describes them."""

    keys: Keys  # [episode]
    requested: Ints  # [episode, arm]: the actions that the agent asks for
    states: Ints  # [episode, arm]
    beliefs: Floats  # [episode, arm, state]
    observations: Ints  # [episode, 2 * arm]: the signals, and then the executed actions
    totals: Floats  # [episode, column]
    flat_beliefs: (
        FlatBeliefs  # [episode, arm * state]: gets the new beliefs, unless it has no columns
    )


class Part(NamedTuple):
    """A range of episodes, and the range of their arms to move. Each excludes its stop."""

    episode_start: int
    episode_stop: int
    execute: int  # 1 if the episodes' joint actions are executed first, and 0 if that has been done
    arm_start: int
    arm_stop: int


class Job(NamedTuple):
    """What one thread is told about a step. The threads share `parts` and `counters`."""

    step: int
    cut: bool  # whether a joint action that exceeds the budget is cut down, or is refused
    parts: Ints  # [part, field of `Part`]
    counters: Ints  # [counter], as named below
    parts_to_leave: int  # how many of the last parts this thread leaves to the calling thread


# These are the positions in `Job.counters`, which the threads change atomically.
FAULTS = 0  # the number of parts with an action that is refused
_CHECKED = 1  # the number of parts whose actions have been checked
_CHECK_QUEUE = 2  # the start of the queue of parts to check
_STEP_QUEUE = _CHECK_QUEUE + QUEUE_LENGTH  # the start of the queue of parts to step
N_COUNTERS = _STEP_QUEUE + QUEUE_LENGTH

# Python passes `Tables`, `Job` and `Batch` as plain tuples, whose types Numba recognises sooner.
PlainTables = tuple[Ints, Floats, Ints, float, float]
PlainJob = tuple[int, bool, Ints, Ints, int]
PlainBatch = tuple[Keys, Ints, Ints, Floats, Ints, Floats, FlatBeliefs]


class StridedLayout(NamedTuple):
    """A short cut to the numbers of small arm types that all have the same sizes and timing.

    Those of type `k` lie `k * stride` after those of the first. A stride of 0 means that the types
    differ, and that each one's offsets must be read from `Tables.layout`.
    """

    stride: int
    costs: int  # the offset of the first type's costs
    shape: ArmLayout  # the first type's shape


class _Workspace(NamedTuple):
    order: Ints  # [arm]: the order in which arms are served when a joint action is cut down
    draws: Floats  # [2 * arm in a block]
    belief: Floats  # [state]


@kernel
def start(tables: Tables, keys: Keys, states: Ints, beliefs: Floats, observations: Ints) -> None:
    """Sample each arm's first state, and set its first belief and observation."""
    layout, numbers = tables.layout, tables.numbers
    n_arms = len(tables.type_of)
    for episode in range(len(keys)):
        key = substream(keys[episode], START)
        for arm, arm_type in enumerate(tables.type_of):
            n_states = layout[arm_type, STATES]
            draw = uniform(key, arm)
            states[episode, arm] = invert_cdf(numbers, layout[arm_type, BELIEF_CDF], n_states, draw)
            for state in range(n_states):
                beliefs[episode, arm, state] = numbers[layout[arm_type, BELIEF] + state]
            # The number after an arm's last signal means that it has given none yet.
            observations[episode, arm] = layout[arm_type, SIGNALS]
            observations[episode, n_arms + arm] = 0


@bare_kernel
def find_fault(tables: Tables, actions: Ints, cut: bool) -> tuple[int, int, float]:
    """Find the first reason to refuse `actions[episode, arm]`.

    Returns:
        `(episode, arm, 0)` for an action that the arm does not have; `(episode, -1, cost)` for a
        joint action that exceeds the budget, unless it may be `cut`; or `(-1, -1, 0)`.
    """
    min_actions = tables.layout[0, ACTIONS]
    for arm_type in range(len(tables.layout)):
        min_actions = min(min_actions, tables.layout[arm_type, ACTIONS])
    # This loop vectorises. It sets the sign bit if any action is outside the range that all arms
    # have, and only then must each action be compared with its own arm's range.
    sign_bits = 0
    for episode in range(len(actions)):
        joint_action = actions[episode]
        for arm in range(len(joint_action)):
            sign_bits |= joint_action[arm] | (min_actions - 1 - joint_action[arm])
    for episode in range(len(actions)):
        if sign_bits < 0:
            for arm in range(len(tables.type_of)):
                if not 0 <= actions[episode, arm] < tables.layout[tables.type_of[arm], ACTIONS]:
                    return episode, arm, 0.0
        if not cut:
            cost = 0.0
            for arm in range(len(tables.type_of)):
                cost += cost_of(tables, tables.type_of[arm], actions[episode, arm])
            if cost > spending_limit(tables):
                return episode, -1, cost
    return -1, -1, 0.0


@leaf
def _step_part(
    tables: Tables, layout: StridedLayout, step: int, part: Part, batch: Batch, work: _Workspace
) -> None:
    """Execute the joint actions of a part's episodes, if it says so, and move its arms."""
    numbers = tables.numbers
    n_arms = len(tables.type_of)
    for episode in range(part.episode_start, part.episode_stop):
        if part.execute:
            _execute(tables, layout, step, episode, batch, work.order)
        key = substream(substream(batch.keys[episode], DYNAMICS), step)
        for first in range(part.arm_start, part.arm_stop, _BLOCK_ARMS):
            stop = min(first + _BLOCK_ARMS, part.arm_stop)
            types = tables.type_of[first:stop]
            signals = batch.observations[episode, first:stop]
            actions = batch.observations[episode, n_arms + first : n_arms + stop]
            states = batch.states[episode, first:stop]
            beliefs = batch.beliefs[episode, first:stop]
            # The processor overlaps the arms better in three short loops than in one long loop.
            fill_uniform(key, 2 * first, work.draws[: 2 * len(types)])
            for arm in range(len(types)):
                shape = _shape(tables, layout, types[arm])
                transition_draw = work.draws[np.uint64(2 * arm)]
                signal_draw = work.draws[np.uint64(2 * arm + 1)]
                states[arm], signals[arm] = sample_step(
                    numbers, shape, actions[arm], states[arm], transition_draw, signal_draw
                )
            for arm in range(len(types)):
                shape = _shape(tables, layout, types[arm])
                update_belief(numbers, shape, actions[arm], signals[arm], beliefs[arm], work.belief)
            if batch.flat_beliefs.shape[1]:
                _flatten(beliefs, batch.flat_beliefs[episode, first * beliefs.shape[1] :])


@leaf
def _execute(
    tables: Tables, layout: StridedLayout, step: int, episode: int, batch: Batch, order: Ints
) -> None:
    """Write an episode's executed actions into its observation, and add up its totals."""
    executed = batch.observations[episode, len(tables.type_of) :]
    states = batch.states[episode]
    cost, reward = _copy_and_total(tables, layout, batch.requested[episode], executed, states)
    batch.totals[episode, REQUESTED] = cost
    if cost > spending_limit(tables):
        key = substream(substream(batch.keys[episode], OVERSPEND), step)
        _cut_to_budget(tables, executed, key, order)
        cost, reward = _copy_and_total(tables, layout, executed, executed, states)
    batch.totals[episode, SPENT] = cost
    batch.totals[episode, REWARD] = reward


@leaf
def _copy_and_total(
    tables: Tables, layout: StridedLayout, actions: Ints, out: Ints, states: Ints
) -> tuple[float, float]:
    """Copy `actions[arm]` to `out`, and return their total cost and reward in `states[arm]`."""
    cost = 0.0
    reward = 0.0
    for arm in range(len(states)):
        arm_type = tables.type_of[arm]
        action = actions[arm]
        out[arm] = action
        if layout.stride:
            shift = arm_type * layout.stride
            cost += tables.numbers[np.uint64(shift + layout.costs + action)]
            rewards = shift + layout.shape.rewards + action * layout.shape.states
        else:
            cost += cost_of(tables, arm_type, action)
            row = tables.layout[np.uint64(arm_type)]
            rewards = row[REWARDS] + action * row[STATES]
        reward += tables.numbers[np.uint64(rewards + states[arm])]
    return cost, reward


@routine
def _cut_to_budget(tables: Tables, actions: Ints, key: np.uint64, order: Ints) -> None:
    """Make `actions[arm]` fit the budget, in place.

    The arms are served in random order. Each gets its action if that still fits, and otherwise its
    most expensive action that does.
    """
    shuffle(key, order)
    remaining = planning_limit(tables)
    for arm in order:
        arm_type = tables.type_of[arm]
        if cost_of(tables, arm_type, actions[arm]) > remaining:
            first = tables.layout[arm_type, COSTS]
            costs = tables.numbers[first : first + tables.layout[arm_type, ACTIONS]]
            actions[arm] = costliest_affordable(costs, 0.0, remaining)
        remaining -= cost_of(tables, arm_type, actions[arm])


@leaf
def _shape(tables: Tables, layout: StridedLayout, arm_type: int) -> ArmLayout:
    if layout.stride:
        return shifted(layout.shape, arm_type * layout.stride)
    return layout_of(tables, arm_type)


@routine
def _flatten(beliefs: Floats, out: FlatBeliefs) -> None:
    flat = beliefs.reshape(-1)
    for index in range(len(flat)):
        out[index] = flat[index]


@kernel
def _allocate_workspace(beliefs: Floats) -> _Workspace:
    _, n_arms, n_states = beliefs.shape
    draws = np.empty(2 * min(_BLOCK_ARMS, n_arms))
    return _Workspace(np.empty(n_arms, np.int64), draws, np.empty(n_states))


@bare_kernel
def _common_stride(tables: Tables) -> int:
    """The stride of the problem's `StridedLayout`, which is 0 if it has none."""
    layout = tables.layout
    for arm_type in range(1, len(layout)):
        for column in (STATES, ACTIONS, SIGNALS, FROM_NEXT):
            if layout[arm_type, column] != layout[0, column]:
                return 0
    return len(tables.numbers) // len(layout) if layout[0, STATES] <= FEW_STATES else 0


def strided_layout(tables: Tables) -> StridedLayout | None:
    """The problem's strided layout, if its arms are small and have the same sizes and timing."""
    stride = _common_stride(tables)
    return StridedLayout(stride, tables.layout[0, COSTS], layout_of(tables, 0)) if stride else None


@leaf
def _part_at(job: Job, index: int) -> Part:
    episode_start, episode_stop, execute, arm_start, arm_stop = job.parts[index]
    return Part(episode_start, episode_stop, execute, arm_start, arm_stop)


@routine
def _next_part(job: Job) -> int:
    """The index of the next part that this thread should step, or -1 if there is none."""
    is_helper = job.parts_to_leave > 0
    return take(job.counters[_STEP_QUEUE:], len(job.parts), job.parts_to_leave, is_helper)


@routine
def _check_then_first_part(tables: Tables, job: Job, requested: Ints) -> int:
    """Check all actions together with the other threads, so that a refused one changes nothing.

    Returns the index of the first part that this thread should step, or -1.
    """
    is_helper = job.parts_to_leave > 0
    zero = job.step - job.step
    n_checks = len(job.parts) if _part_at(job, zero).execute else zero
    index = take(job.counters[_CHECK_QUEUE:], n_checks, zero, is_helper)
    while index >= 0:
        part = _part_at(job, index)
        episode, _, _ = find_fault(
            tables, requested[part.episode_start : part.episode_stop], job.cut
        )
        fetch_and_add(job.counters, FAULTS, episode >= 0)
        fetch_and_add(job.counters, _CHECKED, 1)
        index = take(job.counters[_CHECK_QUEUE:], n_checks, zero, is_helper)
    # Checking on the calling thread alone would need no wait, but slows a large step by a fifth.
    while fetch_and_add(job.counters, _CHECKED, 0) < n_checks:
        pass  # Spin until the other threads have checked their last parts.
    return -1 if fetch_and_add(job.counters, FAULTS, 0) else _next_part(job)


@kernel
def advance(plain_tables: PlainTables, plain_job: PlainJob, plain_batch: PlainBatch) -> None:
    """Do one thread's share of a step, for arms of any sizes.

    Arms of three states and three signals are the commonest, so they get a copy of the loops in
    which those sizes are constants. Each further copy, and each further function between this one
    and `_step_part`, would add seconds to the first compilation.
    """
    tables, job, batch = Tables(*plain_tables), Job(*plain_job), Batch(*plain_batch)
    work = _allocate_workspace(batch.beliefs)
    stride = _common_stride(tables)
    costs = tables.layout[0, COSTS]
    shape = layout_of(tables, 0)
    zero = stride - stride  # This is a constant for LLVM, but not a literal for Numba.
    index = _check_then_first_part(tables, job, batch.requested)
    while index >= 0:
        part = _part_at(job, index)
        if stride and shape.states == 3 and shape.signals == 3:
            three = zero + 3
            fixed = ArmLayout(
                three, three, shape.from_next, shape.rewards, shape.moves, shape.emissions
            )
            _step_part(tables, StridedLayout(stride, costs, fixed), job.step, part, batch, work)
        else:
            _step_part(tables, StridedLayout(zero, costs, shape), job.step, part, batch, work)
        index = _next_part(job)


@functools.cache
def specialised_advance(layout: StridedLayout) -> Callable[..., None]:
    """A kernel like `advance`, in which this layout is a compile-time constant."""

    def advance_strided(
        plain_tables: PlainTables, plain_job: PlainJob, plain_batch: PlainBatch
    ) -> None:
        tables, job, batch = Tables(*plain_tables), Job(*plain_job), Batch(*plain_batch)
        work = _allocate_workspace(batch.beliefs)
        index = _check_then_first_part(tables, job, batch.requested)
        while index >= 0:
            _step_part(tables, layout, job.step, _part_at(job, index), batch, work)
            index = _next_part(job)

    # Compiled code is linked by name, so each layout needs a name of its own. The stride and these
    # sizes determine the number of actions, and with that all the offsets.
    shape = layout.shape
    sizes = f"{layout.stride}_{shape.states}_{shape.signals}_{shape.from_next}"
    advance_strided.__qualname__ = f"advance_{sizes}"
    return kernel(advance_strided)
