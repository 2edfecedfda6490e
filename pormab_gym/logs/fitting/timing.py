"""From a log's rows to histories, in which each signal is read at the moment when it was seen.

A step of an arm is a move and a signal, in the order that `signal_from` gives. If the log has the
other order, each signal is moved to the neighbouring step, where it is of the same state. That
credits it to the neighbouring row's action. Where the actions show that it came from its own row's
action, as an inspection's result does, it stays, and the passes take the log's order instead.

A signal that belongs to no move, such as a baseline, gets a step that only reads the state. So each
unit has a spare place before its first step, and another after the log's last.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._util.arrays import Floats, Ints
from ..._util.errors import PormabError
from ...model.arm import Arm
from ..reading.cells import Codes
from ..reading.labels import action_labels, signal_labels
from ..reading.log import Log
from ..reading.translation import BLANK, Rows, default_signal_of
from .passes import ASSUMED, Histories, settle_assumed

Flags = NDArray[np.bool_]

# So many equal signals of an action suggest that others go unrecorded. The first count does so only
# if most of the action's steps show none.
_FEW_ALIKE, _MANY_ALIKE = 5, 20


class Timing(NamedTuple):
    """How the rows of one group were read."""

    after: bool  # whether a row's signal was seen after its action
    shift: int  # a step's signal is from the row so many steps later
    baselines: int  # first rows that were read as the start state
    # [unit]: whether the start belief rules out the baseline, so that it was not read as one.
    ruled_out: Flags
    entries_by_event: int  # units that start at an event, in a log that has no rows of enrolment
    ambiguous: bool  # whether the shift changes the signals' chances, and the log could mean either


class _Starts(NamedTuple):
    steps: Ints  # [unit]: its first
    baselines: Ints  # the rows that are baselines
    ruled_out: Flags  # [unit], as in `Timing`
    entries_by_event: int


class _Sensors:
    """Which actions can give which signals, and so which one a bare reading is credited to."""

    def __init__(self, arm: Arm) -> None:
        emissions, shape = arm.emissions.entries, (arm.n_actions, arm.n_signals)
        actions, states = np.divmod(emissions.rows, arm.n_states)
        sums, at_start = np.zeros(shape), np.zeros(shape)
        np.add.at(sums, (actions, emissions.columns), emissions.values)
        np.add.at(at_start, (actions, emissions.columns), arm.belief[states])
        self.can_give: Flags = sums > 0  # [action, signal]
        self.says_nothing: Flags = sums[0] > arm.n_states - 1e-9  # passive always gives it
        by_action = arm.emissions.matrix
        first = by_action[np.tile(np.arange(arm.n_states), arm.n_actions)]
        self.depend_on_action = bool(abs(by_action - first).max() > 1e-9)
        signals = np.arange(arm.n_signals)
        self.possible_at_start: Flags = at_start[self.of(signals, 0), signals] > 0

    def of(self, signals: Ints | Codes, preferred: Codes | int) -> Ints:
        """The preferred action where it can give the signal, and otherwise the first that can."""
        fits = self.can_give[preferred, signals.clip(0)] | (signals == ASSUMED)
        return np.where(fits, preferred, self.can_give.argmax(axis=0)[signals.clip(0)])


def histories_of(log: Log, arm: Arm, units: Ints, all_rows: Rows) -> tuple[Histories, Timing]:
    """For these of the log's units. A row at step `n_steps` gives at most its signal."""
    from_next = arm.signal_from == "next"
    after = from_next if log.readings is None else log.readings == "after"
    sensors, default = _Sensors(arm), default_signal_of(log, arm)
    if default is not None and not sensors.can_give[0, default]:
        raise PormabError(
            f"by the model, action {action_labels(arm).written[0]!r} never gives the default "
            f"signal {signal_labels(arm).written[default]!r}; give what a missing row means"
        )
    counts, steps, rows = _rows_of(log, units, all_rows, arm.costs, sensors.can_give)
    if log.starts_together:
        counts, steps, rows = _with_blank_first_cells(counts, steps, rows)
    starts = _starts(counts, steps, rows, sensors, log.n_steps, after, default)

    # Each step first gets the action and signal of its own row.
    lengths, unseen = log.n_steps - starts.steps, arm.n_signals
    ends = (lengths + 2).cumsum() - 1
    firsts, origins = ends - lengths, ends - log.n_steps
    places = np.repeat(origins, counts) + steps
    actions = np.zeros((lengths + 2).sum(), np.int32)
    signals = np.full(len(actions), unseen if default is None else ASSUMED, np.int32)
    signals[firsts - 1] = signals[ends] = unseen
    if default is not None and (log.entries.steps == log.n_steps).any():
        signals[ends] = ASSUMED  # Today's signals are in, so a missing one is the default.
    filled = rows.signals != BLANK
    actions[places] = rows.actions
    signals[places[filled]] = np.where(rows.signals < 0, unseen, rows.signals)[filled]
    if default is not None:
        signals[places[starts.baselines[~filled[starts.baselines]]]] = default
    histories = Histories(firsts, ends, origins, actions, signals, from_next)

    shift, ambiguous = 0, False
    if after != from_next:
        compared = (rows.signals >= 0) & (steps < log.n_steps)
        compared[starts.baselines] = False
        shift = -1 if after else 1
        as_written, shifted = _count_impossible(histories, places[compared], shift, sensors)
        ambiguous = as_written == shifted and sensors.depend_on_action and bool(compared.any())
        if as_written < shifted:
            histories, shift = histories._replace(from_next=after), 0
    timing = Timing(
        after, shift, len(starts.baselines), starts.ruled_out, starts.entries_by_event, ambiguous
    )
    histories = _with_readings_placed(histories, places[starts.baselines], timing, sensors)
    if default is not None:
        settle_assumed(arm, histories, default)
    return histories, timing


def _starts(
    counts: Ints,
    steps: Ints,
    rows: Rows,
    sensors: _Sensors,
    n_steps: int,
    after: bool,
    default: int | None,
) -> _Starts:
    """Where each unit starts, and which first rows show a state and not an action's outcome."""
    present = np.flatnonzero(counts)
    first = (counts.cumsum() - counts)[present]
    signals, is_passive = rows.signals[first], rows.actions[first] == 0
    if default is not None:
        signals = np.where(signals == BLANK, default, signals)
    informative = (signals >= 0) & ~sensors.says_nothing[signals.clip(0)] & (steps[first] < n_steps)
    possible = sensors.possible_at_start[signals.clip(0)]
    shows_state, entries_by_event = rows.unnamed[first], 0
    late_events = informative & is_passive & (signals != default) & (steps[first] > 0)
    if default is not None and late_events.any():
        # Such a unit is in the log only because of its event. To count that step, and none of the
        # quiet ones before it, would overstate how often events happen. The start belief then
        # describes units at their first signals, so an action's first row is a baseline as well,
        # unless the start belief shows that it is a step.
        actions_show_state = after and possible[informative & ~is_passive].all()
        shows_state = is_passive | actions_show_state
        if not (is_passive & (signals == default)).any():
            entries_by_event = int((late_events & possible).sum())
    is_baseline = shows_state & informative
    ruled_out, first_steps = np.zeros(len(counts), bool), np.full(len(counts), n_steps)
    first_steps[present] = steps[first]
    if after or default is not None:
        ruled_out[present] = is_baseline & ~possible
    if default is not None:
        first_steps[ruled_out] = 0  # Such a unit was there before its first event.
        is_baseline &= possible
    elif ruled_out.any():
        is_baseline[:] = False  # The first rows are then steps from a known start.
    return _Starts(first_steps, first[is_baseline], ruled_out, entries_by_event)


def _count_impossible(
    histories: Histories, places: Ints, shift: int, sensors: _Sensors
) -> tuple[int, int]:
    """How many of these signals their own rows' actions cannot give, and their neighbours'."""
    is_step = np.ones(len(histories.actions), bool)
    is_step[histories.firsts - 1] = is_step[histories.ends] = False
    signals, neighbours = histories.signals[places], places - shift
    as_written = ~sensors.can_give[histories.actions[places], signals]
    shifted = ~sensors.can_give[histories.actions[neighbours], signals] & is_step[neighbours]
    return int(as_written.sum()), int(shifted.sum())


def _with_readings_placed(
    histories: Histories, baselines: Ints, timing: Timing, sensors: _Sensors
) -> Histories:
    """Shift the signals, and give those that belong to no move a step that only reads the state."""
    firsts, ends, _, actions, signals, _ = histories
    n_actions, unseen = sensors.can_give.shape
    readings = signals[baselines]
    if timing.after:
        signals[baselines] = unseen
    signals = np.roll(signals, -timing.shift)
    if timing.after:
        preferred = actions[baselines + 1] if timing.shift else actions[baselines]
        actions[baselines] = n_actions + sensors.of(readings, preferred)
        signals[baselines] = readings
    elif not timing.shift:
        # The passive action reads most baselines itself. The rest need another action's signals.
        moved = baselines[~sensors.can_give[0, readings]]
        signals[moved - 1], signals[moved] = signals[moved], unseen
    leading, trailing = signals[firsts - 1] != unseen, signals[ends] != unseen
    spare = np.concatenate([firsts[leading] - 1, ends[trailing]])
    actions[spare] = n_actions + sensors.of(signals[spare], actions[spare])
    return histories._replace(firsts=firsts - leading, ends=ends + trailing, signals=signals)


def _rows_of(
    log: Log, units: Ints, all_rows: Rows, costs: Floats, can_give: Flags
) -> tuple[Ints, Ints, Rows]:
    """Each unit's count of rows, and their steps and contents, with one row for a step.

    Of several rows in a step, that has the dearest action, and the last signal that it can give.
    """
    starts = log.entries.starts
    counts = starts[units + 1] - starts[units]
    entries = np.arange(counts.sum()) + np.repeat(starts[units + 1] - counts.cumsum(), counts)
    steps, rows = log.entries.steps[entries], Rows(*(part[entries] for part in all_rows))
    is_new = np.diff(steps, prepend=-1) != 0
    is_new[(counts.cumsum() - counts)[counts > 0]] = True
    if is_new.all():
        return counts, steps, rows
    step_of, firsts = is_new.cumsum() - 1, np.flatnonzero(is_new)
    lasts = np.append(firsts[1:], len(steps)) - 1
    dearest = np.lexsort((rows.actions > 0, ~rows.unnamed, costs[rows.actions], step_of))[lasts]
    seen = rows.signals >= 0
    if log.readings == "before":  # A later row's signal is of the state after that action.
        seen &= np.arange(len(steps)) <= dearest[step_of]
    fits = seen & can_give[rows.actions[dearest][step_of], rows.signals.clip(0)]
    # If the dearest action can give none of the signals, those of cheaper actions are dropped.
    same_action = seen & (rows.actions == rows.actions[dearest][step_of])
    latest = np.lexsort((np.maximum(2 * fits, same_action), step_of))[lasts]
    signals = np.where((fits | same_action)[latest], rows.signals[latest], rows.signals[dearest])
    counts = np.bincount(np.repeat(np.arange(len(units)), counts)[firsts], minlength=len(units))
    return counts, steps[firsts], Rows(rows.actions[dearest], signals, rows.unnamed[dearest])


def _with_blank_first_cells(counts: Ints, steps: Ints, rows: Rows) -> tuple[Ints, Ints, Rows]:
    """Give a blank row at step 0 to each unit that has none there."""
    firsts = counts.cumsum() - counts
    missing = (counts == 0) | (np.append(steps, 0)[firsts] > 0)
    at, blank = firsts[missing], (0, BLANK, True)
    rows = Rows(*(np.insert(part, at, cell) for part, cell in zip(rows, blank, strict=True)))
    return counts + missing, np.insert(steps, at, 0), rows


def one_sided_actions(arm: Arm, histories: Histories) -> list[tuple[int, int]]:
    """The actions whose steps show one signal or none, though they can give others; each with it.

    That is how a log of events looks. Units' first steps are not counted, since an enrolment
    records what later steps leave out.
    """
    places = histories._replace(firsts=np.minimum(histories.firsts + 1, histories.ends)).places()
    width = arm.n_signals + 1
    pairs = histories.actions[places].astype(np.int64) % arm.n_actions * width
    tally = np.bincount(pairs + histories.signals[places], minlength=arm.n_actions * width)
    seen, unseen = np.split(tally.reshape(arm.n_actions, width), [-1], axis=1)
    n_seen, n_unseen = seen.sum(axis=1), unseen[:, 0]
    one_sided = (np.count_nonzero(seen, axis=1) == 1) & (n_unseen > 0)
    one_sided &= n_seen >= np.where(n_unseen > n_seen, _FEW_ALIKE, _MANY_ALIKE)
    one_sided &= _Sensors(arm).can_give.sum(axis=1) > 1
    return [(int(action), int(seen[action].argmax())) for action in np.flatnonzero(one_sided)]
