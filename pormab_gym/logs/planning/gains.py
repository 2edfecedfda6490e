"""What each of today's actions adds to a unit's value, with a proven limit on the error.

With `V` the best value of the later steps at their prices, and `b[a, z]` the belief after action
`a` and signal `z`,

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

_NOISE = 1e-11  # A gain that is a smaller share of the value is none.
# The search first gets about a third of a second to be exact, and then a few seconds to bring the
# errors of the chosen actions' gains below a share of them.
_FIRST_WORK, _MOST_WORK, _WANTED_ERROR = 3e8, 5e9, 0.01
_SMALL_GAIN, _MEAN_TO_WORST = 0.1, 0.25  # It aims at this quantile of the gains, with a margin.
_MOST_SAMPLED = 2000  # different beliefs in a bundle, after which its graph is refined
_CHUNK_ENTRIES = 200_000  # of the beliefs whose successors are in memory at one time


class _Part(NamedTuple):
    """Units that are solved in one bundle."""

    bundle: Bundle
    beliefs: Beliefs  # the different ones
    units: Ints
    belief_of: Ints  # [unit]


class Gains:
    """For units that have `problem.arms` and `beliefs[unit, state]`, at `prices[later step]`.

    Attributes:
        values: `[unit, action]`, or `-inf` for an action that the unit does not have.
    """

    def __init__(self, problem: Problem, beliefs: Floats, prices: Floats) -> None:
        self._prices, self._horizon = prices, Horizon(problem.discount, len(prices))
        groups, arms, bundles = grouped(problem, len(prices) + 1)
        self._scales, self._proven = groups.scales[problem.type_of], not groups.states_revealed
        self._parts = list(_parts(arms, bundles, groups.group_of[problem.type_of], beliefs))
        self._solvers = [
            FiniteSolver(new_graph(_from_successors(part)), self._horizon) for part in self._parts
        ]
        self.values = np.full((len(beliefs), max(arm.n_actions for arm in arms)), -np.inf)
        self._narrow(self._solvers, 0.0, _FIRST_WORK)
        self._set_values()

    def refine(self, actions: Ints) -> bool:
        """Search on where the gains of these actions need it. Returns whether any did."""
        gains = np.abs(self.values[np.arange(len(actions)), actions])
        doubtful = (self.errors(actions) > _WANTED_ERROR * gains) & (gains > 0)
        if not (self._proven and doubtful.any()):
            return False
        pairs = zip(self._parts, self._solvers, strict=True)
        solvers = [solver for part, solver in pairs if doubtful[part.units].any()]
        small_gain = np.quantile((gains / self._scales)[doubtful], _SMALL_GAIN, method="lower")
        self._narrow(solvers, _MEAN_TO_WORST * _WANTED_ERROR * float(small_gain), _MOST_WORK)
        self._set_values()
        return True

    def errors(self, actions: Ints) -> Floats:
        """`[unit]`: the most by which the gain of each one's action can be off."""
        errors = np.zeros(len(actions))
        for part, solver, lower in zip(self._parts, self._solvers, self._lower, strict=True):
            served = np.flatnonzero(actions[part.units])
            if len(served):
                rows, row_of = np.unique(part.belief_of[served], return_inverse=True)
                widths = np.abs(self._upper_side(part, solver, rows) - lower[rows])
                widths += _NOISE * np.abs(lower[rows])
                units = part.units[served]
                errors[units] = np.maximum(widths[row_of, actions[units]], widths[row_of, 0])
        return errors * self._scales if self._proven else np.where(actions > 0, np.inf, 0.0)

    def _narrow(self, solvers: list[FiniteSolver], width: float, work: float) -> None:
        """Search until the two sides of `V` are this near on average, or the work runs out."""
        if len(self._prices):
            n_arms = sum(solver.n_arms for solver in solvers)
            size = max(np.abs(solver.graph.mdp.rewards).max() for solver in solvers) or 1.0
            width = max(width, _NOISE * size * self._horizon.length)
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
        """`[belief, action]`"""
        backups = FiniteBackups(
            solver.graph,
            solver.points,
            self._horizon.discount,
            Pruning(0, relative_tolerance=1e-14),
        )
        backups.advance(self._charges(solver))
        alphas = backups.vectors()

        def later(beliefs: Beliefs) -> Floats:
            return alphas.best(part.bundle.blocks, beliefs, np.arange(len(beliefs.support_sizes)))[
                0
            ]

        return self._backup(part, np.arange(len(part.beliefs.support_sizes)), later)

    def _upper_side(self, part: _Part, solver: FiniteSolver, rows: Ints) -> Floats:
        """`[row, action]`, for these of the part's beliefs."""
        if not len(self._prices):
            return self._backup(
                part, rows, lambda beliefs: beliefs.expectation(part.bundle.final_rewards)
            )
        mdp, discount = solver.graph.mdp, self._horizon.discount
        at_nodes = backward_induction(mdp, self._charges(solver), discount).q_values[0]
        heights = at_nodes[:, : mdp.n_actions]
        heights = (heights - heights.min()) / (np.ptp(heights) or 1.0)

        def later(beliefs: Beliefs) -> Floats:
            graph, targets = with_targets(solver.graph, beliefs)
            as_interpolated = target_values(graph.mdp, at_nodes)[targets]
            between_nodes = np.unique(targets[graph.node_of[targets] < 0])
            reinterpolate(graph, heights, between_nodes, np.full(len(between_nodes), MAX_SCANS))
            return np.minimum(as_interpolated, target_values(graph.mdp, at_nodes)[targets])

        return self._backup(part, rows, later)

    def _backup(self, part: _Part, rows: Ints, later: Callable[[Beliefs], Floats]) -> Floats:
        """`[row, action]`: `Q` at these of the part's beliefs, where `later` gives `V`."""
        n_actions, values = part.bundle.n_actions, []
        n_chunks = 1 + part.beliefs.support_sizes[rows].sum() // _CHUNK_ENTRIES
        for chunk in np.array_split(rows, min(n_chunks, len(rows))):
            successors = _successors(part, chunk)
            pair_of = np.repeat(np.arange(len(successors.counts)), successors.counts)
            expected = np.bincount(pair_of, successors.probabilities * later(successors.beliefs))
            values.append(successors.rewards + self._horizon.discount * expected)
        return np.concatenate(values).reshape(-1, n_actions)


def over_passive(values: Floats) -> Floats:
    """From `values[belief, action]`, the gains."""
    gains = values - values[:, :1]
    return np.where(np.abs(gains) > _NOISE * np.abs(values[:, :1]), gains, 0.0)


def _successors(part: _Part, rows: Ints) -> Successors:
    """Of these beliefs, after each action in turn."""
    actions = np.arange(part.bundle.n_actions)
    pairs = np.repeat(rows, len(actions)), np.tile(actions, len(rows))
    return successors_of(part.bundle, part.beliefs, *pairs)


def _from_successors(part: _Part) -> Bundle:
    """The bundle that starts tomorrow, after any action today, from a sample of the beliefs."""
    blocks, rows = part.bundle.blocks, np.arange(len(part.beliefs.support_sizes))
    first_of_arm = np.unique(
        blocks.arm_of[blocks.block_of_beliefs(part.beliefs, rows)], return_index=True
    )
    successors = _successors(
        part, np.union1d(rows[:: 1 + len(rows) // _MOST_SAMPLED], first_of_arm[1])
    )
    return part.bundle._replace(roots=successors.beliefs, root_weights=successors.probabilities)


def _parts(
    arms: list[Arm], bundles: list[Bundle], arm_of: Ints, beliefs: Floats
) -> Iterator[_Part]:
    """Each bundle's units, with those whose belief spreads over several blocks set apart.

    A gap in a road's rows can leave its age uncertain. Only such units then go without the blocks,
    which make a graph far more accurate for its size.
    """
    order, first = np.argsort(arm_of, kind="stable"), 0
    units_of = np.split(order, np.searchsorted(arm_of[order], np.arange(1, len(arms))))
    for bundle in bundles:
        # For each arm, the arm and its units: those within one block, and the others.
        within, spread = list[tuple[Arm, Ints]](), list[tuple[Arm, Ints]]()
        for index, block_of in enumerate(bundle.blocks.labels(), first):
            arm, units = arms[index], units_of[index]
            held = beliefs[units, : arm.n_states] > 0
            is_spread = (held & (block_of != block_of[held.argmax(axis=1), None])).any(axis=1)
            within += [(arm, units[~is_spread])] * (not is_spread.all())
            spread += [(arm, units[is_spread])] * bool(is_spread.any())
        first += bundle.n_arms
        yield from (_part(members, beliefs) for members in (within, spread) if members)


def _part(members: list[tuple[Arm, Ints]], beliefs: Floats) -> _Part:
    arms, roots, belief_of, count = [], [], [], 0
    for arm, units in members:
        different, which = np.unique(beliefs[units, : arm.n_states], axis=0, return_inverse=True)
        arms.append(arm)
        roots.append(different)
        belief_of.append(count + which.ravel())
        count += len(different)
    bundle = bundle_of(arms, roots, np.ones(count))
    units = np.concatenate([units for _, units in members])
    return _Part(bundle, bundle.roots, units, np.concatenate(belief_of))
