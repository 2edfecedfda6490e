"""The per-arm view: a row of features for each arm, for a network that all arms share."""

import functools

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from .._jit.decorators import kernel
from .._jit.threads import over_rows
from .._util.arrays import Floats, Ints
from ..model.arm import Arm
from ..model.budget import at_step
from ..model.problem import Problem, budget_of
from .compact import CompactBeliefs

Features = NDArray[np.float32]

# An arm whose transitions and signals have more entries than this would swamp a network's input,
# so it is described by its costs and rewards alone.
_MAX_TABLE_ENTRIES = 1024

# A row has two features about the step: the time that is left, and the budget.
_STEP_FEATURES = 2

# Writing this many features takes about as long as one arm's step, the unit of `over_rows`.
_FEATURES_PER_ARM_STEP = 40

# Beliefs up to this wide are copied state by state, because a very short inner loop is slow.
_NARROW_BELIEF = 4


class ArmView:
    """Turns a simulator's arrays into features `[episode, arm, feature]`.

    Each row has four parts, which are padded with zeros to the size of the largest arm:

    1. What is known of the state: the belief, the compact belief, or the last signal. A signal is
       one-hot, with one more entry for "none yet".
    2. The last executed action, one-hot.
    3. The share of the horizon that is left, and this step's budget as a share of what all arms'
       dearest actions would cost.
    4. Optionally, the arm's parameters.

    Args:
        problem: the problem whose arms are described.
        content: the first part of a row: `"beliefs"`, `"compact"` or `"signals"`.
        parameters: whether rows have the fourth part.

    Attributes:
        space: the observation space of one episode, `[arm, feature]`.
        width: the number of features in the first part.
        n_parameters: the number of features in the fourth part.
        compact: what compacts the beliefs, if they are compact.
    """

    def __init__(self, problem: Problem, content: str, parameters: bool) -> None:
        self.problem = problem
        self._shows_signals = content == "signals"
        self.compact = CompactBeliefs(problem) if content == "compact" else None
        n_actions, n_states, n_signals = padded_sizes(problem)
        self._n_actions = n_actions
        if self.compact:
            self.width = int(self.compact.sizes.max())
        else:
            self.width = n_signals + 1 if self._shows_signals else n_states
        # [type, parameter]
        self._parameters = _type_parameters(problem) if parameters else np.zeros((1, 0), np.float32)
        self.n_parameters = self._parameters.shape[1]
        max_costs = np.array([arm.costs.max() for arm in problem.arm_types])
        self._max_spend = max_costs[problem.type_of].sum()
        shape = problem.n_arms, self.width + n_actions + _STEP_FEATURES + self.n_parameters
        self.space = gym.spaces.Box(-1.0 if parameters else 0.0, 1.0, shape, np.float32)

    def __call__(self, beliefs: Floats, observations: Ints, step: int) -> Features:
        """Return the features for `Simulator.beliefs` and `Simulator.observations` at a step."""
        problem = self.problem
        features = np.empty((len(beliefs), *self.space.shape), np.float32)
        if self._shows_signals:
            beliefs = np.zeros((len(features), 0, 0))
        elif self.compact:
            beliefs = np.ascontiguousarray(self.compact(beliefs))
        time_left = max(1 - step / problem.horizon, 0.0)
        budget_share = min(at_step(budget_of(problem), step) / (self._max_spend or 1), 1.0)
        fill = functools.partial(
            _fill_features,
            self.width,
            self._n_actions,
            time_left,
            budget_share,
            self._parameters,
            problem.type_of,
        )
        work = features.size / _FEATURES_PER_ARM_STEP
        over_rows(fill, beliefs, observations, features, work=work)
        return features


def padded_sizes(problem: Problem) -> list[int]:
    """Return the greatest numbers of actions, of states and of signals that any arm has."""
    sizes: list[int] = np.max([arm.emissions.shape for arm in problem.arm_types], axis=0).tolist()
    return sizes


def _type_parameters(problem: Problem) -> Features:
    """Return `[type, parameter]`. Costs and rewards are in units of the problem's largest."""
    n_actions, n_states, n_signals = padded_sizes(problem)
    cost_unit = max(arm.costs.max() for arm in problem.arm_types) or 1
    reward_unit = max(np.abs(arm.rewards).max() for arm in problem.arm_types) or 1
    too_large = n_actions * n_states * (n_states + n_signals) > _MAX_TABLE_ENTRIES

    def parts(arm: Arm) -> list[Floats]:
        costs = _pad_and_flatten(arm.costs / cost_unit, n_actions)
        rewards = arm.rewards / reward_unit
        if too_large:
            summary = np.array([rewards.min(axis=1), rewards.mean(axis=1), rewards.max(axis=1)])
            return [costs, _pad_and_flatten(summary.T, n_actions, len(summary))]
        return [
            costs,
            _pad_and_flatten(rewards, n_actions, n_states),
            _pad_and_flatten(arm.transitions, n_actions, n_states, n_states),
            _pad_and_flatten(arm.signals, n_actions, n_states, n_signals),
        ]

    return np.array([np.concatenate(parts(arm)) for arm in problem.arm_types], np.float32)


def _pad_and_flatten(table: Floats, *shape: int) -> Floats:
    padding = [(0, target - size) for target, size in zip(shape, table.shape, strict=True)]
    return np.pad(table, padding).ravel()


@kernel
def _fill_features(
    width: int,
    n_actions: int,
    time_left: float,
    budget_share: float,
    parameters: Features,  # [type, parameter]
    type_of: Ints,  # [arm]
    beliefs: Floats,  # [episode, arm, state]; it has no arms if signals are shown instead
    observations: Ints,  # [episode, 2 * arm]: the last signals, and then the last actions
    features: Features,  # [episode, arm, feature]: the output
) -> None:
    # Indices are unsigned where possible, which spares Numba's check for negative ones.
    n_arms = len(type_of)
    time_column = np.uint64(width + n_actions)
    budget_column = np.uint64(width + n_actions + 1)
    first_parameter = width + n_actions + _STEP_FEATURES
    for episode in range(len(features)):
        rows = features[episode]
        observation = observations[episode]
        flat = rows.reshape(-1)
        for index in range(len(flat)):
            flat[index] = 0
        for arm in range(n_arms):
            last_action = observation[np.uint64(n_arms + arm)]
            rows[arm, np.uint64(width + last_action)] = 1
            rows[arm, time_column] = time_left
            rows[arm, budget_column] = budget_share
        if beliefs.shape[1] == 0:
            for arm in range(n_arms):
                rows[arm, np.uint64(observation[arm])] = 1
        elif width <= _NARROW_BELIEF:
            for state in range(width):
                for arm in range(n_arms):
                    rows[arm, state] = beliefs[episode, arm, state]
        else:
            for arm in range(n_arms):
                for state in range(width):
                    rows[arm, state] = beliefs[episode, arm, state]
        if parameters.shape[1] > 0:
            for arm in range(n_arms):
                for index in range(parameters.shape[1]):
                    rows[arm, np.uint64(first_parameter + index)] = parameters[type_of[arm], index]
