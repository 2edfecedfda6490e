"""Outreach to patients whose response to care is unknown.

Each patient is one of three hidden kinds: *any care helps* (30%), *only visits help* (30%) or
*nothing helps* (40%). Left alone they all drift alike, so only trying care tells them apart. Every
episode draws each patient's kind afresh, so the agent must learn while it acts.

## States

A state is a kind together with *ill*, *at risk* or *healthy*. A patient starts in each state of
health with equal probability, and moves by at most one in a step. Left alone, a patient declines
with a probability drawn from 0.1 to 0.2, and recovers with one drawn from 0.02 to 0.06.

## Actions

The actions are *none* (cost 0), *call* (cost 1) and *visit* (cost 2). Care that helps has an effect
`e` drawn from 0.45 to 0.65. It multiplies the probability of declining by `1 - e`, and adds
`0.8 * e * (1 - recovery)` to that of recovering.

## Signals

A call or a visit reveals the current health, but never the kind. Otherwise the signal is *nothing*.

## Rewards

A patient earns 0 when ill, 0.5 when at risk and 1 when healthy.

## Arguments

- `budget`: 0.3 for each arm, and at least 2.
- `types`: the number of different draws of the probabilities above.

## Source

All the numbers are ours.
"""

from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats
from ...model.arm import Arm
from ...model.kinds import mixture
from ...model.problem import Problem
from ..common import draw_arms, draw_uniform, portable, scaled_budget, with_noise


class _Kind(NamedTuple):
    name: str
    prior: float
    helped_by: list[bool]  # [action]


_KINDS = (
    _Kind("any care helps", 0.3, [False, True, True]),
    _Kind("only visits help", 0.3, [False, False, True]),
    _Kind("nothing helps", 0.4, [False, False, False]),
)
_HEALTH_NAMES = ["ill", "at risk", "healthy"]


def unknown_patients(arms: int, instance_seed: int, noise: float = 0.0, types: int = 1) -> Problem:
    """Left alone, all patients drift alike. Only trying tells whom calls or visits help."""
    silent = np.eye(4)[[3] * 3]  # [health, signal]
    revealing = np.eye(3, 4)
    signals = portable(with_noise([silent, revealing, revealing], noise))

    def draw_patient(rng: np.random.Generator) -> Arm:
        decline = draw_uniform(rng, 0.1, 0.2)
        recovery = draw_uniform(rng, 0.02, 0.06)
        effect = draw_uniform(rng, 0.45, 0.65)
        unhelped = _chain(up=recovery, down=decline)
        helped = _chain(up=recovery + effect * (1 - recovery) * 0.8, down=decline * (1 - effect))
        arm_of_each_kind = [
            Arm(
                [helped if helps else unhelped for helps in kind.helped_by],
                signals,
                rewards=[0, 0.5, 1],
                name=kind.name,
                state_names=_HEALTH_NAMES,
                action_names=["none", "call", "visit"],
                signal_names=[*_HEALTH_NAMES, "nothing"],
            )
            for kind in _KINDS
        ]
        return mixture(arm_of_each_kind, [kind.prior for kind in _KINDS])

    patients = draw_arms(draw_patient, arms, types, instance_seed)
    budget = scaled_budget(arms, per_arm=0.3, at_least=2)
    return Problem(patients, budget, discount=0.99, horizon=104)


def _chain(up: float, down: float) -> Floats:
    """`[health, next health]`"""
    return portable([[1 - up, up, 0], [down, 1 - up - down, up], [0, down, 1 - down]])
