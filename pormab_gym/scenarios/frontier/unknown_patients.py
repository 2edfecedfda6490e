"""Outreach to patients of whom nobody knows what care they respond to. All numbers are ours.

A kind is drawn from the prior in each episode, so the mean return is the Bayesian value. The bound
holds for every way of learning, so what a score lacks of 100 is Bayesian regret against it.
"""

import numpy as np

from ..._util.arrays import Floats
from ...model.arm import Arm
from ...model.kinds import mixture
from ...model.problem import Problem
from ..parts import between, blurred, budget_for, drawn_arms, tidy

_NAMES = ["ill", "at risk", "healthy"]
# name: (share, whether no care, a call and a visit help)
_KINDS = {
    "any care helps": (0.3, [0, 1, 1]),
    "only visits help": (0.3, [0, 0, 1]),
    "nothing helps": (0.4, [0, 0, 0]),
}


def unknown_patients(arms: int, instance_seed: int, noise: float = 0.0, types: int = 1) -> Problem:
    """Left alone, all patients drift alike. Only trying tells whom calls or visits help."""
    nothing, shown = np.eye(4)[[3] * 3], np.eye(3, 4)
    signals = tidy(blurred([nothing, shown, shown], noise))

    def patient(rng: np.random.Generator) -> Arm:
        decline, recovery = between(rng, 0.1, 0.2), between(rng, 0.02, 0.06)
        response = between(rng, 0.45, 0.65)

        def moves(effect: float) -> Floats:
            up, down = recovery + effect * (1 - recovery) * 0.8, decline * (1 - effect)
            return tidy([[1 - up, up, 0], [down, 1 - up - down, up], [0, down, 1 - down]])

        kinds = [
            Arm(
                [moves(response * helps) for helps in care],
                signals,
                rewards=[0, 0.5, 1],
                name=name,
                state_names=_NAMES,
                action_names=["none", "call", "visit"],
                signal_names=[*_NAMES, "nothing"],
            )
            for name, (_, care) in _KINDS.items()
        ]
        return mixture(kinds, [share for share, _ in _KINDS.values()])

    patients = drawn_arms(patient, arms, types, instance_seed)
    return Problem(patients, budget_for(arms, 0.3, 2), discount=0.99, horizon=104)
