"""One arm's step: sampling it, and the belief update. Everything else is built on these.

Both signal timings define one kernel, the chance of a signal and a next state:

    K[action, signal, state, next] = transitions[action, state, next] * signals[action, x, signal]

where x is `state` or `next`. It is applied in this factored form and never stored.
"""

from typing import NamedTuple

import numpy as np

from .._jit.decorators import kernel, leaf, routine
from .._jit.simd import Four, four_at, over, passed_of_two, plus, spread, times
from .._util.arrays import Floats, Ints
from .matrices import add_row, chance_at, entry, span
from .stochastic_table import FEW_STATES
from .tables import SIGNALS, STATES, Matrix, Shape, Tables, shape_of


@leaf
def pick(cdf: Floats, start: int, size: int, draw: float) -> int:
    """The outcome that a uniform `draw` selects from `cdf[start : start + size]`."""
    if size == 3:  # the commonest size, spelled out: the compiler does not unroll such loops
        return int(passed_of_two(cdf, start, draw))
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


@leaf
def _propagate_three(numbers: Floats, shape: Shape, action: int, signal: int, mass: Floats) -> Four:
    """For three states. The fourth lane means nothing: it reads on, at most into the `cdf`."""
    moves, signals = shape.moves.chances + action * 9, shape.signals
    at = shape.emissions.chances + action * 3 * signals + signal
    seen = (
        numbers[np.uint64(at)],
        numbers[np.uint64(at + signals)],
        numbers[np.uint64(at + 2 * signals)],
        1.0,
    )
    first, second, third = spread(mass[0]), spread(mass[1]), spread(mass[2])
    if not shape.from_next:
        first, second = times(first, spread(seen[0])), times(second, spread(seen[1]))
        third = times(third, spread(seen[2]))
    moved = plus(times(first, four_at(numbers, moves)), times(second, four_at(numbers, moves + 3)))
    moved = plus(moved, times(third, four_at(numbers, moves + 6)))
    return times(moved, seen) if shape.from_next else moved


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
        after = _propagate_three(numbers, shape, action, signal, mass)
        out[0], out[1], out[2] = after[:3]
        return after[0] + after[1] + after[2]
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


class Outcomes(NamedTuple):
    """A sparse mass, and where one action leads from it, signal by signal."""

    states: Ints  # the mass's, rising
    mass: Floats
    ends: Ints  # [signal + 1]: the range of each signal's entries in the next two
    following: Ints  # next states, rising
    masses: Floats
    scratch: Floats  # [state]: zeros


def room_for_outcomes(tables: Tables) -> Outcomes:
    states, signals = (tables.layout[:, column] for column in (STATES, SIGNALS))
    widest, most = states.max(), (states * signals).max()
    ends, following = np.zeros(signals.max() + 1, np.int64), np.empty(most, np.int64)
    start = np.empty(widest, np.int64), np.empty(widest)
    return Outcomes(*start, ends, following, np.empty(most), np.zeros(widest))


@routine
def all_outcomes(numbers: Floats, shape: Shape, action: int, size: int, out: Outcomes) -> float:
    """`propagate` for every signal at once, from the first `size` entries of `out.mass`.

    Returns the expected reward.
    """
    states, signals, base = shape.states, shape.signals, action * shape.states
    ends, scratch, reward, filled = out.ends, out.scratch, 0.0, 0
    for index in range(size):
        reward += out.mass[index] * numbers[np.uint64(shape.rewards + base + out.states[index])]
    low, high = states, 0
    for signal in range(1 if shape.from_next else signals):
        low, high = states, 0
        for index in range(size):
            row, weight = base + out.states[index], out.mass[index]
            if not shape.from_next:
                weight *= chance_at(numbers, shape.emissions, signals, row, signal)
            if weight != 0:
                reach = add_row(numbers, shape.moves, states, row, weight, scratch)
                low, high = min(low, reach[0]), max(high, reach[1])
        if not shape.from_next:
            for state in range(low, high):
                if scratch[state] != 0:
                    out.following[filled], out.masses[filled] = state, scratch[state]
                    filled, scratch[state] = filled + 1, 0.0
            ends[signal + 1] = filled
    if shape.from_next:  # sorted by signal in two rounds: one counts, and one fills in
        for signal in range(signals + 1):
            ends[signal] = 0
        for filling in range(2):
            for state in range(low, high):
                if scratch[state] != 0:
                    first, count = span(numbers, shape.emissions, signals, base + state)
                    for index in range(count):
                        signal, likelihood = entry(numbers, shape.emissions, first, index)
                        mass, at = scratch[state] * likelihood, ends[signal + 1]
                        ends[signal + 1] += mass != 0
                        if filling and mass != 0:
                            out.following[at], out.masses[at] = state, mass
                    scratch[state] *= 1 - filling
            for signal in range(0 if filling else signals):
                ends[signal + 1], filled = filled, filled + ends[signal + 1]
    return reward


@leaf
def _mean_over_signals(
    numbers: Floats, shape: Shape, row: int, vectors: Floats, rows: Ints, place: int
) -> float:
    first, count = span(numbers, shape.emissions, shape.signals, row)
    total = 0.0
    for index in range(count):
        signal, likelihood = entry(numbers, shape.emissions, first, index)
        total += likelihood * vectors[np.uint64(rows[np.uint64(signal)]), np.uint64(place)]
    return total


@routine
def expect_next(
    numbers: Floats,
    shape: Shape,
    action: int,
    states: Ints,
    places: Ints,
    vectors: Floats,
    rows: Ints,
    out: Floats,
    scratch: Floats,
) -> None:
    """Write the sum over signals of `K[action, signal] @ vectors[rows[signal]]`, at `states`.

    A vector has a state's value at `places[state]`.
    """
    base = action * shape.states
    shared = shape.from_next and len(states) == shape.states  # a next state's mean serves all
    for state in range(shape.states if shared else 0):
        scratch[state] = _mean_over_signals(numbers, shape, base + state, vectors, rows, state)
    for at in range(len(states)):
        first, count = span(numbers, shape.moves, shape.states, base + states[at])
        total = 0.0
        for index in range(count):
            following, chance = entry(numbers, shape.moves, first, index)
            if shared:
                total += chance * scratch[np.uint64(following)]
            elif chance != 0:
                row = base + (following if shape.from_next else states[at])
                place = places[np.uint64(following)]
                total += chance * _mean_over_signals(numbers, shape, row, vectors, rows, place)
        out[at] = total


@leaf
def update_belief(
    numbers: Floats, shape: Shape, action: int, signal: int, belief: Floats, scratch: Floats
) -> float:
    """Update `belief` in place, and return the signal's probability. If that is 0, it stays."""
    if shape.states == 3:
        after = _propagate_three(numbers, shape, action, signal, belief)
        total = after[0] + after[1] + after[2]
        if total > 0:
            belief[0], belief[1], belief[2] = over(after, spread(total))[:3]
        return total
    total = propagate(numbers, shape, action, signal, belief, scratch)
    if total > 0:
        for state in range(shape.states):
            belief[state] = scratch[state] / total
    return total


@kernel
def update_one(tables: Tables, action: int, signal: int, belief: Floats, scratch: Floats) -> float:
    """`update_belief` for the first type, to be called from Python."""
    return update_belief(tables.numbers, shape_of(tables, 0), action, signal, belief, scratch)
