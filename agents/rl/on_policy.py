"""What the learners that run Stable-Baselines3's on-policy algorithms on the whole problem share.

They train on standardised rewards, and use generalised advantage estimation (arXiv 1506.02438)::

    r'[t] = (r[t] - mean) sqrt(1 - gamma^2) / deviation
    A[t]  = sum over k of (gamma gae_lambda)^k (r'[t+k] + gamma V[t+k+1] - V[t+k])
    R[t]  = A[t] + V[t]

The mean and the standard deviation are those of the reward under random actions. The scale makes
the spread of a discounted return about 1, whatever the problem's units.
"""

from typing import Any, ClassVar

import numpy as np
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from pormab_gym import Agent
from pormab_gym._util.errors import check_real
from pormab_gym.evaluation.models.model_agent import ModelAgent
from pormab_gym.model.tables import ACTIONS, SIGNALS, STATES

from .checkpoint import Requirements
from .learner import NEVER_LOG, Learner
from .vec_env import PormabVecEnv

# These settings go to the algorithm unchanged.
_ALGORITHM_SETTINGS = ("n_steps", "batch_size", "n_epochs", "gae_lambda", "clip_range", "ent_coef")

# With many arms, PPO's probability ratio can overflow. This limit on the Kullback-Leibler
# divergence ends an update before that happens, and is too high to affect any other update.
_TARGET_KL = 1e6

# This many random steps of each env give the rewards' rough mean and standard deviation.
_CALIBRATION_STEPS = 30


class OnPolicyLearner(Learner):
    """A learner with one network over all arms, which therefore fits only arms of these sizes.

    Attributes:
        algorithm: the Stable-Baselines3 class that trains the network.
        policy: the name of that algorithm's policy.
    """

    algorithm: ClassVar[Any]
    policy: ClassVar[str] = "MlpPolicy"
    given = "beliefs"
    model: OnPolicyAlgorithm

    @property
    def _choices_per_step(self) -> int:
        """The number of steps that the algorithm takes in one step of the problem."""
        return 1

    def _requirements(self) -> Requirements:
        requirements: Requirements = {"arms": self.problem.n_arms}
        for name, column in (("states", STATES), ("actions", ACTIONS), ("signals", SIGNALS)):
            requirements[name] = self.problem.tables.by_arm(column).tolist()
        return requirements

    def _make_env(self) -> VecEnv:
        settings = self.settings
        return PormabVecEnv(
            self.problem, settings["n_envs"], observation=self.given, action=settings["action"]
        )

    def _algorithm_arguments(self) -> dict[str, Any]:
        settings = self.settings
        policy_kwargs = {"net_arch": [settings["width"]] * settings["layers"]}
        if settings.get("action") == "scores":
            policy_kwargs["log_std_init"] = np.log(check_real("noise", settings["noise"], 1e-6))
        arguments = {name: settings[name] for name in _ALGORITHM_SETTINGS if name in settings}
        if "clip_range" in arguments:
            arguments["target_kl"] = _TARGET_KL
        return arguments | {"gamma": self.gamma, "policy_kwargs": policy_kwargs}

    def _build_model(self, seed: int) -> OnPolicyAlgorithm:
        self._env = self._make_env()
        self._env.seed(seed)
        env = _StandardisedRewards(self._env, self._choices_per_step, self.gamma, seed)
        model: OnPolicyAlgorithm = self.algorithm(
            self.policy, env, seed=seed, device="cpu", **self._algorithm_arguments()
        )
        return model

    def _learn(self, steps: int) -> int:
        if steps <= 0:
            return 0
        model = self.model
        choices_before = model.num_timesteps
        rollout_size = model.n_steps * model.n_envs
        n_rollouts = max(steps * self._choices_per_step // rollout_size, 1)
        model.learn(n_rollouts * rollout_size, reset_num_timesteps=False, log_interval=NEVER_LOG)
        return (model.num_timesteps - choices_before) // self._choices_per_step

    def _make_greedy_agent(self) -> Agent:
        return ModelAgent(self.model, self._env, deterministic=True, agent_breaks_ties=True)


class _StandardisedRewards(VecEnvWrapper):
    """Shifts and scales the rewards, as the module's docstring describes.

    If a step of the problem takes several choices, only the last has a reward, and is shifted.
    """

    def __init__(self, env: VecEnv, choices_per_step: int, gamma: float, seed: int) -> None:
        super().__init__(env)
        env.reset()
        env.action_space.seed(seed)
        choice_rewards = []
        for _ in range(_CALIBRATION_STEPS * choices_per_step):
            actions = np.array([env.action_space.sample() for _ in range(env.num_envs)])
            _, rewards, _, _ = env.step(actions)
            choice_rewards.append(rewards)
        step_rewards = np.array(
            choice_rewards[choices_per_step - 1 :: choices_per_step], np.float64
        )
        self._mean = float(step_rewards.mean())
        self._scale = float(step_rewards.std() or 1) / np.sqrt(1 - gamma**2)
        self._choices_per_step = choices_per_step
        self._choices_made = 0

    def reset(self) -> VecEnvObs:
        self._choices_made = 0
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        self._choices_made += 1
        if self._choices_made % self._choices_per_step == 0:
            rewards = rewards - self._mean
        return observations, (rewards / self._scale).astype(np.float32), dones, infos
