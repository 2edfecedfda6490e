"""Health outreach: whom to call and whom to visit. All numbers are ours."""

import numpy as np

from .._util.errors import check_integer
from ..model.arm import Arm
from ..model.problem import Problem
from .parts import between, blurred, budget_for, drawn_arms, exact_signals, tidy

_CLARITY = np.array([0.2, 0.7, 1.0])  # the chance that each level shows the true state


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
    health = np.arange(states) / (states - 1)
    if target is not None:  # only being in this state or a better one counts
        health = np.where(
            np.arange(states) < check_integer("target", target, 1, states - 1), 0.0, 1
        )
    signals = blurred(exact_signals(3, states), 1 - _CLARITY * (1 - noise))
    names = ["ill", "at risk", "healthy"] if states == 3 else None

    def patient(rng: np.random.Generator) -> Arm:
        decline, recovery = between(rng, 0.04, 0.25), between(rng, 0.01, 0.08)
        response, reach = between(rng, 0.3, 0.85), between(rng, 0.25, 0.7)
        transitions = np.zeros((3, states, states))
        for level, effect in enumerate([0.0, reach * response, response]):
            up = np.full(states - 1, recovery + effect * (1 - recovery) * 0.8)
            if level == 1:
                up[0] = recovery + effect * 0.25  # a call does little for the most ill
            down = np.full(states - 1, decline * (1 - effect))
            moves = np.diag(up, 1) + np.diag(down, -1)
            transitions[level] = moves + np.diag(1 - moves.sum(axis=1))
        return Arm(
            tidy(transitions),
            tidy(signals),
            rewards=tidy((transitions * health).sum(axis=2)),  # the health that the step leaves
            state_names=names,
            action_names=["none", "call", "visit"],
            signal_names=names,
        )

    return Problem(drawn_arms(patient, arms, types, instance_seed), budget_for(arms, 0.3, 2))
