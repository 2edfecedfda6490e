"""Agents that learn with Stable-Baselines3. They need the `rl` extra."""
