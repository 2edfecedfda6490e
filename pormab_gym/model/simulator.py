"""A batch of episodes of one problem. The env, the vector env and the harness all run on it."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Floats, Ints, Keys
from ..compiled import bare_kernel, kernel, leaf, routine
from ..errors import PormabError
from ..threads import over_rows
from .chances import FEW_STATES
from .dynamics import pick, sample_step, update_belief
from .luck import DYNAMICS, OVERSPEND, START, branch, shuffle, uniform
from .problem import Problem, final_rewards, tables_at
from .tables import (
    ACTIONS,
    BELIEF,
    BELIEF_CDF,
    COSTS,
    SIGNALS,
    STATES,
    Shape,
    Tables,
    cost_of,
    dearest_that_fits,
    planning_limit,
    shape_of,
    shifted,
    spending_limit,
)

# The columns of `Simulator.totals`.
REWARD, REQUESTED, SPENT = range(3)

_INT64 = np.dtype(np.int64)


def _as_array(actions: ArrayLike) -> NDArray[Any]:
    try:
        return np.asarray(actions)
    except (TypeError, ValueError, RuntimeError):
        raise PormabError("the action must be an array of whole numbers, one an arm") from None


class Simulator:
    """The hidden states, beliefs and last observations of episodes that advance together.

    The arrays are overwritten in place: copy what you hand out.
    """

    def __init__(self, problem: Problem, episodes: int) -> None:
        self.problem = problem
        self.keys: Keys = np.zeros(episodes, dtype=np.uint64)  # [episode]
        self.states: Ints = np.zeros((episodes, problem.n_arms), dtype=np.int64)
        self.beliefs: Floats = np.zeros((episodes, *problem.belief_shape))  # zero-padded
        # [episode, 2 * arm]: each arm's last signal, then each arm's last executed action
        self.observations: Ints = np.zeros((episodes, 2 * problem.n_arms), dtype=np.int64)
        self.totals: Floats = np.zeros((episodes, 3))  # of the last step, over all arms
        self.steps = 0

    @property
    def signals(self) -> Ints:
        return self.observations[:, : self.problem.n_arms]

    @property
    def actions(self) -> Ints:
        return self.observations[:, self.problem.n_arms :]

    def reset(self, keys: Keys) -> None:
        """Start the episodes that `keys` decide."""
        self.keys[:] = keys
        self.totals[:] = 0
        self.steps = 0
        _start(self.problem.tables, self.keys, self.states, self.beliefs, self.observations)

    def step(self, actions: ArrayLike, cut: bool) -> None:
        """Advance by `actions[episode, arm]`. A refused action changes nothing.

        An episode's action that costs more than the budget is cut down if `cut`, else refused.
        """
        tables, wanted = tables_at(self.problem, self.steps), self.checked(actions, cut)
        arrays = self.keys, wanted, self.states, self.beliefs, self.observations, self.totals
        over_rows(functools.partial(_advance, tables, self.steps), *arrays, work=wanted.size)
        self.steps += 1
        if self.steps == self.problem.horizon:
            self._pay_final_rewards()

    def step_alone(self, action: ArrayLike, cut: bool) -> tuple[float, float, float]:
        """`step` for a batch of one, in a single compiled call. Returns its `totals`."""
        wanted = _as_array(action)
        if wanted.shape != (self.problem.n_arms,):
            raise PormabError(
                f"the action has shape {wanted.shape}; give one level an arm: "
                f"({self.problem.n_arms},)"
            )
        if wanted.dtype != _INT64 or not wanted.flags.carray:
            wanted = self._as_integers(wanted[None])[0].copy()
        # Numba takes several times as long to recognise a named tuple as its parts.
        arrays = self.keys, wanted, self.states, self.beliefs, self.observations, self.totals
        layout, numbers, type_of, budget, unit = tables_at(self.problem, self.steps)
        totals = _advance_alone(layout, numbers, type_of, budget, unit, *arrays, self.steps, cut)
        if totals[REQUESTED] < 0:
            self.checked(wanted[None], cut)
        self.steps += 1
        if self.steps == self.problem.horizon:
            self._pay_final_rewards()
            return float(self.totals[0, REWARD]), *totals[1:]
        return totals

    def _pay_final_rewards(self) -> None:
        self.totals[:, REWARD] += final_rewards(self.problem, self.states).sum(axis=1)

    def checked(self, actions: ArrayLike, cut: bool) -> Ints:
        """`actions` as integers, if `step` would take them."""
        wanted = self._as_integers(actions)
        episode, arm, cost = _find_fault(tables_at(self.problem, self.steps), wanted, cut)
        if episode >= 0:
            raise PormabError(self._describe_fault(wanted, episode, arm, cost))
        return wanted

    def _as_integers(self, actions: ArrayLike) -> Ints:
        array = _as_array(actions)
        if array.shape != self.states.shape:
            raise PormabError(
                f"the actions have shape {array.shape}; "
                f"they must be [episode, arm] = {self.states.shape}"
            )
        if array.dtype.kind == "f":
            broken = ~(np.abs(array) < 2.0**15) | (array != np.floor(array))
            if broken.any():
                episode, arm = np.argwhere(broken)[0]
                raise PormabError(self._describe_fault(array, episode, arm, 0.0))
        elif array.dtype.kind not in "iub":
            raise PormabError(f"actions must be whole numbers, not of type {array.dtype}")
        return np.ascontiguousarray(array, dtype=np.int64)

    def _describe_fault(self, wanted: Ints, episode: int, arm: int, cost: float) -> str:
        where = f"step {self.steps}" + (f", episode {episode}" if len(wanted) > 1 else "")
        if arm < 0:
            return (
                f"{where}: the action costs {cost:.12g}, over the budget of "
                f"{tables_at(self.problem, self.steps).budget:.12g}; choose cheaper actions"
            )
        model = self.problem.arms[arm]
        name = f" ({model.name!r})" if model.name else ""
        return (
            f"{where}: the action for arm {arm}{name} is {wanted[episode, arm]}; "
            f"it must be a whole number from 0 to {model.n_actions - 1}"
        )


@kernel
def _start(tables: Tables, keys: Keys, states: Ints, beliefs: Floats, observations: Ints) -> None:
    layout, arms = tables.layout, len(tables.type_of)
    for episode in range(len(keys)):
        key = branch(keys[episode], START)
        for arm, arm_type in enumerate(tables.type_of):
            size = layout[arm_type, STATES]
            draw = uniform(key, arm)
            states[episode, arm] = pick(tables.numbers, layout[arm_type, BELIEF_CDF], size, draw)
            for state in range(size):
                beliefs[episode, arm, state] = tables.numbers[layout[arm_type, BELIEF] + state]
            observations[episode, arm] = layout[arm_type, SIGNALS]  # "none yet"
            observations[episode, arms + arm] = 0


@bare_kernel
def _find_fault(tables: Tables, actions: Ints, cut: bool) -> tuple[int, int, float]:
    """The first (episode, arm) out of range, or (episode, -1, cost) over budget; else -1."""
    fewest, lowest, highest = tables.layout[0, ACTIONS], 0, 0
    for arm_type in range(len(tables.layout)):
        fewest = min(fewest, tables.layout[arm_type, ACTIONS])
    for episode in range(len(actions)):
        for arm in range(len(tables.type_of)):  # a quick look, which nearly always settles it
            lowest = min(lowest, actions[episode, arm])
            highest = max(highest, actions[episode, arm])
    for episode in range(len(actions)):
        for arm in range(len(tables.type_of) if lowest < 0 or highest >= fewest else 0):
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


@leaf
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


@kernel
def _advance(
    tables: Tables,
    step: int,
    keys: Keys,
    wanted: Ints,
    states: Ints,
    beliefs: Floats,
    observations: Ints,
    totals: Floats,
) -> None:
    arms = len(tables.type_of)
    order, draws, scratch = np.empty(arms, np.int64), np.empty(2 * arms), np.empty(beliefs.shape[2])
    stride = _common_stride(tables)
    for episode in range(len(keys)):
        actions = observations[episode, arms:]
        for arm in range(arms):
            actions[arm] = wanted[episode, arm]
        cost = totals[episode, REQUESTED] = _total_cost(tables, actions)
        if cost > spending_limit(tables):
            _cut_to_budget(tables, actions, branch(branch(keys[episode], OVERSPEND), step), order)
            cost = _total_cost(tables, actions)
        key = branch(branch(keys[episode], DYNAMICS), step)
        for index in range(2 * arms):
            draws[index] = uniform(key, index)
        arrays = actions, draws, states[episode], beliefs[episode], observations[episode], scratch
        totals[episode, SPENT] = cost
        totals[episode, REWARD] = _move_arms(tables, stride, arrays)


@kernel
def _advance_alone(
    layout: Ints,
    numbers: Floats,
    type_of: Ints,
    budget: float,
    cost_unit: float,
    keys: Keys,
    action: Ints,
    states: Ints,
    beliefs: Floats,
    observations: Ints,
    totals: Floats,
    step: int,
    cut: bool,
) -> tuple[float, float, float]:
    """The totals, or a negative requested cost if the action is refused."""
    tables, wanted = Tables(layout, numbers, type_of, budget, cost_unit), action.reshape((1, -1))
    if _find_fault(tables, wanted, cut)[0] >= 0:
        return 0.0, -1.0, 0.0
    _advance(tables, step, keys, wanted, states, beliefs, observations, totals)
    return totals[0, REWARD], totals[0, REQUESTED], totals[0, SPENT]


@leaf
def _common_stride(tables: Tables) -> int:
    """How far apart the types' numbers lie, if all have the same sizes and timing; else 0."""
    layout = tables.layout
    for arm_type in range(1, len(layout)):
        for column in range(COSTS):
            if layout[arm_type, column] != layout[0, column]:
                return 0
    return len(tables.numbers) // len(layout)


# One episode's actions, draws, states, beliefs and signals, and room for one belief.
_Episode = tuple[Ints, Floats, Ints, Floats, Ints, Floats]


@routine
def _move_arms(tables: Tables, stride: int, episode: _Episode) -> float:
    """The commonest cases get copies of the loops, in which less is left to be looked up."""
    shape = shape_of(tables, 0)
    if not stride or shape.states > FEW_STATES:
        return _move(tables, stride - stride, shape, episode)
    three = stride - stride + 3
    if shape.states == three and shape.signals == three:
        return _move(tables, stride, Shape(three, three, *shape[2:]), episode)
    return _move(tables, stride, shape, episode)


@leaf
def _move(tables: Tables, stride: int, common: Shape, episode: _Episode) -> float:
    """Two short loops overlap their arms better than one long one."""
    actions, draws, states, beliefs, signals, scratch = episode
    numbers, reward = tables.numbers, 0.0
    for arm in range(len(states)):
        arm_type, action, state = tables.type_of[arm], actions[arm], states[arm]
        shape = shifted(common, arm_type * stride) if stride else shape_of(tables, arm_type)
        reward += numbers[np.uint64(shape.rewards + action * shape.states + state)]
        move, show = draws[np.uint64(2 * arm)], draws[np.uint64(2 * arm + 1)]
        states[arm], signals[arm] = sample_step(numbers, shape, action, state, move, show)
    for arm in range(len(states)):
        arm_type = tables.type_of[arm]
        shape = shifted(common, arm_type * stride) if stride else shape_of(tables, arm_type)
        update_belief(numbers, shape, actions[arm], signals[arm], beliefs[arm], scratch)
    return reward
