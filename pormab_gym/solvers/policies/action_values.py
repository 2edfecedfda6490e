"""Tables of action values: at a constant price, or with a passive tail.

At a constant price they are the `Q_t` of `backups.py`. They then change ever more slowly with the
number of steps left, so a table holds them only for a few such numbers, which are its *stages*.

With a *passive tail* of `k` steps, an action is followed by `k` steps of doing nothing. That value
is linear in the belief, so it is a single exact vector::

    Q(., a) = reward(., a) + discount * P_a W_k,    W_k = reward(., 0) + discount * P_0 W_{k-1}.
"""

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
from . import tuning
from .backups import planning_backups
from .planning_points import has_many_types, planning_basis
from .vector_table import VectorTable, table_of_alpha_vectors, tabulate


def stages_of(problem: Problem, infinite: bool = False) -> Ints:
    """Return the numbers of steps left that get values: 1, 2, 3, 4, 6, 8, 12 and so on.

    With `infinite`, a discounted problem has one stage, which stands for an infinite horizon.
    """
    if infinite and problem.discount < 1:
        return np.array([tuning.MAX_PLANNED_STEPS])
    max_steps = len(planning_basis(problem).simulated_prices) or tuning.MAX_PLANNED_STEPS
    last = min(Horizon.of(problem).steps or 0, max_steps)
    if has_many_types(problem):
        return np.unique([min(2, last), last])
    stages = np.outer(2 ** np.arange(tuning.MAX_PLANNED_STEPS.bit_length()), [1, 3]).ravel()
    if has_final_rewards(*problem.arm_types):
        stages = np.append(stages, np.arange(1, 1 + tuning.STEPS_NEAR_THE_END))
    return np.unique(np.minimum(stages, last))


def staged_values(
    problem: Problem, prices: Floats, stages: Ints, rough: bool = False
) -> VectorTable:
    """Return `Q` at these stages, with a variant for each column of `prices[group, variant]`.

    With `rough`, the table holds `V` as its only action, in fewer vectors.
    """
    basis, pruning_share = planning_basis(problem), tuning.PRUNING_SHARE
    if rough:
        basis = basis._replace(max_vectors=min(basis.max_vectors, tuning.ROUGH_MAX_VECTORS))
        pruning_share = tuning.ROUGH_PRUNING_SHARE
    max_steps = np.inf
    if basis.is_simulated:
        length = Horizon(problem.discount, tuning.SETTLING_STEPS).length
        max_steps = max(len(basis.simulated_prices), tuning.SETTLING_LENGTHS * length)
    group_starts = np.cumsum([0, *(graph.bundle.n_arms for graph in basis.graphs)])

    def vectors_by_slot(bundle: int) -> Iterator[AlphaVectors]:
        graph = basis.graphs[bundle]
        if stages[0] == tuning.MAX_PLANNED_STEPS:  # An infinite horizon has no final rewards.
            no_rewards = 0 * graph.bundle.final_rewards
            graph = graph._replace(bundle=graph.bundle._replace(final_rewards=no_rewards))
        for group_prices in prices[group_starts[bundle] : group_starts[bundle + 1]].T:
            charges = group_prices[:, None] * costs_by_arm(graph.bundle.tables)
            backups = planning_backups(problem, basis, graph, pruning_share)
            yield from _vectors_by_stage(graph, backups, charges, stages, not rough, max_steps)

    return table_of_alpha_vectors(problem, basis.groups, basis.graphs, vectors_by_slot, stages)


def _vectors_by_stage(
    graph: Graph,
    backups: FiniteBackups,
    charges: Floats,
    stages: Ints,
    by_action: bool,
    max_steps: float,
) -> Iterator[AlphaVectors]:
    """Run value iteration under `charges[arm, action]`, and skip ahead once it has converged."""
    blocks = graph.bundle.blocks
    nodes_by_arm = np.argsort(blocks.arm_of[graph.blocks_at(slice(None))], kind="stable")
    arm_starts = np.flatnonzero(np.diff(blocks.arm_of[graph.blocks_at(nodes_by_arm)], prepend=-1))

    def node_values() -> Floats:
        return backups.vectors().best(blocks, graph.beliefs, graph.nodes[nodes_by_arm]).values

    has_converged, last_span = False, np.inf
    for stage in stages:
        while not has_converged and stage - backups.n_steps > tuning.CONVERGENCE_PERIOD:
            before = node_values()
            backups.advance(np.repeat(charges[None], tuning.CONVERGENCE_PERIOD, axis=0))
            change = node_values() - before
            # Only the span counts, since adding a constant to an arm's values changes no decision.
            highest = np.maximum.reduceat(change, arm_starts)
            span = (highest - np.minimum.reduceat(change, arm_starts)).max()
            tolerance = backups.pruning.tolerance + 1e-11 * np.abs(change).max()
            has_converged = (
                span <= tuning.CONVERGED_TOLERANCES * tolerance
                or last_span <= span <= tuning.STALLED_TOLERANCES * tolerance
                or backups.n_steps >= max_steps
            )
            last_span = span
        n_steps = 1 if has_converged else stage - backups.n_steps
        backups.advance(np.repeat(charges[None], n_steps, axis=0), by_action=by_action)
        yield backups.vectors_by_action() if by_action else backups.vectors()


@once_per_problem("planning")
def values_at_price(problem: Problem, price: float) -> VectorTable:
    return staged_values(problem, for_all_groups(problem, np.array([price])), stages_of(problem))


def for_all_groups(problem: Problem, prices: Floats) -> Floats:
    """Repeat `prices[variant]` as `[group, variant]`."""
    return np.tile(prices, (planning_basis(problem).groups.group_of.max() + 1, 1))


def passive_tail_values(
    problem: Problem, tail_lengths: Sequence[int], with_final_rewards: bool = True
) -> VectorTable:
    """Return `Q` with a variant for each length of the passive tail.

    With `with_final_rewards`, if the arms have any, a tail that reaches the horizon stops there
    and earns them.
    """
    n_ending_stages = 0
    if with_final_rewards and has_final_rewards(*problem.arm_types):
        n_ending_stages = min(max(tail_lengths) + 1, tuning.STEPS_NEAR_THE_END)
    stages = np.arange(1, n_ending_stages + 2)

    def vectors_of(arm_type: int) -> list[list[Floats]]:
        arm, slots = problem.arm_types[arm_type], []
        for length in tail_lengths:
            for steps_left in range(1, n_ending_stages + 2):
                ends = steps_left <= min(length + 1, n_ending_stages)
                n_steps = steps_left - 1 if ends else length
                slots.append(list(_with_tail(arm, problem.discount, n_steps, ends)[:, None]))
        return slots

    return tabulate(problem, vectors_of, stages)


def passive_tail_gains(problem: Problem, tail_length: int, price: float) -> VectorTable:
    """Return what each action adds to the passive one before a passive tail, less its charge."""

    def vectors_of(arm_type: int) -> list[list[Floats]]:
        arm = problem.arm_types[arm_type]
        values = _with_tail(arm, problem.discount, tail_length, ends=False)
        return [list((values - values[0] - price * arm.costs[:, None])[:, None])]

    return tabulate(problem, vectors_of)


def _with_tail(arm: Arm, discount: float, n_steps: int, ends: bool) -> Floats:
    """Return `Q[action, state]`. If the episode `ends` after the tail, final rewards follow."""
    tail = arm.final_rewards if ends else np.zeros(arm.n_states)
    for _ in range(n_steps):
        tail = arm.rewards[0] + discount * arm.moves.expectation(tail)[0]
    return arm.rewards + discount * arm.moves.expectation(tail)
