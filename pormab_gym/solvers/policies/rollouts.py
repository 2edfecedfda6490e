"""Monte Carlo rollouts under a base policy. The first actions compared meet the same luck."""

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
from ...model.tables import ACTIONS, STATES, Tables, cost_of, expected_reward, shape_of
from ..allocation.priority import take_by_priority
from ..horizon import Horizon, repeated_value
from .vector_table import VectorTable

SKIP = -1  # a first action that is not rolled out
_LONGEST_PAYOFF, _PAYOFF_TYPES = 100, 50  # the most steps and arm types that are looked at


class _Settings(NamedTuple):
    together: bool  # all arms are one group, under the budget; otherwise each is its own
    price: float
    discount: float
    samples: int
    depth: int
    budgets: Floats  # [step]; the last also stands for those after it


def shaped(problem: Problem, depth: int) -> Problem:
    """The problem with each reward less what the passive policy expects of the step.

    Over `depth` steps these add up to the rewards plus the passive value after them, less a
    constant. A passive step adds nothing, so most of a rollout's noise is gone.
    """
    rest = Horizon(problem.discount, max(problem.horizon - depth, 1))
    return _shaped_by(problem, lambda arm: repeated_value(arm, 0, rest))


def payoff_steps(problem: Problem) -> int:
    """The passive steps after which actions have made nine tenths of the difference that they make.

    The difference is an arm's largest over its actions, as a mean over its states.
    """
    steps = min(Horizon.of(problem).steps or 0, _LONGEST_PAYOFF)
    counts, differences = np.bincount(problem.type_of), np.zeros(steps)
    for index in np.unique(np.linspace(0, len(counts) - 1, _PAYOFF_TYPES).astype(int)):
        arm = problem.arm_types[index]
        rewards = arm.rewards[0]
        for step in range(1, steps):
            following = problem.discount * arm.moves.expectation(rewards)
            rewards = following[0]
            differences[step] += counts[index] * np.abs(following - rewards).max(axis=0).mean()
    return int(np.searchsorted(differences.cumsum(), 0.9 * differences.sum()))


def ending(problem: Problem) -> Problem:
    """The problem whose rollouts end in the final rewards, less a constant, wherever they stop."""
    if not has_final_rewards(*problem.arm_types):
        return problem
    return _shaped_by(problem, lambda arm: arm.final_rewards)


def _shaped_by(problem: Problem, value_of: Callable[[Arm], Floats]) -> Problem:
    def shape(arm: Arm) -> Arm:
        value = value_of(arm)
        following = problem.discount * arm.moves.expectation(value)
        return arm.replace(rewards=arm.rewards + following - value)

    return with_each_type(problem, shape)


def roll_out(
    problem: Problem,
    policy: VectorTable,
    price: float,
    beliefs: Floats,
    keys: Keys,
    samples: int,
    depth: int,
    candidates: Ints | None = None,
    step: int = 0,
) -> Floats:
    """`[episode, arm, action, 2]`: the mean discounted reward and spend, each arm by itself.

    After its first action, an arm takes the best of `policy`'s first slot, less `price` a cost.
    With `candidates[episode, candidate, arm]`, it is `[episode, 1, candidate, 2]`: after each, all
    arms share the budgets from `step` on by priority, for which that slot has one vector an action.
    """
    budgets = np.atleast_1d(budget_of(problem))
    budgets = budgets[min(step, len(budgets) - 1) :][:depth].copy()
    settings = _Settings(candidates is not None, price, problem.discount, samples, depth, budgets)
    if candidates is None:
        actions = np.arange(policy.counts.shape[2])[:, None]
        own = np.where(actions < problem.tables.by_arm(ACTIONS), actions, SKIP)
        candidates = np.tile(own, (len(keys), 1, 1))
    groups = 1 if settings.together else problem.n_arms
    totals = np.zeros((len(keys), groups, candidates.shape[1], 2))
    run = functools.partial(_roll_out, problem.tables, policy, settings)
    over_rows(run, beliefs, candidates, keys, totals, work=2 * candidates.size * samples * depth)
    return totals / samples


@leaf
def _draw_state(belief: Floats, draw: float) -> int:
    """The state that a uniform `draw` selects."""
    chosen, total = 0, 0.0
    for state in range(len(belief)):
        if belief[state] > 0 and draw >= total:
            chosen = state
        total += belief[state]
    return chosen


@leaf
def _held(belief: Floats, states: int) -> tuple[int, int]:
    """A range of states outside which the belief is 0."""
    first, last = states - states, states
    if states > FEW_STATES:
        while first < last and belief[np.uint64(first)] == 0:
            first += 1
        while first < last and belief[np.uint64(last - 1)] == 0:
            last -= 1
    return first, last


@leaf
def _plus_product(
    start: float, policy: VectorTable, at: int, count: int, states: tuple[int, int], belief: Floats
) -> float:
    """With one of `count` vectors, from a table whose blocks are the arm types."""
    for state in range(*states):
        start += policy.numbers[np.uint64(at + state * count)] * belief[state]
    return start


@leaf
def _base_action(
    tables: Tables, policy: VectorTable, arm_type: int, price: float, belief: Floats
) -> int:
    states, best, chosen = _held(belief, tables.layout[arm_type, STATES]), -np.inf, 0
    for action in range(tables.layout[arm_type, ACTIONS]):
        at, charge = policy.starts[0, arm_type, action], price * cost_of(tables, arm_type, action)
        count = policy.counts[0, arm_type, action]
        for vector in range(count):
            value = _plus_product(-charge, policy, at + vector, count, states, belief)
            chosen, best = action if value > best else chosen, max(best, value)
    return chosen


@leaf
def _fill_priorities(tables: Tables, policy: VectorTable, beliefs: Floats, out: Floats) -> None:
    for arm, arm_type in enumerate(tables.type_of):
        states = _held(beliefs[arm], tables.layout[arm_type, STATES])
        for action in range(tables.layout[arm_type, ACTIONS]):
            at = policy.starts[0, arm_type, action]
            out[arm, action] = _plus_product(0.0, policy, at, 1, states, beliefs[arm])


@kernel
def _roll_out(
    tables: Tables,
    policy: VectorTable,
    settings: _Settings,
    beliefs: Floats,
    firsts: Ints,
    keys: Keys,
    totals: Floats,
) -> None:
    count, size = firsts.shape[1], len(tables.type_of) if settings.together else 1
    held, states = np.empty((count, size, beliefs.shape[2])), np.empty((count, size), np.int64)
    values, scratch = np.empty((size, policy.counts.shape[2])), np.empty(size + beliefs.shape[2])
    work = held, states, values, np.empty(size, np.int64), np.empty(size, np.int64), scratch
    for episode, key in enumerate(keys):
        for group in range(totals.shape[1]):
            arrays = beliefs[episode], firsts[episode], totals[episode, group]
            if settings.together:
                _run_group(tables, policy, settings, True, 0, key, *arrays, work)
            else:  # a copy of the loops, in which the group's size is a constant
                _run_group(tables, policy, settings, False, group, key, *arrays, work)


@leaf
def _run_group(
    tables: Tables,
    policy: VectorTable,
    settings: _Settings,
    together: bool,
    first: int,
    episode_key: np.uint64,
    beliefs: Floats,
    firsts: Ints,
    totals: Floats,
    work: tuple[Floats, Ints, Floats, Ints, Ints, Floats],
) -> None:
    """Roll out the group that starts at arm `first`. Candidates in step keep the processor busy."""
    held, states, values, actions, heap, scratch = work  # `held`: [candidate, member, state]
    numbers, size = tables.numbers, len(beliefs) if together else 1
    own, shape = tables.type_of[first], shape_of(tables, tables.type_of[first])
    for sample in range(settings.samples):
        key, weight = substream(episode_key, sample), 1.0
        for member in range(size):
            arm = first + member
            start = _draw_state(beliefs[arm], uniform(substream(key, START), arm))
            for candidate in range(len(firsts)):
                states[candidate, member] = start
                for state in range(beliefs.shape[1]):
                    held[candidate, member, state] = beliefs[arm, state]
        for step in range(settings.depth):
            luck = substream(substream(key, DYNAMICS), step)
            for candidate in range(len(firsts)):
                if firsts[candidate, first] == SKIP:
                    continue
                if together and step:
                    _fill_priorities(tables, policy, held[candidate], values)
                    ties = substream(substream(key, TIES), step)
                    budget = settings.budgets[min(step, len(settings.budgets) - 1)]
                    own_tables = Tables(*tables[:3], budget, tables.cost_unit)
                    take_by_priority(own_tables, values, ties, False, actions, heap, scratch)
                reward, spend, now = 0.0, 0.0, states[candidate]
                for member in range(size):
                    arm, belief = first + member, held[candidate, member]
                    if together:
                        own, shape = tables.type_of[arm], shape_of(tables, tables.type_of[arm])
                    if step == 0:
                        action = firsts[candidate, arm]
                    elif together:
                        action = actions[arm]
                    else:
                        action = _base_action(tables, policy, own, settings.price, belief)
                    reward += expected_reward(numbers, shape, action, belief)
                    spend += cost_of(tables, own, action)
                    if step + 1 == settings.depth:
                        continue
                    draws = uniform(luck, 2 * arm), uniform(luck, 2 * arm + 1)
                    now[member], signal = sample_step(numbers, shape, action, now[member], *draws)
                    update_belief(numbers, shape, action, signal, belief, scratch)
                totals[candidate, 0] += weight * reward
                totals[candidate, 1] += weight * spend
            weight *= settings.discount
