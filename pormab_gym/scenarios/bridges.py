"""Bridge inspection and repair.

Bridges lose strength unseen, and can fail from any state. In each step every bridge gets one repair
and one inspection. Both cost money, but only repairs use the crews that the budget limits.

## States

A bridge has lost *under 5%*, *5-15%*, *15-25%* or *over 25%* of its strength, or has *failed*. The
start states are known: 35%, 30%, 20% and 15% of the bridges start in the first four.

## Actions

Action `3 * repair + inspection` combines a repair with *no inspection* (0), a *visual* one (1) or
an *ultrasonic* one (2).

| Repair | Name | Cost | Effect |
| --: | --- | --: | --- |
| 0 | No repair | 0 | |
| 1 | Clean and paint | 10 | Slows the wear |
| 2 | Strengthen | 20 | May restore one or two states, unless the bridge has failed |
| 3 | Structural repair | 30 | Makes any bridge as good as new |

## Signals

An inspection gives a reading of the next state, from 0 to 4. A visual one only tells good, fair and
poor apart, as 0, 1 and 2. An ultrasonic one is right at least nine times in ten. Without an
inspection the signal is always 0.

## Rewards

The reward is minus the money spent. A repair takes more money in a worse state, and a failed bridge
takes at least 2,000 in every step. A visual inspection takes 4, and an ultrasonic one 18.

## Arguments

- `budget`: 3 for each arm, and at least 30.

## Source

The transitions, money, signals and use of crews are those of Ellis et al.'s model, as given in the
repository AlgTUDelft/ConstrainedPlanningToolbox. The budget, discount and start states are ours.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..model.arm import Arm
from ..model.problem import Problem
from .common import scaled_budget, with_known_starts, with_noise


class _Repair(NamedTuple):
    name: str
    transitions: list[list[float]]  # [state, next state]
    money: list[float]  # [state]
    crew_cost: int


class _Inspection(NamedTuple):
    name: str
    signals: list[list[float]]  # [next state, signal]
    money: int


# Several repairs share these rows of their transition matrices.
_FROM_NEW = [0.80, 0.13, 0.02, 0.0, 0.05]
_FROM_WORN = [0.0, 0.0, 0.0, 0.60, 0.40]
_FROM_FAILED = [0.0, 0.0, 0.0, 0.0, 1.0]

_REPAIRS = (
    _Repair(
        "no repair",
        transitions=[
            _FROM_NEW,
            [0.0, 0.70, 0.17, 0.05, 0.08],
            [0.0, 0.0, 0.75, 0.15, 0.10],
            _FROM_WORN,
            _FROM_FAILED,
        ],
        money=[0, 0, 0, 300, 2000],
        crew_cost=0,
    ),
    _Repair(
        "clean and paint",
        transitions=[
            _FROM_NEW,
            [0.0, 0.80, 0.10, 0.02, 0.08],
            [0.0, 0.0, 0.80, 0.10, 0.10],
            _FROM_WORN,
            _FROM_FAILED,
        ],
        money=[5, 8, 15, 320, 2050],
        crew_cost=10,
    ),
    _Repair(
        "strengthen",
        transitions=[
            _FROM_NEW,
            [0.19, 0.65, 0.08, 0.02, 0.06],
            [0.10, 0.20, 0.56, 0.08, 0.06],
            [0.0, 0.10, 0.25, 0.55, 0.10],
            _FROM_FAILED,
        ],
        money=[25, 80, 100, 450, 2500],
        crew_cost=20,
    ),
    _Repair(
        "structural repair",
        transitions=[_FROM_NEW] * 5,
        money=[40, 120, 550, 800, 4000],
        crew_cost=30,
    ),
)

_INSPECTIONS = (
    _Inspection("no inspection", signals=[[1.0, 0.0, 0.0, 0.0, 0.0]] * 5, money=0),
    _Inspection(
        "visual",
        signals=[
            [0.80, 0.20, 0.0, 0.0, 0.0],
            [0.20, 0.60, 0.20, 0.0, 0.0],
            [0.05, 0.70, 0.25, 0.0, 0.0],
            [0.0, 0.30, 0.70, 0.0, 0.0],
            [0.0, 0.0, 1.0, 0.0, 0.0],
        ],
        money=4,
    ),
    _Inspection(
        "ultrasonic",
        signals=[
            [0.90, 0.10, 0.0, 0.0, 0.0],
            [0.05, 0.90, 0.05, 0.0, 0.0],
            [0.0, 0.05, 0.90, 0.05, 0.0],
            [0.0, 0.0, 0.05, 0.90, 0.05],
            [0.0, 0.0, 0.0, 0.0, 1.0],
        ],
        money=18,
    ),
)


def bridges(arms: int, instance_seed: int, noise: float = 0.0) -> Problem:
    """Each bridge gets one of four repairs with one of three inspections. Repairs use a crew."""
    actions = list(itertools.product(_REPAIRS, _INSPECTIONS))
    bridge = Arm(
        [repair.transitions for repair, _ in actions],
        with_noise([inspection.signals for _, inspection in actions], noise),
        rewards=[-np.add(repair.money, inspection.money) for repair, inspection in actions],
        costs=[repair.crew_cost for repair, _ in actions],
        signal_from="next",
        state_names=["under 5% lost", "5-15% lost", "15-25% lost", "over 25% lost", "failed"],
        action_names=[f"{repair.name}, {inspection.name}" for repair, inspection in actions],
    )
    offset = np.random.default_rng(instance_seed).random()
    copies = with_known_starts(bridge, arms, [0.35, 0.3, 0.2, 0.15], offset)
    return Problem(copies, scaled_budget(arms, per_arm=3, at_least=30))
