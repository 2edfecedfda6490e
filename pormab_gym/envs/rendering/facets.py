"""What a picture shows of a state: its kind, and the *rest* beside that and any known part."""

from typing import NamedTuple

import numpy as np

from ...arrays import Ints
from ...model.arm import Arm
from ...model.kinds import SEPARATOR, kinds_of
from ...model.problem import Problem
from ...solvers.graph.bundle import Blocks, known_part
from ...text import printable

_LONGEST = 24  # characters of a name


class Facet(NamedTuple):
    of: Ints  # [arm, state]
    names: list[str]  # the arms' if they agree, otherwise numbers


def facets(problem: Problem) -> tuple[Facet, Facet]:
    """The rest, and the kind."""
    found: dict[object, tuple[tuple[Ints, tuple[str, ...]], ...]] = {}
    by_type = []
    for arm in problem.arm_types:
        key = arm.moves.key, arm.emissions.key, (arm.belief > 0).tobytes(), arm.state_names
        if key not in found:
            found[key] = _split(arm)
        by_type.append(found[key])

    def joined(index: int, word: str) -> Facet:
        labels, names = zip(*(own[index] for own in by_type), strict=True)
        width = problem.belief_shape[1]
        table = np.array([np.pad(own, (0, width - len(own))) for own in labels])
        numbers = [f"{word} {number}" for number in range(table.max() + 1)]
        shared = names[0] if len(set(names)) == 1 and len(names[0]) == len(numbers) else numbers
        return Facet(table[problem.type_of], [printable(name)[:_LONGEST] for name in shared])

    return joined(0, "state"), joined(1, "kind")


def _split(arm: Arm) -> tuple[tuple[Ints, tuple[str, ...]], ...]:
    """Names such as `age 3: cracked` say what the rest is. Otherwise it is a state's position."""
    kinds, names = np.maximum(kinds_of(arm), 0), arm.state_names or ()
    parts = kinds if kinds.any() else known_part(arm, arm.belief[None])
    if names and all(SEPARATOR in name for name in names):
        heads, _, tails = zip(*(name.rpartition(SEPARATOR) for name in names), strict=True)
        places = {tail: place for place, tail in enumerate(dict.fromkeys(tails))}
        firsts = np.unique(kinds, return_index=True)[1]
        rest = np.array([places[tail] for tail in tails])
        return (rest, tuple(places)), (kinds, tuple(heads[first] for first in firsts))
    # Where nearly all is known, as with a state that is seen, the known part is what to show.
    if not parts.any() or not (kinds.any() or 2 * parts.max() < arm.n_states):
        return (np.arange(arm.n_states), names), (kinds, ())
    return (Blocks.of([parts]).place_of, ()), (kinds, ())
