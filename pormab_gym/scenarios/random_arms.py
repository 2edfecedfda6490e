"""Random arms of any size.

These arms have no order among their states or actions, so there is no structure to exploit.

## States

An arm starts in each state with equal probability. In a step it keeps its state half of the time,
and otherwise moves by a random row of probabilities. Each row's weights are about the fourth powers
of uniform draws, so a few entries hold most of its mass.

## Actions

Action `a` costs `a`. Each action has its own transitions and signals, so a dearer action need not
be a better one.

## Signals

The signal is drawn from a random row for the action and the current state.

## Rewards

Each state has a reward drawn from 0 to 1, which does not depend on the action.

## Arguments

- `budget`: 0.2 for each arm, and at least the cost of the dearest action.
- `types`: the number of different arms, by default at most 20.
- `states`, `actions`, `signals`: an arm's sizes. Its tables may have up to 20 million entries.

## Source

All the numbers are ours.
"""

import numpy as np

from .._util.arrays import Floats
from .._util.errors import PormabError, check_integer
from ..model.arm import Arm
from ..model.problem import Problem
from .common import draw_arms, scaled_budget, with_noise

# A mistyped size gets an error instead of exhausting the memory.
_MAX_ENTRIES = 20_000_000


def random_arms(
    arms: int,
    instance_seed: int,
    noise: float = 0.0,
    types: int | None = None,
    states: int = 3,
    actions: int = 3,
    signals: int = 3,
) -> Problem:
    """Transitions, signals and rewards are drawn at random, with no structure to exploit."""
    states = check_integer("states", states, 1)
    actions = check_integer("actions", actions, 2)
    signals = check_integer("signals", signals, 1)
    if actions * states * (states + signals) > _MAX_ENTRIES:
        raise PormabError(
            f"actions * states * (states + signals) is over {_MAX_ENTRIES:,}; choose smaller arms"
        )

    def draw_rows(rng: np.random.Generator, width: int) -> Floats:
        """`[action, state, width]`, in which each row sums to 1."""
        # Whole weights add up exactly, so every platform builds the same arm.
        weights = 1 + rng.integers(1, 100, (actions, states, width)) ** 4 // 10_000
        rows: Floats = weights / weights.sum(axis=2, keepdims=True)
        return rows

    def draw_arm(rng: np.random.Generator) -> Arm:
        return Arm(
            (draw_rows(rng, states) + np.eye(states)) / 2,
            with_noise(draw_rows(rng, signals), noise),
            rewards=np.tile(rng.integers(0, 101, states) / 100, (actions, 1)),
        )

    budget = scaled_budget(arms, per_arm=0.2, at_least=actions - 1)
    return Problem(draw_arms(draw_arm, arms, types, instance_seed), budget)
