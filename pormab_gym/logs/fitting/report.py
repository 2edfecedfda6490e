"""A fit as a report to read, and as a table of all its probabilities."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._util.arrays import Floats, Ints
from ..._util.text import aligned, printable
from ...files.text import PathLike
from ...model.arm import Arm
from ..reading.labels import action_labels, signal_labels, state_labels
from ..reading.log import Log
from ..reading.writer import Row, table_with, write_table
from ..wording import counted
from .groups import Group
from .held_out import HeldOut
from .intervals import LEVEL, Intervals
from .mixture_model import SHARES, SIGNALS, START, TRANSITIONS, MixtureModel, kind_name

if TYPE_CHECKING:
    import pandas as pd

_LABEL_COLUMNS = ("group", "kind", "table", "action", "state", "to")
_NUMBER_COLUMNS = ("chance", "low", "high", "looks")
_COLUMNS = _LABEL_COLUMNS + _NUMBER_COLUMNS
_TABLE_NAMES = {SHARES: "shares", START: "belief", TRANSITIONS: "transitions", SIGNALS: "signals"}
PROBABILITY_TABLE = table_with("table of chances", _COLUMNS)

# A row with a smaller effective sample size is marked as uninformed.
_MIN_LOOKS = 3.0
# The next four keep the report short enough to read. The table has everything.
_MAX_GROUPS = 6
_MAX_ROWS = 24
_MAX_GRID_COLUMNS = 5
_MAX_LISTED_ENTRIES = 4

_SEE_ALL = "All chances: --table (to_frame() in Python)."
_CONFOUNDING_CAVEAT = """\
The fit takes each action as chosen at random, or from what the log shows. If staff acted on facts
that are not in the log, such as who sounded unwell, their effect is put down to the action."""


class GroupFit(NamedTuple):
    """The fit of one group's arm."""

    group: Group  # Its `arm` is the guess.
    model: MixtureModel
    probabilities: Floats  # [entry]
    arm: Arm  # the fitted one
    log_likelihood: float
    intervals: Intervals
    held_out: HeldOut | None


def table_frame(fits: Sequence[GroupFit]) -> "pd.DataFrame":
    import pandas as pd

    frame = pd.DataFrame(_table_rows(fits), columns=list(_COLUMNS))
    return frame.astype(dict.fromkeys(_NUMBER_COLUMNS, float))


def write_probabilities(fits: Sequence[GroupFit], path: PathLike) -> None:
    rows = list(_table_rows(fits))
    texts = {cell for row in rows for cell in row if isinstance(cell, str)}
    write_table(path, _COLUMNS, rows, texts, PROBABILITY_TABLE)


def _table_rows(fits: Sequence[GroupFit]) -> Iterator[Row]:
    """Yield a row under `_COLUMNS` for each probability. A cell that does not apply is None."""
    for fit in fits:
        model = fit.model
        states = state_labels(model.guess)
        actions = action_labels(model.guess).written
        signals = signal_labels(model.guess).written
        keys = np.array([model.table, model.kind, model.row, model.column]).T.tolist()
        numbers_by_entry = np.array([fit.probabilities, *fit.intervals]).T.tolist()
        for (table, kind, row, column), numbers in zip(keys, numbers_by_entry, strict=True):
            action, state = divmod(row, model.guess.n_states)
            name = _TABLE_NAMES[table]
            labels: Row
            if table == SHARES:
                labels = [kind_name(column), name, None, None, None]
            elif table == START:
                labels = [kind_name(kind), name, None, None, states[column]]
            elif table == TRANSITIONS:
                labels = [kind_name(kind), name, actions[action], states[state], states[column]]
            else:
                labels = [None, name, actions[action], states[state], signals[column]]
            cells = [None if np.isnan(number) else number for number in numbers]
            yield [fit.group.name, *labels, *cells]


def report_text(log: Log, fits: Sequence[GroupFit]) -> str:
    log_likelihood = sum(fit.log_likelihood for fit in fits)
    title = f"{log.source}: {log}. Log-likelihood {log_likelihood:,.1f}."
    paragraphs = ["\n".join([title, *log.notes])]
    for fit in fits[:_MAX_GROUPS]:
        if len(fits) > 1:
            name = printable(fit.group.name or "")
            paragraphs.append(f"Group {name!r}: {counted(len(fit.group.units), 'unit')}")
        paragraphs.append(_describe_held_out(fit))
        paragraphs.extend(_describe_tables(fit))
        paragraphs.append(f"{_describe_uninformed(fit)}\n{_describe_timing(log, fit.group)}")
    if len(fits) > _MAX_GROUPS:
        paragraphs.append(f"{len(fits) - _MAX_GROUPS:,} more groups are not shown. {_SEE_ALL}")
    paragraphs.append(_CONFOUNDING_CAVEAT)
    return printable("\n\n".join(paragraphs), keep="\n")


def _describe_held_out(fit: GroupFit) -> str:
    held_out = fit.held_out
    if held_out is None:
        return "With fewer than two units that show a signal, none could be held out."
    chosen = fit.model.n_kinds
    rows = [["the guess", f"{held_out.under_guess.sum() / held_out.n_signals:.4f}"]]
    for n_kinds, by_unit in held_out.by_kinds.items():
        difference = (by_unit - held_out.by_kinds[chosen]).sum() / held_out.n_signals
        margin = 1.96 * held_out.standard_error(n_kinds, chosen) / held_out.n_signals
        note = (
            "this fit" if n_kinds == chosen else f"{difference:+.4f} ± {margin:.4f} from this fit"
        )
        name = counted(n_kinds, "kind") if len(held_out.by_kinds) > 1 else "fitted"
        rows.append([name, f"{by_unit.sum() / held_out.n_signals:.4f}", note])
    lines = ["Log-likelihood of a signal of held-out units (higher is better):", aligned(rows)]
    if held_out.under_guess.sum() > held_out.by_kinds[chosen].sum() + 2:
        lines.append(
            "The guess predicts them better: the log is too small for this fit. Try a higher prior."
        )
    return "\n".join(lines)


def _describe_tables(fit: GroupFit) -> Iterator[str]:
    """Yield a paragraph for each kind, and one for the signals if they were learned."""
    model = fit.model
    for kind in range(model.n_kinds):
        title = f"Next states, with {LEVEL:.0%} intervals:"
        if model.n_kinds > 1:
            share = _format_estimate(fit, kind)  # The shares are the first entries.
            title = f"{kind_name(kind).capitalize()}, a share of {share}. {title}"
        entries = model.per_kind[model.kind[model.per_kind] == kind]
        yield f"{title}\n{_format_table(fit, entries, state_labels(model.guess))}"
    if model.learn_signals:
        entries = np.flatnonzero(model.table == SIGNALS)
        yield f"Signals:\n{_format_table(fit, entries, signal_labels(model.guess).written)}"


def _format_table(fit: GroupFit, entries: Ints, column_names: Sequence[str]) -> str:
    """Show a distribution in each row: as a grid if it is narrow, or by its likeliest entries."""
    model = fit.model
    states = state_labels(model.guess)
    actions = action_labels(model.guess).written
    is_uninformed = _is_uninformed(fit)
    distributions = np.split(entries, np.flatnonzero(np.diff(model.distribution[entries])) + 1)
    as_grid = len(column_names) <= _MAX_GRID_COLUMNS
    header = ["action", "state"]
    if as_grid:
        header += [name[:30] for name in column_names]
    rows = [header]
    for distribution in distributions[:_MAX_ROWS]:
        first = distribution[0]
        action, state = divmod(model.row[first], model.guess.n_states)
        is_start = model.table[first] == START
        action_name = "" if is_start else actions[action][:30]
        state_name = "at the start" if is_start else states[state][:30]
        if is_uninformed[first]:
            state_name += " *"
        if as_grid:
            cells = ["0"] * len(column_names)
            for entry in distribution:
                cells[model.column[entry]] = _format_estimate(fit, entry)
        else:
            order = np.argsort(-fit.probabilities[distribution], kind="stable")
            cells = [
                f"{column_names[model.column[entry]][:30]}: {_format_estimate(fit, entry)}"
                for entry in np.sort(distribution[order[:_MAX_LISTED_ENTRIES]])
            ]
            if len(distribution) > _MAX_LISTED_ENTRIES:
                cells[-1] += " ..."
        rows.append([action_name, state_name, *cells])
    text = aligned(rows)
    if len(distributions) > _MAX_ROWS:
        text += f"\n  {len(distributions) - _MAX_ROWS:,} more rows are not shown. {_SEE_ALL}"
    return text


def _format_estimate(fit: GroupFit, entry: int) -> str:
    """Show a probability with its interval, unless it is certain or the interval is NaN."""
    estimate = f"{fit.probabilities[entry]:.2f}"
    low, high = fit.intervals.low[entry], fit.intervals.high[entry]
    return f"{estimate} ({low:.2f}-{high:.2f})" if low < 1 else estimate


def _is_uninformed(fit: GroupFit) -> NDArray[np.bool_]:
    """Return `[entry]`. A row in which the guess allows only one outcome needs no evidence."""
    return (fit.intervals.looks < _MIN_LOOKS) & ~fit.model.is_certain()


def _describe_uninformed(fit: GroupFit) -> str:
    if fit.group.events_only:
        return (
            "Some action's rows show only one of its signals. If the log records only events, "
            "these chances\nare wrong: give --default-signal (default_signal= in Python)."
        )
    if np.isnan(fit.intervals.looks).any():
        return "Too many chances are hidden to find their intervals, or the uninformed rows."
    model = fit.model
    is_uninformed = _is_uninformed(fit)
    n_rows = len(np.unique(model.distribution[is_uninformed]))
    if not n_rows:
        return "The log informs every row."
    text = (
        f"* The log could not inform {counted(n_rows, 'row')}: it is worth fewer than "
        f"{_MIN_LOOKS:g} direct looks at each, so check\n  the guess there."
    )
    informed_rows = model.row[(model.table == TRANSITIONS) & ~is_uninformed]
    actions = np.array(action_labels(model.guess).written)
    if uninformed_actions := np.delete(actions, informed_rows // model.guess.n_states).tolist():
        text += f" That is so for all of action {', '.join(map(repr, uninformed_actions[:12]))}."
    return text


def _describe_timing(log: Log, group: Group) -> str:
    timing = group.timing
    source = "As the guess says" if log.readings is None else "As you said"
    when = "after" if timing.seen_after else "before"
    lines = [f"{source}, a row's signal is of the state {when} that row's action."]
    if log.readings is None and timing.seen_after:
        lines.append("If it was seen before, give --readings before (readings= in Python).")
    emissions = group.arm.emissions.matrix
    passive_rows = emissions[np.arange(emissions.shape[0]) % group.arm.n_states]
    orders_differ = timing.seen_after != (group.arm.signal_from == "next")
    if orders_differ and abs(emissions - passive_rows).sum():
        whose = {-1: "the next step's", 0: "that row's", 1: "the previous step's"}[timing.shift]
        lines.append(
            f"The guess has the other order. The signal is taken as given by {whose} action."
        )
    if timing.n_baselines:
        lines.append(
            f"The first row of {counted(timing.n_baselines, 'unit')} is a baseline, which informs "
            "the start belief."
        )
    return "\n".join(lines)
