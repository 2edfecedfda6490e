"""Turning a rollout into an advantage for each step of each arm. `algorithm` has the equations.

This takes many small operations, so it runs on the CPU whatever the model's device.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pormab_gym import Problem
from pormab_gym.model.tables import ACTIONS
from pormab_gym.solvers.allocation.allocator import cost_rows

# This many bisections find log(1 + price) to about one part in 16,000 of its range.
_BISECTIONS = 14

# At the top of that range, every action with a cost has a logit at least this far below passive.
_NEGLIGIBLE_LOGIT = 8

# An action that an arm lacks, or that alone exceeds the budget, has this added to its logit.
_FORBIDDEN_LOGIT = -1e4

# The mean over this many arms says little about any one arm's action, so can serve as a baseline.
_MIN_ARMS_FOR_BASELINE = 16

# The scale of the advantages is a moving average, in which the latest rollout has this weight.
_SCALE_UPDATE_WEIGHT = 0.3


class Rollout(NamedTuple):
    """What was seen and done in a rollout. Only `inputs` is on the model's device."""

    inputs: Tensor  # [step, env, arm, input]
    scores: Tensor  # [step, env, arm, action], without the exploration noise
    values: Tensor  # [step, env, arm]
    actions: Tensor  # [step, env, arm], as executed
    rewards: Tensor  # [step, env, arm]
    signals: Tensor  # [step, env, arm, bin]; there are no bins unless the network has a memory
    budgets: Tensor  # [step]


class Samples(NamedTuple):
    """The training data. Each sample is one step of one arm."""

    inputs: Tensor  # [sample, input]
    arms: Tensor  # [sample]
    logit_offsets: Tensor  # [sample, action]: the charges, and the penalty on forbidden actions
    actions: Tensor  # [sample]
    log_probabilities: Tensor  # [sample, action], under the policy of the rollout
    advantages: Tensor  # [sample]
    returns: Tensor  # [sample], the targets of the values
    outcomes: Tensor  # [sample, 1 + bin]: the standardised reward, and then the signal


@dataclass
class Scales:
    """The statistics that make training independent of the rewards' units.

    Attributes:
        reward_mean: the mean reward of an arm in the first rollout.
        value: the reward that one unit of the network's value stands for.
        advantage: the standard deviation of an arm's temporal-difference error, as a reward. One
            unit of the network's scores stands for this much.
    """

    reward_mean: float
    value: float
    advantage: float


def assign_credit(
    problem: Problem,
    rollout: Rollout,
    final_values: Tensor,
    scales: Scales | None,
    *,
    temperature: float,
    gamma: float,
    gae_lambda: float,
) -> tuple[Samples, Scales]:
    """Return the samples of a rollout, and the updated scales.

    Args:
        problem: the instance on which the rollout was played.
        rollout: what was seen and done.
        final_values: `[env, arm]`, the values after the rollout's last step.
        scales: those of the previous rollout, or `None` if this is the first.
        temperature: the scale of the exploration noise.
        gamma: the discount.
        gae_lambda: the decay of generalised advantage estimation.
    """
    # Each arm's policy is a softmax at the price that spends the budget.
    costs = torch.tensor(cost_rows(problem))  # [arm, action]
    cost_unit = float(costs.max()) or 1
    costs = (costs / cost_unit).float()
    budgets = (rollout.budgets / cost_unit).float()
    is_padding = np.arange(costs.shape[1]) >= problem.tables.by_arm(ACTIONS)[:, None]
    is_forbidden = torch.from_numpy(is_padding) | (costs > budgets[:, None, None, None])
    penalties = _FORBIDDEN_LOGIT * is_forbidden
    logits = rollout.scores / temperature
    prices = clearing_prices(logits + penalties, costs, budgets[:, None])  # [step, env]
    charges = prices[..., None, None] * costs
    logit_offsets = penalties - charges
    log_probabilities = (logits + logit_offsets).log_softmax(-1)

    rewards = rollout.rewards
    reward_deviation = float(rewards.std(correction=0)) or 1.0
    is_first_rollout = scales is None
    if scales is None:
        effective_horizon = 1 / max(1 - gamma, 1 / problem.horizon)
        value_scale = reward_deviation * effective_horizon**0.5
        scales = Scales(float(rewards.mean()), value_scale, reward_deviation)

    # An arm pays the price of its action, and gains a bonus for entropy.
    deductions = (charges + log_probabilities).gather(-1, rollout.actions[..., None])[..., 0]
    centred_rewards = rewards - scales.reward_mean
    net_rewards = (centred_rewards - temperature * scales.advantage * deductions) / scales.value
    next_values = torch.cat([rollout.values[1:], final_values[None]])
    td_errors = net_rewards - rollout.values + gamma * next_values

    # What all arms' errors share in a step comes mostly from the price. The price is in units of
    # this scale, so that part is left out, or the scale would feed on itself.
    advantage_scale = float(_less_step_mean(td_errors).std(correction=0)) * scales.value
    advantage_scale = advantage_scale or scales.advantage
    if not is_first_rollout:
        old_part = (1 - _SCALE_UPDATE_WEIGHT) * scales.advantage
        advantage_scale = old_part + _SCALE_UPDATE_WEIGHT * advantage_scale

    advantages = td_errors.clone()
    for step in reversed(range(len(advantages) - 1)):
        advantages[step] += gamma * gae_lambda * advantages[step + 1]

    by_step = Samples(
        inputs=rollout.inputs,
        arms=torch.arange(problem.n_arms).expand_as(rollout.actions),
        logit_offsets=logit_offsets,
        actions=rollout.actions,
        log_probabilities=log_probabilities,
        advantages=_less_step_mean(advantages),
        returns=advantages + rollout.values,
        outcomes=torch.cat([(centred_rewards / reward_deviation)[..., None], rollout.signals], -1),
    )
    samples = Samples(*(field.flatten(0, 2) for field in by_step))
    return samples, Scales(scales.reward_mean, scales.value, advantage_scale)


def clearing_prices(logits: Tensor, costs: Tensor, budgets: Tensor) -> Tensor:
    """Return the least price at which the arms' softmax policies keep the budget on average.

    Args:
        logits: `[..., arm, action]`. An arm's policy is the softmax of `logits - price * costs`.
        costs: `[arm, action]`.
        budgets: `[...]`, which is also the shape of the result.
    """
    # The action comes first from here on, because sums over a short last axis are slow.
    batch_axes = [1] * (logits.ndim - 2)
    logits = logits.movedim(-1, 0).contiguous()
    logits = logits - logits[0]
    costs = costs.T.reshape(-1, *batch_axes, len(costs))
    prohibitive_prices = (logits + _NEGLIGIBLE_LOGIT) / costs.where(costs > 0, torch.inf)
    # The bisection is on log(1 + price), so that small and large prices are both found well.
    high = prohibitive_prices.amax((0, -1)).clamp(min=0).log1p()
    low = torch.zeros_like(high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        probabilities = (logits - middle.expm1()[..., None] * costs).softmax(0)
        overspends = (probabilities * costs).sum((0, -1)) > budgets
        low = torch.where(overspends, middle, low)
        high = torch.where(overspends, high, middle)
    return low.expm1()


def _less_step_mean(advantages: Tensor) -> Tensor:
    """Subtract from `[step, env, arm]` each step's mean, if that is over enough arms."""
    if advantages[0].numel() < _MIN_ARMS_FOR_BASELINE:
        return advantages
    return advantages - advantages.mean((1, 2), keepdim=True)
