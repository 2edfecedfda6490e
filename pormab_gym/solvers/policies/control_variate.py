"""Variance-reduced rewards, which have the same mean as the real ones.

For a fixed value function `V`, an arm's reward in a step from belief `b`, with action `a` and
signal `z`, is replaced by::

    reward(b, a) - discount * ( V(b[a, z]) - sum over y of  P(y | b, a) * V(b[a, y]) ),

where `b[a, z]` is the next belief. The first term is the real reward's conditional mean, for every
policy that sees only signals. The bracket is a control variate, with a conditional mean of 0. So
the mean return is unchanged whatever `V` is, and the nearer `V` is to the policy's value, the
more of the variance cancels. Here `V` is a rough value function at the bound's price.
"""

import numpy as np

from ..._jit.decorators import bare_kernel
from ..._jit.threads import over_rows
from ..._util.arrays import Floats, Ints
from ...model.dynamics import Outcomes, all_outcomes, allocate_outcomes, propagate
from ...model.problem import Problem, tables_with_final_rewards
from ...model.stochastic_table import FEW_STATES
from ...model.tables import Tables, expected_reward, layout_of
from ..cache import once_per_problem
from ..graph.sparse_loops import best_vector
from .action_values import for_all_groups, staged_values, stages_of
from .planning_points import planning_basis
from .vector_table import BeliefBuffer, VectorTable, gather_outcome


@once_per_problem("valuing beliefs")
def baseline_values(problem: Problem) -> VectorTable:
    """Return `V`. It has few vectors, because every step looks it up after every signal."""
    prices = for_all_groups(problem, np.array([planning_basis(problem).price]))
    return staged_values(problem, prices, stages_of(problem), rough=True)


def variance_reduced_rewards(
    problem: Problem, step: int, beliefs: Floats, actions: Ints, signals: Ints
) -> Floats:
    """Return `rewards[episode]`, summed over the arms, for a step that started from `beliefs`."""
    baseline, tables = baseline_values(problem), tables_with_final_rewards(problem, step)
    slot = baseline.slot(step + 1)
    discount = problem.discount if step + 1 < problem.horizon else 0.0

    def fill(beliefs: Floats, actions: Ints, signals: Ints, rewards: Floats) -> None:
        buffer, outcomes = baseline.new_buffer(), allocate_outcomes(problem.tables)
        _fill_rewards(
            tables, baseline, slot, discount, buffer, outcomes, beliefs, actions, signals, rewards
        )

    rewards = np.zeros(actions.shape)  # [episode, arm]
    over_rows(fill, beliefs, actions, signals, rewards, work=beliefs.size)
    totals: Floats = rewards.sum(axis=1)
    return totals


@bare_kernel
def _fill_rewards(
    tables: Tables,
    baseline: VectorTable,
    slot: int,
    discount: float,
    buffer: BeliefBuffer,
    outcomes: Outcomes,
    beliefs: Floats,
    actions: Ints,
    signals: Ints,
    rewards: Floats,
) -> None:
    """The next beliefs are left unnormalised, so their look-up gives `P(y | b, a) * V(b[a, y])`."""
    numbers, blocks, masses = tables.numbers, baseline.blocks, buffer.probabilities
    for episode in range(len(beliefs)):
        for arm, arm_type in enumerate(tables.type_of):
            shape = layout_of(tables, arm_type)
            belief, action = beliefs[episode, arm], actions[episode, arm]
            offset = blocks.state_starts[baseline.group_of[arm_type]]
            is_small = shape.states <= FEW_STATES  # Larger arms are handled sparsely.
            if is_small:
                reward = expected_reward(numbers, shape, action, belief)
            else:
                size = 0
                for state in range(shape.states):
                    if belief[state] != 0:
                        outcomes.states[size], outcomes.mass[size] = state, belief[state]
                        size += 1
                reward = all_outcomes(numbers, shape, action, size, outcomes)
            control = 0.0
            for signal in range(shape.signals):
                if is_small:
                    probability = propagate(numbers, shape, action, signal, belief, masses)
                    positions, block = buffer.all_positions[: shape.states], blocks.block_of[offset]
                elif outcomes.ends[signal + 1] > outcomes.ends[signal]:
                    probability, block = gather_outcome(baseline, offset, outcomes, signal, buffer)
                    n_entries = outcomes.ends[signal + 1] - outcomes.ends[signal]
                    positions = buffer.positions[:n_entries]
                else:
                    continue
                start, count = baseline.starts[slot, block, 0], baseline.counts[slot, block, 0]
                weighted_value, _ = best_vector(
                    baseline.numbers, positions, masses, 0, len(positions), start, count
                )
                was_seen = signal == signals[episode, arm]
                control += weighted_value * (was_seen / max(probability, 1e-300) - 1)
            rewards[episode, arm] = reward - discount * baseline.scales[arm_type] * control
