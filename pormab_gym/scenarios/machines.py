"""Machine inspection and replacement.

Each machine has two parts that break unseen, and broken parts spoil its products. One crew serves
all the machines, and the budget is its hours.

## States

A machine has *none broken*, *one broken* or *two broken*. While it manufactures, each sound part
breaks with probability 0.1 in a step. The start states are known: 45%, 33% and 22% of the machines
start in the three states.

## Actions

| Action | Cost | Effect |
| --- | --: | --- |
| Manufacture | 0 | Makes a product |
| Examine | 1 | Makes a product, and checks it for a defect |
| Inspect | 2 | Stops the machine, and replaces the parts that are broken |
| Replace | 2 | Stops the machine, and replaces both parts |

## Signals

Examining finds a *defect* with probability 0, 0.5 or 0.75, according to the next state. In all
other cases the signal is *no defect seen*.

## Rewards

Manufacturing earns the probability of a good product: 0.9025, 0.475 or 0.25. Examining earns 0.25
less. Inspecting loses 0.5, and 1 more for each broken part. Replacing loses 2.

## Arguments

- `budget`: 0.08 for each arm, and at least 2.

## Source

The transitions, rewards and signals are those of Smallwood and Sondik's model, as given in the
repository algorithmsbooks/DecisionMakingProblems.jl. The action costs, budget, discount and start
states are ours.
"""

import numpy as np

from ..model.arm import Arm
from ..model.problem import Problem
from .common import scaled_budget, with_known_starts, with_noise


def machines(arms: int, instance_seed: int, noise: float = 0.0) -> Problem:
    """Two parts of each machine break unseen. Only examining a product gives a signal."""
    wear = [[0.81, 0.18, 0.01], [0.0, 0.9, 0.1], [0.0, 0.0, 1.0]]  # [state, next state]
    reset = [[1.0, 0.0, 0.0]] * 3
    silent = [[1.0, 0.0]] * 3  # [next state, signal]
    examined = [[1.0, 0.0], [0.5, 0.5], [0.25, 0.75]]
    machine = Arm(
        [wear, wear, reset, reset],
        with_noise([silent, examined, silent, silent], noise),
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
    copies = with_known_starts(machine, arms, [0.45, 0.33, 0.22], offset)
    return Problem(copies, scaled_budget(arms, per_arm=0.08, at_least=2))
