"""Monte Carlo rollouts of single arms. The actions compared meet the same luck."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats, Keys, standard_error
from ...compiled import kernel, leaf
from ...errors import PormabError, check_integer, check_real
from ...model.arm import Arm, check_arm
from ...model.dynamics import step_arm
from ...model.luck import DYNAMICS, START, branch, branches, episode_keys, sample_keys, uniform
from ...model.problem import Problem
from ...model.simulator import Simulator
from ...model.tables import ACTIONS, STATES, Tables, cost_of, mean_reward, shape_of
from ...threads import over_ranges
from ..arm.value_function import ValueFunction
from ..horizon import Horizon, repeated_value
from .vector_table import Sets, VectorTable, pack_sets

BasePolicy = int | ValueFunction | Callable[[Floats], ArrayLike]


@dataclass(frozen=True, eq=False)
class Rollouts:
    """Estimates of taking each action once, and then following the base policy.

    Attributes:
        values: `[action]`, net of the price, over `depth` steps.
        stderr: `[action]`.
        best_action: the policy-improvement step at this belief.
        truncation: the most that the steps after `depth` could add or take away.
    """

    values: Floats
    stderr: Floats
    best_action: int
    truncation: float


def rollout_values(
    arm: Arm,
    discount: float,
    price: float = 0.0,
    *,
    belief: ArrayLike | None = None,
    policy: BasePolicy = 0,
    depth: int = 50,
    samples: int = 1000,
    seed: int = 0,
) -> Rollouts:
    """Estimate each action's value at `belief` (by default the start) under a base policy.

    Args:
        policy: an action to repeat, a `ValueFunction`, or a function from beliefs
            `[sample, state]` to actions `[sample]`. The first two run compiled.
        depth: the steps of a rollout, the first action included.
    """
    check_arm(arm)
    price, depth = check_real("price", price), check_integer("depth", depth, 1)
    samples = check_integer("samples", samples, 2, 10_000_000)
    start = arm if belief is None else arm.replace(belief=belief)
    problem = Problem([start], float(arm.costs.max()), discount, depth)
    keys = sample_keys(episode_keys([seed]), samples)[0]
    if callable(policy):
        returns = _simulated(problem, policy, price, keys)
    else:
        table = pack_sets(problem, [policy_sets(arm, policy)])
        beliefs = np.tile(start.belief, (samples, 1, 1))
        totals = roll_out(problem, table, 0.0, beliefs, keys, 1, depth)
        returns = totals[:, 0, :, 0] - price * totals[:, 0, :, 1]
    values = returns.mean(axis=0)
    largest = float(np.abs(arm.rewards - price * arm.costs[:, None]).max())
    tail = largest * discount**depth / (1 - discount) if discount < 1 else math.inf
    return Rollouts(values, standard_error(returns), int(values.argmax()), tail)


def rollout_samples(
    arm: Arm, discount: float, price: float = 0.0, *, depth: int, error: float, risk: float = 0.05
) -> int:
    """How many rollouts put one action's estimate within `error`, but for a chance of `risk`.

    This is Hoeffding's inequality. It covers the value over `depth` steps; against an infinite
    horizon, add `Rollouts.truncation` to the error.
    """
    rewards = check_arm(arm).rewards - check_real("price", price) * arm.costs[:, None]
    span = float(np.ptp(rewards)) * Horizon.checked(discount, depth).length
    odds = math.log(2 / check_real("risk", risk, 1e-300, 1))
    return max(2, math.ceil(span**2 * odds / (2 * check_real("error", error, 1e-12) ** 2)))


def policy_sets(arm: Arm, policy: int | ValueFunction) -> Sets:
    """A policy as one slot of a table: it takes the action whose set has the best vector."""
    if isinstance(policy, ValueFunction):
        vectors, actions = policy.vectors, policy.actions
        if vectors.shape[1] != arm.n_states or actions.max() >= arm.n_actions:
            raise PormabError("the policy is the value function of an arm of another size")
    else:
        action = check_integer("policy", policy, 0, arm.n_actions - 1)
        vectors, actions = np.zeros((1, arm.n_states)), np.array([action])
    order = np.argsort(actions, kind="stable")
    return Sets(vectors[order], np.bincount(actions, minlength=arm.n_actions)[None])


def shaped(problem: Problem, depth: int) -> Problem:
    """The problem with each reward less what the passive policy expects of the step.

    Over `depth` steps these add up to the rewards plus the passive value after them, less a
    constant. A passive step adds nothing, so most of a rollout's noise is gone.
    """
    rest = Horizon(problem.discount, max(problem.horizon - depth, 1))
    types = []
    for arm in problem.arm_types:
        value = repeated_value(arm, 0, rest)
        following = problem.discount * (arm.transitions * value).sum(axis=2)
        types.append(arm.replace(rewards=arm.rewards + following - value))
    return problem.replace(arms=[types[kind] for kind in problem.type_of])


def _simulated(
    problem: Problem, policy: Callable[[Floats], ArrayLike], price: float, keys: Keys
) -> Floats:
    """`[sample, action]`, with the luck that `roll_out` would meet."""
    arm, simulator = problem.arms[0], Simulator(problem, len(keys))
    rewards = arm.rewards - price * arm.costs[:, None]
    returns = np.zeros((len(keys), arm.n_actions))
    for first in range(arm.n_actions):
        simulator.reset(branches(keys, 0))
        for step in range(problem.horizon):
            beliefs = simulator.beliefs[:, 0].copy()
            actions = np.asarray(policy(beliefs.copy())) if step else np.full(len(keys), first)
            simulator.step(actions.reshape(-1, 1), cut=False)
            earned = (beliefs * rewards[simulator.actions[:, 0]]).sum(axis=1)
            returns[:, first] += problem.discount**step * earned
    return returns


def roll_out(
    problem: Problem,
    policy: VectorTable,
    price: float,
    beliefs: Floats,
    keys: Keys,
    samples: int,
    depth: int,
) -> Floats:
    """`[episode, arm, action, 2]`: the mean discounted reward and spend, each arm by itself.

    After its first action, an arm takes the best of `policy`'s first slot, less `price` a cost.
    """
    totals = np.zeros((*beliefs.shape[:2], policy.counts.shape[2], 2))

    def run(first: int, last: int) -> None:
        arrays = beliefs[first:last], keys[first:last], totals[first:last]
        _roll_out(problem.tables, policy, price, problem.discount, samples, depth, *arrays)

    over_ranges(run, len(keys), totals.size * samples * depth)
    return totals / samples


@leaf
def draw_state(belief: Floats, draw: float) -> int:
    """The state that a uniform `draw` selects."""
    chosen, total = 0, 0.0
    for state in range(len(belief)):
        if belief[state] > 0 and draw >= total:
            chosen = state
        total += belief[state]
    return chosen


@leaf
def _base_action(
    tables: Tables, policy: VectorTable, kind: int, price: float, belief: Floats
) -> int:
    states, best, chosen = tables.layout[kind, STATES], -np.inf, 0
    for action in range(tables.layout[kind, ACTIONS]):
        at, charge = policy.starts[0, kind, action], price * cost_of(tables, kind, action)
        for _ in range(policy.counts[0, kind, action]):
            value = -charge
            for state in range(states):
                value += policy.numbers[np.uint64(at + state)] * belief[state]
            chosen, best, at = action if value > best else chosen, max(best, value), at + states
    return chosen


@kernel
def _roll_out(
    tables: Tables,
    policy: VectorTable,
    price: float,
    discount: float,
    samples: int,
    depth: int,
    beliefs: Floats,
    keys: Keys,
    totals: Floats,
) -> None:
    # A sample's rollouts advance side by side, which keeps the processor busy.
    width, size = totals.shape[2], beliefs.shape[2]
    held, states, scratch = np.empty((width, size)), np.empty(width, np.int64), np.empty(size)
    for episode in range(len(keys)):
        for arm, kind in enumerate(tables.kinds):
            actions, shape = tables.layout[kind, ACTIONS], shape_of(tables, kind)
            for sample in range(samples):
                key = branch(keys[episode], sample)
                start = draw_state(beliefs[episode, arm], uniform(branch(key, START), arm))
                for first in range(actions):
                    states[first] = start
                    for state in range(size):
                        held[first, state] = beliefs[episode, arm, state]
                key, weight = branch(key, DYNAMICS), 1.0
                for step in range(depth):
                    luck = branch(key, step)
                    for first in range(actions):
                        belief = held[first]
                        action = (
                            _base_action(tables, policy, kind, price, belief) if step else first
                        )
                        reward = mean_reward(tables.numbers, shape, action, belief)
                        totals[episode, arm, first, 0] += weight * reward
                        totals[episode, arm, first, 1] += weight * cost_of(tables, kind, action)
                        states[first] = step_arm(
                            tables.numbers, shape, action, states[first], belief, luck, arm, scratch
                        )
                    weight *= discount
