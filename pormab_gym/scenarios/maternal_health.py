"""Keeping mothers in a maternal health programme.

Mothers drift out of a programme of health messages. A call matters only when a mother is about to
drop out, and how much it matters depends on her type, which the agent knows.

## States

A mother is *engaged*, *persuadable* or *lost*. A lost mother becomes persuadable again with
probability 0.4. The start states are known, and a third of each type start in each state.

| Type | Share | Engaged turns persuadable | Persuadable is lost, or with a call is engaged |
| --- | --: | --: | --: |
| A | 20% | 0.9 | 0.8 |
| B | 20% | 0.1 | 0.4 |
| C | 60% | 0.9 | 0.1 |

## Actions

The actions are *none* (cost 0) and *call* (cost 1).

## Signals

A call reveals the next state. Without a call, the signal is the next state half of the time, and is
otherwise uniformly random.

## Rewards

The reward is the expected worth of the next state: 1 for engaged, 0.5 for persuadable and 0 for
lost.

## Arguments

- `budget`: 0.2 for each arm, and at least 1.

## Source

The transitions, rewards and mix of types are those of the ARMMAN domain in the repository
killian-34/RobustRMAB. The budget share and discount are those of yzhao3685/PreFeRMAB. The source is
fully observed, so the signals and the start states are ours.
"""

from typing import NamedTuple

import numpy as np

from ..model.arm import Arm
from ..model.problem import Problem
from .common import identity_signals, portable, scaled_budget, with_known_starts, with_noise


class _MotherType(NamedTuple):
    """A type's rows of the transition matrices are each `[next state]`."""

    name: str
    cumulative_share: float
    from_engaged: list[float]
    from_persuadable: list[float]
    from_persuadable_if_called: list[float]


_MOTHER_TYPES = (
    _MotherType("A", 0.2, [0.1, 0.9, 0], [0, 0.2, 0.8], [0.8, 0.2, 0]),
    _MotherType("B", 0.4, [0.9, 0.1, 0], [0, 0.6, 0.4], [0.4, 0.6, 0]),
    _MotherType("C", 1.0, [0.1, 0.9, 0], [0, 0.9, 0.1], [0.1, 0.9, 0]),
)
_FROM_LOST = [0, 0.4, 0.6]
_STATE_NAMES = ["engaged", "persuadable", "lost"]
_STATE_WORTH = [1, 0.5, 0]


def maternal_health(arms: int, instance_seed: int, noise: float = 0.0) -> Problem:
    """A call can win back a persuadable mother, and shows where she stands afterwards."""
    rng = np.random.default_rng(instance_seed)
    passive_noise = 1 - 0.5 * (1 - noise)
    signals = portable(with_noise(identity_signals(2, 3), [passive_noise, noise]))
    mothers: list[Arm] = []
    for mother_type in _MOTHER_TYPES:
        transitions = np.array(
            [
                [mother_type.from_engaged, mother_type.from_persuadable, _FROM_LOST],
                [mother_type.from_engaged, mother_type.from_persuadable_if_called, _FROM_LOST],
            ]
        )
        mother = Arm(
            transitions,
            signals,
            rewards=portable(transitions @ _STATE_WORTH),
            signal_from="next",
            name=f"type {mother_type.name}",
            state_names=_STATE_NAMES,
            action_names=["none", "call"],
            signal_names=_STATE_NAMES,
        )
        count = round(mother_type.cumulative_share * arms) - len(mothers)
        mothers += with_known_starts(mother, count, [1 / 3] * 3, rng.random())
    return Problem(mothers, scaled_budget(arms, per_arm=0.2, at_least=1), discount=0.9)
