"""The agent `maskable-ppo`: PPO on beliefs, choosing one arm's action at a time.

The policy over joint actions is a product over the `N` arms, and each factor is masked to the
actions that still fit the budget::

    pi(a | b) = product over n of pi(a[n] | b, n, spend of the arms before n)
    pi(a[n] | ...) = 0    if cost[n, a[n]] + spend of the arms before n > budget

Each factor is one step for PPO, whose loss is as in `ppo`. So `gamma` and `gae_lambda` are raised
to the power `1 / N`. The implementation is sb3-contrib's `MaskablePPO`, whose source for masking is
arXiv 2006.14171.
"""

from typing import Any

import sb3_contrib
from stable_baselines3.common.vec_env import VecEnv

from .on_policy import OnPolicyLearner
from .vec_env import PormabVecEnv


class MaskablePPO(OnPolicyLearner):
    """PPO under exact masks. Its `steps` are the problem's, each with a choice for every arm."""

    agent_name = "maskable-ppo"
    algorithm = sb3_contrib.MaskablePPO

    @property
    def _choices_per_step(self) -> int:
        return self.problem.n_arms

    def _make_env(self) -> VecEnv:
        return PormabVecEnv(self.problem, self.settings["n_envs"], action="turns")

    def _algorithm_arguments(self) -> dict[str, Any]:
        arguments = super()._algorithm_arguments()
        for name in ("gamma", "gae_lambda"):
            arguments[name] **= 1 / self._choices_per_step
        return arguments
