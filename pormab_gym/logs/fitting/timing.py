"""From a log's rows to histories, in which each signal is of the state that it was seen in.

A step of an arm has a transition and a signal, in the order that `signal_from` gives. If the log
has the other order, each signal is shifted to the neighbouring step, where it is of the same
state. That credits it to the neighbouring row's action. But the actions may show that a signal came
from its own row's action, as an inspection's result does. Then nothing is shifted, and the filter
takes a step's transition and signal in the log's order instead of the arm's.

A signal that belongs to no transition, such as a baseline, gets a step that only reads the state
(see `filtering.py`). So the arrays have a spare position before each unit's first step, and another
after its last.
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
from ..reading.translation import BLANK, TranslatedRows, default_signal_of
from .filtering import ASSUMED, resolve_assumed
from .histories import Histories

Flags = NDArray[np.bool_]

# If an action shows the same signal this often and never another, the others may be unrecorded.
_SUSPICIOUS_REPEATS = 20
# This many are enough for that suspicion if most of the action's steps show no signal at all.
_SUSPICIOUS_REPEATS_AMONG_BLANKS = 5


class Timing(NamedTuple):
    """How the rows of one group were read."""

    seen_after: bool  # whether a row's signal was seen after its action
    shift: int  # -1, 0 or 1: a step's signal comes from the row this many steps later
    n_baselines: int  # the first rows that were read as showing the start state
    # [unit]: whether the start belief rules out its baseline, which was then not read as one.
    baseline_ruled_out: Flags
    n_entering_at_event: int  # the units that start at an event, in a log with no rows of enrolment
    is_ambiguous: bool  # whether the shift changes the likelihood, and the log could mean either


class _UnitRows(NamedTuple):
    """The rows of some units, by unit and then by step."""

    counts: Ints  # [unit]
    steps: Ints  # [row]
    contents: TranslatedRows

    @property
    def firsts(self) -> Ints:
        """`[unit]`: the index of its first row, or of where that would be."""
        firsts: Ints = self.counts.cumsum() - self.counts
        return firsts


class _Starts(NamedTuple):
    """How each unit enters the log. The last two fields are as in `Timing`."""

    first_steps: Ints  # [unit]
    baseline_rows: Ints
    baseline_ruled_out: Flags
    n_entering_at_event: int


class _SignalSupport:
    """Which of an arm's actions can give which signals.

    Attributes:
        can_give: `[action, signal]`, whether the action gives the signal in any state.
        is_uninformative: `[signal]`, whether the passive action gives it in every state.
        possible_at_start: `[signal]`, whether the start belief allows it as a baseline.
        depends_on_action: Whether any action has other signals than the passive one.
    """

    def __init__(self, arm: Arm) -> None:
        emissions = arm.emissions.entries
        actions, states = np.divmod(emissions.rows, arm.n_states)
        sum_over_states, start_mass = np.zeros((2, arm.n_actions, arm.n_signals))
        np.add.at(sum_over_states, (actions, emissions.columns), emissions.values)
        np.add.at(start_mass, (actions, emissions.columns), arm.belief[states])
        self.can_give: Flags = sum_over_states > 0
        self.is_uninformative: Flags = sum_over_states[0] > arm.n_states - 1e-9
        signals = np.arange(arm.n_signals)
        self.possible_at_start: Flags = start_mass[self.action_for(signals, 0), signals] > 0
        matrix = arm.emissions.matrix
        passive_rows = matrix[np.tile(np.arange(arm.n_states), arm.n_actions)]
        self.depends_on_action = bool(abs(matrix - passive_rows).max() > 1e-9)

    def action_for(self, signals: Ints | Codes, preferred: Codes | int) -> Ints:
        """Return the preferred action where it can give the signal, or else the first that can."""
        is_possible = self.can_give[preferred, signals.clip(0)] | (signals == ASSUMED)
        return np.where(is_possible, preferred, self.can_give.argmax(axis=0)[signals.clip(0)])


def build_histories(
    log: Log, arm: Arm, units: Ints, all_rows: TranslatedRows
) -> tuple[Histories, Timing]:
    """Lay out every step of these units, from each one's start to the log's end.

    A row at step `log.n_steps` is today's, and gives only its signal.
    """
    from_next = arm.signal_from == "next"
    seen_after = from_next if log.readings is None else log.readings == "after"
    support = _SignalSupport(arm)
    default_signal = default_signal_of(log, arm)
    if default_signal is not None and not support.can_give[0, default_signal]:
        raise PormabError(
            f"by the model, action {action_labels(arm).written[0]!r} never gives the default "
            f"signal {signal_labels(arm).written[default_signal]!r}; give what a missing row means"
        )
    rows = _rows_of_units(log, units, all_rows)
    rows = _one_row_per_step(rows, arm.costs, support, log.readings)
    if log.starts_together:
        rows = _with_rows_at_step_zero(rows)
    starts = _find_starts(rows, support, log.n_steps, seen_after, default_signal)
    histories, positions = _as_written(log, arm, rows, starts, default_signal)

    shift = 0
    is_ambiguous = False
    if seen_after != from_next:
        shift = -1 if seen_after else 1
        is_evidence = (rows.contents.signals >= 0) & (rows.steps < log.n_steps)
        is_evidence[starts.baseline_rows] = False
        as_written, if_shifted = _count_impossible(
            histories, positions[is_evidence], shift, support
        )
        if as_written < if_shifted:
            histories = histories._replace(from_next=seen_after)
            shift = 0
        elif as_written == if_shifted:
            is_ambiguous = support.depends_on_action and bool(is_evidence.any())
    timing = Timing(
        seen_after=seen_after,
        shift=shift,
        n_baselines=len(starts.baseline_rows),
        baseline_ruled_out=starts.baseline_ruled_out,
        n_entering_at_event=starts.n_entering_at_event,
        is_ambiguous=is_ambiguous,
    )
    histories = _with_signals_placed(histories, positions[starts.baseline_rows], timing, support)
    if default_signal is not None:
        resolve_assumed(arm, histories, default_signal)
    return histories, timing


def _rows_of_units(log: Log, units: Ints, all_rows: TranslatedRows) -> _UnitRows:
    starts = log.entries.starts
    counts = starts[units + 1] - starts[units]
    entries = np.arange(counts.sum()) + np.repeat(starts[units + 1] - counts.cumsum(), counts)
    return _UnitRows(counts, log.entries.steps[entries], all_rows.select(entries))


def _one_row_per_step(
    rows: _UnitRows, costs: Floats, support: _SignalSupport, readings: str | None
) -> _UnitRows:
    """Merge a unit's rows in one step into the dearest action, with the last signal it can give.

    Only a log that was read with `repeats="dearest"` has such rows.
    """
    actions, signals, no_action = rows.contents
    opens_step = np.diff(rows.steps, prepend=-1) != 0
    opens_step[rows.firsts[rows.counts > 0]] = True
    if opens_step.all():
        return rows
    merged_of_row = opens_step.cumsum() - 1
    first_rows = np.flatnonzero(opens_step)  # [merged row]
    last_rows = np.append(first_rows[1:], len(rows.steps)) - 1

    def best_rows(*keys: np.ndarray) -> Ints:
        """Return each step's row with the greatest keys. The last key decides first."""
        best: Ints = np.lexsort((*keys, merged_of_row))[last_rows]
        return best

    dearest = best_rows(actions > 0, ~no_action, costs[actions])
    dearest_action = actions[dearest][merged_of_row]  # [row]
    has_signal = signals >= 0
    if readings == "before":  # A later row's signal is of the state after the dearest action.
        has_signal &= np.arange(len(rows.steps)) <= dearest[merged_of_row]
    is_possible = has_signal & support.can_give[dearest_action, signals.clip(0)]
    # An impossible signal of a cheaper action is dropped. One of the dearest action itself is kept
    # as a last resort, so that it is reported as an error.
    is_of_dearest = has_signal & (actions == dearest_action)
    chosen = best_rows(is_of_dearest & ~is_possible, is_possible)
    is_usable = (is_possible | is_of_dearest)[chosen]
    merged_signals = np.where(is_usable, signals[chosen], signals[dearest])
    n_units = len(rows.counts)
    unit_of_row = np.repeat(np.arange(n_units), rows.counts)
    return _UnitRows(
        np.bincount(unit_of_row[first_rows], minlength=n_units),
        rows.steps[first_rows],
        rows.contents.select(dearest)._replace(signals=merged_signals),
    )


def _with_rows_at_step_zero(rows: _UnitRows) -> _UnitRows:
    """Give a blank row at step 0 to each unit that has none there."""
    is_missing = (rows.counts == 0) | (np.append(rows.steps, 0)[rows.firsts] > 0)
    where = rows.firsts[is_missing]
    contents = TranslatedRows(
        actions=np.insert(rows.contents.actions, where, 0),
        signals=np.insert(rows.contents.signals, where, BLANK),
        no_action=np.insert(rows.contents.no_action, where, True),
    )
    return _UnitRows(rows.counts + is_missing, np.insert(rows.steps, where, 0), contents)


def _find_starts(
    rows: _UnitRows,
    support: _SignalSupport,
    n_steps: int,
    seen_after: bool,
    default_signal: int | None,
) -> _Starts:
    """Find where each unit starts, and which first rows show a state and not an action's result."""
    has_rows = rows.counts > 0
    first_rows = rows.firsts[has_rows]
    # Down to `is_baseline`, each array has an element for each of these first rows.
    steps = rows.steps[first_rows]
    actions, signals, shows_state = rows.contents.select(first_rows)
    is_passive = actions == 0
    if default_signal is not None:
        signals = np.where(signals == BLANK, default_signal, signals)
    is_informative = (signals >= 0) & ~support.is_uninformative[signals.clip(0)] & (steps < n_steps)
    is_possible = support.possible_at_start[signals.clip(0)]
    is_late_event = is_informative & is_passive & (signals != default_signal) & (steps > 0)
    n_entering_at_event = 0
    if default_signal is not None and is_late_event.any():
        # Such a unit is in the log only because of its event. To count that step, and none of the
        # quiet ones before it, would overstate how often events happen. So the row is a baseline,
        # and the start belief describes units at their first signals. A first row with an action
        # is then a baseline as well, unless the start belief shows that it must be a step.
        actions_show_state = seen_after and is_possible[is_informative & ~is_passive].all()
        shows_state = is_passive | actions_show_state
        has_enrolment_rows = (is_passive & (signals == default_signal)).any()
        if not has_enrolment_rows:
            n_entering_at_event = int((is_late_event & is_possible).sum())
    is_baseline = shows_state & is_informative

    first_steps = np.full(len(rows.counts), n_steps)
    first_steps[has_rows] = steps
    ruled_out = np.zeros(len(rows.counts), bool)
    if seen_after or default_signal is not None:
        ruled_out[has_rows] = is_baseline & ~is_possible
    if default_signal is not None:
        first_steps[ruled_out] = 0  # Such a unit was there before its first event.
        is_baseline &= is_possible
    elif ruled_out.any():
        is_baseline[:] = False  # The first rows are then steps from a known start.
    return _Starts(first_steps, first_rows[is_baseline], ruled_out, n_entering_at_event)


def _as_written(
    log: Log, arm: Arm, rows: _UnitRows, starts: _Starts, default_signal: int | None
) -> tuple[Histories, Ints]:
    """Give each step the action and signal of its own row. Also return each row's position."""
    unseen = arm.n_signals
    lengths = log.n_steps - starts.first_steps
    padded_lengths = lengths + 2
    ends = padded_lengths.cumsum() - 1
    firsts = ends - lengths
    origins = ends - log.n_steps
    positions = np.repeat(origins, rows.counts) + rows.steps

    actions = np.zeros(padded_lengths.sum(), np.int32)
    actions[positions] = rows.contents.actions
    signals = np.full(len(actions), unseen if default_signal is None else ASSUMED, np.int32)
    signals[firsts - 1] = signals[ends] = unseen
    if default_signal is not None and (log.entries.steps == log.n_steps).any():
        signals[ends] = ASSUMED  # Today's signals are in, so a missing one is the default.
    written = rows.contents.signals
    is_filled = written != BLANK
    signals[positions[is_filled]] = np.where(written < 0, unseen, written)[is_filled]
    if default_signal is not None:
        blank_baselines = starts.baseline_rows[~is_filled[starts.baseline_rows]]
        signals[positions[blank_baselines]] = default_signal
    return Histories(firsts, ends, origins, actions, signals, arm.signal_from == "next"), positions


def _count_impossible(
    histories: Histories, positions: Ints, shift: int, support: _SignalSupport
) -> tuple[int, int]:
    """Count these signals that their actions cannot give, as they stand and if they are shifted."""
    is_step = np.ones(len(histories.actions), bool)
    is_step[histories.firsts - 1] = is_step[histories.ends] = False
    signals = histories.signals[positions]
    neighbours = positions - shift
    as_written = ~support.can_give[histories.actions[positions], signals]
    if_shifted = ~support.can_give[histories.actions[neighbours], signals] & is_step[neighbours]
    return int(as_written.sum()), int(if_shifted.sum())


def _with_signals_placed(
    histories: Histories, baselines: Ints, timing: Timing, support: _SignalSupport
) -> Histories:
    """Shift the signals, and give a reading-only step to those that belong to no transition.

    `baselines` has the positions of the baselines. The arrays of `histories` are changed.
    """
    firsts, ends = histories.firsts, histories.ends
    actions, signals = histories.actions, histories.signals
    n_actions, unseen = support.can_give.shape
    baseline_signals = signals[baselines]
    if timing.seen_after:
        signals[baselines] = unseen
    signals = np.roll(signals, -timing.shift)
    if timing.seen_after:
        preferred = actions[baselines + 1] if timing.shift else actions[baselines]
        actions[baselines] = n_actions + support.action_for(baseline_signals, preferred)
        signals[baselines] = baseline_signals
    elif not timing.shift:
        # The passive action reads most baselines itself. The rest need another action's signals,
        # and move to the spare position before the unit's first step.
        moved = baselines[~support.can_give[0, baseline_signals]]
        signals[moved - 1] = signals[moved]
        signals[moved] = unseen
    uses_spare_before = signals[firsts - 1] != unseen
    uses_spare_after = signals[ends] != unseen
    spares = np.concatenate([firsts[uses_spare_before] - 1, ends[uses_spare_after]])
    actions[spares] = n_actions + support.action_for(signals[spares], actions[spares])
    return histories._replace(
        firsts=firsts - uses_spare_before, ends=ends + uses_spare_after, signals=signals
    )


def one_sided_actions(arm: Arm, histories: Histories) -> list[tuple[int, int]]:
    """Find the actions whose steps show either one signal or none, though they can give others.

    That is how a log of events looks. Units' first steps are not counted, since an enrolment
    records what later steps leave out. The result has pairs of an action and its one signal.
    """
    later_steps = histories._replace(firsts=np.minimum(histories.firsts + 1, histories.ends))
    positions = later_steps.positions()
    width = arm.n_signals + 1
    actions = histories.actions[positions].astype(np.int64) % arm.n_actions
    pairs = actions * width + histories.signals[positions]
    counts = np.bincount(pairs, minlength=arm.n_actions * width).reshape(arm.n_actions, width)
    signal_counts = counts[:, : arm.n_signals]  # [action, signal]
    n_seen = signal_counts.sum(axis=1)
    n_unseen = counts[:, arm.n_signals]
    threshold = np.where(n_unseen > n_seen, _SUSPICIOUS_REPEATS_AMONG_BLANKS, _SUSPICIOUS_REPEATS)
    is_one_sided = (
        (np.count_nonzero(signal_counts, axis=1) == 1)
        & (n_unseen > 0)
        & (n_seen >= threshold)
        & (_SignalSupport(arm).can_give.sum(axis=1) > 1)
    )
    return [
        (int(action), int(signal_counts[action].argmax()))
        for action in np.flatnonzero(is_one_sided)
    ]
