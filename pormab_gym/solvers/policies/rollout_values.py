"""One arm's action values under a base policy, by Monte Carlo."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..._util.arrays import Floats, Keys, standard_error
from ..._util.errors import PormabError, check_integer, check_real
from ..._util.progress import shown
from ...model.arm import Arm, check_arm, warn_of_final_rewards
from ...model.problem import Problem
from ...model.random_streams import episode_keys, sample_keys, substreams
from ...model.simulator import Simulator
from ..horizon import Horizon
from ..pomdp.value_function import ValueFunction
from ..prices import net_rewards
from .rollouts import roll_out
from .vector_table import VectorTable, tabulate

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


@shown("rolling out")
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
    warn_of_final_rewards("a rollout is cut short, and has no last step", check_arm(arm))
    price, depth = check_real("price", price), check_integer("depth", depth, 1)
    samples = check_integer("samples", samples, 2, 10_000_000)
    start = arm if belief is None else arm.replace(belief=belief)
    problem = Problem([start], float(arm.costs.max()), discount, depth)
    keys = sample_keys(episode_keys([seed]), samples)[0]
    if callable(policy):
        returns = _simulated(problem, policy, price, keys)
    else:
        table, beliefs = policy_table(problem, policy), np.tile(start.belief, (samples, 1, 1))
        totals = roll_out(problem, table, 0.0, beliefs, keys, 1, depth)
        returns = totals[:, 0, :, 0] - price * totals[:, 0, :, 1]
    values = returns.mean(axis=0)
    largest = float(np.abs(net_rewards(arm, price)).max())
    tail = largest * discount**depth / (1 - discount) if discount < 1 else math.inf
    return Rollouts(values, standard_error(returns), int(values.argmax()), tail)


def rollout_samples(
    arm: Arm, discount: float, price: float = 0.0, *, depth: int, error: float, risk: float = 0.05
) -> int:
    """How many rollouts put one action's estimate within `error`, but for a chance of `risk`.

    This is Hoeffding's inequality. It covers the value over `depth` steps; against an infinite
    horizon, add `Rollouts.truncation` to the error.
    """
    rewards = net_rewards(check_arm(arm), check_real("price", price))
    span = float(np.ptp(rewards)) * Horizon.checked(discount, depth).length
    odds = math.log(2 / check_real("risk", risk, 1e-300, 1))
    return max(2, math.ceil(span**2 * odds / (2 * check_real("error", error, 1e-12) ** 2)))


def policy_table(problem: Problem, policy: int | ValueFunction) -> VectorTable:
    """For a problem of one arm: the policy takes the action whose set has the best vector."""
    arm = problem.arms[0]
    if isinstance(policy, ValueFunction):
        vectors, actions = policy.vectors, policy.actions
        if vectors.shape[1] != arm.n_states or actions.max() >= arm.n_actions:
            raise PormabError("the policy is the value function of an arm of another size")
    else:
        action = check_integer("policy", policy, 0, arm.n_actions - 1)
        vectors, actions = np.zeros((1, arm.n_states)), np.array([action])
    return tabulate(problem, lambda _: [[vectors[actions == a] for a in range(arm.n_actions)]])


def _simulated(
    problem: Problem, policy: Callable[[Floats], ArrayLike], price: float, keys: Keys
) -> Floats:
    """`[sample, action]` under a policy written in Python, with `roll_out`'s luck."""
    arm, simulator = problem.arms[0], Simulator(problem, len(keys))
    rewards = net_rewards(arm, price)
    returns = np.zeros((len(keys), arm.n_actions))
    for first in range(arm.n_actions):
        simulator.reset(substreams(keys, 0))
        for step in range(problem.horizon):
            beliefs = simulator.beliefs[:, 0].copy()
            actions = np.asarray(policy(beliefs.copy())) if step else np.full(len(keys), first)
            simulator.step(actions.reshape(-1, 1), cut=False)
            earned = (beliefs * rewards[simulator.actions[:, 0]]).sum(axis=1)
            returns[:, first] += problem.discount**step * earned
    return returns
