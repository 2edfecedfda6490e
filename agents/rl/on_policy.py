"""Stable-Baselines3's on-policy algorithms, on the whole problem."""

from typing import Any, ClassVar

import numpy as np
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from pormab_gym import Agent
from pormab_gym._util.errors import check_real
from pormab_gym.evaluation.models.model_agent import ModelAgent
from pormab_gym.model.tables import ACTIONS, SIGNALS, STATES

from .learner import Learner
from .vec_env import PormabVecEnv

# These settings go to the algorithm as they are.
_PASSED = ("n_steps", "batch_size", "n_epochs", "gae_lambda", "clip_range", "ent_coef")

# With many arms, PPO's ratio of probabilities can overflow. This limit on the divergence ends an
# update before that, and is too high to touch any other.
_MOST_DIVERGENCE = 1e6
_RANDOM_STEPS = 30  # of each env: enough for the rewards' rough mean and spread


class OnPolicyLearner(Learner):
    algorithm: ClassVar[Any]
    policy: ClassVar[str] = "MlpPolicy"
    given = "beliefs"
    choices = 1  # of the model, in one step of the problem
    model: OnPolicyAlgorithm

    def _needs(self) -> dict[str, float | list[int]]:
        needs: dict[str, float | list[int]] = {"arms": self.problem.n_arms}
        for name, column in (("states", STATES), ("actions", ACTIONS), ("signals", SIGNALS)):
            needs[name] = self.problem.tables.by_arm(column).tolist()
        return needs

    def _make_env(self) -> VecEnv:
        settings = self.settings
        return PormabVecEnv(
            self.problem, settings["n_envs"], observation=self.given, action=settings["action"]
        )

    def _arguments(self) -> dict[str, Any]:
        policy = {"net_arch": [self.settings["width"]] * self.settings["layers"]}
        if self.settings.get("action") == "scores":
            policy["log_std_init"] = np.log(check_real("noise", self.settings["noise"], 1e-6))
        passed = {name: self.settings[name] for name in _PASSED if name in self.settings}
        if "clip_range" in passed:
            passed["target_kl"] = _MOST_DIVERGENCE
        return passed | {"gamma": self.gamma, "policy_kwargs": policy}

    def _build(self, seed: int) -> OnPolicyAlgorithm:
        self._env = self._make_env()
        self._env.seed(seed)
        env = _StandardRewards(self._env, self.choices, self.gamma, seed)
        model: OnPolicyAlgorithm = self.algorithm(
            self.policy, env, seed=seed, device="cpu", **self._arguments()
        )
        return model

    def _learn(self, steps: int) -> int:
        model = self.model
        rollout, before = model.n_steps * model.n_envs, model.num_timesteps
        if whole := steps * self.choices // rollout * rollout or rollout * (steps > 0):
            model.learn(whole, reset_num_timesteps=False, log_interval=10**9)
        return (model.num_timesteps - before) // self.choices

    def _make_player(self) -> Agent:
        return ModelAgent(self.model, self._env, deterministic=True, own_luck=True)


class _StandardRewards(VecEnvWrapper):
    """Rewards less their mean under random actions, scaled so that values are of order 1."""

    def __init__(self, env: VecEnv, choices: int, gamma: float, seed: int) -> None:
        super().__init__(env)
        env.reset()
        env.action_space.seed(seed)
        rewards = [
            env.step(np.array([env.action_space.sample() for _ in range(env.num_envs)]))[1]
            for _ in range(_RANDOM_STEPS * choices)
        ]
        paid = np.array(rewards[choices - 1 :: choices], dtype=np.float64)
        self._shift = float(paid.mean())
        self._scale = float(paid.std() or 1) / np.sqrt(1 - gamma**2)
        self._choices, self._count = choices, 0

    def reset(self) -> VecEnvObs:
        self._count = 0
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        self._count += 1
        shift = 0.0 if self._count % self._choices else self._shift
        return observations, ((rewards - shift) / self._scale).astype(np.float32), ended, infos
