"""An indexable arm on which the Whittle policy cycles.

All arms are copies of one fully observed arm. It is indexable, but under the Whittle policy the
shares of arms in each state go round a cycle instead of settling. That policy therefore stays below
the optimum however many arms there are.

## States

There are three states, with no order or meaning. The start states are known, and a third of the
arms start in each.

## Actions

An arm is passive (cost 0) or active (cost 1).

## Signals

Every action reveals the next state, so the arm is fully observed unless `noise` is above 0.

## Rewards

An active arm earns about 0.374, 0.117 and 0.079 in the three states. A passive arm earns nothing.

## Arguments

- `budget`: 0.4 for each arm, and at least 1.

## Source

The transitions, rewards and budget share are Gast, Gaujal and Yan's, as given in the repository
YigeHong/rb-focus-set. The source spends exactly the budget, whereas here the budget is a ceiling.
The discount and horizon are ours.
"""

import numpy as np

from ..model.arm import Arm
from ..model.problem import Problem
from .common import identity_signals, scaled_budget, with_known_starts, with_noise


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
        with_noise(identity_signals(2, 3), noise),
        rewards=[[0.0, 0.0, 0.0], [0.37401552, 0.11740814, 0.07866135]],
        signal_from="next",
    )
    offset = np.random.default_rng(instance_seed).random()
    copies = with_known_starts(arm, arms, [1 / 3] * 3, offset)
    return Problem(copies, scaled_budget(arms, per_arm=0.4, at_least=1), discount=0.99)
