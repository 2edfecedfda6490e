"""Channels whose transition probabilities are unknown.

Each channel is one of 81 hidden kinds, and only using it tells which. Every episode draws each
channel's kind from a uniform prior, so the agent must learn while it acts.

## States

A state is a kind together with *bad* or *good*. A kind is a pair of probabilities of staying bad
and of staying good, each one of 0.1, 0.2, ..., 0.9. A channel starts in its kind's stationary
distribution, and actions do not affect it.

## Actions

The actions are *off* (cost 0) and *use* (cost 1).

## Signals

Using a channel reveals whether it is currently bad or good, but never its kind. A channel that is
off gives the signal *nothing*.

## Rewards

Using a good channel earns 1.

## Arguments

- `budget`: 3/8 for each arm, and at least 1.

## Source

The grid of kinds, the sizes and the horizon are those of Jung and Tewari's repository
YoungHJung/ThompsonSamplinginRestlessBandits. Here the budget is a ceiling, and regret is measured
against the bound, not against a policy that knows the probabilities.
"""

import numpy as np

from ...model.arm import Arm
from ...model.kinds import mixture
from ...model.problem import Problem
from ..common import portable, scaled_budget, with_noise


def unknown_channels(arms: int = 8, instance_seed: int = 0, noise: float = 0.0) -> Problem:
    """Each channel is one of 81 hidden kinds, and only using it tells which."""
    silent = [[0, 0, 1], [0, 0, 1]]  # [state, signal]
    revealing = [[1, 0, 0], [0, 1, 0]]
    signals = portable(with_noise([silent, revealing], noise))

    def kind(stays_bad: int, stays_good: int) -> Arm:
        """The probabilities are given in tenths, which keeps the arithmetic exact."""
        clears = 10 - stays_bad
        fades = 10 - stays_good
        return Arm(
            np.array([[[stays_bad, clears], [fades, stays_good]]] * 2) / 10,
            signals,
            rewards=[[0, 0], [0, 1]],
            belief=np.array([fades, clears]) / (fades + clears),
            name=f"stays 0.{stays_bad}, 0.{stays_good}",
            state_names=["bad", "good"],
            action_names=["off", "use"],
            signal_names=["bad", "good", "nothing"],
        )

    tenths = range(1, 10)
    channel = mixture(kind(stays_bad, stays_good) for stays_bad in tenths for stays_good in tenths)
    budget = scaled_budget(arms, per_arm=3 / 8, at_least=1)
    return Problem([channel] * arms, budget, discount=1, horizon=2000)
