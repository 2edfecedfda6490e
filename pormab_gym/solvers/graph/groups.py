"""Groups of arm types that need only one solve, and the bundles in which they are solved.

If an arm's rewards and charges are multiplied by a common factor, so are its values. Its start
belief only says where the values are read off. So types that have the same dynamics, and whose
rewards and costs are in proportion, share a solve at any prices.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats, Ints
from ...model.arm import Arm
from ...model.problem import Problem
from ...model.stochastic_table import FEW_STATES
from ..settings import SETTINGS
from .bundle import Bundle, bundle_of

_SCALED_FIELDS = ("rewards", "final_rewards", "costs")
# Numbers count as in proportion if they agree to this many digits. The bounds allow for the rest.
_DIGITS = 11
# An arm whose unit is further than this factor from 1 is not rescaled, lest it lose digits.
_MAX_FACTOR = 1e30
# An infinite horizon counts as this many steps in the limit on a first graph's work.
_INFINITE_STEPS = 100

STATES_REVEALED = (
    "The densest arms are too large for a belief graph, so the upper bound lets them see their "
    "states, and is looser."
)


class Groups(NamedTuple):
    """Groups are numbered bundle after bundle, and each of them is one arm of its bundle."""

    group_of: Ints  # [type]
    scales: Floats  # [type]: its rewards and costs, divided by its group's
    # These add up, over all arms, how far the numbers are from being in that proportion.
    reward_error: float = 0.0
    cost_error: float = 0.0
    # Whether `tractable` has let some arms see their states. Their policies are then not real.
    states_revealed: bool = False


def grouped(problem: Problem, n_steps: int | None) -> tuple[Groups, list[Arm], list[Bundle]]:
    """Return the groups, the arm that is solved for each, and their bundles.

    At an infinite horizon (`n_steps=None`), each group has a bundle of its own.
    """
    types, counts = problem.arm_types, np.bincount(problem.type_of).astype(np.float64)
    group_of, scales = np.empty(len(types), np.int64), np.ones(len(types))
    reward_error = cost_error = 0.0
    arms, roots, root_weights = [], [], []
    for group, members in enumerate(_members_by_group(problem)):
        arm = types[members[0]]
        group_of[members] = group
        units = np.array([_unit(types[member]) for member in members])
        if (units != units[0]).any():
            # The group's arm has the mean size, so that one tolerance suits all groups.
            mean_unit = counts[members] @ units / counts[members].sum()
            scales[members] = units / mean_unit
            factor = mean_unit / units[0]
            arm = arm.replace(**{field: factor * getattr(arm, field) for field in _SCALED_FIELDS})
        if len(members) > 1:
            for member in members:
                rewards, final_rewards, costs = (
                    np.abs(getattr(types[member], field) - scales[member] * getattr(arm, field))
                    for field in _SCALED_FIELDS
                )
                reward_error += float(counts[member] * (rewards.max() + final_rewards.max()))
                cost_error += float(counts[member] * costs.max())
        arms.append(arm)
        roots.append(np.array([types[member].belief for member in members]))
        root_weights.append(counts[members] * scales[members])
    solved = tractable(arms, n_steps)
    revealed = any(arm is not solved_arm for arm, solved_arm in zip(arms, solved, strict=True))
    bundles = [
        bundle_of(solved[part], roots[part], np.concatenate(root_weights[part]), revealed)
        for part in _bundle_ranges(arms, separately=n_steps is None)
    ]
    return Groups(group_of, scales, reward_error, cost_error, revealed), solved, bundles


def tractable(arms: list[Arm], n_steps: int | None) -> list[Arm]:
    """If even the arms' first graphs would be too large, make the densest arms fully observed.

    Seeing the state can only help an arm, so an upper bound on these arms still holds.
    """
    limit = min(SETTINGS.max_first_entries, SETTINGS.max_first_work / (n_steps or _INFINITE_STEPS))
    if sum(arm.moves.size * arm.n_signals for arm in arms) <= limit:
        return arms
    n_entries = np.array(list(map(_first_graph_entries, arms)))
    savings = n_entries - [arm.moves.size for arm in arms]
    excess, solved = n_entries.sum() - limit, list(arms)
    for index in np.argsort(-savings, kind="stable"):
        is_worth_it = arms[index].n_states > FEW_STATES and savings[index] > n_entries[index] / 2
        if excess > 0 and is_worth_it:
            solved[index] = arms[index].replace(signals="observed")
            excess -= savings[index]
    return solved


def _first_graph_entries(arm: Arm) -> float:
    """Count the entries of the beliefs that follow the corners."""
    transitions, n_signals = arm.moves.entries, np.diff(arm.emissions.entries.starts)
    emission_rows = transitions.rows
    if arm.signal_from == "next":
        emission_rows = emission_rows - emission_rows % arm.n_states + transitions.columns
    return float(n_signals[emission_rows].sum())


def _unit(arm: Arm) -> float:
    return float(arm.costs.max() or np.abs(arm.rewards).max() or 1)


def _members_by_group(problem: Problem) -> list[list[int]]:
    """List each group's types. The groups are sorted by their numbers of actions and states."""
    types = problem.arm_types
    by_dynamics: dict[object, list[int]] = {}
    for index, arm in enumerate(types):
        dynamics = arm.moves.key, arm.emissions.key, arm.signal_from
        by_dynamics.setdefault(dynamics, []).append(index)
    groups: list[list[int]] = []
    for alike in by_dynamics.values():
        by_proportions: dict[object, list[int]] = {}
        for index in alike:
            key = _proportions(types[index]) if len(alike) > 1 else None
            by_proportions.setdefault(key, []).append(index)
        groups += by_proportions.values()
    return sorted(groups, key=lambda group: (types[group[0]].n_actions, types[group[0]].n_states))


def _proportions(arm: Arm) -> object:
    """Return a key that is equal for arms whose rewards and costs differ by a common factor."""
    numbers = np.concatenate([getattr(arm, field).ravel() for field in _SCALED_FIELDS])
    if not 1 / _MAX_FACTOR < _unit(arm) < _MAX_FACTOR:
        return numbers.tobytes()
    # Logarithms compare each number at its own size, so that a huge penalty hides no difference.
    logarithms = np.log(np.abs(numbers[numbers != 0])) - np.log(_unit(arm))
    return np.sign(numbers).tobytes(), (np.round(logarithms, _DIGITS) + 0.0).tobytes()


def _bundle_ranges(arms: list[Arm], separately: bool) -> list[slice]:
    """Cut the arms into runs of about equal size, in which the arms have similar shapes."""
    n_states = np.array([arm.n_states for arm in arms])
    n_bundles = 2 * int(np.sqrt(len(arms) / SETTINGS.groups_for_two_bundles))
    n_bundles = min(max(n_bundles, 2), SETTINGS.max_bundles)
    n_bundles = max(n_bundles, len(arms) // SETTINGS.max_groups_a_bundle)
    by_size = (n_states.cumsum() - n_states) * n_bundles // n_states.sum()
    keys = np.array(
        [
            np.arange(len(arms)) if separately else by_size,
            [arm.n_actions for arm in arms],
            np.log2(np.maximum(n_states, 4)) // 2,
        ]
    )
    cuts = [0, *(np.flatnonzero(np.diff(keys).any(axis=0)) + 1).tolist(), len(arms)]
    return list(itertools.starmap(slice, itertools.pairwise(cuts)))
