"""Recommendation with user fatigue.

Each recommendation may earn a click, and may tire the user. A user who is pushed too far mutes the
service, and takes long to come back.

## States

A user is *muted*, *tired*, *warm* or *keen*, and starts in these with probabilities 0.1, 0.2, 0.3
and 0.4.

## Actions

| Action | Cost | Effect |
| --- | --: | --- |
| Rest | 0 | One state up, with a probability from 0.1 to 0.3, or from 0.01 to 0.03 if muted |
| Show | 1 | One state down, with a probability from 0.05 to 0.2 |
| Push | 2 | One state down, with three times that probability |

## Signals

The signal is *no click* or *click*. The probability of a click depends on the current state:

| | Muted | Tired | Warm | Keen |
| --- | --: | --: | --: | --: |
| Rest | 0 | 0 | 0 | 0 |
| Show | 0 | 0.05 | 0.3 | 0.7 |
| Push | 0 | 0.2 | 0.65 | 0.95 |

## Rewards

The reward is the probability of a click times the worth of that user's click, which is drawn from
0.7 to 1.3.

## Arguments

- `budget`: 0.4 for each arm, and at least 2.
- `types`: the number of different users, by default at most 20.

## Source

All the numbers are ours.
"""

import numpy as np

from ..model.arm import Arm
from ..model.problem import Problem
from .common import draw_arms, draw_uniform, portable, scaled_budget, with_noise

# [action, state]
_CLICK_PROBABILITY = np.array([[0, 0, 0, 0], [0, 0.05, 0.3, 0.7], [0, 0.2, 0.65, 0.95]])


def recommendation(
    arms: int, instance_seed: int, noise: float = 0.0, types: int | None = None
) -> Problem:
    """Each recommendation may earn a click and may tire the user. Only clicks are seen."""
    outcomes = np.stack([1 - _CLICK_PROBABILITY, _CLICK_PROBABILITY], axis=2)
    signals = portable(with_noise(outcomes, noise))

    def draw_user(rng: np.random.Generator) -> Arm:
        click_worth = draw_uniform(rng, 0.7, 1.3)
        recovers = draw_uniform(rng, 0.1, 0.3)
        tires = draw_uniform(rng, 0.05, 0.2)
        unmutes = draw_uniform(rng, 0.01, 0.03)
        moves = [  # [action, state, next state], without the diagonal
            np.diag([unmutes, recovers, recovers], 1),
            np.diag([tires] * 3, -1),
            np.diag([3 * tires] * 3, -1),
        ]
        return Arm(
            portable([matrix + np.diag(1 - matrix.sum(axis=1)) for matrix in moves]),
            signals,
            rewards=portable(click_worth * _CLICK_PROBABILITY),
            belief=[0.1, 0.2, 0.3, 0.4],
            state_names=["muted", "tired", "warm", "keen"],
            action_names=["rest", "show", "push"],
            signal_names=["no click", "click"],
        )

    users = draw_arms(draw_user, arms, types, instance_seed)
    return Problem(users, scaled_budget(arms, per_arm=0.4, at_least=2))
