"""Gast, Gaujal and Yan's arm on which the Whittle policy cycles, from YigeHong/rb-focus-set.

The transitions, rewards and budget share are published. The source spends exactly the budget;
here it is the most that may be spent. The discount and horizon are ours.
"""

import numpy as np

from ..model.arm import Arm
from ..model.problem import Problem
from .parts import blurred, budget_for, exact_signals, with_known_starts


def cycling(arms: int, instance_seed: int, noise: float = 0.0) -> Problem:
    """Indexable, yet the Whittle policy stays far from optimal at any size. Fully observed."""
    arm = Arm(
        [
            [
                [0.02232142, 0.10229283, 0.87538575],
                [0.03426605, 0.17175704, 0.79397691],
                [0.52324756, 0.45523298, 0.02151947],
            ],
            [
                [0.14874601, 0.30435809, 0.54689589],
                [0.56845754, 0.41117331, 0.02036915],
                [0.25265570, 0.27310439, 0.47423991],
            ],
        ],
        blurred(exact_signals(2, 3), noise),
        rewards=[[0.0, 0.0, 0.0], [0.37401552, 0.11740814, 0.07866135]],
        signal_from="next",
    )
    offset = np.random.default_rng(instance_seed).random()
    copies = with_known_starts(arm, arms, [1 / 3] * 3, offset)
    return Problem(copies, budget_for(arms, 0.4, 1), discount=0.99)
