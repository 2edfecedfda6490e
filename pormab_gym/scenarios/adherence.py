"""Medication adherence: the collapsing bandits of AdityaMate/collapsing_bandits.

The ranges, ordering constraints, horizon and budget share are published. The discount is ours.
"""

import numpy as np

from ..model.arm import Arm
from ..model.problem import Problem
from .parts import between, blurred, budget_for, drawn_arms, tidy


def adherence(
    arms: int, instance_seed: int, noise: float = 0.0, types: int | None = None
) -> Problem:
    """A call shows whether a patient takes the medicine. Without one, nothing is seen."""
    signals = blurred([[[0, 0, 1], [0, 0, 1]], [[1, 0, 0], [0, 1, 0]]], noise)

    def patient(rng: np.random.Generator) -> Arm:
        lapse_range = (0.7, 0.9) if rng.random() < 0.4 else (0.0, 0.2)  # 40% do not respond
        while True:
            p00, p11 = between(rng, 0.6, 0.8), between(rng, 0.6, 0.89)
            a00, a11 = between(rng, *lapse_range), between(rng, 0.9, 1.0)
            if a00 <= p00 and 1 - a00 <= a11:  # the ranges imply the other two constraints
                break
        return Arm(
            tidy([[[p00, 1 - p00], [1 - p11, p11]], [[a00, 1 - a00], [1 - a11, a11]]]),
            signals,
            rewards=[[0, 1], [0, 1]],
            state_names=["lapsed", "adherent"],
            action_names=["none", "call"],
            signal_names=["lapsed", "adherent", "nothing"],
        )

    patients = drawn_arms(patient, arms, types, instance_seed)
    return Problem(patients, budget_for(arms, 0.1, 1), discount=0.99, horizon=180)
