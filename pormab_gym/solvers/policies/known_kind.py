"""Action values for a guess at each arm's hidden kind, as if the guess were known to be true.

The values are those of `lagrangian-knapsack` for a population like the problem's, in which every
arm's kind is known. An arm is looked up at its belief conditioned on the guessed kind.
"""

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
from .planning_points import planning_basis, table_notes

# The population is so large that rounding its shares to whole arms changes next to nothing.
_MIN_ARMS_PER_KIND = 50
_MIN_ARMS = 100_000
_TIE_TOLERANCE = 1e-11  # Probabilities or values are equal if they differ by less than this share.
_TIE_BONUS = 1e-6  # An action that ties with the passive one gets this share of a step's gain.


class _Kinds(NamedTuple):
    type_of: Ints  # [arm]
    kind_of: Ints  # [type, state]; -1 for padding
    known_type: Ints  # [type, kind]: the type in the population whose kinds are known


class KnownKindValues:
    """The values for all guesses.

    Attributes:
        price: the price in the population whose kinds are known.
        notes: the ways in which planning for that population was not the usual one.
    """

    def __init__(self, problem: Problem) -> None:
        labels = list(map(kinds_of, problem.arm_types))  # [type][state]
        self._has_kinds = any(kinds.max() > 0 for kinds in labels)
        if self._has_kinds:
            known, known_type = _with_known_kinds(problem, labels)
        else:
            known, known_type = problem, np.arange(len(labels))[:, None]
            labels = [np.zeros_like(kinds) for kinds in labels]
        kind_of = np.full((len(labels), problem.belief_shape[1]), -1)
        for row, kinds in zip(kind_of, labels, strict=True):
            row[: len(kinds)] = kinds
        basis = planning_basis(known)
        self.price = basis.price
        self.notes = table_notes(known)
        self._kinds = _Kinds(problem.type_of, kind_of, known_type)
        self._n_states = known.belief_shape[1]
        self._tie_bonus = _TIE_BONUS * basis.step_gain
        self._table = values_at_price(known, self.price)

    def at(self, beliefs: Floats, step: int, keys: Keys, likeliest: bool) -> Floats:
        """Return `values[episode, arm, action]` for a kind that is drawn from each belief.

        With `likeliest`, it is drawn only from the likeliest kinds.
        """
        beliefs = np.ascontiguousarray(beliefs, dtype=np.float64)
        types = np.empty(beliefs.shape[:2], np.int64)
        conditioned = np.zeros((*types.shape, self._n_states))
        _guess_kinds(self._kinds, beliefs, keys, likeliest, types, conditioned)
        # The types differ between episodes, so all their arms are looked up as one episode's.
        table = self._table._replace(type_of=types.ravel())
        values = table.at(conditioned.reshape(1, types.size, -1), step).reshape(*types.shape, -1)
        if not self._has_kinds:
            return values
        # Under a guess, acting may make no difference. Spare budget is then spent, as that teaches.
        gains = values - values[..., :1]
        is_tied = np.abs(gains[..., 1:]) <= _TIE_TOLERANCE * np.abs(values[..., :1])
        gains[..., 1:][is_tied] = self._tie_bonus
        return gains


def _with_known_kinds(problem: Problem, labels: list[Ints]) -> tuple[Problem, Ints]:
    """Return a problem with separate arms for each kind, and their types by `[type, kind]`."""
    pairs = [
        (arm_type, kind) for arm_type, kinds in enumerate(labels) for kind in range(kinds.max() + 1)
    ]
    factor = max(_MIN_ARMS_PER_KIND * len(pairs), _MIN_ARMS) / problem.n_arms
    counts, first_arms = factor * np.bincount(problem.type_of), []
    arms: list[Arm] = []
    for arm_type, kind in pairs:
        arm, states = problem.arm_types[arm_type], np.flatnonzero(labels[arm_type] == kind)
        first_arms.append(len(arms))
        arms += [one_kind(arm, states)] * (1 + int(counts[arm_type] * arm.belief[states].sum()))
    known = problem.replace(arms=arms, budget=capped(factor * budget_of(problem), LARGEST_NUMBER))
    known_type = np.zeros(np.max(pairs, axis=0) + 1, np.int64)
    known_type[tuple(np.transpose(pairs))] = known.type_of[first_arms]
    return known, known_type


@kernel
def _guess_kinds(
    kinds: _Kinds, beliefs: Floats, keys: Keys, likeliest: bool, types: Ints, conditioned: Floats
) -> None:
    """Draw each arm's kind, and fill in that kind's type and the belief conditioned on it."""
    posterior = np.empty(kinds.known_type.shape[1])
    for episode, key in enumerate(keys):
        for arm, arm_type in enumerate(kinds.type_of):
            belief, kind_of = beliefs[episode, arm], kinds.kind_of[arm_type]
            posterior[:] = 0.0
            for state, kind in enumerate(kind_of):
                if kind >= 0:
                    posterior[kind] += max(belief[state], 0.0)
            threshold = (1 - _TIE_TOLERANCE) * posterior.max() if likeliest else 0.0
            total = 0.0
            for probability in posterior:
                total += probability if probability >= threshold else 0.0
            remainder, guess = uniform(key, arm) * total, 0
            for kind, probability in enumerate(posterior):
                if probability > 0 and probability >= threshold and remainder >= 0:
                    guess = kind
                    remainder -= probability
            types[episode, arm] = kinds.known_type[arm_type, guess]
            position = 0
            for state, kind in enumerate(kind_of):
                if kind == guess and total > 0:
                    conditioned[episode, arm, position] = belief[state] / posterior[guess]
                    position += 1
