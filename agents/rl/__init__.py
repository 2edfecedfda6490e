"""Agents that learn with Stable-Baselines3. They need the `rl` extra."""

from .vec_env import PormabVecEnv

__all__ = ["PormabVecEnv"]
