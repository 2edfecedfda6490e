"""Maternal health: the three ARMMAN beneficiary types of killian-34/RobustRMAB.

The transitions, rewards and mix are published; the budget share and discount are those of
yzhao3685/PreFeRMAB. The source is fully observed: the signals and start states are ours.
"""

import numpy as np

from ..model.arm import Arm
from ..model.problem import Problem
from .parts import blurred, budget_for, exact_signals, tidy, with_known_starts

# name: (cumulative share, the row of state 0, of state 1 left alone, of state 1 called)
_TYPES = {
    "A": (0.2, [0.1, 0.9, 0], [0, 0.2, 0.8], [0.8, 0.2, 0]),
    "B": (0.4, [0.9, 0.1, 0], [0, 0.6, 0.4], [0.4, 0.6, 0]),
    "C": (1.0, [0.1, 0.9, 0], [0, 0.9, 0.1], [0.1, 0.9, 0]),
}
_LOST = [0, 0.4, 0.6]
_STATES = ["engaged", "persuadable", "lost"]


def maternal_health(arms: int, instance_seed: int, noise: float = 0.0) -> Problem:
    """A call can win back a persuadable mother, and shows where she stands afterwards."""
    rng = np.random.default_rng(instance_seed)
    signals = tidy(blurred(exact_signals(2, 3), [1 - 0.5 * (1 - noise), noise]))
    mothers: list[Arm] = []
    for name, (share, engaged, alone, called) in _TYPES.items():
        transitions = np.array([[engaged, alone, _LOST], [engaged, called, _LOST]])
        mother = Arm(
            transitions,
            signals,
            rewards=tidy(transitions @ [1, 0.5, 0]),  # paid on the next state
            signal_from="next",
            name=f"type {name}",
            state_names=_STATES,
            action_names=["none", "call"],
            signal_names=_STATES,
        )
        count = round(share * arms) - len(mothers)
        mothers += with_known_starts(mother, count, [1 / 3] * 3, rng.random())
    return Problem(mothers, budget_for(arms, 0.2, 1), discount=0.9)
