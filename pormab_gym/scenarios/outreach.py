"""Health outreach: whom to call and whom to visit.

Patients drift between states of health. A visit costs more than a call, helps more, and reveals
more.

## States

A patient is *ill*, *at risk* or *healthy*, and starts in each with equal probability. In a step the
state moves by at most one. Left alone, a patient declines with a probability drawn from 0.04 to
0.25, and recovers with one drawn from 0.01 to 0.08.

## Actions

The actions are *none* (cost 0), *call* (cost 1) and *visit* (cost 2). A visit's effect is drawn
from 0.3 to 0.85, and a call has from 0.25 to 0.7 of that. An effect of `e` multiplies the
probability of declining by `1 - e`, and adds `0.8 * e * (1 - recovery)` to that of recovering. In
the worst state a call adds only `0.25 * e`.

## Signals

The signal is the current state with probability 0.2, 0.7 or 1 for the three actions, times
`1 - noise`. Otherwise it is uniformly random.

## Rewards

The reward is the expected health of the next state, which rises evenly from 0 in the worst state to
1 in the best.

## Arguments

- `budget`: 0.3 for each arm, and at least 2.
- `types`: the number of different patients, by default at most 20.
- `states`: the number of health states, from 2 to 200.
- `target`: if it is given, health counts as 1 from this state up, and as 0 below it.

## Source

All the numbers are ours.
"""

import numpy as np

from .._util.errors import check_integer
from ..model.arm import Arm
from ..model.problem import Problem
from .common import draw_arms, draw_uniform, identity_signals, portable, scaled_budget, with_noise

# [action]: the probability that the signal is the true state and not a random one, before `noise`.
_CLARITY = np.array([0.2, 0.7, 1.0])
_CALL = 1


def outreach(
    arms: int,
    instance_seed: int,
    noise: float = 0.1,
    types: int | None = None,
    states: int = 3,
    target: int | None = None,
) -> Problem:
    """Patients drift between ordered health states. A higher level helps and reveals more."""
    states = check_integer("states", states, 2, 200)
    if target is None:
        health = np.arange(states) / (states - 1)
    else:
        target = check_integer("target", target, 1, states - 1)
        health = np.where(np.arange(states) >= target, 1.0, 0.0)
    signals = with_noise(identity_signals(3, states), 1 - _CLARITY * (1 - noise))
    names = ["ill", "at risk", "healthy"] if states == 3 else None

    def draw_patient(rng: np.random.Generator) -> Arm:
        decline = draw_uniform(rng, 0.04, 0.25)
        recovery = draw_uniform(rng, 0.01, 0.08)
        visit_effect = draw_uniform(rng, 0.3, 0.85)
        call_effect = draw_uniform(rng, 0.25, 0.7) * visit_effect
        transitions = np.zeros((3, states, states))  # [action, state, next state]
        for action, effect in enumerate([0.0, call_effect, visit_effect]):
            up = np.full(states - 1, recovery + effect * (1 - recovery) * 0.8)
            if action == _CALL:
                up[0] = recovery + effect * 0.25  # A call does little for the most ill.
            down = np.full(states - 1, decline * (1 - effect))
            moves = np.diag(up, 1) + np.diag(down, -1)
            transitions[action] = moves + np.diag(1 - moves.sum(axis=1))
        return Arm(
            portable(transitions),
            portable(signals),
            rewards=portable((transitions * health).sum(axis=2)),
            state_names=names,
            action_names=["none", "call", "visit"],
            signal_names=names,
        )

    patients = draw_arms(draw_patient, arms, types, instance_seed)
    return Problem(patients, scaled_budget(arms, per_arm=0.3, at_least=2))
