"""The compiled passes over units' histories: the filter, and the backward pass of EM.

An arm gets one more signal, "not seen", of likelihood 1 in every state. Each action also gets a
twin, numbered `n_actions` higher, that gives its signals and leaves the state as it is. The
ordinary belief update then serves for gaps and for baseline readings too. Each step is scaled
(Rabiner 1989), so no history is too long.
"""

import math
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._jit.decorators import kernel, leaf, routine
from ..._jit.threads import each, runs
from ..._util.arrays import Floats, Ints
from ...model.arm import Arm
from ...model.dynamics import propagate, update_belief
from ...model.matrices import chance_at, entry, span
from ...model.stochastic_table import FEW_STATES, Entries, stochastic_table_of
from ...model.tables import BELIEF, FROM_NEXT, Shape, Tables, pack, shape_of, shifted

_TINY = 1e-100  # a product of chances is moved into its logarithm when it falls below this
_NOTHING = 1e-200  # a state with less belief is left out of the backward pass, which divides by it
_NO_WEIGHT = 1e-16  # and so is a kind with less chance
_PARTS, _PART_WORK = 8, 3e6  # a pass is cut up for threads in this way, whatever their number

ASSUMED = -1  # In place of a signal: the log's default, until `settle_assumed` has checked it.


class Histories(NamedTuple):
    """Every step of some units, which share a model."""

    firsts: Ints  # [unit], into `actions` and `signals`
    ends: Ints
    origins: Ints  # [unit]: where the log's step 0 would be
    actions: NDArray[np.int32]
    signals: NDArray[np.int32]  # the arm's count of signals, where none was seen
    from_next: bool  # whether a step's signal is of the state after its move

    def of(self, units: Ints | slice) -> "Histories":
        firsts, ends, origins = self.firsts[units], self.ends[units], self.origins[units]
        return self._replace(firsts=firsts, ends=ends, origins=origins)

    @property
    def steps(self) -> int:
        return int((self.ends - self.firsts).sum())

    def places(self) -> Ints:
        """Of all the steps, unit after unit."""
        lengths = self.ends - self.firsts
        places: Ints = np.arange(lengths.sum()) + np.repeat(self.ends - lengths.cumsum(), lengths)
        return places

    def seen(self, unseen: int) -> int:
        """The count of signals."""
        return int(np.count_nonzero(self.signals[self.places()] != unseen))

    def telling(self, arm: Arm) -> NDArray[np.bool_]:
        """For `places`: whether a signal was seen that its action does not always give."""
        shown, places = arm.emissions.entries, self.places()
        sums = np.zeros((arm.n_actions, arm.n_signals + 1))
        np.add.at(sums, (shown.rows // arm.n_states, shown.columns), shown.values)
        sums[:, -1] = arm.n_states
        actions = self.actions[places] % arm.n_actions
        telling: NDArray[np.bool_] = sums[actions, self.signals[places]] < arm.n_states - 1e-9
        return telling

    def to_last_signal(self, unseen: int) -> "Histories":
        """Later steps, and units that show no signal, say nothing of the chances."""
        places = self.places()
        after = np.append(0, places[self.signals[places] != unseen] + 1)
        ends = after[np.searchsorted(after, self.ends, "right") - 1]
        return self._replace(ends=ends).of(np.flatnonzero(ends > self.firsts))

    def parts(self, work: float) -> list["Histories"]:
        """Runs of units, for so much `work` a step."""
        units, total = len(self.firsts), work * self.steps
        count = max(len(runs(units, total / max(units, 1))), min(_PARTS, int(total / _PART_WORK)))
        size = max(-(-units // count), 1)
        return [self.of(slice(first, first + size)) for first in range(0, max(units, 1), size)]


def extended(arm: Arm) -> Tables:
    """The arm with the signal "not seen", and with each action's twin that only reads the state."""
    starts, columns, values = arm.emissions.entries
    wider = Entries(
        starts + np.arange(len(starts)),
        np.insert(columns, starts[1:], arm.n_signals),
        np.insert(values, starts[1:], 1.0),
    )
    rows, shape = np.arange(len(starts) - 1), (2 * arm.n_actions, arm.n_states)
    staying = Entries(np.arange(len(starts)), rows % arm.n_states, np.ones(len(rows)))
    numbers = SimpleNamespace(
        **arm._arguments(),
        moves=stochastic_table_of(
            (*shape, arm.n_states), Entries.joined([arm.moves.entries, staying])
        ),
        emissions=stochastic_table_of((*shape, arm.n_signals + 1), Entries.joined([wider, wider])),
    )
    return pack([numbers], np.zeros(1, np.int64), 0.0)


def timed(tables: Tables, histories: Histories) -> Tables:
    """With a step's move and signal in the order that the histories have them."""
    layout = tables.layout.copy()
    layout[0, FROM_NEXT] = histories.from_next
    return tables._replace(layout=layout)


def step_work(arm: Arm) -> float:
    """The operations in one step of a pass, roughly."""
    return 20 + 3 * arm.moves.size / arm.n_actions


def filtered(arm: Arm, histories: Histories) -> tuple[Floats, Ints]:
    """The beliefs `[unit, state]` after the last step, and where each unit's first impossible
    signal is, or -1."""
    tables, work = timed(extended(arm), histories), step_work(arm)
    parts = each(lambda part: _filter(tables, part), histories.parts(work), histories.steps)
    beliefs, faults = zip(*parts, strict=True)
    return np.concatenate(beliefs), np.concatenate(faults)


@kernel
def _filter(tables: Tables, histories: Histories) -> tuple[Floats, Ints]:
    shape, units = shape_of(tables, 0), len(histories.firsts)
    beliefs, faults = np.empty((units, shape.states)), np.full(units, -1)
    scratch = np.empty(shape.states)
    for unit in range(units):
        _begin(tables, tables.numbers, beliefs[unit])
        for at in range(histories.firsts[unit], histories.ends[unit]):
            action, signal = _wide(histories.actions[at]), _wide(histories.signals[at])
            if update_belief(tables.numbers, shape, action, signal, beliefs[unit], scratch) == 0:
                faults[unit] = at
                break
    return beliefs, faults


def settle_assumed(arm: Arm, histories: Histories, default: int) -> None:
    """Replace `ASSUMED` by the default signal, or by "not seen" where that is impossible.

    A log of events has no row for the weeks after a death, and they do not show a living patient.
    """
    tables, parts = timed(extended(arm), histories), histories.parts(step_work(arm))
    each(lambda part: _settle(tables, part, default), parts, histories.steps)


@kernel
def _settle(tables: Tables, histories: Histories, default: int) -> None:
    shape, signals = shape_of(tables, 0), histories.signals
    belief, scratch = np.empty(shape.states), np.empty(shape.states)
    for unit in range(len(histories.firsts)):
        _begin(tables, tables.numbers, belief)
        for at in range(histories.firsts[unit], histories.ends[unit]):
            action = _wide(histories.actions[at])
            if signals[at] == ASSUMED:
                possible = propagate(tables.numbers, shape, action, default, belief, scratch) > 0
                signals[at] = default if possible else shape.signals - 1
            update_belief(tables.numbers, shape, action, _wide(signals[at]), belief, scratch)


@leaf
def _wide(number: np.int32) -> int:
    """Numba's `int` keeps a number's width, for which the dynamics would be compiled again."""
    return np.int64(number)  # type: ignore[return-value]


@leaf
def _begin(tables: Tables, numbers: Floats, belief: Floats) -> None:
    for state in range(len(belief)):
        belief[state] = numbers[tables.layout[0, BELIEF] + state]


@kernel
def forecasts(tables: Tables, histories: Histories, out: Floats) -> None:
    """Write the chance of each signal, given the unit's past, to `out[step, signal]`."""
    shape, row = shape_of(tables, 0), 0
    belief, scratch = np.empty(shape.states), np.empty(shape.states)
    for unit in range(len(histories.firsts)):
        _begin(tables, tables.numbers, belief)
        for at in range(histories.firsts[unit], histories.ends[unit]):
            action, seen = _wide(histories.actions[at]), _wide(histories.signals[at])
            for signal in range(out.shape[1]):
                out[row, signal] = propagate(tables.numbers, shape, action, signal, belief, scratch)
            update_belief(tables.numbers, shape, action, seen, belief, scratch)
            row += 1


class Expected(NamedTuple):
    log_likelihoods: Floats  # [unit]
    counts: Floats  # [kind, number]: of each start state and transition, where its chance lies
    shown: Floats  # [action * state, signal]: the counts of signals, if they were asked for


@kernel
def expect(
    tables: Tables,
    numbers: Floats,
    shares: Floats,
    histories: Histories,
    counting: bool,
    signal_rows: int,
) -> Expected:
    """The E step, for kinds whose `numbers[kind]` are laid out as those of `tables`."""
    shape, kinds, units = shape_of(tables, 0), len(shares), len(histories.firsts)
    out = Expected(np.empty(units), np.zeros(numbers.shape), np.zeros((signal_rows, shape.signals)))
    longest = 0
    for unit in range(units):
        longest = max(longest, histories.ends[unit] - histories.firsts[unit])
    beliefs, chances = np.empty((longest + 1, kinds, shape.states)), np.empty((longest, kinds))
    room = beliefs, chances, np.empty((2, kinds)), np.empty((2, shape.states))
    for unit in range(units):
        own = slice(histories.firsts[unit], histories.ends[unit])
        steps = histories.actions[own], histories.signals[own]
        out.log_likelihoods[unit] = _unit(tables, numbers, shares, steps, room, counting, out)
    return out


_Steps = tuple[NDArray[np.int32], NDArray[np.int32]]  # one unit's actions and signals
_Room = tuple[Floats, Floats, Floats, Floats]


@routine
def _unit(
    tables: Tables,
    numbers: Floats,
    shares: Floats,
    steps: _Steps,
    room: _Room,
    counting: bool,
    out: Expected,
) -> float:
    """Small arms get copies of the loops, in which less is left to be looked up."""
    shape = shape_of(tables, 0)
    none = shape.states - shape.states
    if shape.states == 3:
        shape = shifted(Shape(none + 3, *shape[1:]), none)
        return _passes(tables, shape, numbers, shares, steps, room, counting, out)
    if shape.states <= FEW_STATES:
        return _passes(tables, shifted(shape, none), numbers, shares, steps, room, counting, out)
    return _passes(tables, shape, numbers, shares, steps, room, counting, out)


@leaf
def _passes(
    tables: Tables,
    shape: Shape,
    numbers: Floats,
    shares: Floats,
    steps: _Steps,
    room: _Room,
    counting: bool,
    out: Expected,
) -> float:
    """One unit's log-likelihood."""
    beliefs, chances, logs, products = room[0], room[1], room[2][0], room[2][1]
    for kind in range(len(shares)):
        _begin(tables, numbers[kind], beliefs[0, kind])
        logs[kind], products[kind] = math.log(shares[kind]), 1.0
    for step in range(len(steps[0])):
        action, signal = _wide(steps[0][step]), _wide(steps[1][step])
        for kind in range(len(shares)):  # side by side, since each waits for its own last step
            after = beliefs[step + 1, kind]
            chance = propagate(numbers[kind], shape, action, signal, beliefs[step, kind], after)
            chances[step, kind] = scale = 1 / chance if chance > _NOTHING else 0.0
            for state in range(shape.states):
                after[state] *= scale
            products[kind] *= chance if chance > _NOTHING else 0.0
            if products[kind] < _TINY:
                logs[kind], products[kind] = logs[kind] + math.log(products[kind]), 1.0
    best, total = -np.inf, 0.0
    for kind in range(len(shares)):
        logs[kind] += math.log(products[kind])
        best = max(best, logs[kind])
    if best == -np.inf:
        return best
    for kind in range(len(shares)):
        products[kind] = math.exp(logs[kind] - best)
        total += products[kind]
    for kind in range(len(shares) * counting):
        if products[kind] > _NO_WEIGHT:
            later = room[3][0]
            for state in range(shape.states):
                later[state] = products[kind] / total
            _backward(shape, numbers[kind], steps, room, kind, out)
            for state in range(shape.states):
                start = beliefs[0, kind, state] * later[state]
                out.counts[kind, tables.layout[0, BELIEF] + state] += start
    return best + math.log(total)


@leaf
def _backward(
    shape: Shape, numbers: Floats, steps: _Steps, room: _Room, kind: int, out: Expected
) -> None:
    """`later` is the scaled likelihood of the signals to come, by state."""
    beliefs, scales, later, ahead = room[0], room[1], room[3][0], room[3][1]
    states, counts, last = shape.states, out.counts[kind], len(steps[0]) - 1
    for step in range(last, -1, -1):
        base, signal = _wide(steps[0][step]) * states, _wide(steps[1][step])
        before, after = beliefs[np.uint64(step), kind], beliefs[np.uint64(step + 1), kind]
        for state in range(states):
            ahead[state] = later[state] * scales[np.uint64(step), kind]
            if shape.from_next and later[state] != 0:
                row = base + state
                ahead[state] *= chance_at(numbers, shape.emissions, shape.signals, row, signal)
                if len(out.shown):
                    out.shown[row, signal] += after[state] * later[state]
        # No signal follows the last move if signals come before moves, so it is not counted.
        moved = 1.0 if shape.from_next or step < last else 0.0
        for state in range(states):
            row, factor, total = base + state, 1.0 if before[state] > _NOTHING else 0.0, 0.0
            if states <= FEW_STATES or factor != 0:
                if not shape.from_next:
                    factor *= chance_at(numbers, shape.emissions, shape.signals, row, signal)
                weight = moved * factor * before[state]
                first, count = span(numbers, shape.moves, states, row)
                for index in range(count):
                    following, chance = entry(numbers, shape.moves, first, index)
                    part = chance * ahead[np.uint64(following)]
                    counts[np.uint64(shape.moves.chances + first + index)] += weight * part
                    total += part
            later[state] = factor * total
            if len(out.shown) and not shape.from_next:
                out.shown[row, signal] += before[state] * later[state]
