"""Agents that learn with Stable-Baselines3. They need the `rl` extra."""

from .shared.algorithm import SharedPPO
from .shared.policy import SharedPolicy
from .vec_env import PormabVecEnv

__all__ = ["PormabVecEnv", "SharedPPO", "SharedPolicy"]
