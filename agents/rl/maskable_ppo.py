"""PPO on beliefs, choosing one arm at a time under exact masks."""

from typing import Any

import sb3_contrib
from stable_baselines3.common.vec_env import VecEnv

from .on_policy import OnPolicyLearner
from .vec_env import PormabVecEnv


class MaskablePPO(OnPolicyLearner):
    """Its `steps` are the problem's: each is one choice an arm."""

    kind = "maskable-ppo"
    algorithm = sb3_contrib.MaskablePPO

    def _make_env(self) -> VecEnv:
        self.choices = self.problem.n_arms
        return PormabVecEnv(self.problem, self.settings["n_envs"], action="turns")

    def _arguments(self) -> dict[str, Any]:
        arguments = super()._arguments()
        for name in ("gamma", "gae_lambda"):  # these apply to a round of choices
            arguments[name] **= 1 / self.choices
        return arguments
