"""Gilbert-Elliott channels with power levels.

A transmitter shares its power among channels that turn good and bad by themselves. Sending does not
change a channel, but it is the only way to learn the channel's state.

## States

A channel is *bad* or *good*. In each step a bad channel clears with a probability drawn from 0.02
to 0.15, and a good one fades with a probability drawn from 0.05 to 0.25. Each channel starts in its
stationary distribution.

## Actions

A channel is *off* (cost 0), or sends at *low power* (cost 1) or *high power* (cost 2).

## Signals

Sending reveals the current state. A channel that is off gives the signal *nothing*.

## Rewards

Low power earns 1 on a good channel and 0 on a bad one. High power earns 1.7 and 0.2.

## Arguments

- `budget`: 0.3 for each arm, and at least 2.
- `types`: the number of different channels, by default at most 20.

## Source

The two-state model and its low power level are the classic ones. The high power level and the
ranges of the transition probabilities are ours.
"""

import numpy as np

from ..model.arm import Arm
from ..model.problem import Problem
from .common import draw_arms, draw_uniform, portable, scaled_budget, with_noise


def channels(
    arms: int, instance_seed: int, noise: float = 0.0, types: int | None = None
) -> Problem:
    """Channels turn good and bad by themselves. Sending shows a channel's state."""
    silent = [[0, 0, 1], [0, 0, 1]]  # [state, signal]
    revealing = [[1, 0, 0], [0, 1, 0]]
    signals = with_noise([silent, revealing, revealing], noise)

    def draw_channel(rng: np.random.Generator) -> Arm:
        clears = draw_uniform(rng, 0.02, 0.15)
        fades = draw_uniform(rng, 0.05, 0.25)
        return Arm(
            portable([[[1 - clears, clears], [fades, 1 - fades]]] * 3),
            signals,
            rewards=[[0.0, 0.0], [0.0, 1.0], [0.2, 1.7]],
            belief=portable(np.array([fades, clears]) / (fades + clears)),
            state_names=["bad", "good"],
            action_names=["off", "low power", "high power"],
            signal_names=["bad", "good", "nothing"],
        )

    budget = scaled_budget(arms, per_arm=0.3, at_least=2)
    return Problem(draw_arms(draw_channel, arms, types, instance_seed), budget)
