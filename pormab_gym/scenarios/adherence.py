"""Medication adherence, as collapsing bandits.

A health worker can call a few patients each day. A call reveals whether the patient takes the
medicine, which collapses the belief to one state, and it makes adherence more likely.

## States

A patient is *lapsed* or *adherent*, and starts in either with equal probability. Each patient's
probabilities of staying in a state are drawn from these ranges:

| | Stays lapsed | Stays adherent |
| --- | --- | --- |
| Without a call | 0.6 to 0.8 | 0.6 to 0.89 |
| After a call | 0 to 0.2, or 0.7 to 0.9 for the 40% who respond poorly | 0.9 to 1 |

A draw is repeated until a call never hurts, and until an adherent patient is at least as likely to
adhere tomorrow as a lapsed one.

## Actions

The actions are *none* (cost 0) and *call* (cost 1).

## Signals

A call reveals the current state. Without a call the signal is *nothing*.

## Rewards

A patient earns 1 for each step in which they are adherent.

## Arguments

- `budget`: 0.1 for each arm, and at least 1.
- `types`: the number of different patients, by default at most 20.

## Source

The ranges, ordering constraints, horizon and budget share are those of the repository
AdityaMate/collapsing_bandits. The draws and the discount are ours.
"""

import numpy as np

from ..model.arm import Arm
from ..model.problem import Problem
from .common import draw_arms, draw_uniform, portable, scaled_budget, with_noise

_POOR_RESPONDER_SHARE = 0.4


def adherence(
    arms: int, instance_seed: int, noise: float = 0.0, types: int | None = None
) -> Problem:
    """A call shows whether a patient takes the medicine. Without one, nothing is seen."""
    silent = [[0, 0, 1], [0, 0, 1]]  # [state, signal]
    revealing = [[1, 0, 0], [0, 1, 0]]
    signals = with_noise([silent, revealing], noise)

    def draw_patient(rng: np.random.Generator) -> Arm:
        called_range = (0.7, 0.9) if rng.random() < _POOR_RESPONDER_SHARE else (0.0, 0.2)
        while True:
            stays_lapsed = draw_uniform(rng, 0.6, 0.8)
            stays_adherent = draw_uniform(rng, 0.6, 0.89)
            called_stays_lapsed = draw_uniform(rng, *called_range)
            called_stays_adherent = draw_uniform(rng, 0.9, 1.0)
            # The ranges already imply the source's other two ordering constraints.
            call_helps = called_stays_lapsed <= stays_lapsed
            if call_helps and 1 - called_stays_lapsed <= called_stays_adherent:
                break
        passive = _chain(stays_lapsed, stays_adherent)
        called = _chain(called_stays_lapsed, called_stays_adherent)
        return Arm(
            portable([passive, called]),
            signals,
            rewards=[[0, 1], [0, 1]],
            state_names=["lapsed", "adherent"],
            action_names=["none", "call"],
            signal_names=["lapsed", "adherent", "nothing"],
        )

    patients = draw_arms(draw_patient, arms, types, instance_seed)
    budget = scaled_budget(arms, per_arm=0.1, at_least=1)
    return Problem(patients, budget, discount=0.99, horizon=180)


def _chain(stays_lapsed: float, stays_adherent: float) -> list[list[float]]:
    """`[state, next state]`"""
    return [[stays_lapsed, 1 - stays_lapsed], [1 - stays_adherent, stays_adherent]]
