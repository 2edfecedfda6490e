"""One arm's action values under a base policy, by the Monte Carlo rollouts of `rollouts.py`.

If a return lies in a range of width `span`, then by Hoeffding's inequality the mean of::

    n = span**2 * log(2 / risk) / (2 * error**2)

rollouts is within `error` of its expectation, except with probability `risk`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..._util.arrays import Floats, Keys, standard_error
from ..._util.errors import PormabError, check_integer, check_real
from ..._util.progress import as_activity
from ...model.arm import Arm, check_arm, warn_of_final_rewards
from ...model.problem import Problem
from ...model.random_streams import episode_keys, sample_keys, substreams
from ...model.simulator import Simulator
from ..horizon import Horizon
from ..pomdp.value_function import ValueFunction
from ..prices import net_rewards
from .rollouts import roll_out_arms
from .vector_table import VectorTable, tabulate

BasePolicy = int | ValueFunction | Callable[[Floats], ArrayLike]


@dataclass(frozen=True, eq=False)
class Rollouts:
    """Estimates of taking each action once, and then following the base policy.

    Attributes:
        values: `[action]`, the mean discounted return over `depth` steps, net of the price.
        stderr: `[action]`, the standard errors of those means.
        best_action: The action of highest value, which is one step of policy improvement.
        truncation: The most that the steps after `depth` could add or take away.
    """

    values: Floats
    stderr: Floats
    best_action: int
    truncation: float


@as_activity("rolling out")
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
    """Estimate each action's value at a belief, if a base policy chooses all later actions.

    Args:
        arm: The arm.
        discount: The discount factor, from 0 to 1.
        price: The charge for each unit of cost.
        belief: `[state]`. By default it is the arm's start belief.
        policy: The base policy: an action to repeat, a `ValueFunction`, or a function from beliefs
            `[sample, state]` to actions `[sample]`. The first two run compiled.
        depth: The steps of a rollout, including the first action.
        samples: The rollouts for each action. All actions get the same random numbers.
        seed: The seed of those random numbers.

    Returns:
        The estimates, with their standard errors.
    """
    warn_of_final_rewards("a rollout is cut short, and has no last step", check_arm(arm))
    price, depth = check_real("price", price), check_integer("depth", depth, 1)
    samples = check_integer("samples", samples, 2, 10_000_000)
    start = arm if belief is None else arm.replace(belief=belief)
    problem = Problem([start], float(arm.costs.max()), discount, depth)
    keys = sample_keys(episode_keys([seed]), samples)[0]
    if callable(policy):
        returns = _uncompiled_returns(problem, policy, price, keys)
    else:
        table, beliefs = policy_table(problem, policy), np.tile(start.belief, (samples, 1, 1))
        rewards, spends = roll_out_arms(problem, table, 0.0, beliefs, keys, 1, depth)
        returns = rewards[:, 0] - price * spends[:, 0]
    values = returns.mean(axis=0)
    largest_reward = float(np.abs(net_rewards(arm, price)).max())
    truncation = largest_reward * discount**depth / (1 - discount) if discount < 1 else math.inf
    return Rollouts(values, standard_error(returns), int(values.argmax()), truncation)


def rollout_samples(
    arm: Arm, discount: float, price: float = 0.0, *, depth: int, error: float, risk: float = 0.05
) -> int:
    """Return how many rollouts put one action's estimate within `error`, by Hoeffding's inequality.

    Args:
        arm: The arm.
        discount: The discount factor, from 0 to 1.
        price: The charge for each unit of cost.
        depth: The steps of a rollout. The error is in the value over these steps, so for an
            infinite horizon, add `Rollouts.truncation` to it.
        error: The largest error that is wanted.
        risk: The probability with which the error may be larger.

    Returns:
        A number to pass to `rollout_values` as `samples`.
    """
    rewards = net_rewards(check_arm(arm), check_real("price", price))
    span = float(np.ptp(rewards)) * Horizon.checked(discount, depth).length
    log_term = math.log(2 / check_real("risk", risk, 1e-300, 1))
    return max(2, math.ceil(span**2 * log_term / (2 * check_real("error", error, 1e-12) ** 2)))


def policy_table(problem: Problem, policy: int | ValueFunction) -> VectorTable:
    """Pack one arm's policy, so that it takes the action whose set has the best vector."""
    arm = problem.arms[0]
    if isinstance(policy, ValueFunction):
        vectors, actions = policy.vectors, policy.actions
        if vectors.shape[1] != arm.n_states or actions.max() >= arm.n_actions:
            raise PormabError("the policy is the value function of an arm of another size")
    else:
        action = check_integer("policy", policy, 0, arm.n_actions - 1)
        vectors, actions = np.zeros((1, arm.n_states)), np.array([action])
    return tabulate(problem, lambda _: [[vectors[actions == a] for a in range(arm.n_actions)]])


def _uncompiled_returns(
    problem: Problem, policy: Callable[[Floats], ArrayLike], price: float, keys: Keys
) -> Floats:
    """Return `returns[sample, action]` for a Python policy, with the kernel's random numbers."""
    arm, simulator = problem.arms[0], Simulator(problem, len(keys))
    rewards = net_rewards(arm, price)
    returns = np.zeros((len(keys), arm.n_actions))
    for first_action in range(arm.n_actions):
        simulator.reset(substreams(keys, 0))
        for step in range(problem.horizon):
            beliefs = simulator.beliefs[:, 0].copy()
            actions = (
                np.asarray(policy(beliefs.copy())) if step else np.full(len(keys), first_action)
            )
            simulator.step(actions.reshape(-1, 1), cut=False)
            earned = (beliefs * rewards[simulator.actions[:, 0]]).sum(axis=1)
            returns[:, first_action] += problem.discount**step * earned
    return returns
