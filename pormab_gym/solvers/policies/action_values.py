"""Point-based values for planners: what each action is worth, with later spending priced."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._util.arrays import Floats, Ints
from ...model.arm import Arm, has_final_rewards
from ...model.problem import Problem
from ..cache import once_per_problem
from ..graph.alpha_vectors import AlphaVectors
from ..graph.belief_graph import Graph
from ..graph.finite_backups import FiniteBackups
from ..horizon import Horizon
from ..prices import costs_by_arm
from .backups import MOST_SWEEPS, SLACK, planning_stages
from .planning_points import has_many_types, outlook
from .vector_table import VectorTable, table_of_plans, tabulate

_ROUGH_SLACK, _ROUGH_VECTORS = 0.03, 40
_ENDING = 32  # with final rewards, each count of steps left up to this has values of its own
_CHECK_PERIOD = 8  # backups between looks at whether the values have converged
# Pruning alone moves them by a few times its tolerance. They have converged when they move by
# less than the first of these multiples, or by less than the second and no less than before.
_CONVERGED, _STUCK = 0.5, 8
# A rehearsal's many points share few vectors, which never converge. Endless values then take so
# many times the discounted length of so many steps.
_SETTLING, _LONGEST = 3, 100


def stages_of(problem: Problem, endless: bool = False) -> Ints:
    """1, 2, 3, 4, 6, 8, 12, ...: the values change ever more slowly with the steps left."""
    if endless and problem.discount < 1:
        return np.array([MOST_SWEEPS])
    last = min(Horizon.of(problem).steps or 0, len(outlook(problem).rehearsed) or MOST_SWEEPS)
    if has_many_types(problem):
        return np.unique([min(2, last), last])
    spaced = np.outer(2 ** np.arange(MOST_SWEEPS.bit_length()), [1, 3])
    near_the_end = np.arange(1, 1 + _ENDING * has_final_rewards(*problem.arm_types))
    return np.unique(np.minimum(np.append(spaced, near_the_end), last))


def staged_values(
    problem: Problem, prices: Floats, stages: Ints, rough: bool = False
) -> VectorTable:
    """A variant for each of `prices[group, price]`. An action's own cost is not charged.

    If `rough`, each slot has one set, of fewer vectors: the best value.
    """
    view, slack = outlook(problem), _ROUGH_SLACK if rough else SLACK
    view = view._replace(vectors=min(view.vectors, _ROUGH_VECTORS)) if rough else view
    lengths = _SETTLING * Horizon(problem.discount, _LONGEST).length
    enough = max(len(view.rehearsed), lengths) if len(view.rehearsed) else np.inf
    firsts = np.cumsum([0, *(graph.bundle.n_arms for graph in view.graphs)])

    def slots(index: int) -> Iterator[AlphaVectors]:
        graph = view.graphs[index]
        if stages[0] == MOST_SWEEPS:  # endless values
            graph = graph._replace(
                bundle=graph.bundle._replace(final_rewards=0 * graph.bundle.final_rewards)
            )
        for arm_prices in prices[firsts[index] : firsts[index + 1]].T:
            charges = arm_prices[:, None] * costs_by_arm(graph.bundle.tables)
            passes = planning_stages(problem, view, graph, slack)
            yield from _by_stage(graph, passes, charges, stages, not rough, enough)

    return table_of_plans(problem, view.groups, view.graphs, slots, stages)


def _by_stage(
    graph: Graph,
    passes: FiniteBackups,
    charges: Floats,
    stages: Ints,
    by_action: bool,
    enough: float,
) -> Iterator[AlphaVectors]:
    blocks, converged, last = graph.bundle.blocks, False, np.inf
    order = np.argsort(blocks.arm_of[graph.blocks_at(slice(None))], kind="stable")
    arms = np.flatnonzero(np.diff(blocks.arm_of[graph.blocks_at(order)], prepend=-1))

    def values() -> Floats:
        return passes.vectors().best(blocks, graph.beliefs, graph.nodes[order])[0]

    for stage in stages:
        while not converged and stage - passes.n_steps > _CHECK_PERIOD:
            before = values()
            passes.advance(np.repeat(charges[None], _CHECK_PERIOD, axis=0))
            # Adding the same to every value of an arm changes no decision.
            change = values() - before
            spans = np.maximum.reduceat(change, arms) - np.minimum.reduceat(change, arms)
            span, unit = spans.max(), passes.pruning.tolerance + 1e-11 * np.abs(change).max()
            converged, last = span <= _CONVERGED * unit or last <= span <= _STUCK * unit, span
            converged |= passes.n_steps >= enough
        n_steps = 1 if converged else stage - passes.n_steps
        passes.advance(np.repeat(charges[None], n_steps, axis=0), by_action=by_action)
        yield passes.vectors_by_action() if by_action else passes.vectors()


@once_per_problem("planning")
def values_at_price(problem: Problem, price: float) -> VectorTable:
    return staged_values(problem, same_prices(problem, np.array([price])), stages_of(problem))


def same_prices(problem: Problem, prices: Floats) -> Floats:
    """`[group, price]`"""
    return np.tile(prices, (outlook(problem).groups.group_of.max() + 1, 1))


def _resting(arm: Arm, discount: float, steps: int, ends: bool) -> Floats:
    """`[action, state]`: an action's reward, and that of `steps` passive steps after it."""
    rest = arm.final_rewards * ends
    for _ in range(steps):
        rest = arm.rewards[0] + discount * arm.moves.expectation(rest)[0]
    return arm.rewards + discount * arm.moves.expectation(rest)


def resting_values(problem: Problem, steps: Sequence[int], ending: bool = True) -> VectorTable:
    """A variant for each count of passive `steps` that follow the action.

    With `ending` and final rewards, those that reach the horizon stop there, and earn them.
    """
    near = min(max(steps) + 1, _ENDING) * (ending and has_final_rewards(*problem.arm_types))
    slots = [
        (left - 1, True) if left <= min(count + 1, near) else (count, False)
        for count in steps
        for left in range(1, near + 2)
    ]

    def sets(arm_type: int) -> list[list[Floats]]:
        arm = problem.arm_types[arm_type]
        return [list(_resting(arm, problem.discount, *slot)[:, None]) for slot in slots]

    return tabulate(problem, sets, np.arange(1, near + 2))


def resting_gains(problem: Problem, steps: int, price: float) -> VectorTable:
    """What each action adds to doing nothing if so many passive steps follow, less its price."""

    def sets(arm_type: int) -> list[list[Floats]]:
        arm = problem.arm_types[arm_type]
        values = _resting(arm, problem.discount, steps, False)
        return [list((values - values[0] - price * arm.costs[:, None])[:, None])]

    return tabulate(problem, sets)
