"""Arms that are told their hidden kinds at the start. That can only help them."""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Ints
from ...model.arm import Arm
from ...model.budget import capped
from ...model.checks import LARGEST_NUMBER
from ...model.kinds import kinds_of, one_kind
from ...model.problem import Problem, budget_of

_ARMS_A_KIND, _FEWEST_ARMS = 50, 100_000  # so that rounding to whole arms changes next to nothing


class Population(NamedTuple):
    """`factor` times the problem's budget, and each kind as at least so many times its arms.

    At any prices an arm gains at least 0 over doing nothing. So this problem's relaxation gains at
    least `factor` times as much as the first.
    """

    problem: Problem
    type_of: Ints  # [type, kind]
    factor: float


def told_population(problem: Problem) -> Population | None:
    """None if no arm has hidden kinds."""
    labels = list(map(kinds_of, problem.arm_types))
    pairs = [(index, kind) for index, own in enumerate(labels) for kind in range(own.max() + 1)]
    if len(pairs) == len(labels):
        return None
    factor = max(_ARMS_A_KIND * len(pairs), _FEWEST_ARMS) / problem.n_arms
    counts, firsts = factor * np.bincount(problem.type_of), []
    arms: list[Arm] = []
    for index, kind in pairs:
        arm, states = problem.arm_types[index], np.flatnonzero(labels[index] == kind)
        firsts.append(len(arms))
        arms += [one_kind(arm, states)] * (1 + math.floor(counts[index] * arm.belief[states].sum()))
    told = problem.replace(arms=arms, budget=capped(factor * budget_of(problem), LARGEST_NUMBER))
    type_of = np.zeros(np.max(pairs, axis=0) + 1, np.int64)
    type_of[tuple(np.transpose(pairs))] = told.type_of[firsts]
    return Population(told, type_of, factor)
