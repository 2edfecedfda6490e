"""Single arms under a price, as a `VecEnv`: what `lagrangian-dqn` trains on."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from pormab_gym import Problem
from pormab_gym._util.arrays import Floats, Ints
from pormab_gym.model.checks import LARGEST_NUMBER
from pormab_gym.model.random_streams import episode_keys
from pormab_gym.model.simulator import Simulator

from .checkpoint import Arrays
from .vec_env import BatchVecEnv

_MOST_FEATURES, _LEAST_SPREAD = 24, 1e-3  # axes, and the share of the widest that makes one
_LOG_OFFSET = 0.05  # in `price_unit`s, so that a price of 0 has a logarithm
_LENGTHS = 2  # discounted lengths in an episode; they hold 86% of its weight
_EXPLORERS = 16  # one sub-env in so many draws its price from 0 up
PRICE_SPREAD = (0.4, 1.8)  # the multiples of the present price that a round trains on
_LEAST_PRICE = 0.02  # in `price_unit`s: from 0, no multiple could find a higher one


def padded_sizes(problem: Problem) -> list[int]:
    """The most actions, states and signals of any arm."""
    sizes: list[int] = np.max([arm.signals.shape for arm in problem.arm_types], axis=0).tolist()
    return sizes


def unlimited(problem: Problem, type_of: Ints) -> Simulator:
    """One episode of arms of these types, with no budget to keep."""
    return Simulator(Problem([problem.arm_types[own] for own in type_of], LARGEST_NUMBER), 1)


def main_axes(rows: Floats, most: int) -> tuple[Floats, Floats]:
    """The rows' centre, and `[number, axis]`, scaled so that the widest axis has a spread of 1."""
    centre = rows.mean(axis=0)
    _, spreads, axes = np.linalg.svd(rows - centre, full_matrices=False)
    count = min(most, int((spreads > _LEAST_SPREAD * spreads[0] + 1e-9).sum()))
    return centre, axes[:count].T / np.sqrt(spreads[:count] * spreads[0] / len(rows))


class ArmFeatures:
    """The network's input: a belief, the arm's parameters on their main axes, and a price.

    `fitted` holds the axes and units. It is filled in if it is empty, and is saved with the
    weights, so that other problems' arms are described alike.
    """

    def __init__(self, problem: Problem, fitted: Arrays) -> None:
        actions, states, signals = padded_sizes(problem)
        table = np.zeros((len(problem.arm_types), actions, states, states + signals + 2))
        for row, arm in zip(table, problem.arm_types, strict=True):
            own = row[: arm.n_actions, : arm.n_states]
            own[..., : arm.n_states] = arm.transitions
            own[..., states : states + arm.n_signals] = arm.signals
            own[..., -2], own[..., -1] = arm.rewards, arm.costs[:, None]
        self.rewards, self.costs = table[..., -2].copy(), table[..., 0, -1].copy()  # by type
        self.allowed = np.arange(actions) < np.array([[a.n_actions] for a in problem.arm_types])
        if not fitted:
            fitted["units"] = np.array([np.ptp(self.rewards) or 1.0, self.costs.max() or 1.0])
        self.reward_unit, cost_unit = fitted["units"].tolist()
        self.price_unit = self.reward_unit / cost_unit
        table[..., -2:] /= fitted["units"]
        flat = table.reshape(len(table), -1)
        if "axes" not in fitted:
            fitted["centre"], fitted["axes"] = main_axes(flat, _MOST_FEATURES)
        self._features = ((flat - fitted["centre"]) @ fitted["axes"]).astype(np.float32)
        self.size = states + self._features.shape[1] + 1

    def away_from_zero(self, price: float) -> float:
        return max(price, _LEAST_PRICE * float(self.price_unit))

    def __call__(
        self, beliefs: Floats, type_of: Ints, prices: Floats | float
    ) -> np.ndarray[Any, Any]:
        """`[..., arm, input]` for `beliefs[..., arm, state]`."""
        states = beliefs.shape[-1]
        inputs = np.zeros((*beliefs.shape[:-1], self.size), dtype=np.float32)
        inputs[..., :states] = 2 * beliefs - 1
        inputs[..., -1 - self._features.shape[1] : -1] = self._features[type_of]
        inputs[..., -1] = np.log(np.asarray(prices) / self.price_unit + _LOG_OFFSET)
        return inputs


class SingleArms(BatchVecEnv):
    """Each sub-env is one arm, drawn from the problem, that pays its own price for what it spends.

    Each episode draws its prices around `price`.
    """

    def __init__(self, problem: Problem, features: ArmFeatures, count: int, gamma: float) -> None:
        space = gym.spaces.Box(-np.inf, np.inf, (features.size,), np.float32)
        super().__init__(count, space, gym.spaces.Discrete(features.costs.shape[1]))
        self.problem, self.features, self.price = problem, features, 0.0
        self.value_unit = features.reward_unit / np.sqrt(1 - gamma)
        self._shifts = features.rewards[:, 0].mean(axis=1)
        self._length = min(problem.horizon, int(_LENGTHS / (1 - gamma)) + 1)

    def reset(self) -> np.ndarray[Any, Any]:
        if self._seeds[0] is not None:
            self._rng = np.random.default_rng(self._seeds[0])
            self._reset_seeds()
        drawn = self._rng.integers(self.problem.n_arms, size=self.num_envs)
        self._type_of = self.problem.type_of[drawn]
        self._simulator = unlimited(self.problem, self._type_of)
        self._simulator.reset(episode_keys([int(self._rng.integers(2**31))]))
        spread = self._rng.uniform(*PRICE_SPREAD, self.num_envs)
        self._prices = self.features.away_from_zero(self.price) * spread
        explorers = self._prices[::_EXPLORERS]
        explorers[:] = self._rng.uniform(0, self._prices.max(), len(explorers))
        return self._inputs()

    def _inputs(self) -> np.ndarray[Any, Any]:
        return self.features(self._simulator.beliefs[0], self._type_of, self._prices)

    def step_wait(self) -> VecEnvStepReturn:
        type_of, beliefs, features = self._type_of, self._simulator.beliefs[0], self.features
        actions = np.where(features.allowed[type_of, self._actions], self._actions, 0)
        rewards = (features.rewards[type_of, actions, : beliefs.shape[1]] * beliefs).sum(axis=1)
        rewards -= self._prices * features.costs[type_of, actions] + self._shifts[type_of]
        self._simulator.step(actions[None], cut=False)
        inputs, ended = self._inputs(), self._simulator.steps == self._length
        infos: list[dict[str, Any]] = [{}] * self.num_envs
        if ended:
            infos = [{"terminal_observation": last, "TimeLimit.truncated": True} for last in inputs]
            inputs = self.reset()
        return inputs, rewards / self.value_unit, np.full(self.num_envs, ended), infos
