"""The exact optimum of a tiny problem, by dynamic programming over all reachable joint beliefs.

With `b` the beliefs of all arms, and `a` a joint action that fits step `t`'s budget::

    V[t](b) = max over a of  reward(b, a)
                             + discount * sum over z of  P(z | b, a) * V[t + 1](next(b, a, z)).

Arms with the same dynamics are interchangeable, so a joint belief is a row of belief numbers,
sorted within each such class. The arms move one after another, and equal rows are merged after
each. That keeps ten fully observed arms of one type down to thousands of rows.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats, Ints
from ..._util.errors import PormabError
from ...model.arm import Arm
from ...model.problem import Problem, check_problem, tables_at
from ...model.tables import planning_limit
from ..allocation.knapsack import solve_batch
from ..cache import once_per_problem
from ..graph.belief_graph import Graph, new_graph, transition_matrix, with_nodes
from ..graph.bundle import one_arm
from ..horizon import Horizon

_SOLVING = "solving exactly"
# The work is counted in table entries that are built, and this many are allowed.
MAX_WORK = 150_000_000
# This many visits to a built entry take as long as building one.
_VISITS_AN_ENTRY = 30
# A layer is built one arm at a time, so its work grows with the square of their number.
_MAX_ARMS = 200
# The budget rules out many joint beliefs, so their plain count may exceed the work by this factor.
_BUDGET_PRUNES = 20
# One arm may have this many beliefs in a step, and its graph may take this part of the work left.
_MAX_BELIEFS = 50_000
_GRAPH_SHARES = 10


class TooLarge(PormabError):
    def __init__(self, problem: Problem, size: str) -> None:
        super().__init__(
            f"an exact solution for {problem.n_arms} arms over {problem.horizon} steps needs "
            f"{size}, which is too many; use fewer arms or steps, or lagrangian_bound"
        )


class _Layer(NamedTuple):
    """One step, from each joint belief through each joint action to the next joint beliefs."""

    beliefs: Ints  # [joint belief, column]
    belief_of: Ints  # [choice]: its joint belief, rising
    actions: Ints  # [choice, column]
    rewards: Floats  # [choice]
    transitions: list[
        tuple[Ints, Floats]
    ]  # for each column, [row, signal]: the next row, its chance
    next_rows: Ints  # [next joint belief, column]


@dataclass
class _ArmClass:
    """Arms that are interchangeable. Their beliefs are numbered as their graph's nodes are."""

    columns: slice
    costs: Floats  # [action]
    rewards: Floats  # [belief, action]
    final_rewards: Floats  # [belief, action]: the mean final reward that follows
    probabilities: Floats  # [belief, action, signal]
    successors: Ints  # [belief, action, signal]; any belief where the chance is 0

    @classmethod
    def of(cls, arm: Arm, graph: Graph, columns: slice) -> "_ArmClass":
        mdp, shape = graph.mdp, (len(graph.nodes), arm.n_actions, arm.n_signals)
        pairs = np.repeat(np.arange(mdp.rewards.size), np.diff(mdp.edge_starts))
        cells = pairs * arm.n_signals + graph.edge_signals
        probabilities, successors = np.zeros(shape), np.zeros(shape, np.int64)
        probabilities.flat[cells] = mdp.edge_probabilities
        successors.flat[cells] = graph.node_of[mdp.edge_targets].clip(0)
        final_rewards = (transition_matrix(mdp) @ mdp.final_rewards).reshape(shape[:2])
        return cls(columns, arm.costs, mdp.rewards, final_rewards, probabilities, successors)


class OptimalPolicy:
    """A problem's optimal value, and its optimal action for each history."""

    def __init__(self, problem: Problem) -> None:
        self._work: float = MAX_WORK
        self._steps = Horizon.of(problem).steps or 0
        self._find_classes(problem)
        self._layers: list[_Layer] = []
        beliefs = self._sorted(self.start[None])[0]
        layer_for_budget: dict[
            float, _Layer
        ] = {}  # A step that repeats the last with its budget reuses it.
        for step in range(self._steps - 1):
            limit = planning_limit(tables_at(problem, step))
            last = layer_for_budget.get(limit)
            if last is None or not np.array_equal(last.beliefs, beliefs):
                last = layer_for_budget[limit] = self._build_layer(problem, beliefs, limit)
            self._spend(problem, sum(rows.size for rows, _ in last.transitions) / _VISITS_AN_ENTRY)
            self._layers.append(last)
            beliefs = last.next_rows
        self._spend(problem, 3 * beliefs.size)
        _, values = self._last_step(problem, beliefs, self._steps - 1)
        self._best: list[Ints] = []
        for layer in reversed(self._layers):
            for rows, probabilities in reversed(layer.transitions):
                values = (values[rows] * probabilities).sum(axis=1)
            scores = layer.rewards + problem.discount * values
            firsts = np.searchsorted(layer.belief_of, np.arange(len(layer.beliefs)))
            values = np.maximum.reduceat(scores, firsts)
            winners = np.flatnonzero(scores == values[layer.belief_of])
            self._best.insert(0, winners[np.searchsorted(winners, firsts)])
        self.value = float(values[0])

    def _find_classes(self, problem: Problem) -> None:
        """Sets each class's graph, `_order[column]` (an arm) and `start[column]` (a belief)."""
        if problem.n_arms > _MAX_ARMS:
            raise TooLarge(problem, f"joint beliefs of {problem.n_arms:,} arms")
        members: dict[Arm, list[int]] = {}
        unnamed = dict.fromkeys(("name", "state_names", "action_names", "signal_names"))
        bare = [arm.replace(belief=None, **unnamed) for arm in problem.arm_types]
        for index, arm_type in enumerate(problem.type_of):
            members.setdefault(bare[arm_type], []).append(index)
        self._classes: list[_ArmClass] = []
        starts: list[int] = []
        self._order, joint = np.concatenate(list(members.values())), 1
        for arm, indices in members.items():
            self._spend(problem, arm.n_states * arm.rewards.size * arm.n_signals)
            roots = np.array([problem.arms[i].belief for i in indices])
            graph = new_graph(one_arm(arm, roots, one_block=True))
            graph = with_nodes(graph, graph.roots)
            nodes = graph.node_of[graph.roots]
            graph, count = self._reach(problem, arm, graph, np.unique(nodes))
            joint *= math.comb(count + len(indices) - 1, len(indices))
            self._classes.append(
                _ArmClass.of(arm, graph, slice(len(starts), len(starts) + len(indices)))
            )
            starts += nodes.tolist()
        if joint * problem.n_arms > _BUDGET_PRUNES * self._work:
            raise TooLarge(problem, f"up to 10^{math.log10(joint):.0f} joint beliefs in a step")
        self.start = np.array(starts, dtype=np.int64)

    def _reach(self, problem: Problem, arm: Arm, graph: Graph, nodes: Ints) -> tuple[Graph, int]:
        """Make a node of each reachable belief. Also returns the most there are in one step."""
        peak, affordable = len(nodes), np.flatnonzero(arm.costs <= planning_limit(problem.tables))
        for _ in range(self._steps - 1):
            targets = np.unique(graph.targets_of(nodes, affordable))
            entries = (len(graph.nodes) + len(targets)) * arm.rewards.size * arm.n_signals
            if len(targets) > _MAX_BELIEFS or entries > self._work / _GRAPH_SHARES:
                raise TooLarge(problem, f"over {len(targets):,} beliefs of a single arm")
            self._spend(problem, entries)
            graph = with_nodes(graph, targets)
            next_rows = graph.node_of[targets]
            if np.array_equal(np.sort(next_rows), nodes):
                break
            nodes, peak = np.sort(next_rows), max(peak, len(next_rows))
        return graph, peak

    def _spend(self, problem: Problem, work: float) -> None:
        self._work -= work
        if self._work < 0:
            raise TooLarge(problem, f"over {MAX_WORK:,} table entries")

    def _sorted(self, beliefs: Ints) -> tuple[Ints, Ints]:
        """The rows sorted within each class, and the column that each entry came from."""
        source = np.concatenate(
            [c.columns.start + np.argsort(beliefs[:, c.columns], axis=1) for c in self._classes], 1
        )
        return np.take_along_axis(beliefs, source, axis=1), source

    def _columns(self) -> list[tuple[int, _ArmClass]]:
        return [(i, c) for c in self._classes for i in range(c.columns.start, c.columns.stop)]

    def _build_layer(self, problem: Problem, beliefs: Ints, limit: float) -> _Layer:
        belief_of = np.arange(len(beliefs))
        actions = np.zeros(beliefs.shape, dtype=np.int64)
        spent, rewards = np.zeros((2, len(beliefs)))
        for column, arm_class in self._columns():
            costs = arm_class.costs
            allowed = spent[:, None] + costs <= limit
            if column > arm_class.columns.start:  # Equal arms get their actions in one order.
                twin = beliefs[belief_of, column] == beliefs[belief_of, column - 1]
                allowed &= ~twin[:, None] | (np.arange(len(costs)) <= actions[:, column - 1, None])
            self._spend(problem, allowed.sum() * problem.n_arms)
            extended, action = np.nonzero(allowed)
            belief_of, actions, spent = (
                belief_of[extended],
                actions[extended],
                spent[extended] + costs[action],
            )
            actions[:, column] = action
            rewards = rewards[extended] + arm_class.rewards[beliefs[belief_of, column], action]

        # Until an arm has moved, its entry holds both its belief and its action.
        width = max(len(arm_class.costs) for arm_class in self._classes)
        rows, transitions = beliefs[belief_of] * width + actions, []
        for column, arm_class in self._columns():
            pairs = np.divmod(rows[:, column], width)
            probabilities = arm_class.probabilities[pairs]
            self._spend(problem, 2 * probabilities.size * problem.n_arms)
            source, signal = np.nonzero(probabilities)
            moved = rows[source]
            moved[:, column] = arm_class.successors[pairs][source, signal]
            moved[:, arm_class.columns.start : column + 1].sort(axis=1)
            _, firsts, ranks = np.unique(_codes(moved), return_index=True, return_inverse=True)
            next_rows = np.zeros(probabilities.shape, dtype=np.int64)
            next_rows[source, signal] = ranks
            transitions.append((next_rows, probabilities))
            rows = moved[firsts]
        return _Layer(beliefs, belief_of, actions, rewards, transitions, rows)

    def _last_step(self, problem: Problem, beliefs: Ints, step: int) -> tuple[Ints, Floats]:
        """With nothing to follow, a step is a knapsack. Returns `[row, arm]` and the rewards."""
        values = np.zeros(
            (*beliefs.shape, max(len(arm_class.costs) for arm_class in self._classes))
        )
        for column, arm_class in self._columns():
            rewards = (arm_class.rewards + problem.discount * arm_class.final_rewards)[
                beliefs[:, column]
            ]
            values[:, self._order[column], : rewards.shape[1]] = rewards
        keys = np.zeros(len(values), dtype=np.uint64)
        actions, exact = solve_batch(tables_at(problem, step), values, keys)
        if not exact:
            raise TooLarge(problem, f"a full search of {problem.n_arms} arms' real costs")
        return actions, np.take_along_axis(values, actions[..., None], 2).sum(axis=(1, 2))

    def advance(self, step: int, beliefs: Ints, actions: Ints, signals: Ints) -> Ints:
        """The belief numbers `[episode, column]` at `step`, from those one step before."""
        if step >= self._steps:
            return beliefs  # This step is too far discounted to matter.
        next_rows = np.empty_like(beliefs)
        for column, arm_class in self._columns():
            arm = self._order[column]
            seen = beliefs[:, column], actions[:, arm], signals[:, arm]
            next_rows[:, column] = arm_class.successors[seen]
        return next_rows

    def actions(self, problem: Problem, step: int, beliefs: Ints) -> Ints:
        """`[episode, arm]`, for the belief numbers `[episode, column]`."""
        if step >= len(self._layers):
            return self._last_step(problem, beliefs, step)[0]
        layer, (rows, source) = self._layers[step], self._sorted(beliefs)
        codes = _codes(np.concatenate([layer.beliefs, rows]))
        joint_beliefs = np.searchsorted(codes[: -len(rows)], codes[-len(rows) :])
        actions = np.empty_like(rows)
        np.put_along_axis(
            actions, self._order[source], layer.actions[self._best[step][joint_beliefs]], 1
        )
        return actions


def _codes(rows: Ints) -> Ints:
    """One number a row, in the rows' lexicographic order, and equal only for equal rows."""
    codes = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        radix = int(column.max()) + 1
        if (int(codes.max()) + 1) * radix >= 2**63:
            codes = np.unique(codes, return_inverse=True)[1]
        codes = codes * radix + column
    return codes


@once_per_problem(_SOLVING, on_disk=False)
def optimal_policy(problem: Problem) -> OptimalPolicy:
    return OptimalPolicy(problem)


@once_per_problem(_SOLVING)
def _value(problem: Problem) -> float:
    return OptimalPolicy(problem).value  # The tables are large, so they are not kept.


def optimal_value(problem: Problem) -> float:
    """Return the best value of any policy that sees only signals, over the problem's horizon.

    It is exact, and so only for tiny problems: a few arms and steps, or about twenty fully observed
    arms of one type. A larger problem is refused, with its size.

    Args:
        problem: the problem.
    """
    return _value(check_problem(problem))
