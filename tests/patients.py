"""A small model of a patient, and logs to fit."""

import numpy as np
import pandas as pd

import pormab_gym as pg

STATES, ACTIONS = ["ill", "well"], ["None", "call", "visit"]
PATIENT = pg.Arm(
    [[[0.9, 0.1], [0.2, 0.8]], [[0.6, 0.4], [0.1, 0.9]], [[0.3, 0.7], [0.05, 0.95]]],
    [[[0, 0, 1]] * 2, [[0.85, 0.15, 0], [0.1, 0.9, 0]], [[1, 0, 0], [0, 1, 0]]],
    [0, 1],
    state_names=STATES,
    action_names=ACTIONS,
    signal_names=["low", "high", "nothing"],
)
VAGUE = pg.Problem([PATIENT.replace(transitions=np.full((3, 2, 2), 0.5))], 3, 0.9, 12)


def frame(rows):
    return pd.DataFrame(rows, columns=["arm", "step", "action", "signal", "group"][: len(rows[0])])


def drawn(arm, units, steps, rng, unseen=0.0):
    """Simulate a log of random actions, in NumPy alone, so that it checks the package.

    Each signal is left blank with the probability `unseen`.
    """

    def draw(probabilities):
        return (rng.random((units, 1)) > probabilities.cumsum(axis=1)[:, :-1]).sum(axis=1)

    states = draw(np.tile(arm.belief, (units, 1)))
    parts = []
    for step in range(steps):
        actions = rng.integers(arm.n_actions, size=units)
        following = draw(arm.transitions[actions, states])
        signals = draw(arm.signals[actions, following if arm.signal_from == "next" else states])
        signals = np.where(rng.random(units) < unseen, np.nan, signals)
        parts.append(np.array([np.arange(units), np.full(units, step), actions, signals]).T)
        states = following
    return frame(np.concatenate(parts))
