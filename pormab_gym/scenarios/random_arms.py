"""Random arms of any size, with no structure to exploit."""

import numpy as np

from .._util.arrays import Floats
from .._util.errors import PormabError, check_integer
from ..model.arm import Arm
from ..model.problem import Problem
from .parts import blurred, budget_for, drawn_arms

_MOST_ENTRIES = 20_000_000


def random_arms(
    arms: int,
    instance_seed: int,
    noise: float = 0.0,
    types: int | None = None,
    states: int = 3,
    actions: int = 3,
    signals: int = 3,
) -> Problem:
    """Peaked random rows, half of each move staying put. Rewards depend on the state alone."""
    states = check_integer("states", states, 1)
    actions = check_integer("actions", actions, 2)
    signals = check_integer("signals", signals, 1)
    if actions * states * (states + signals) > _MOST_ENTRIES:
        raise PormabError(
            f"actions * states * (states + signals) is over {_MOST_ENTRIES:,}; choose smaller arms"
        )

    def rows(rng: np.random.Generator, width: int) -> Floats:
        # Whole weights add up exactly, so every platform builds the same arm.
        weights = 1 + rng.integers(1, 100, (actions, states, width)) ** 4 // 10_000
        shares: Floats = weights / weights.sum(axis=2, keepdims=True)
        return shares

    def arm(rng: np.random.Generator) -> Arm:
        return Arm(
            (rows(rng, states) + np.eye(states)) / 2,
            blurred(rows(rng, signals), noise),
            rewards=np.tile(rng.integers(0, 101, states) / 100, (actions, 1)),
        )

    return Problem(drawn_arms(arm, arms, types, instance_seed), budget_for(arms, 0.2, actions - 1))
