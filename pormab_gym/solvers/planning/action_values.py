"""Point-based values for planners: what each action is worth, with later spending priced."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...compiled import kernel
from ...model.arm import Arm
from ...model.problem import Problem
from ...model.tables import Tables
from ...threads import each
from ..arm.envelope import dot, thin
from ..arm.graph import Graph, copy_rows, is_exact, is_observed, node_beliefs
from ..arm.lower import Plans, action_vectors, empty_plans, lengthen, search_period
from ..arm.solver import cover
from ..bounds.lagrangian import standard_one_price
from ..bounds.relaxation import MANY_TYPES
from ..cache import once_per_problem
from ..horizon import Horizon
from .vector_table import Sets, VectorTable, look_up, pack_sets, single_vectors

MOST_VECTORS = 48  # in one set, beside one a state
_POINTS = 100
_MOST_SWEEPS = 2048


class StagedValues(NamedTuple):
    """Values at several prices and steps left. Slot `price * len(stages) + stage`."""

    table: VectorTable
    stages: Ints  # the steps left, rising; other counts use the next stage up, or the last
    horizon: int

    def slot(self, step: int, price: int = 0) -> int:
        stage = min(int(np.searchsorted(self.stages, self.horizon - step)), len(self.stages) - 1)
        return price * len(self.stages) + stage

    def at(self, beliefs: Floats, step: int, price: int = 0) -> Floats:
        """`[episode, arm, action]`. The action's own cost is not charged."""
        return look_up(self.table, self.slot(step, price), beliefs)


@once_per_problem
def planning_graphs(problem: Problem) -> list[Graph]:
    """The bound's graphs while they were small, filled out where other policies lead."""
    solvers = standard_one_price(problem).relaxation.solvers
    return each(
        lambda s: (
            cover(s.arm, s.coarse, s.roots, min(_POINTS, s.points))
            if len(s.coarse.nodes) < s.arm.n_states + min(_POINTS, s.points)
            else s.coarse
        ),
        solvers,
        1e5 * len(solvers),
    )


def step_gain(problem: Problem) -> float:
    """The most that acting adds to one arm in one step, on average: the scale of what matters."""
    found = standard_one_price(problem)
    relaxation = found.relaxation
    return max(found.upper - relaxation.passive, 0.0) / problem.n_arms / relaxation.horizon.length


def stages_of(problem: Problem, endless: bool = False) -> Ints:
    """1, 2, 3, 4, 6, 8, 12, ...: the values change ever more slowly with the steps left."""
    if endless and problem.discount < 1:
        return np.array([_MOST_SWEEPS])
    last = min(Horizon.of(problem).steps or 0, _MOST_SWEEPS)
    if len(problem.arm_types) > MANY_TYPES:
        return np.unique([min(2, last), last])
    return np.unique(np.minimum(np.outer(2 ** np.arange(12), [1, 3]), last))


def staged_values(
    problem: Problem, prices: Floats, stages: Ints, by_action: bool = True, slack: float = 0.005
) -> StagedValues:
    """For `prices[kind, price]`. Without `by_action`, each slot has one set: the best value.

    Vectors that add less than `slack` times the problem's `step_gain` are dropped.
    """
    graphs, tolerance = planning_graphs(problem), slack * step_gain(problem)

    def sets(kind: int) -> Sets:
        arm, graph = problem.arm_types[kind], graphs[kind]
        within = 0.0 if is_observed(arm) and is_exact(graph) else tolerance
        parts = []
        for price in prices[kind]:
            plans = empty_plans(graph, spends=False)
            parts.append(
                _by_stage(
                    arm.tables, graph, plans, price, problem.discount, stages, within, by_action
                )
            )
        return Sets(*map(np.concatenate, zip(*parts, strict=True)))

    by_type = each(sets, range(len(graphs)), 1e5 * prices.size)
    return StagedValues(pack_sets(problem, by_type), stages, problem.horizon)


@once_per_problem
def values_at_price(problem: Problem, price: float) -> StagedValues:
    return staged_values(problem, np.full((len(problem.arm_types), 1), price), stages_of(problem))


@kernel
def thinned(vectors: Floats, beliefs: Floats, tolerance: float) -> Floats:
    """The few of `vectors[node, state]` that matter at the nodes' `beliefs`."""
    rows = thin(vectors, beliefs, tolerance, MOST_VECTORS + beliefs.shape[1])
    kept = np.empty((len(rows), beliefs.shape[1]))
    for index, row in enumerate(rows):
        copy_rows(vectors[row:], kept[index:], 1)
    return kept


@kernel
def _by_stage(
    tables: Tables,
    graph: Graph,
    plans: Plans,
    price: float,
    discount: float,
    stages: Ints,
    tolerance: float,
    by_action: bool,
) -> tuple[Floats, Ints]:
    nodes, states = plans.values.shape
    beliefs, before = node_beliefs(graph), np.empty(nodes)
    counts = np.empty((len(stages), len(graph.costs) if by_action else 1), np.int64)
    out = np.empty((counts.size * min(nodes, MOST_VECTORS + states), states))
    nothing, period = np.empty((0, 0, 0)), search_period(graph)
    size, steps, settled = 0, 0, False
    for stage in range(len(stages)):
        # An action's values have one step of their own in front of the plans.
        while steps < stages[stage] - by_action and not settled:
            more = min(8, stages[stage] - by_action - steps)
            for node in range(nodes):
                before[node] = dot(plans.values, node, beliefs, node)
            lengthen(tables, graph, plans, np.full(more, price), discount, period, nothing, before)
            steps += more
            least, most = np.inf, -np.inf
            for node in range(nodes):
                change = dot(plans.values, node, beliefs, node) - before[node]
                least, most = min(least, change), max(most, change)
            # Adding the same to every value changes no decision.
            settled = more == 8 and most - least <= 0.1 * tolerance + 1e-11 * abs(most)
        sets = plans.values.reshape((1, nodes, states))
        if by_action:
            sets = action_vectors(tables, graph, plans, discount)[0]
        for action in range(len(sets)):
            kept = thinned(sets[action], beliefs, tolerance + 1e-13 * abs(sets[action, 0, 0]))
            copy_rows(kept, out[size:], len(kept))
            counts[stage, action] = len(kept)
            size += len(kept)
    return out[:size].copy(), counts


def resting_vectors(arm: Arm, discount: float, steps: int) -> Floats:
    """`[action, state]`: an action's reward, and that of `steps` passive steps after it."""
    rest = np.zeros(arm.n_states)
    for _ in range(steps):
        rest = arm.rewards[0] + discount * (arm.transitions[0] * rest).sum(axis=1)
    # Not a matrix product, so that actions with equal rows get exactly equal values.
    vectors: Floats = arm.rewards + discount * (arm.transitions * rest).sum(axis=2)
    return vectors


def resting_values(problem: Problem, steps: Sequence[int]) -> VectorTable:
    """One slot for each count of passive `steps` that follow the action."""
    return single_vectors(
        problem,
        [
            np.array([resting_vectors(arm, problem.discount, count) for count in steps])
            for arm in problem.arm_types
        ],
    )
