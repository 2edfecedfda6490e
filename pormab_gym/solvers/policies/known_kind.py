"""Planning as if each arm's hidden kind were a guess at it."""

from typing import NamedTuple

import numpy as np

from ..._jit.decorators import kernel
from ..._util.arrays import Floats, Ints, Keys
from ...model.arm import Arm
from ...model.budget import capped
from ...model.checks import LARGEST_NUMBER
from ...model.kinds import kinds_of, one_kind
from ...model.problem import Problem, budget_of
from ...model.random_streams import uniform
from .action_values import values_at_price
from .planning_points import outlook

_ARMS_A_KIND, _FEWEST_ARMS = 50, 100_000  # so that rounding to whole arms changes next to nothing
_TIED = 1e-11  # chances or values are equal if they differ by less than this share
_NUDGE = 1e-6  # of a step's gain


class _Kinds(NamedTuple):
    type_of: Ints  # [arm]
    kind_of: Ints  # [type, state]; -1 for none
    told_type: Ints  # [type, kind]


class Told:
    """Values for a population like the problem's, in which every arm's kind is known."""

    def __init__(self, problem: Problem) -> None:
        labels = list(map(kinds_of, problem.arm_types))
        self._guesses = any(own.max() > 0 for own in labels)
        if self._guesses:
            told, told_type = _population(problem, labels)
        else:
            told, told_type = problem, np.arange(len(labels))[:, None]
            labels = [0 * own for own in labels]
        kind_of = np.full((len(labels), problem.belief_shape[1]), -1)
        for row, own in zip(kind_of, labels, strict=True):
            row[: len(own)] = own
        self._kinds = _Kinds(problem.type_of, kind_of, told_type)
        self._states, self._nudge = told.belief_shape[1], _NUDGE * outlook(told).step_gain
        self.price = outlook(told).price
        self._table = values_at_price(told, self.price)

    def values(self, beliefs: Floats, step: int, keys: Keys, likeliest: bool) -> Floats:
        """`[episode, arm, action]`, for a kind drawn from each belief, or one of its likeliest."""
        beliefs = np.ascontiguousarray(beliefs, dtype=np.float64)
        types, given = (
            np.empty(beliefs.shape[:2], np.int64),
            np.zeros((*beliefs.shape[:2], self._states)),
        )
        _guess(self._kinds, beliefs, keys, likeliest, types, given)
        table = self._table._replace(type_of=types.ravel())  # all episodes' arms, as one episode's
        values = table.at(given.reshape(1, types.size, -1), step).reshape(*types.shape, -1)
        if not self._guesses:
            return values
        # Under a guess, acting may make no difference. Spare budget is then spent, as that teaches.
        gains = values - values[..., :1]
        tied = np.abs(gains[..., 1:]) <= _TIED * np.abs(values[..., :1])
        gains[..., 1:][tied] = self._nudge
        return gains


def _population(problem: Problem, labels: list[Ints]) -> tuple[Problem, Ints]:
    """Each kind as arms of its own, in its share; and their types by `[type, kind]`."""
    pairs = [(index, kind) for index, own in enumerate(labels) for kind in range(own.max() + 1)]
    factor = max(_ARMS_A_KIND * len(pairs), _FEWEST_ARMS) / problem.n_arms
    counts, firsts = factor * np.bincount(problem.type_of), []
    arms: list[Arm] = []
    for index, kind in pairs:
        arm, states = problem.arm_types[index], np.flatnonzero(labels[index] == kind)
        firsts.append(len(arms))
        arms += [one_kind(arm, states)] * (1 + int(counts[index] * arm.belief[states].sum()))
    told = problem.replace(arms=arms, budget=capped(factor * budget_of(problem), LARGEST_NUMBER))
    type_of = np.zeros(np.max(pairs, axis=0) + 1, np.int64)
    type_of[tuple(np.transpose(pairs))] = told.type_of[firsts]
    return told, type_of


@kernel
def _guess(
    kinds: _Kinds, beliefs: Floats, keys: Keys, likeliest: bool, types: Ints, given: Floats
) -> None:
    """Fill in each arm's told type, and its belief given that kind."""
    chances = np.empty(kinds.told_type.shape[1])
    for episode, key in enumerate(keys):
        for arm, arm_type in enumerate(kinds.type_of):
            belief, kind_of = beliefs[episode, arm], kinds.kind_of[arm_type]
            chances[:] = 0.0
            for state, kind in enumerate(kind_of):
                if kind >= 0:
                    chances[kind] += max(belief[state], 0.0)
            least, total = (1 - _TIED) * chances.max() * likeliest, 0.0
            for chance in chances:
                total += chance * (chance >= least)
            left, chosen, place = uniform(key, arm) * total, 0, 0
            for kind, chance in enumerate(chances):
                if chance > 0 and chance >= least and left >= 0:
                    chosen, left = kind, left - chance
            types[episode, arm] = kinds.told_type[arm_type, chosen]
            for state, kind in enumerate(kind_of):
                if kind == chosen and total > 0:
                    given[episode, arm, place] = belief[state] / chances[chosen]
                    place += 1
