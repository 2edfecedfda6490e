"""Monte Carlo rollouts: the value of a first action that is followed by a base policy.

A rollout draws a state from the belief, and simulates `depth` steps. Its return is::

    sum over t < depth of  discount**t * reward(b_t, a_t),

where `a_0` is the action under test and the base policy chooses the others. It counts the reward
that each belief expects, which has less variance than the state's. The first actions that are
compared get common random numbers. The discounted spend is added up likewise.

`roll_out_arms` simulates each arm alone, with a base policy that pays charges. `roll_out_jointly`
simulates all arms together, with a base policy that spends each step's budget by priority.

A rollout can end in a value `W(state)` by potential-based shaping of the rewards::

    reward(s, a) + discount * sum over s' of  P(s' | s, a) * W(s')  -  W(s).

Their sum is the return, plus the discounted `W` at the end, less `W` at the start, and that last
term is the same for all first actions.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._jit.decorators import kernel, leaf
from ..._jit.threads import over_rows
from ..._util.arrays import Floats, Ints, Keys
from ...model.arm import Arm, has_final_rewards
from ...model.dynamics import sample_step, update_belief
from ...model.problem import Problem, budget_of, with_each_type
from ...model.random_streams import DYNAMICS, START, TIES, substream, uniform
from ...model.stochastic_table import FEW_STATES
from ...model.tables import ACTIONS, STATES, Tables, cost_of, expected_reward, layout_of
from ..allocation.allocator import costs_by_type
from ..allocation.priority import take_by_priority
from ..horizon import Horizon, repeated_value
from . import tuning
from .vector_table import VectorTable

SKIP = -1  # A candidate with this first action is not rolled out.


class RolloutMeans(NamedTuple):
    """Discounted totals, averaged over the samples. Those that are not rolled out are 0."""

    rewards: Floats
    spends: Floats


class _Settings(NamedTuple):
    is_joint: bool
    charges: Floats  # [type, action]; only for arms that are simulated alone
    budgets: Floats  # [step]; only for joint rollouts. The last also stands for those after it.
    discount: float
    n_samples: int
    depth: int


class _Buffers(NamedTuple):
    """One thread's arrays. The members are the arms that are simulated together: one, or all."""

    beliefs: Floats  # [candidate, member, state]
    states: Ints  # [candidate, member]
    priorities: Floats  # [member, action]
    actions: Ints  # [member]
    heap: Ints  # [member]
    scratch: Floats


def payoff_steps(problem: Problem) -> int:
    """Return the number of passive steps in which an action has most of its effect on rewards.

    The effect is the largest over an arm's actions, as a mean over its states.
    """
    n_steps = min(Horizon.of(problem).steps or 0, tuning.MAX_PAYOFF_STEPS)
    counts, effects = np.bincount(problem.type_of), np.zeros(n_steps)
    for arm_type in np.unique(np.linspace(0, len(counts) - 1, tuning.MAX_PAYOFF_TYPES).astype(int)):
        arm = problem.arm_types[arm_type]
        if_passive = arm.rewards[0]
        for step in range(1, n_steps):
            by_action = problem.discount * arm.moves.expectation(if_passive)
            if_passive = by_action[0]
            effects[step] += counts[arm_type] * np.abs(by_action - if_passive).max(axis=0).mean()
    return int(np.searchsorted(effects.cumsum(), tuning.PAYOFF_SHARE * effects.sum()))


def shaped_by_passive_value(problem: Problem, depth: int) -> Problem:
    """Return the problem whose rollouts end in the passive value of the steps after `depth`.

    A passive step then earns next to nothing, which also removes most of a rollout's noise.
    """
    later_steps = Horizon(problem.discount, max(problem.horizon - depth, 1))
    return _shaped(problem, lambda arm: repeated_value(arm, 0, later_steps))


def shaped_by_final_rewards(problem: Problem) -> Problem:
    """Return the problem whose rollouts end in the final rewards."""
    if not has_final_rewards(*problem.arm_types):
        return problem
    return _shaped(problem, lambda arm: arm.final_rewards)


def _shaped(problem: Problem, potential_of: Callable[[Arm], Floats]) -> Problem:
    def shape(arm: Arm) -> Arm:
        potential = potential_of(arm)
        next_potential = problem.discount * arm.moves.expectation(potential)
        return arm.replace(rewards=arm.rewards + next_potential - potential)

    return with_each_type(problem, shape)


def roll_out_arms(
    problem: Problem,
    base_policy: VectorTable,
    price: float,
    beliefs: Floats,
    keys: Keys,
    n_samples: int,
    depth: int,
) -> RolloutMeans:
    """Roll each arm out alone after each of its actions. The means are `[episode, arm, action]`.

    The base policy takes the action with the best value in slot 0, less `price` times its cost.
    """
    charges = price * costs_by_type(problem)
    settings = _Settings(False, charges, np.zeros(0), problem.discount, n_samples, depth)
    actions = np.arange(base_policy.counts.shape[2])[:, None]
    candidates = np.where(actions < problem.tables.by_arm(ACTIONS), actions, SKIP)
    candidates = np.tile(candidates, (len(keys), 1, 1))
    return _mean_totals(problem, base_policy, settings, beliefs, candidates, keys)


def roll_out_jointly(
    problem: Problem,
    priorities: VectorTable,
    beliefs: Floats,
    step: int,
    candidates: Ints,
    keys: Keys,
    n_samples: int,
    depth: int,
) -> RolloutMeans:
    """Roll all arms out after `candidates[episode, candidate, arm]`, which are taken at `step`.

    The means are `[episode, candidate]`. Slot 0 of `priorities` has one vector for each action.
    """
    budgets = np.atleast_1d(budget_of(problem))
    budgets = budgets[min(step, len(budgets) - 1) :][:depth].copy()
    settings = _Settings(True, np.zeros((0, 0)), budgets, problem.discount, n_samples, depth)
    rewards, spends = _mean_totals(problem, priorities, settings, beliefs, candidates, keys)
    return RolloutMeans(rewards[:, 0], spends[:, 0])


def _mean_totals(
    problem: Problem,
    policy: VectorTable,
    settings: _Settings,
    beliefs: Floats,
    candidates: Ints,
    keys: Keys,
) -> RolloutMeans:
    """Return `[episode, arm, candidate]`, in which joint rollouts count as a single arm."""
    shape = len(keys), 1 if settings.is_joint else problem.n_arms, candidates.shape[1]
    rewards, spends = np.zeros(shape), np.zeros(shape)
    roll_out = functools.partial(_roll_out, problem.tables, policy, settings)
    work = 2 * candidates.size * settings.n_samples * settings.depth
    over_rows(roll_out, beliefs, candidates, keys, rewards, spends, work=work)
    return RolloutMeans(rewards / settings.n_samples, spends / settings.n_samples)


@leaf
def _draw_state(belief: Floats, draw: float) -> int:
    """Return the state that a uniform `draw` selects."""
    chosen, total = 0, 0.0
    for state in range(len(belief)):
        if belief[state] > 0 and draw >= total:
            chosen = state
        total += belief[state]
    return chosen


@leaf
def _support(belief: Floats, n_states: int) -> tuple[int, int]:
    """Return a range of states outside which the belief is 0."""
    start, stop = n_states - n_states, n_states  # A literal 0 would get another type in Numba.
    if n_states > FEW_STATES:
        while start < stop and belief[np.uint64(start)] == 0:
            start += 1
        while start < stop and belief[np.uint64(stop - 1)] == 0:
            stop -= 1
    return start, stop


@leaf
def _add_dot(
    total: float, numbers: Floats, first: int, stride: int, support: tuple[int, int], belief: Floats
) -> float:
    """Return `total` plus the belief's product with the vector `numbers[first::stride]`."""
    for state in range(*support):
        total += numbers[np.uint64(first + state * stride)] * belief[state]
    return total


@leaf
def _base_action(
    tables: Tables, policy: VectorTable, arm_type: int, charges: Floats, belief: Floats
) -> int:
    """Return the best action net of its charge. The table's blocks must be the arm types."""
    support = _support(belief, tables.layout[arm_type, STATES])
    best_value, best_action = -np.inf, 0
    for action in range(tables.layout[arm_type, ACTIONS]):
        start, count = policy.starts[0, arm_type, action], policy.counts[0, arm_type, action]
        charge = charges[arm_type, action]
        for vector in range(count):
            value = _add_dot(-charge, policy.numbers, start + vector, count, support, belief)
            best_action = action if value > best_value else best_action
            best_value = max(best_value, value)
    return best_action


@leaf
def _fill_priorities(tables: Tables, policy: VectorTable, beliefs: Floats, out: Floats) -> None:
    for arm, arm_type in enumerate(tables.type_of):
        support = _support(beliefs[arm], tables.layout[arm_type, STATES])
        for action in range(tables.layout[arm_type, ACTIONS]):
            start = policy.starts[0, arm_type, action]
            out[arm, action] = _add_dot(0.0, policy.numbers, start, 1, support, beliefs[arm])


@kernel
def _roll_out(
    tables: Tables,
    policy: VectorTable,
    settings: _Settings,
    all_beliefs: Floats,
    all_candidates: Ints,
    keys: Keys,
    all_rewards: Floats,
    all_spends: Floats,
) -> None:
    n_candidates, n_states = all_candidates.shape[1], all_beliefs.shape[2]
    n_members = len(tables.type_of) if settings.is_joint else 1
    buffers = _Buffers(
        np.empty((n_candidates, n_members, n_states)),
        np.empty((n_candidates, n_members), np.int64),
        np.empty((n_members, policy.counts.shape[2])),
        np.empty(n_members, np.int64),
        np.empty(n_members, np.int64),
        np.empty(n_members + n_states),
    )
    for episode, key in enumerate(keys):
        beliefs, firsts = all_beliefs[episode], all_candidates[episode]
        for arm in range(all_rewards.shape[1]):
            means = RolloutMeans(all_rewards[episode, arm], all_spends[episode, arm])
            # Each call is compiled apart, so that for a single arm the loops over members vanish.
            if settings.is_joint:
                _simulate(tables, policy, settings, True, 0, key, beliefs, firsts, means, buffers)
            else:
                _simulate(
                    tables, policy, settings, False, arm, key, beliefs, firsts, means, buffers
                )


@leaf
def _simulate(
    tables: Tables,
    policy: VectorTable,
    settings: _Settings,
    is_joint: bool,
    first_arm: int,
    episode_key: np.uint64,
    start_beliefs: Floats,
    first_actions: Ints,
    totals: RolloutMeans,
    buffers: _Buffers,
) -> None:
    """Add up all samples for one arm, or for all, after `first_actions[candidate, arm]`.

    The candidates advance in lockstep, since their independent work keeps the processor busy.
    """
    beliefs, states, priorities, actions, heap, scratch = buffers
    numbers, n_members = tables.numbers, len(start_beliefs) if is_joint else 1
    arm_type = tables.type_of[first_arm]
    shape = layout_of(tables, arm_type)
    for sample in range(settings.n_samples):
        key, weight = substream(episode_key, sample), 1.0
        for member in range(n_members):
            arm = first_arm + member
            start_state = _draw_state(start_beliefs[arm], uniform(substream(key, START), arm))
            for candidate in range(len(first_actions)):
                states[candidate, member] = start_state
                for state in range(start_beliefs.shape[1]):
                    beliefs[candidate, member, state] = start_beliefs[arm, state]
        for step in range(settings.depth):
            step_key = substream(substream(key, DYNAMICS), step)
            for candidate in range(len(first_actions)):
                if first_actions[candidate, first_arm] == SKIP:
                    continue
                if is_joint and step:
                    _fill_priorities(tables, policy, beliefs[candidate], priorities)
                    tie_key = substream(substream(key, TIES), step)
                    budget = settings.budgets[min(step, len(settings.budgets) - 1)]
                    step_tables = Tables(
                        tables.layout, numbers, tables.type_of, budget, tables.cost_unit
                    )
                    take_by_priority(
                        step_tables, priorities, tie_key, False, actions, heap, scratch
                    )
                reward, spend = 0.0, 0.0
                for member in range(n_members):
                    arm, belief = first_arm + member, beliefs[candidate, member]
                    if is_joint:
                        arm_type = tables.type_of[arm]
                        shape = layout_of(tables, arm_type)
                    if step == 0:
                        action = first_actions[candidate, arm]
                    elif is_joint:
                        action = actions[arm]
                    else:
                        action = _base_action(tables, policy, arm_type, settings.charges, belief)
                    reward += expected_reward(numbers, shape, action, belief)
                    spend += cost_of(tables, arm_type, action)
                    if step + 1 == settings.depth:
                        continue
                    draws = uniform(step_key, 2 * arm), uniform(step_key, 2 * arm + 1)
                    states[candidate, member], signal = sample_step(
                        numbers, shape, action, states[candidate, member], *draws
                    )
                    update_belief(numbers, shape, action, signal, belief, scratch)
                totals.rewards[candidate] += weight * reward
                totals.spends[candidate] += weight * spend
            weight *= settings.discount
