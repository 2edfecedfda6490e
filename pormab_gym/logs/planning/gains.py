"""What each of today's actions adds to a unit's value, with a proven limit on the error.

With `V` the best value of the later steps at their prices, and `b[a, z]` the belief after action
`a` and signal `z`::

    Q(b, a) = reward(b, a) + discount * sum over z of P(z | b, a) * V(b[a, z]),
    gain(b, a) = Q(b, a) - Q(b, passive).

Alpha vectors bound `V` from below and a belief graph bounds it from above, as in `arm_value`. The
gains are those of the lower side, and both sides together say how far they can be off.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats, Ints
from ...model.arm import Arm
from ...model.problem import Problem
from ...solvers.graph.belief_graph import new_graph, with_targets
from ...solvers.graph.bundle import Beliefs, Bundle, bundle_of
from ...solvers.graph.finite_backups import FiniteBackups, Pruning
from ...solvers.graph.groups import grouped
from ...solvers.graph.interpolation import MAX_SCANS, reinterpolate
from ...solvers.graph.successors import Successors, successors_of
from ...solvers.graph.upper_bound import backward_induction, target_values
from ...solvers.horizon import Horizon
from ...solvers.pomdp.finite import FiniteSolver
from ...solvers.pomdp.interval import narrow
from ...solvers.pomdp.search import Search
from ...solvers.prices import charges_at, costs_by_arm
from ...solvers.work_limit import WorkLimit

_NOISE = 1e-11  # A gain that is a smaller share of the value is taken to be 0.
# The search first gets about a third of a second in which to become exact.
_FIRST_WORK = 3e8
# It then gets a few seconds to bring the chosen actions' errors below this share of their gains.
_REFINING_WORK = 5e9
_WANTED_ERROR = 0.01
# It aims at the error that is wanted for this quantile of those gains.
_SMALL_GAIN_QUANTILE = 0.1
# The search narrows the mean error, which is taken to be this share of the worst.
_MEAN_TO_WORST = 0.25
# A bundle's graph is refined for a sample of at most this many different beliefs.
_MAX_SAMPLED_BELIEFS = 2000
# The beliefs whose successors are in memory at one time have at most this many entries.
_CHUNK_ENTRIES = 200_000


class _Part(NamedTuple):
    """Units that are solved in one bundle."""

    bundle: Bundle
    beliefs: Beliefs  # the units' distinct beliefs
    units: Ints
    belief_of: Ints  # [unit]


class Gains:
    """The gains of `problem.arms` at `beliefs[unit, state]`, under `prices[later step]`.

    Attributes:
        values: `[unit, action]`, or `-inf` for an action that the unit does not have.
    """

    def __init__(self, problem: Problem, beliefs: Floats, prices: Floats) -> None:
        self._prices, self._horizon = prices, Horizon(problem.discount, len(prices))
        groups, arms, bundles = grouped(problem, len(prices) + 1)
        self._scales, self._is_proven = groups.scales[problem.type_of], not groups.states_revealed
        self._parts = list(_parts(arms, bundles, groups.group_of[problem.type_of], beliefs))
        self._solvers = [
            FiniteSolver(new_graph(_from_successors(part)), self._horizon) for part in self._parts
        ]
        self.values = np.full((len(beliefs), max(arm.n_actions for arm in arms)), -np.inf)
        self._narrow(self._solvers, 0.0, _FIRST_WORK)
        self._set_values()

    def refine(self, actions: Ints) -> bool:
        """Search further where these actions' gains are too uncertain, and say if any were."""
        gains = np.abs(self.values[np.arange(len(actions)), actions])
        doubtful = (self.errors(actions) > _WANTED_ERROR * gains) & (gains > 0)
        if not (self._is_proven and doubtful.any()):
            return False
        pairs = zip(self._parts, self._solvers, strict=True)
        solvers = [solver for part, solver in pairs if doubtful[part.units].any()]
        small_gain = np.quantile(
            (gains / self._scales)[doubtful], _SMALL_GAIN_QUANTILE, method="lower"
        )
        self._narrow(solvers, _MEAN_TO_WORST * _WANTED_ERROR * float(small_gain), _REFINING_WORK)
        self._set_values()
        return True

    def errors(self, actions: Ints) -> Floats:
        """Return `errors[unit]`, the most by which the gain of each unit's action can be off."""
        errors = np.zeros(len(actions))
        for part, solver, lower in zip(self._parts, self._solvers, self._lower, strict=True):
            served = np.flatnonzero(actions[part.units])
            if len(served):
                rows, row_of = np.unique(part.belief_of[served], return_inverse=True)
                widths = np.abs(self._upper_side(part, solver, rows) - lower[rows])
                widths += _NOISE * np.abs(lower[rows])
                units = part.units[served]
                errors[units] = np.maximum(widths[row_of, actions[units]], widths[row_of, 0])
        return errors * self._scales if self._is_proven else np.where(actions > 0, np.inf, 0.0)

    def _narrow(self, solvers: list[FiniteSolver], width: float, work: float) -> None:
        """Search until the two sides of `V` are this near on average, or the work runs out."""
        if len(self._prices):
            n_arms = sum(solver.n_arms for solver in solvers)
            reward_size = max(np.abs(solver.graph.mdp.rewards).max() for solver in solvers) or 1.0
            width = max(width, _NOISE * reward_size * self._horizon.length)
            narrow(
                Search(list(solvers), WorkLimit(work)),
                list(map(self._charges, solvers)),
                n_arms * width,
                0.0,
            )

    def _charges(self, solver: FiniteSolver) -> Floats:
        return charges_at(self._prices, costs_by_arm(solver.graph.bundle.tables))

    def _set_values(self) -> None:
        self._lower = list(map(self._lower_side, self._parts, self._solvers))
        for part, lower in zip(self._parts, self._lower, strict=True):
            gains, scales = over_passive(lower), self._scales[part.units, None]
            self.values[part.units, : gains.shape[1]] = gains[part.belief_of] * scales

    def _lower_side(self, part: _Part, solver: FiniteSolver) -> Floats:
        """Return a lower bound on `Q[belief, action]`."""
        backups = FiniteBackups(
            solver.graph,
            solver.points,
            self._horizon.discount,
            Pruning(0, relative_tolerance=1e-14),
        )
        backups.advance(self._charges(solver))
        alphas = backups.vectors()

        def value_at(beliefs: Beliefs) -> Floats:
            rows = np.arange(len(beliefs.support_sizes))
            return alphas.best(part.bundle.blocks, beliefs, rows).values

        return self._backup(part, np.arange(len(part.beliefs.support_sizes)), value_at)

    def _upper_side(self, part: _Part, solver: FiniteSolver, rows: Ints) -> Floats:
        """Return an upper bound on `Q[row, action]`, for these rows of the part's beliefs."""
        if not len(self._prices):
            return self._backup(
                part, rows, lambda beliefs: beliefs.expectation(part.bundle.final_rewards)
            )
        mdp, discount = solver.graph.mdp, self._horizon.discount
        at_nodes = backward_induction(mdp, self._charges(solver), discount).q_values[0]
        # The interpolation looks for the lowest mixture under these, which are scaled to [0, 1].
        heights = at_nodes[:, : mdp.n_actions]
        heights = (heights - heights.min()) / (np.ptp(heights) or 1.0)

        def value_at(beliefs: Beliefs) -> Floats:
            graph, targets = with_targets(solver.graph, beliefs)
            as_interpolated = target_values(graph.mdp, at_nodes)[targets]
            between_nodes = np.unique(targets[graph.node_of[targets] < 0])
            reinterpolate(graph, heights, between_nodes, np.full(len(between_nodes), MAX_SCANS))
            return np.minimum(as_interpolated, target_values(graph.mdp, at_nodes)[targets])

        return self._backup(part, rows, value_at)

    def _backup(self, part: _Part, rows: Ints, value_at: Callable[[Beliefs], Floats]) -> Floats:
        """Return `Q[row, action]` for these rows of the part's beliefs, with `value_at` as `V`."""
        n_actions, values = part.bundle.n_actions, []
        n_chunks = 1 + part.beliefs.support_sizes[rows].sum() // _CHUNK_ENTRIES
        for chunk in np.array_split(rows, min(n_chunks, len(rows))):
            successors = _successors(part, chunk)
            pair_of = np.repeat(np.arange(len(successors.counts)), successors.counts)
            expected = np.bincount(pair_of, successors.probabilities * value_at(successors.beliefs))
            values.append(successors.rewards + self._horizon.discount * expected)
        return np.concatenate(values).reshape(-1, n_actions)


def over_passive(values: Floats) -> Floats:
    """Return by how much `values[belief, action]` exceed the passive action's."""
    gains = values - values[:, :1]
    return np.where(np.abs(gains) > _NOISE * np.abs(values[:, :1]), gains, 0.0)


def _successors(part: _Part, rows: Ints) -> Successors:
    """Return the successors of these rows of the part's beliefs, after each action in turn."""
    actions = np.arange(part.bundle.n_actions)
    pairs = np.repeat(rows, len(actions)), np.tile(actions, len(rows))
    return successors_of(part.bundle, part.beliefs, *pairs)


def _from_successors(part: _Part) -> Bundle:
    """Return the bundle that starts tomorrow, after any action at a sample of today's beliefs."""
    blocks, rows = part.bundle.blocks, np.arange(len(part.beliefs.support_sizes))
    arm_of = blocks.arm_of[blocks.block_of_beliefs(part.beliefs, rows)]
    _, first_of_each_arm = np.unique(arm_of, return_index=True)
    sample = np.union1d(rows[:: 1 + len(rows) // _MAX_SAMPLED_BELIEFS], first_of_each_arm)
    successors = _successors(part, sample)
    return part.bundle._replace(roots=successors.beliefs, root_weights=successors.probabilities)


def _parts(
    arms: list[Arm], bundles: list[Bundle], arm_of: Ints, beliefs: Floats
) -> Iterator[_Part]:
    """Yield each bundle's units, with those whose belief spreads over several blocks set apart.

    A gap in a road's rows can leave its age uncertain. Only such units then go without the blocks,
    which make a graph far more accurate for its size.
    """
    order, first = np.argsort(arm_of, kind="stable"), 0
    units_of = np.split(order, np.searchsorted(arm_of[order], np.arange(1, len(arms))))
    for bundle in bundles:
        # These pair each arm with its units whose beliefs lie within one block, and with the rest.
        within, spread = list[tuple[Arm, Ints]](), list[tuple[Arm, Ints]]()
        for index, block_of in enumerate(bundle.blocks.labels(), first):
            arm, units = arms[index], units_of[index]
            support = beliefs[units, : arm.n_states] > 0
            is_spread = (support & (block_of != block_of[support.argmax(axis=1), None])).any(axis=1)
            if not is_spread.all():
                within.append((arm, units[~is_spread]))
            if is_spread.any():
                spread.append((arm, units[is_spread]))
        first += bundle.n_arms
        yield from (_part(members, beliefs) for members in (within, spread) if members)


def _part(members: list[tuple[Arm, Ints]], beliefs: Floats) -> _Part:
    arms, roots, belief_of, count = [], [], [], 0
    for arm, units in members:
        distinct, inverse = np.unique(beliefs[units, : arm.n_states], axis=0, return_inverse=True)
        arms.append(arm)
        roots.append(distinct)
        belief_of.append(count + inverse.ravel())
        count += len(distinct)
    bundle = bundle_of(arms, roots, np.ones(count))
    units = np.concatenate([units for _, units in members])
    return _Part(bundle, bundle.roots, units, np.concatenate(belief_of))
