"""Arm types that need only one solve, and their bundles.

At any price, an arm's values scale with a common factor on its rewards and costs, and its start
belief only says where they are read off.
"""

from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats, Ints
from ...model.arm import Arm
from ...model.problem import Problem
from ...model.stochastic_table import FEW_STATES
from .bundle import Bundle, bundle_of

_DIGITS = 11  # to which two arms' numbers must be in proportion; the bounds allow for the rest
_SCALED = ("rewards", "final_rewards", "costs")
_WIDEST_FACTOR = 1e30  # of an arm's unit either way, so that rescaling loses no digits
# Threads take a bundle each. More of them cost calls, but keep each one's values in the cache.
_FEWEST_BUNDLES, _MOST_BUNDLES = 2, 12
_FEW_GROUPS = 5  # for which the fewest do; the count grows with the root of the groups
_MOST_GROUPS = 2000  # in one bundle
# For the beliefs that follow the corners: their entries, and those times the steps of a pass.
_MOST_ENTRIES, _MOST_WORK, _ENDLESS_STEPS = 1.2e7, 1.2e9, 100


class Groups(NamedTuple):
    """Groups are numbered bundle after bundle, and each is one arm of its bundle."""

    group_of: Ints  # [type]
    scales: Floats  # [type]: its rewards and costs over its group's
    # The sums over all arms of how far their rewards and their costs are from that proportion.
    misfit: tuple[float, float] = (0.0, 0.0)
    told: bool = False  # whether `within_reach` has replaced an arm, so that plans are not real


def grouped(problem: Problem, steps: int | None) -> tuple[Groups, list[Arm], list[Bundle]]:
    """The groups, their arms, and their bundles. Without an end, each has its own bundle."""
    types, counts = problem.arm_types, np.bincount(problem.type_of).astype(np.float64)
    by_dynamics: dict[object, list[int]] = {}
    for index, arm in enumerate(types):
        dynamics = arm.moves.key, arm.emissions.key, arm.signal_from
        by_dynamics.setdefault(dynamics, []).append(index)
    members = [own for alike in by_dynamics.values() for own in _in_proportion(problem, alike)]
    members.sort(key=lambda own: (types[own[0]].n_actions, types[own[0]].n_states))
    group_of, scales, misfit = np.empty(len(types), np.int64), np.ones(len(types)), np.zeros(2)
    arms, roots, masses = [], [], []
    for group, own in enumerate(members):
        arm, group_of[own] = types[own[0]], group
        units = np.array([_unit(types[index]) for index in own])
        if (units != units[0]).any():
            # The group's arm is of the mean size, so that one tolerance suits all groups.
            mean = counts[own] @ units / counts[own].sum()
            factor, scales[own] = mean / units[0], units / mean
            arm = arm.replace(**{name: factor * getattr(arm, name) for name in _SCALED})
        for index in own if len(own) > 1 else ():
            rewards, finals, costs = (
                np.abs(getattr(types[index], name) - scales[index] * getattr(arm, name)).max()
                for name in _SCALED
            )
            misfit += counts[index] * np.array([rewards + finals, costs])
        arms.append(arm)
        roots.append(np.array([types[index].belief for index in own]))
        masses.append(counts[own] * scales[own])
    solved = within_reach(arms, steps)
    told = any(one is not other for one, other in zip(arms, solved, strict=True))
    bundles = [
        bundle_of(solved[part], roots[part], np.concatenate(masses[part]), whole=told)
        for part in _parts(arms, alone=steps is None)
    ]
    return Groups(group_of, scales, (float(misfit[0]), float(misfit[1])), told), solved, bundles


def within_reach(arms: list[Arm], steps: int | None) -> list[Arm]:
    """The arms, of which the densest show their state if even their first graphs are too large.

    Seeing the state can only help, so the upper side still holds.
    """
    most = min(_MOST_ENTRIES, _MOST_WORK / (steps or _ENDLESS_STEPS))
    if sum(arm.moves.size * arm.n_signals for arm in arms) <= most:
        return arms
    entries = np.array(list(map(_first_entries, arms)))
    savings, solved = entries - [arm.moves.size for arm in arms], list(arms)
    excess = entries.sum() - most
    for index in np.argsort(-savings, kind="stable"):
        arm, states = arms[index], arms[index].n_states
        if excess > 0 and states > FEW_STATES and savings[index] > entries[index] / 2:
            solved[index] = arm.replace(signals="observed")
            excess -= savings[index]
    return solved


def _first_entries(arm: Arm) -> float:
    """Of the beliefs that follow the corners."""
    moves, signals = arm.moves.entries, np.diff(arm.emissions.entries.starts)
    rows = moves.rows
    shown = rows - rows % arm.n_states + moves.columns if arm.signal_from == "next" else rows
    return float(signals[shown].sum())


def _unit(arm: Arm) -> float:
    return float(arm.costs.max() or np.abs(arm.rewards).max() or 1)


def _in_proportion(problem: Problem, arm_types: list[int]) -> list[list[int]]:
    if len(arm_types) == 1:
        return [arm_types]
    found: dict[object, list[int]] = {}
    for index in arm_types:
        arm = problem.arm_types[index]
        numbers, unit = np.concatenate([getattr(arm, name).ravel() for name in _SCALED]), _unit(arm)
        key: object = numbers.tobytes()
        if 1 / _WIDEST_FACTOR < unit < _WIDEST_FACTOR:
            # Each number is compared with itself: beside a huge penalty, the others still differ.
            sizes = np.log(np.abs(numbers[numbers != 0])) - np.log(unit)
            key = np.sign(numbers).tobytes(), (np.round(sizes, _DIGITS) + 0.0).tobytes()
        found.setdefault(key, []).append(index)
    return list(found.values())


def _parts(arms: list[Arm], alone: bool) -> list[slice]:
    """Runs of about equal size, whose arms have equally many actions and about as many states."""
    sizes = np.array([arm.n_states for arm in arms])
    count = np.clip(2 * int(np.sqrt(len(arms) / _FEW_GROUPS)), _FEWEST_BUNDLES, _MOST_BUNDLES)
    count = max(count, len(arms) // _MOST_GROUPS)
    shares = (sizes.cumsum() - sizes) * count // sizes.sum()
    kinds = [[arm.n_actions for arm in arms], np.log2(np.maximum(sizes, 4)) // 2]
    keys = np.array([np.arange(len(arms)) if alone else shares, *kinds])
    cuts = [0, *(np.flatnonzero(np.diff(keys).any(axis=0)) + 1).tolist(), len(arms)]
    return list(map(slice, cuts, cuts[1:]))
