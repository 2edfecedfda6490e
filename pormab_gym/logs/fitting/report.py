"""A fit as text and as a table."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._util.arrays import Floats, Ints
from ..._util.text import aligned, printable
from ...model.arm import Arm
from ..reading.labels import action_labels, signal_labels
from ..reading.log import Log
from .groups import Group
from .held_out import HeldOut
from .intervals import LEVEL, Intervals
from .population import MOVES, SHARES, SIGNALS, START, Population, kind_name

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("group", "kind", "table", "action", "state", "to", "chance", "low", "high", "looks")
_TABLES = ("shares", "belief", "transitions", "signals")
_INFORMED = 3.0  # looks
_GRID = 5  # a table with more columns is listed by its entries
_MOST_ROWS, _MOST_ENTRIES, _MOST_GROUPS = 24, 4, 6  # that are printed
_CAVEAT = """\
The fit takes each action as chosen at random, or from what the log shows. If staff acted on facts
that are not in the log, such as who sounded unwell, their effect is put down to the action."""

Cell = str | float | None


class GroupFit(NamedTuple):
    group: Group
    population: Population
    chances: Floats
    arm: Arm
    log_likelihood: float
    intervals: Intervals
    held_out: HeldOut | None


def state_labels(arm: Arm) -> Sequence[str]:
    return arm.state_names or [f"state {state}" for state in range(arm.n_states)]


def rows_of(fits: Sequence[GroupFit]) -> Iterator[list[Cell]]:
    """Under `COLUMNS`."""
    for fit in fits:
        own, guess = fit.population, fit.group.arm
        states, actions = state_labels(guess), action_labels(guess).written
        signals = signal_labels(guess).written
        places = np.array([own.table, own.kind, own.row, own.column]).T.tolist()
        numbers = np.array([fit.chances, *fit.intervals]).T.tolist()
        for (table, kind, row, column), figures in zip(places, numbers, strict=True):
            action, state = divmod(row, guess.n_states)
            yield [
                fit.group.name,
                None if table == SIGNALS else kind_name(column if table == SHARES else kind),
                _TABLES[table],
                *((actions[action], states[state]) if table >= MOVES else (None, None)),
                None if table == SHARES else (signals if table == SIGNALS else states)[column],
                *(None if np.isnan(figure) else figure for figure in figures),
            ]


def frame_of(fits: Sequence[GroupFit]) -> "pd.DataFrame":
    import pandas as pd

    frame = pd.DataFrame(rows_of(fits), columns=list(COLUMNS))
    return frame.astype(dict.fromkeys(COLUMNS[6:], float))


def text_of(log: Log, fits: Sequence[GroupFit]) -> str:
    total = sum(fit.log_likelihood for fit in fits)
    parts = ["\n".join([f"{log.source}: {log}. Log-likelihood {total:,.1f}.", *log.notes])]
    for fit in fits[:_MOST_GROUPS]:
        if len(fits) > 1:
            units = len(fit.group.units)
            parts.append(
                f"Group {printable(fit.group.name or '')!r}: {units:,} unit{'s' * (units > 1)}"
            )
        parts += [_held_out(fit), *_tables(fit), f"{_uninformed(fit)}\n{_timing(log, fit.group)}"]
    if len(fits) > _MOST_GROUPS:
        parts.append(f"{len(fits) - _MOST_GROUPS:,} more groups are not shown. {_SEE_ALL}")
    return printable("\n\n".join([*parts, _CAVEAT]), keep="\n")


_SEE_ALL = "All chances: --table (to_frame() in Python)."


def _timing(log: Log, group: Group) -> str:
    timing, when = group.timing, "after" if group.timing.after else "before"
    source = "As the guess says" if log.readings is None else "As you said"
    text = f"{source}, a row's signal is of the state {when} that row's action."
    if log.readings is None and timing.after:
        text += "\nIf it was seen before, give --readings before (readings= in Python)."
    emissions = group.arm.emissions.matrix
    passive = emissions[np.arange(emissions.shape[0]) % group.arm.n_states]
    if timing.after != (group.arm.signal_from == "next") and abs(emissions - passive).sum():
        row = {-1: "the next step's", 0: "that row's", 1: "the previous step's"}[timing.shift]
        text += f"\nThe guess has the other order. The signal is taken as given by {row} action."
    if count := timing.baselines:
        text += (
            f"\nThe first row of {count:,} unit{'s' * (count > 1)} is a baseline, which informs "
            "the start belief."
        )
    return text


def _held_out(fit: GroupFit) -> str:
    if (tested := fit.held_out) is None:
        return "With fewer than two units that show a signal, none could be held out."
    chosen = fit.population.kinds
    rows = [["the guess", f"{tested.guess.sum() / tested.signals:.4f}"]]
    for kinds, own in tested.by_kinds.items():
        gap = (own - tested.by_kinds[chosen]).sum() / tested.signals
        margin = 1.96 * tested.margin(kinds, chosen) / tested.signals
        note = "this fit" if kinds == chosen else f"{gap:+.4f} ± {margin:.4f} from this fit"
        name = f"{kinds} kind{'s' * (kinds > 1)}" if len(tested.by_kinds) > 1 else "fitted"
        rows.append([name, f"{own.sum() / tested.signals:.4f}", note])
    worse = (
        "\nThe guess predicts them better: the log is too small for this fit. Try a higher prior."
    )
    table = aligned(rows) + worse * bool(tested.guess.sum() > tested.by_kinds[chosen].sum() + 2)
    return f"Log-likelihood of a signal of held-out units (higher is better):\n{table}"


def _is_uninformed(fit: GroupFit) -> np.ndarray:
    """`[entry]`. A row of which the guess allows only one entry needs no evidence."""
    return (fit.intervals.looks < _INFORMED) & (
        fit.population.totals(np.ones(len(fit.chances))) > 1
    )


def _figure(fit: GroupFit, entry: int) -> str:
    low, high = fit.intervals.low[entry], fit.intervals.high[entry]
    return f"{fit.chances[entry]:.2f}" + f" ({low:.2f}-{high:.2f})" * bool(low < 1)


def _tables(fit: GroupFit) -> Iterator[str]:
    own, guess = fit.population, fit.group.arm
    for kind in range(own.kinds):
        title = (
            f"{kind_name(kind).capitalize()}, a share of {_figure(fit, kind)}. Next"
            if own.kinds > 1
            else "Next"
        )
        entries = np.flatnonzero((own.kind == kind) & np.isin(own.table, (START, MOVES)))
        yield f"{title} states, with {LEVEL:.0%} intervals:\n" + _table(
            fit, entries, state_labels(guess)
        )
    if own.learn_signals:
        entries = np.flatnonzero(own.table == SIGNALS)
        yield "Signals:\n" + _table(fit, entries, signal_labels(guess).written)


def _table(fit: GroupFit, entries: Ints, columns: Sequence[str]) -> str:
    own, guess, doubtful = fit.population, fit.group.arm, _is_uninformed(fit)
    states, actions = state_labels(guess), action_labels(guess).written
    parts = np.split(entries, np.flatnonzero(np.diff(own.total_of[entries])) + 1)
    grid = len(columns) <= _GRID
    rows = [["action", "state", *(name[:30] for name in columns if grid)]]
    for part in parts[:_MOST_ROWS]:
        action, state = divmod(own.row[part[0]], guess.n_states)
        row = (
            ["", "at the start"]
            if own.table[part[0]] == START
            else [actions[action][:30], states[state][:30]]
        )
        if grid:
            figures = {own.column[entry]: _figure(fit, entry) for entry in part}
            row += [figures.get(column, "0") for column in range(len(columns))]
        else:
            likeliest = np.sort(part[np.argsort(-fit.chances[part], kind="stable")[:_MOST_ENTRIES]])
            row += [
                f"{columns[own.column[entry]][:30]}: {_figure(fit, entry)}" for entry in likeliest
            ]
            row[-1] += " ..." * (len(part) > _MOST_ENTRIES)
        row[1] += " *" * bool(doubtful[part[0]])
        rows.append(row)
    more = len(parts) - _MOST_ROWS
    return aligned(rows) + f"\n  {more:,} more rows are not shown. {_SEE_ALL}" * (more > 0)


def _uninformed(fit: GroupFit) -> str:
    if fit.group.events_only:
        return (
            "Some action's rows show only one of its signals. If the log records only events, "
            "these chances\nare wrong: give --default-signal (default_signal= in Python)."
        )
    if np.isnan(fit.intervals.looks).any():
        return "Too many chances are hidden to find their intervals, or the uninformed rows."
    own, doubtful = fit.population, _is_uninformed(fit)
    if not (count := len(np.unique(own.total_of[doubtful]))):
        return "The log informs every row."
    actions = np.array(action_labels(fit.group.arm).written)
    of_moves = own.row[(own.table == MOVES) & ~doubtful] // fit.group.arm.n_states
    never = ", ".join(map(repr, np.delete(actions, of_moves).tolist()[:12]))
    return (
        f"* The log could not inform {count:,} row{'s' * (count > 1)}: it is worth fewer than "
        f"{_INFORMED:g} direct looks at each, so check\n  the guess there."
        + f" That is so for all of action {never}."
        * bool(never)
    )
