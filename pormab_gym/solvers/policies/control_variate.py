"""Returns with the luck taken out, and the same mean.

Each step counts the reward that the belief expects, less the surprise in a fixed value function:
its value at the belief reached, minus the mean over the signals that could have come. Given the
past, each replacement has the mean of what it replaces, for every policy that sees only signals.
"""

import numpy as np

from ..._jit.decorators import bare_kernel
from ..._jit.threads import over_rows
from ..._util.arrays import Floats, Ints
from ...model.dynamics import Outcomes, all_outcomes, propagate, room_for_outcomes
from ...model.problem import Problem, tables_with_ending
from ...model.stochastic_table import FEW_STATES
from ...model.tables import Tables, expected_reward, shape_of
from ..cache import once_per_problem
from ..graph.sparse_loops import best_vector
from .action_values import same_prices, staged_values, stages_of
from .planning_points import outlook
from .vector_table import Room, VectorTable, gather_outcome


@once_per_problem("valuing beliefs")
def baseline_values(problem: Problem) -> VectorTable:
    """The arms' values at the bound's price, roughly: any keep the mean, and few are quick."""
    prices = same_prices(problem, np.array([outlook(problem).price]))
    return staged_values(problem, prices, stages_of(problem), rough=True)


def variance_reduced_rewards(
    problem: Problem, step: int, beliefs: Floats, actions: Ints, signals: Ints
) -> Floats:
    """`[episode]`: what stands in for the reward of a step from `beliefs`."""
    table, rewards = baseline_values(problem), np.zeros(actions.shape)
    tables = tables_with_ending(problem, step)
    discount = problem.discount if step + 1 < problem.horizon else 0.0

    def run(*arrays: Floats | Ints) -> None:
        rooms = table.room(), room_for_outcomes(problem.tables)
        _steady(tables, table, table.slot(step + 1), discount, *rooms, *arrays)  # type: ignore[arg-type]

    over_rows(run, beliefs, actions, signals, rewards, work=beliefs.size)
    totals: Floats = rewards.sum(axis=1)
    return totals


@bare_kernel
def _steady(
    tables: Tables,
    table: VectorTable,
    slot: int,
    discount: float,
    room: Room,
    out: Outcomes,
    beliefs: Floats,
    actions: Ints,
    signals: Ints,
    rewards: Floats,
) -> None:
    """Values scale with their argument, so no belief need be normalised."""
    numbers, blocks = tables.numbers, table.blocks
    for episode in range(len(beliefs)):
        for arm, arm_type in enumerate(tables.type_of):
            shape, belief = shape_of(tables, arm_type), beliefs[episode, arm]
            action, offset = actions[episode, arm], blocks.state_starts[table.group_of[arm_type]]
            small, size, surprise = shape.states <= FEW_STATES, 0, 0.0
            if small:
                reward = expected_reward(numbers, shape, action, belief)
            else:
                for state in range(shape.states):
                    if belief[state] != 0:
                        out.states[size], out.mass[size], size = state, belief[state], size + 1
                reward = all_outcomes(numbers, shape, action, size, out)
            for signal in range(shape.signals):
                if small:
                    chance = propagate(numbers, shape, action, signal, belief, room.chances)
                    places, block = room.every[: shape.states], blocks.block_of[offset]
                elif out.ends[signal + 1] > out.ends[signal]:
                    chance, block = gather_outcome(table, offset, out, signal, room)
                    places = room.places[: out.ends[signal + 1] - out.ends[signal]]
                else:
                    continue
                start, count = table.starts[slot, block, 0], table.counts[slot, block, 0]
                belief_at = places, room.chances, 0, len(places)
                value = best_vector(table.numbers, *belief_at, start, count)[0]
                surprise += value * ((signal == signals[episode, arm]) / max(chance, 1e-300) - 1)
            rewards[episode, arm] = reward - discount * table.scales[arm_type] * surprise
