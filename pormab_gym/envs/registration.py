"""Registering the scenarios with Gymnasium."""

import gymnasium as gym

from ..scenarios.families import ENV_IDS


def register_envs() -> None:
    """Register every env ID. No scenario's module is imported until its env is made."""
    for env_id in ENV_IDS:
        if env_id not in gym.registry:
            gym.register(
                env_id,
                entry_point="pormab_gym.envs.env:PormabEnv",
                vector_entry_point="pormab_gym.envs.vector:PormabVectorEnv",
                kwargs={"scenario": env_id},
            )
