"""Bridge maintenance: Ellis et al.'s model, as in AlgTUDelft/ConstrainedPlanningToolbox.

The transitions, money costs, signals and resource use are published. The budget, discount and
start states are ours.
"""

import numpy as np

from ..model.arm import Arm
from ..model.problem import Problem
from .parts import blurred, budget_for, with_known_starts

_NEW, _FAILED = [0.80, 0.13, 0.02, 0.0, 0.05], [0.0, 0.0, 0.0, 0.0, 1.0]
_WORN = [0.0, 0.0, 0.0, 0.60, 0.40]

# name: (transition rows, money by state, resource)
_REPAIRS: dict[str, tuple[list[list[float]], list[float], int]] = {
    "no repair": (
        [_NEW, [0.0, 0.70, 0.17, 0.05, 0.08], [0.0, 0.0, 0.75, 0.15, 0.10], _WORN, _FAILED],
        [0, 0, 0, 300, 2000],
        0,
    ),
    "clean and paint": (
        [_NEW, [0.0, 0.80, 0.10, 0.02, 0.08], [0.0, 0.0, 0.80, 0.10, 0.10], _WORN, _FAILED],
        [5, 8, 15, 320, 2050],
        10,
    ),
    "strengthen": (
        [
            _NEW,
            [0.19, 0.65, 0.08, 0.02, 0.06],
            [0.10, 0.20, 0.56, 0.08, 0.06],
            [0.0, 0.10, 0.25, 0.55, 0.10],
            _FAILED,
        ],
        [25, 80, 100, 450, 2500],
        20,
    ),
    "structural repair": ([_NEW] * 5, [40.0, 120.0, 550.0, 800.0, 4000.0], 30),
}

# name: (signal rows, money)
_INSPECTIONS = {
    "no inspection": ([[1.0, 0.0, 0.0, 0.0, 0.0]] * 5, 0),
    "visual": (
        [
            [0.80, 0.20, 0.0, 0.0, 0.0],
            [0.20, 0.60, 0.20, 0.0, 0.0],
            [0.05, 0.70, 0.25, 0.0, 0.0],
            [0.0, 0.30, 0.70, 0.0, 0.0],
            [0.0, 0.0, 1.0, 0.0, 0.0],
        ],
        4,
    ),
    "ultrasonic": (
        [
            [0.90, 0.10, 0.0, 0.0, 0.0],
            [0.05, 0.90, 0.05, 0.0, 0.0],
            [0.0, 0.05, 0.90, 0.05, 0.0],
            [0.0, 0.0, 0.05, 0.90, 0.05],
            [0.0, 0.0, 0.0, 0.0, 1.0],
        ],
        18,
    ),
}


def bridges(arms: int, instance_seed: int, noise: float = 0.0) -> Problem:
    """Each bridge gets one of four repairs with one of three inspections. Repairs use a crew."""
    actions = [(repair, inspection) for repair in _REPAIRS for inspection in _INSPECTIONS]
    bridge = Arm(
        [_REPAIRS[repair][0] for repair, _ in actions],
        blurred([_INSPECTIONS[inspection][0] for _, inspection in actions], noise),
        rewards=[-np.add(_REPAIRS[r][1], _INSPECTIONS[i][1]) for r, i in actions],
        costs=[_REPAIRS[repair][2] for repair, _ in actions],
        signal_from="next",
        state_names=["under 5% lost", "5-15% lost", "15-25% lost", "over 25% lost", "failed"],
        action_names=[", ".join(action) for action in actions],
    )
    offset = np.random.default_rng(instance_seed).random()
    stock = with_known_starts(bridge, arms, [0.35, 0.3, 0.2, 0.15], offset)
    return Problem(stock, budget_for(arms, 3, 30))
