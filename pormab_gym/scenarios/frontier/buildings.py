"""Keeping a building's components alive.

Twelve sorts of component, from boilers to roofs, decay unseen. One that reaches condition 0 is lost
for good, so it must be replaced before then. There are equally many components of each sort.

## States

The state is a condition from 0 to 100, and starts at 100. In each step it stays or falls. The
probability of the next condition `j` is in proportion to a Weibull density at `102 - j`, whose
shape and scale depend on the sort of component.

## Actions

| Action | Cost | Effect |
| --- | --- | --- |
| Nothing | 0 | |
| Inspect | From 1 to 4 | Reveals the condition |
| Replace | From 22 to 251 | Restores the condition to 100, unless it is 0 |

## Signals

Inspecting and replacing reveal the next condition. Otherwise the signal is *nothing*.

## Rewards

A component earns 1 for each step in which its condition is above 0.

## Arguments

- `budget`: 10 for each arm, and at least 251.

## Source

The wear, costs, reward and horizon are those of Vora et al.'s repository
leadcatlab/welfare-maximization-cdc. The equal mix of components and the budget for each step are
ours, so the source's returns do not carry over. The tests check the model instead: a component's
proven value encloses the exact value that is found by listing its beliefs.
"""

from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats
from ...model.arm import Arm
from ...model.problem import Problem
from ..common import portable, scaled_budget, with_noise


class _Component(NamedTuple):
    name: str
    weibull_shape: float
    weibull_scale: float
    replacement_cost: int
    inspection_cost: int


_COMPONENTS = (
    _Component("air handling", 2.00, 37.22, 251, 4),
    _Component("steep roof", 1.89, 46.37, 220, 3),
    _Component("carpeting", 1.88, 25.83, 130, 2),
    _Component("pipes", 1.72, 44.70, 108, 2),
    _Component("lighting", 1.68, 33.05, 93, 1),
    _Component("stairs", 2.28, 65.69, 86, 1),
    _Component("flooring", 2.48, 44.95, 84, 1),
    _Component("other roofing", 1.77, 36.92, 49, 1),
    _Component("boilers", 1.66, 32.60, 45, 1),
    _Component("tiles", 1.57, 39.79, 40, 1),
    _Component("sprinklers", 1.26, 30.97, 24, 1),
    _Component("glazed doors", 1.39, 28.72, 22, 1),
)
_NEW_CONDITION = 100
_N_STATES = _NEW_CONDITION + 1
# Densities are multiplied by this and rounded to whole numbers, which every machine agrees on.
_DENSITY_SCALE = 1e10


def buildings(arms: int, instance_seed: int, noise: float = 0.0) -> Problem:
    """Parts of a building decay unseen, and are lost for good at 0. Their costs differ tenfold."""
    revealing = np.eye(_N_STATES, _N_STATES + 1)  # [next state, signal]
    silent = np.zeros_like(revealing)
    silent[:, -1] = 1
    signals = portable(with_noise([silent, revealing, revealing], noise))
    arm_types = [_arm(component, signals) for component in _COMPONENTS]
    # If the arms do not divide evenly, the offset decides which components get one arm more.
    offset = np.random.default_rng(instance_seed).random()
    stock = [arm_types[int((index + offset) * len(arm_types) / arms)] for index in range(arms)]
    return Problem(stock, scaled_budget(arms, per_arm=10, at_least=251), discount=1, horizon=100)


def _arm(component: _Component, signals: Floats) -> Arm:
    conditions = np.arange(_N_STATES)
    alive = conditions > 0
    wear = _wear(component)
    replacement = np.eye(_N_STATES)[np.where(alive, _NEW_CONDITION, 0)]
    return Arm(
        [wear, wear, replacement],
        signals,
        rewards=alive,
        costs=[0, component.inspection_cost, component.replacement_cost],
        belief=np.eye(_N_STATES)[_NEW_CONDITION],
        signal_from="next",
        name=component.name,
        state_names=[f"condition {condition}" for condition in conditions],
        action_names=["nothing", "inspect", "replace"],
        signal_names=[*map(str, conditions), "nothing"],
    )


def _wear(component: _Component) -> Floats:
    """`[state, next state]` for a component that is not replaced."""
    shape = component.weibull_shape
    scaled_loss = (102 - np.arange(_N_STATES)) / component.weibull_scale  # [next state]
    density = _DENSITY_SCALE * scaled_loss ** (shape - 1) * np.exp(-(scaled_loss**shape))
    weights = np.tril([density.round()] * _N_STATES)  # The condition never rises.
    wear: Floats = weights / weights.sum(axis=1, keepdims=True)
    return wear
