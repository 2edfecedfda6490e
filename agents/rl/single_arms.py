"""What `lagrangian-dqn` trains on: single arms that pay a price for their costs, as a `VecEnv`."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from pormab_gym import Problem
from pormab_gym._util.arrays import Floats, Ints
from pormab_gym.envs.arm_view import padded_sizes
from pormab_gym.model.checks import LARGEST_NUMBER
from pormab_gym.model.random_streams import episode_keys
from pormab_gym.model.simulator import Simulator

from .checkpoint import Arrays
from .pca import principal_axes
from .vec_env import BatchVecEnv

# The network sees at most this many principal components of an arm's parameters.
_MAX_COMPONENTS = 24

# The network sees the logarithm of the price plus this many price units, which is finite at 0.
_LOG_PRICE_OFFSET = 0.05

# An episode lasts this many times 1 / (1 - gamma) steps, which hold 86% of the discounted weight.
_EFFECTIVE_HORIZONS = 2

# A round trains on prices from this multiple of the current price upwards.
MIN_PRICE_FACTOR = 0.4

# Those prices go up to this multiple of the current price.
MAX_PRICE_FACTOR = 1.8

# No multiple of 0 could find a higher price, so the current one counts as at least this many units.
_PRICE_FLOOR = 0.02

# One sub-env in this many draws its price from 0 upwards, so that low prices are not forgotten.
_LOW_PRICE_STRIDE = 16


def unconstrained_simulator(problem: Problem, type_of: Ints) -> Simulator:
    """Return a simulator of one episode, with arms of the types `type_of[arm]` and no budget."""
    arms = [problem.arm_types[arm_type] for arm_type in type_of]
    return Simulator(Problem(arms, LARGEST_NUMBER), 1)


class ArmFeatures:
    """Makes the network's input: a belief, the arm's principal components, and a price.

    Args:
        problem: the problem whose arm types are described.
        statistics: the units and the principal axes. Those that are missing are computed from this
            problem and added. A checkpoint keeps them, so that other problems are described alike.

    Attributes:
        rewards: `[type, action, state]`, padded with zeros.
        costs: `[type, action]`, padded with zeros.
        has_action: `[type, action]`, which is false for the padding.
        reward_unit: the range of the rewards in training.
        price_unit: that range, divided by the greatest cost.
        size: the length of the input.
    """

    def __init__(self, problem: Problem, statistics: Arrays) -> None:
        n_actions, n_states, n_signals = padded_sizes(problem)
        n_types = len(problem.arm_types)
        transitions = np.zeros((n_types, n_actions, n_states, n_states))
        signals = np.zeros((n_types, n_actions, n_states, n_signals))
        self.rewards = np.zeros((n_types, n_actions, n_states))
        costs_by_state = np.zeros((n_types, n_actions, n_states))
        self.has_action = np.zeros((n_types, n_actions), bool)
        for index, arm in enumerate(problem.arm_types):
            actions, states = slice(arm.n_actions), slice(arm.n_states)
            transitions[index, actions, states, states] = arm.transitions
            signals[index, actions, states, : arm.n_signals] = arm.signals
            self.rewards[index, actions, states] = arm.rewards
            costs_by_state[index, actions, states] = arm.costs[:, None]
            self.has_action[index, actions] = True
        self.costs = costs_by_state[..., 0].copy()

        if "units" not in statistics:
            statistics["units"] = np.array([np.ptp(self.rewards) or 1.0, self.costs.max() or 1.0])
        self.reward_unit, cost_unit = statistics["units"].tolist()
        self.price_unit = self.reward_unit / cost_unit
        scaled_rewards = self.rewards[..., None] / self.reward_unit
        scaled_costs = costs_by_state[..., None] / cost_unit
        parameters = np.concatenate([transitions, signals, scaled_rewards, scaled_costs], axis=-1)
        parameters = parameters.reshape(n_types, -1)
        if "axes" not in statistics:
            statistics["centre"], statistics["axes"] = principal_axes(parameters, _MAX_COMPONENTS)
        components = (parameters - statistics["centre"]) @ statistics["axes"]
        self._components = components.astype(np.float32)  # [type, component]
        self.size = n_states + components.shape[1] + 1

    def floored(self, price: float) -> float:
        """Return the price, raised if need be so that its multiples can reach higher ones."""
        return max(price, _PRICE_FLOOR * float(self.price_unit))

    def __call__(
        self, beliefs: Floats, type_of: Ints, prices: Floats | float
    ) -> NDArray[np.float32]:
        """Return the inputs `[..., arm, input]` for `beliefs[..., arm, state]`."""
        inputs = np.zeros((*beliefs.shape[:-1], self.size), dtype=np.float32)
        inputs[..., : beliefs.shape[-1]] = 2 * beliefs - 1
        inputs[..., -1 - self._components.shape[1] : -1] = self._components[type_of]
        inputs[..., -1] = np.log(np.asarray(prices) / self.price_unit + _LOG_PRICE_OFFSET)
        return inputs


class SingleArms(BatchVecEnv):
    """Each sub-env is one arm of the problem, with a price of its own and no budget.

    Every episode draws new arms and prices. The reward is the arm's expected reward under its
    belief, less the price times the action's cost. It is shifted by a constant for each type, which
    changes no policy, and scaled, so that values are near 0 and of order 1.

    Attributes:
        price: the current estimate of the price, around which each episode draws its prices.
        value_unit: the size, in the problem's rewards, of a value of 1 in this env.
    """

    def __init__(self, problem: Problem, features: ArmFeatures, n_envs: int, gamma: float) -> None:
        space = gym.spaces.Box(-np.inf, np.inf, (features.size,), np.float32)
        super().__init__(n_envs, space, gym.spaces.Discrete(features.costs.shape[1]))
        self.problem = problem
        self.features = features
        self.price = 0.0
        self.value_unit = features.reward_unit / np.sqrt(1 - gamma)
        self._mean_passive_reward = features.rewards[:, 0].mean(axis=1)  # [type]
        self._episode_length = min(problem.horizon, int(_EFFECTIVE_HORIZONS / (1 - gamma)) + 1)

    def reset(self) -> NDArray[np.float32]:
        if self._seeds[0] is not None:
            self._rng = np.random.default_rng(self._seeds[0])
            self._reset_seeds()
        arms = self._rng.integers(self.problem.n_arms, size=self.num_envs)
        self._type_of = self.problem.type_of[arms]
        self._simulator = unconstrained_simulator(self.problem, self._type_of)
        self._simulator.reset(episode_keys([int(self._rng.integers(2**31))]))
        factors = self._rng.uniform(MIN_PRICE_FACTOR, MAX_PRICE_FACTOR, self.num_envs)
        self._prices = self.features.floored(self.price) * factors
        low_prices = self._prices[::_LOW_PRICE_STRIDE]
        low_prices[:] = self._rng.uniform(0, self._prices.max(), len(low_prices))
        return self._observe()

    def step_wait(self) -> VecEnvStepReturn:
        features = self.features
        type_of = self._type_of
        beliefs = self._simulator.beliefs[0]  # [env, state]
        actions = np.where(features.has_action[type_of, self._actions], self._actions, 0)
        rewards = (features.rewards[type_of, actions, : beliefs.shape[1]] * beliefs).sum(axis=1)
        charges = self._prices * features.costs[type_of, actions]
        rewards -= charges + self._mean_passive_reward[type_of]
        self._simulator.step(actions[None], cut=False)
        observations = self._observe()
        truncated = self._simulator.steps == self._episode_length
        infos: list[dict[str, Any]] = [{}] * self.num_envs
        if truncated:
            infos = [
                {"terminal_observation": observation, "TimeLimit.truncated": True}
                for observation in observations
            ]
            observations = self.reset()
        return observations, rewards / self.value_unit, np.full(self.num_envs, truncated), infos

    def _observe(self) -> NDArray[np.float32]:
        return self.features(self._simulator.beliefs[0], self._type_of, self._prices)
