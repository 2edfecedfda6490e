"""Gilbert-Elliott channels with power levels.

The two-state model and its low power level are the classic ones. The high level and the ranges
of the transition probabilities are ours.
"""

import numpy as np

from ..model.arm import Arm
from ..model.problem import Problem
from .parts import between, blurred, budget_for, drawn_arms, tidy


def channels(
    arms: int, instance_seed: int, noise: float = 0.0, types: int | None = None
) -> Problem:
    """Channels turn good and bad by themselves. Sending shows a channel's state."""
    sensed = [[1, 0, 0], [0, 1, 0]]
    signals = blurred([[[0, 0, 1], [0, 0, 1]], sensed, sensed], noise)

    def channel(rng: np.random.Generator) -> Arm:
        clears, fades = between(rng, 0.02, 0.15), between(rng, 0.05, 0.25)
        return Arm(
            tidy([[[1 - clears, clears], [fades, 1 - fades]]] * 3),
            signals,
            rewards=[[0.0, 0.0], [0.0, 1.0], [0.2, 1.7]],
            belief=tidy(np.array([fades, clears]) / (fades + clears)),
            state_names=["bad", "good"],
            action_names=["off", "low power", "high power"],
            signal_names=["bad", "good", "nothing"],
        )

    return Problem(drawn_arms(channel, arms, types, instance_seed), budget_for(arms, 0.3, 2))
