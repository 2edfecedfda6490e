"""Recommendation with user fatigue. All numbers are ours."""

import numpy as np

from ..model.arm import Arm
from ..model.problem import Problem
from .parts import between, blurred, budget_for, drawn_arms, tidy

# [action, state]: the chance of a click
_CLICKS = np.array([[0, 0, 0, 0], [0, 0.05, 0.3, 0.7], [0, 0.2, 0.65, 0.95]])


def recommendation(
    arms: int, instance_seed: int, noise: float = 0.0, types: int | None = None
) -> Problem:
    """Each recommendation may earn a click and may tire the user. Only clicks are seen."""
    signals = tidy(blurred(np.stack([1 - _CLICKS, _CLICKS], axis=2), noise))

    def user(rng: np.random.Generator) -> Arm:
        worth, rests = between(rng, 0.7, 1.3), between(rng, 0.1, 0.3)
        tires, returns = between(rng, 0.05, 0.2), between(rng, 0.01, 0.03)
        moves = np.array(
            [
                np.diag([returns, rests, rests], 1),
                np.diag([tires] * 3, -1),
                np.diag([3 * tires] * 3, -1),
            ]
        )
        return Arm(
            tidy([matrix + np.diag(1 - matrix.sum(axis=1)) for matrix in moves]),
            signals,
            rewards=tidy(worth * _CLICKS),
            belief=[0.1, 0.2, 0.3, 0.4],
            state_names=["muted", "tired", "warm", "keen"],
            action_names=["rest", "show", "push"],
            signal_names=["no click", "click"],
        )

    return Problem(drawn_arms(user, arms, types, instance_seed), budget_for(arms, 0.4, 2))
