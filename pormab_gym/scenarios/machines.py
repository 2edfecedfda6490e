"""Machine inspection: Smallwood and Sondik's model, as in DecisionMakingProblems.jl.

The transitions, rewards and signals are published. The action costs (hours of a shared crew),
budget, discount and start states are ours.
"""

import numpy as np

from ..model.arm import Arm
from ..model.problem import Problem
from .parts import blurred, budget_for, with_known_starts


def machines(arms: int, instance_seed: int, noise: float = 0.0) -> Problem:
    """Two parts of each machine break unseen. Only examining a product gives a signal."""
    wear, reset = [[0.81, 0.18, 0.01], [0.0, 0.9, 0.1], [0.0, 0.0, 1.0]], [[1.0, 0.0, 0.0]] * 3
    silent, examined = [[1.0, 0.0]] * 3, [[1.0, 0.0], [0.5, 0.5], [0.25, 0.75]]
    machine = Arm(
        [wear, wear, reset, reset],
        blurred([silent, examined, silent, silent], noise),
        rewards=[
            [0.9025, 0.475, 0.25],
            [0.6525, 0.225, 0.0],
            [-0.5, -1.5, -2.5],
            [-2.0, -2.0, -2.0],
        ],
        costs=[0, 1, 2, 2],
        signal_from="next",
        state_names=["none broken", "one broken", "two broken"],
        action_names=["manufacture", "examine", "inspect", "replace"],
        signal_names=["no defect seen", "defect"],
    )
    offset = np.random.default_rng(instance_seed).random()
    return Problem(
        with_known_starts(machine, arms, [0.45, 0.33, 0.22], offset), budget_for(arms, 0.08, 2)
    )
