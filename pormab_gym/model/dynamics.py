"""One arm's step: sampling it, and the belief update. Everything else is built on these.

Both signal timings define one kernel, the chance of a signal and a next state:

    K[action, signal, state, next] = transitions[action, state, next] * signals[action, x, signal]

where x is `state` or `next`. It is applied in this factored form and never stored.
"""

import numpy as np

from ..arrays import Floats, Indices
from ..compiled import kernel, leaf, routine
from .chances import FEW_STATES
from .matrices import add_row, chance_at, entry, span
from .tables import Matrix, Shape, Tables, shape_of


@leaf
def pick(cdf: Floats, start: int, size: int, draw: float) -> int:
    """The outcome that a uniform `draw` selects from `cdf[start : start + size]`."""
    if size == 3:  # the commonest size, spelled out: the compiler does not unroll such loops
        return int(draw >= cdf[np.uint64(start)]) + int(draw >= cdf[np.uint64(start + 1)])
    outcome = 0
    for index in range(size - 1):
        outcome += draw >= cdf[np.uint64(start + index)]
    return outcome


@leaf
def _draw(numbers: Floats, matrix: Matrix, width: int, row: int, draw: float) -> int:
    if matrix.starts == 0:
        return pick(numbers, matrix.cdf + row * width, width, draw)
    first, count = span(numbers, matrix, width, row)
    return entry(numbers, matrix, first, pick(numbers, matrix.cdf + first, count, draw))[0]


@leaf
def sample_step(
    numbers: Floats, shape: Shape, action: int, state: int, move: float, show: float
) -> tuple[int, int]:
    """The next state and the signal, for the uniform draws `move` and `show`."""
    first = action * shape.states
    following = _draw(numbers, shape.moves, shape.states, first + state, move)
    shown = following if shape.from_next else state
    return following, _draw(numbers, shape.emissions, shape.signals, first + shown, show)


Triple = tuple[float, float, float]


@leaf
def _column(numbers: Floats, at: int, step: int) -> Triple:
    return numbers[np.uint64(at)], numbers[np.uint64(at + step)], numbers[np.uint64(at + 2 * step)]


@leaf
def _times(one: Triple, other: Triple) -> Triple:
    return one[0] * other[0], one[1] * other[1], one[2] * other[2]


@leaf
def _sum(triple: Triple) -> float:
    return triple[0] + triple[1] + triple[2]


@leaf
def propagate(
    numbers: Floats, shape: Shape, action: int, signal: int, mass: Floats, out: Floats
) -> float:
    """Write `mass @ K[action, signal]` to `out`, and return its sum."""
    states, signals, from_next = shape.states, shape.signals, shape.from_next
    if states > FEW_STATES:
        return _propagate_rows(numbers, shape, action, signal, mass, out)
    moves = shape.moves.chances + action * states * states
    emissions = shape.emissions.chances + action * states * signals + signal
    if states == 3:
        seen = _column(numbers, emissions, signals)
        before = _times((mass[0], mass[1], mass[2]), (1.0, 1.0, 1.0) if from_next else seen)
        moved = (
            _sum(_times(before, _column(numbers, moves, 3))),
            _sum(_times(before, _column(numbers, moves + 1, 3))),
            _sum(_times(before, _column(numbers, moves + 2, 3))),
        )
        after = _times(moved, seen) if from_next else moved
        out[0], out[1], out[2] = after
        return _sum(after)
    total = 0.0
    for following in range(states):
        chance = 0.0
        if from_next:
            likelihood = numbers[np.uint64(emissions + following * signals)]
            if likelihood != 0:
                for state in range(states):
                    chance += mass[state] * numbers[np.uint64(moves + state * states + following)]
                chance *= likelihood
        else:
            for state in range(states):
                chance += (
                    mass[state]
                    * numbers[np.uint64(emissions + state * signals)]
                    * numbers[np.uint64(moves + state * states + following)]
                )
        out[following] = chance
        total += chance
    return total


@routine
def _propagate_rows(
    numbers: Floats, shape: Shape, action: int, signal: int, mass: Floats, out: Floats
) -> float:
    """The same sums in the same order, over the non-zeros only."""
    states, first, low, high = shape.states, action * shape.states, shape.states, 0
    for state in range(states):
        out[state] = 0.0
    for state in range(states):
        weight = mass[state]
        if weight != 0:
            if not shape.from_next:
                weight *= chance_at(numbers, shape.emissions, shape.signals, first + state, signal)
            reach = add_row(numbers, shape.moves, states, first + state, weight, out)
            low, high = min(low, reach[0]), max(high, reach[1])
    total = 0.0
    for state in range(low, high):
        if shape.from_next and out[state] != 0:
            out[state] *= chance_at(numbers, shape.emissions, shape.signals, first + state, signal)
        total += out[state]
    return total


@leaf
def expect_next(
    tables: Tables, action: int, vectors: Floats, rows: Indices, out: Floats, scratch: Floats
) -> None:
    """Write the sum over signals of `K[action, signal] @ vectors[rows[signal]]`, for type 0."""
    numbers, shape = tables.numbers, shape_of(tables, 0)
    for state in range(shape.states):
        first, count = span(numbers, shape.moves, shape.states, action * shape.states + state)
        out[state] = 0.0
        for index in range(count):
            following, chance = entry(numbers, shape.moves, first, index)
            shown = action * shape.states + (following if shape.from_next else state)
            start, signals = span(numbers, shape.emissions, shape.signals, shown)
            for other in range(signals):
                signal, likelihood = entry(numbers, shape.emissions, start, other)
                out[state] += chance * likelihood * vectors[rows[signal], following]


@leaf
def update_belief(
    numbers: Floats, shape: Shape, action: int, signal: int, belief: Floats, scratch: Floats
) -> float:
    """Update `belief` in place, and return the signal's probability. If that is 0, it stays."""
    total = propagate(numbers, shape, action, signal, belief, scratch)
    if total > 0 and shape.states == 3:
        belief[0], belief[1], belief[2] = scratch[0] / total, scratch[1] / total, scratch[2] / total
    elif total > 0:
        for state in range(shape.states):
            belief[state] = scratch[state] / total
    return total


@kernel
def update_one(tables: Tables, action: int, signal: int, belief: Floats, scratch: Floats) -> float:
    """`update_belief` for the first type, to be called from Python."""
    return update_belief(tables.numbers, shape_of(tables, 0), action, signal, belief, scratch)
