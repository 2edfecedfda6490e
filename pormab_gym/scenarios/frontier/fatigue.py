"""Fatigue cracks in structural components.

A crack in each component grows unseen until the component fails. An inspection is more likely to
find a large crack, and a repair makes the component new.

## States

A state is an age from 0 to 30, which is known, and one of 30 bins of crack size, which is hidden.
The last bin, from size 20 up, is failure. A new component's crack size is exponential with mean 1.
Each year lowers `size ** -0.75` by

    0.75e6 * C * (stress * sqrt(pi)) ** 3.5

where `log(C)` is normal with mean -35.2 and standard deviation 0.5, and the stress is normal with
mean 70 and standard deviation 10.

## Actions

The actions are *nothing* (cost 0), *inspect* (cost 1) and *repair* (cost 20).

## Signals

An inspection reports a *crack* with probability `1 - exp(-size / 8)`, for the next state's size,
and otherwise *no crack*. The other actions give the signal *nothing*.

## Rewards

An inspection loses 1, and a repair 20. A component that is not repaired also loses 10,000 times its
probability of failing in this step.

## Arguments

- `budget`: 0.7 for each arm, and at least 20.

## Source

The growth law, bins, detection, money, discount and horizon are those of the repository
moratodpg/imp_marl. The budget is ours. Each component pays for its own failure, whereas the source
has a k-out-of-n system, so its returns do not carry over. The transition probabilities are
integrated here, and sampled in the source. A component that is left alone has failed with these
probabilities, which the tests check:

| Years | 5 | 10 | 20 | 30 |
| --- | --: | --: | --: | --: |
| This model | 0.00035 | 0.00400 | 0.02656 | 0.06334 |
| The source's matrices, from a million samples | 0.00024 | 0.00358 | 0.02602 | 0.06303 |
| Another million samples of its law | 0.00032 | 0.00396 | 0.02665 | 0.06309 |
"""

import functools
import itertools

import numpy as np

from ..._util.arrays import Floats, Ints
from ...model.arm import Arm
from ...model.problem import Problem
from ..common import portable, scaled_budget, with_noise

_N_AGES = 31
_N_SIZES = 30
_N_STATES = _N_AGES * _N_SIZES
_FAILED = _N_SIZES - 1
# [size]: the lower edge of each bin.
_BIN_EDGES = np.append(0, np.geomspace(1e-4, 20, _N_SIZES - 1))
_FAILURE_LOSS = 10_000
_INSPECTION_COST = 1
_REPAIR_COST = 20
# Probabilities are ratios of whole counts in a population of this size, so machines agree on them.
_POPULATION = 10**7


def fatigue(arms: int, instance_seed: int, noise: float = 0.0) -> Problem:
    """Cracks grow unseen until a part fails. Inspections find the large ones, and repairs reset."""
    first_year = _rounded_counts()[0]
    start = np.pad(first_year.sum(axis=1) / first_year.sum(), (0, _N_STATES - _N_SIZES))
    growth = _growth()
    ageing = np.zeros((_N_AGES, _N_SIZES, _N_AGES, _N_SIZES))
    for age in range(_N_AGES):
        ageing[age, :, min(age + 1, _N_AGES - 1)] = growth[age]
    unrepaired = ageing.reshape(_N_STATES, _N_STATES)
    repaired = np.tile(start, (_N_STATES, 1))
    fails_now = growth[..., _FAILED] * (np.arange(_N_SIZES) != _FAILED)  # [age, size]
    risk = _FAILURE_LOSS * fails_now.ravel()
    size_names = [*(f"size {size}" for size in range(_FAILED)), "failed"]
    component = Arm(
        [unrepaired, unrepaired, repaired],
        np.tile(_signals(noise), (1, _N_AGES, 1)),
        rewards=[-risk, -risk - _INSPECTION_COST, np.full(_N_STATES, -_REPAIR_COST)],
        costs=[0, _INSPECTION_COST, _REPAIR_COST],
        belief=start,
        signal_from="next",
        state_names=[f"age {age}: {size}" for age in range(_N_AGES) for size in size_names],
        action_names=["nothing", "inspect", "repair"],
        signal_names=["no crack", "crack", "nothing"],
    )
    budget = scaled_budget(arms, per_arm=0.7, at_least=_REPAIR_COST)
    return Problem([component] * arms, budget, discount=0.95, horizon=30)


def _signals(noise: float) -> Floats:
    """`[action, next size, signal]`"""
    typical_sizes = np.append((_BIN_EDGES[:-1] + _BIN_EDGES[1:]) / 2, 21)
    detection = (-np.expm1(-typical_sizes / 8)).round(9)
    inspected = np.column_stack([1 - detection, detection, np.zeros(_N_SIZES)])
    silent = np.tile([0.0, 0.0, 1.0], (_N_SIZES, 1))
    return portable(with_noise([silent, inspected, silent], noise))


def _growth() -> Floats:
    """`[age, size, next size]`: the probabilities for a component that is not repaired."""
    counts = _rounded_counts()
    # A size that no component has at some age needs a row too, and is made to stay as it is.
    is_empty = counts.sum(axis=2, keepdims=True) == 0
    counts = counts + is_empty * np.eye(_N_SIZES, dtype=np.int64)
    growth = counts / counts.sum(axis=2, keepdims=True)
    return np.concatenate([growth, growth[-1:]])  # The last age repeats the year before it.


@functools.cache
def _rounded_counts() -> Ints:
    return expected_counts().round().astype(np.int64)


def expected_counts() -> Floats:
    """`[age, size, next size]`: how many of a population that is left alone make each move.

    The law lowers `size ** -0.75` by the same rate every year. At a given rate, a crack is below a
    bin's edge at some age exactly if its initial size is below a threshold. That gives the joint
    distribution function of the sizes in two successive years, which is averaged over the rate.
    """
    rates, weights = _rate_distribution()
    ages = np.arange(_N_AGES)[:, None, None]
    thresholds = (_BIN_EDGES[1:, None] ** -0.75 + ages * rates) ** (-4 / 3)
    # [age, edge, rate]: the probability of being below each edge, from 0 to infinity.
    below = np.pad(-np.expm1(-thresholds), [(0, 0), (1, 1), (0, 0)])
    below[:, -1] = 1
    joint_below = [  # [age, edge, next edge]
        (np.minimum(this_year[:, None], next_year) * weights).sum(axis=2)
        for this_year, next_year in itertools.pairwise(below)
    ]
    return _POPULATION * np.diff(np.diff(joint_below, axis=1), axis=2)


def _rate_distribution() -> tuple[Floats, Floats]:
    """A grid of yearly rates and their probabilities, by the trapezoid rule over the stress."""
    stresses = np.linspace(10, 130, 121)[:, None]
    log_rates = np.linspace(-30, -13, 1701)  # These leave out the law's factor of 0.75e6.
    log_c = log_rates - 3.5 * np.log(stresses * np.sqrt(np.pi))  # [stress, rate]
    density = np.exp(-(((stresses - 70) / 10) ** 2 + ((log_c + 35.2) / 0.5) ** 2) / 2).sum(axis=0)
    return 0.75e6 * np.exp(log_rates), density / density.sum()
