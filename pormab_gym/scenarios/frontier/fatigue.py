"""Fatigue cracks: IMP-MARL's model (moratodpg/imp_marl).

The growth law, bins, inspection, money, discount and horizon are published. A budget is ours, and
so is charging each component for its own failure.
"""

import functools
import itertools

import numpy as np

from ..._util.arrays import Floats, Ints
from ...model.arm import Arm
from ...model.problem import Problem
from ..parts import blurred, budget_for, tidy

_AGES, _SIZES, _FAILURE = 31, 30, 10_000
_EDGES = np.append(0, np.geomspace(1e-4, 20, _SIZES - 1))  # lower ones; the last bin is failure
_COMPONENTS = 10**7  # chances are ratios of whole counts, and so the same on every machine


def expected_counts() -> Floats:
    """`[age, size, next size]`, among so many components that are left alone.

    The law lowers `size ** -0.75` by the same rate every year, so at one rate each pair of bins is
    an interval of first sizes. Rates are integrated over, by the trapezoid rule.
    """
    # `logs` are those of the rate, but for a constant factor.
    stresses, logs = np.linspace(10, 130, 121)[:, None], np.linspace(-30, -13, 1701)
    log_c = logs - 3.5 * np.log(stresses * np.sqrt(np.pi))
    weights = np.exp(-(((stresses - 70) / 10) ** 2 + ((log_c + 35.2) / 0.5) ** 2) / 2).sum(axis=0)
    rates, weights = 0.75e6 * np.exp(logs), weights / weights.sum()
    # The first size from which each edge is reached at each age: [age, edge, rate].
    firsts = (_EDGES[1:, None] ** -0.75 + np.arange(_AGES)[:, None, None] * rates) ** (-4 / 3)
    below = np.pad(-np.expm1(-firsts), [(0, 0), (1, 1), (0, 0)])
    below[:, -1] = 1
    years = itertools.pairwise(below)
    both = np.array([(np.minimum(now[:, None], then) * weights).sum(axis=2) for now, then in years])
    return _COMPONENTS * np.diff(np.diff(both, axis=1), axis=2)


@functools.cache
def _counts() -> Ints:
    return expected_counts().round().astype(np.int64)


def fatigue(arms: int, instance_seed: int, noise: float = 0.0) -> Problem:
    """Cracks grow unseen until a part fails. Inspections find the large ones, and repairs reset."""
    counts, states = _counts(), _AGES * _SIZES
    start = np.pad(counts[0].sum(axis=1) / counts[0].sum(), (0, states - _SIZES))
    counts = counts + (counts.sum(axis=2, keepdims=True) == 0) * np.eye(_SIZES, dtype=np.int64)
    rows = (counts / counts.sum(axis=2, keepdims=True))[np.minimum(np.arange(_AGES), _AGES - 2)]
    grow = np.zeros((_AGES, _SIZES, _AGES, _SIZES))
    grow[range(_AGES), :, np.minimum(np.arange(_AGES) + 1, _AGES - 1)] = rows
    found = (-np.expm1(-np.append((_EDGES[:-1] + _EDGES[1:]) / 2, 21) / 8)).round(9)
    nothing, seen = np.eye(3)[[2] * _SIZES], np.column_stack([1 - found, found, 0 * found])
    risk = _FAILURE * (rows[..., -1] * (np.arange(_SIZES) < _SIZES - 1)).ravel()
    component = Arm(
        [*[grow.reshape(states, states)] * 2, np.tile(start, (states, 1))],
        np.tile(tidy(blurred([nothing, seen, nothing], noise)), (1, _AGES, 1)),
        rewards=[-risk, -risk - 1, np.full(states, -20)],
        costs=[0, 1, 20],
        belief=start,
        signal_from="next",
        state_names=[
            f"age {age}: {f'size {size}' if size < _SIZES - 1 else 'failed'}"
            for age in range(_AGES)
            for size in range(_SIZES)
        ],
        action_names=["nothing", "inspect", "repair"],
        signal_names=["no crack", "crack", "nothing"],
    )
    return Problem([component] * arms, budget_for(arms, 0.7, 20), discount=0.95, horizon=30)
