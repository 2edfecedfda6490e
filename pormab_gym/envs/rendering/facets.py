"""What a picture shows of a state: its kind, and the *rest* beside that and any known part."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Ints
from ..._util.text import printable
from ...model.arm import Arm
from ...model.kinds import SEPARATOR, kinds_of
from ...model.problem import Problem
from ...solvers.graph.bundle import Blocks, known_part

_LONGEST = 24  # characters of a name
_Labels = tuple[Ints, tuple[str, ...]]  # [state], and their names if there are any


class Facet(NamedTuple):
    of: Ints  # [arm, state]
    names: list[str]  # the arms' if they agree, otherwise numbers


def facets(problem: Problem) -> tuple[Facet, Facet]:
    """The rest, and the kind."""
    found: dict[object, tuple[_Labels, _Labels]] = {}
    by_type = []
    for arm in problem.arm_types:
        key = arm.moves.key, arm.emissions.key, (arm.belief > 0).tobytes(), arm.state_names
        if key not in found:
            found[key] = _split(arm)
        by_type.append(found[key])

    rests, kinds = zip(*by_type, strict=True)
    most = max(labels.max() for labels, _ in kinds)
    hidden = {names for labels, names in kinds if labels.any()} or {()}
    kind_names = _agreed(hidden, most + 1, "kind")
    if most and not all(labels.any() for labels, _ in kinds):
        kinds = tuple((own if own.any() else own + most + 1, ()) for own, _ in kinds)
        kind_names.append("known")
    count = max(labels.max() for labels, _ in rests) + 1
    state_names = _agreed({names for _, names in rests}, count, "state")
    return Facet(_by_arm(problem, rests), state_names), Facet(_by_arm(problem, kinds), kind_names)


def _agreed(names: set[tuple[str, ...]], count: int, word: str) -> list[str]:
    shared = next(iter(names)) if len(names) == 1 else ()
    if len(shared) != count or not all(shared):
        return [f"{word} {number}" for number in range(count)]
    return [printable(name)[:_LONGEST] for name in shared]


def _by_arm(problem: Problem, by_type: Sequence[_Labels]) -> Ints:
    width = problem.belief_shape[1]
    table: Ints = np.array([np.pad(own, (0, width - len(own))) for own, _ in by_type])
    return table[problem.type_of]


def _split(arm: Arm) -> tuple[_Labels, _Labels]:
    """Names such as `age 3: cracked` say what the rest is. Otherwise it is a state's position."""
    found, names = kinds_of(arm), arm.state_names or ()
    kinds = np.maximum(found, 0)
    parts = known_part(arm, arm.belief[None])
    if (found.any() or parts.any()) and names and all(SEPARATOR in name for name in names):
        words = [name.split(SEPARATOR) for name in names]
        places = {last: place for place, last in enumerate(dict.fromkeys(w[-1] for w in words))}
        members = (np.flatnonzero(found == kind) for kind in range(kinds.max() + 1))
        heads = (_shared_start([words[state][:-1] for state in own]) for own in members)
        rest = np.array([places[own[-1]] for own in words])
        return (rest, tuple(places)), (kinds, tuple(heads))
    if kinds.any():
        return (Blocks.of([found - found.min()]).place_of, ()), (kinds, ())
    # Where nearly all is known, as with a state that is seen, the known part is what to show.
    if 0 < 2 * parts.max() < arm.n_states:
        return (Blocks.of([parts]).place_of, ()), (kinds, ())
    return (np.arange(arm.n_states), names), (kinds, ())


def _shared_start(names: list[list[str]]) -> str:
    alike = itertools.takewhile(lambda words: len(set(words)) == 1, zip(*names, strict=False))
    return SEPARATOR.join(words[0] for words in alike)
