"""An arm that is not indexable.

All arms are copies of one fully observed arm. As the price of acting rises, the best action in
state 1 is first passive, then active, and then passive again, so the Whittle index is not defined.
This holds for discounts from 0.85 up.

## States

There are three states, with no order or meaning. The start states are known, and a third of the
arms start in each.

## Actions

An arm is passive (cost 0) or active (cost 1).

## Signals

Every action reveals the next state, so the arm is fully observed unless `noise` is above 0.

## Rewards

| | State 0 | State 1 | State 2 |
| --- | --: | --: | --: |
| Passive | 0.458 | 0.5308 | 0.6873 |
| Active | 0.9631 | 0.7963 | 0.1057 |

## Arguments

- `budget`: 0.3 for each arm, and at least 1.

## Source

The transitions and rewards are those of the repository YigeHong/rb-focus-set. The budget and start
states are ours.
"""

import numpy as np

from ..model.arm import Arm
from ..model.problem import Problem
from .common import identity_signals, scaled_budget, with_known_starts, with_noise


def non_indexable(arms: int, instance_seed: int, noise: float = 0.0) -> Problem:
    """As the price rises, state 1 turns passive, active, and passive again. Fully observed."""
    arm = Arm(
        [
            [[0.1902, 0.4156, 0.3942], [0.5676, 0.4191, 0.0133], [0.0191, 0.1097, 0.8712]],
            [[0.7796, 0.0903, 0.1301], [0.1903, 0.1863, 0.6234], [0.2901, 0.3901, 0.3198]],
        ],
        with_noise(identity_signals(2, 3), noise),
        rewards=[[0.458, 0.5308, 0.6873], [0.9631, 0.7963, 0.1057]],
        signal_from="next",
    )
    offset = np.random.default_rng(instance_seed).random()
    copies = with_known_starts(arm, arms, [1 / 3] * 3, offset)
    return Problem(copies, scaled_budget(arms, per_arm=0.3, at_least=1), discount=0.9)
