"""An arm that is not indexable at discounts from 0.85 up, from YigeHong/rb-focus-set.

The transitions and rewards are published. The budget and start states are ours.
"""

import numpy as np

from ..model.arm import Arm
from ..model.problem import Problem
from .parts import blurred, budget_for, exact_signals, with_known_starts


def non_indexable(arms: int, instance_seed: int, noise: float = 0.0) -> Problem:
    """As the price rises, state 1 turns passive, active, and passive again. Fully observed."""
    arm = Arm(
        [
            [[0.1902, 0.4156, 0.3942], [0.5676, 0.4191, 0.0133], [0.0191, 0.1097, 0.8712]],
            [[0.7796, 0.0903, 0.1301], [0.1903, 0.1863, 0.6234], [0.2901, 0.3901, 0.3198]],
        ],
        blurred(exact_signals(2, 3), noise),
        rewards=[[0.458, 0.5308, 0.6873], [0.9631, 0.7963, 0.1057]],
        signal_from="next",
    )
    offset = np.random.default_rng(instance_seed).random()
    copies = with_known_starts(arm, arms, [1 / 3] * 3, offset)
    return Problem(copies, budget_for(arms, 0.3, 1), discount=0.9)
