"""Channels of unknown quality: Jung and Tewari's setting.

The grid, sizes and horizon are those of YoungHJung/ThompsonSamplinginRestlessBandits.
A kind is drawn from the prior in each episode, so the mean return is the Bayesian value. The bound
holds for every way of learning, so what a score lacks of 100 is Bayesian regret against it.
"""

import itertools

import numpy as np

from ...model.arm import Arm
from ...model.kinds import mixture
from ...model.problem import Problem
from ..parts import blurred, budget_for, tidy


def unknown_channels(arms: int = 8, instance_seed: int = 0, noise: float = 0.0) -> Problem:
    """Each channel's two chances of staying are one of 81 pairs, and only using it tells which."""
    signals = tidy(blurred([[[0, 0, 1], [0, 0, 1]], [[1, 0, 0], [0, 1, 0]]], noise))

    def kind(bad: int, good: int) -> Arm:
        return Arm(
            np.array([[[bad, 10 - bad], [10 - good, good]]] * 2) / 10,
            signals,
            rewards=[[0, 0], [0, 1]],
            belief=np.array([10 - good, 10 - bad]) / (20 - good - bad),
            name=f"stays 0.{bad}, 0.{good}",
            state_names=["bad", "good"],
            action_names=["off", "use"],
            signal_names=["bad", "good", "nothing"],
        )

    channel = mixture(itertools.starmap(kind, itertools.product(range(1, 10), repeat=2)))
    return Problem([channel] * arms, budget_for(arms, 3 / 8, 1), discount=1, horizon=2000)
