"""Finding a log's header, and which columns hold each field.

A long log's header is one row that names the fields. A wide log's header names the column of arms,
and has a column or two for each period. It may take up to three rows, with the periods in one and
`action` and `signal` in another. Its periods are the largest *family* of headings: all dates, or
all numbers after the same word.
"""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from ..._util.errors import PormabError, check_choice, warn
from ..wording import and_more, listed
from .cells import FieldColumns, cleaned, folded
from .dates import MONTH, are_dates
from .numerals import HYPHEN, hyphen_is_minus, is_baseline, numeral_of

FIELDS = ("arm", "step", "action", "signal", "group")
# These fields have a column for each period of a wide log.
_PER_PERIOD = ("action", "signal")
# Columns that have nothing to do with the log often hold such values too.
_COMMON_VALUE = re.compile(r"(?i)[\W\d]*|y|n|yes|no|true|false|n/?a|none")
# A wide header may have this many rows above and below the one that names the column of arms. The
# last shape is what pandas writes for columns with two levels.
_HEADER_SHAPES = ((0, 0), (1, 0), (0, 1), (2, 0))
# This matches what stands between `signal` and its period. A hyphen or a point just before the
# number belongs to the number, unless it is all that stands there.
_SEPARATOR = r"[\W_]+?(?=[-\u2013]\.?\d)|[\W_]*?[ _](?=\.\d)|(?:_|[^\w+\u2212])*"
# A family is the word before its numbers, or one of these two.
_BARE_NUMBERS = ""
_DATES = "date"

Rows = Sequence[Sequence[str]]


class Header(NamedTuple):
    """Where a log's header is, and what it says. Columns count from 0."""

    end: int  # the number of its last row, counting from 1
    rows: list[list[str]]
    # In a wide log, `action` and `signal` have a column for each period. A baseline comes last,
    # since it alone may lack a column of actions.
    columns: FieldColumns
    periods: list[str] | None = None  # the label of each column of signals; None in a long log
    period_like: Sequence[int] = ()  # the unused columns whose headings look like periods
    notes: Sequence[str] = ()

    @property
    def headings(self) -> list[str]:
        """Each column's heading, with the texts of the header's rows joined."""
        columns = itertools.zip_longest(*self.rows, fillvalue="")
        return [" ".join(filter(None, cells)) for cells in columns]

    @property
    def used_columns(self) -> set[int]:
        return {column for columns in self.columns.values() for column in columns}


class _Candidate(NamedTuple):
    """A column that may belong to a period of a wide log."""

    column: int
    field: str | None  # "action" or "signal", if its heading says which
    period: str
    sign: str = ""  # It is `HYPHEN` for a heading such as `signal-1`.


class _Family(NamedTuple):
    """What the columns of one log's periods have in common."""

    names_field: bool  # whether their headings say "action" or "signal"
    word: str | None  # It is None for a heading that is no period.


class FieldNames:
    """The heading of each field, which is its own name unless the user gives another.

    Attributes:
        overrides: The user's headings by field. None leaves a field out.
    """

    def __init__(self, columns: Mapping[str, str | None] | None) -> None:
        if not isinstance(columns, Mapping | None):
            raise PormabError(f"columns is {columns!r}; give a dict such as {{'arm': 'Patient'}}")
        self.overrides = {
            check_choice("column", field, FIELDS): heading
            for field, heading in (columns or {}).items()
        }
        self._field_of_heading = {field: field for field in FIELDS if field not in self.overrides}
        taken = set()
        for field, heading in self.overrides.items():
            if heading is not None:
                if (key := _heading(str(heading))) in taken:
                    raise PormabError(
                        f"columns gives two fields the same heading: {self.overrides}"
                    )
                taken.add(key)
                self._field_of_heading[key] = field

    def heading(self, field: str) -> str:
        return self.overrides.get(field) or field

    def field(self, cell: str) -> str | None:
        """Return the field whose heading is in this cell, if any."""
        return self._field_of_heading.get(_heading(cell))

    def columns(self, row: Sequence[str]) -> dict[str, list[int]]:
        """Return the columns in which a row has each field's heading."""
        columns: dict[str, list[int]] = {}
        for column, cell in enumerate(row):
            if field := self.field(cell):
                columns.setdefault(field, []).append(column)
        return columns

    def candidate(self, column: int, cell: str) -> _Candidate:
        """Split a heading such as `signal_-1` or `2026-01-05 action` into its field and period."""
        for heading, field in self._field_of_heading.items():
            if field in _PER_PERIOD and heading in cell.casefold():
                name = re.escape(heading)
                if match := re.fullmatch(rf"(?i){name}({_SEPARATOR})(.+?)\)?", cell[:200]):
                    separator, period = match.groups()
                    return _Candidate(column, field, period, HYPHEN if "-" in separator else "")
                if match := re.fullmatch(rf"(?i)(.+?)[\W_]*{name}\)?", cell[:200]):
                    return _Candidate(column, field, period=match[1])
        return _Candidate(column, None, cell)


def _heading(cell: str) -> str:
    """Return the form in which headings are compared. Some programs start a header with `#`."""
    return folded(cell).lstrip("# ")


def find_header(head: Rows, names: FieldNames, has_default_action: bool) -> Header | None:
    """Find the header among a source's first rows.

    Any long header is preferred to a wide one, because a title can look like a row of periods.
    """
    head = [list(map(cleaned, row)) for row in head]
    rows_with_arm = {
        index: columns for index, row in enumerate(head) if "arm" in (columns := names.columns(row))
    }
    needed = (
        {"arm", "step", "signal"} if has_default_action else {"arm", "step", "signal", "action"}
    )
    for index, columns in rows_with_arm.items():
        if needed <= columns.keys():
            return _checked(Header(index + 1, [list(head[index])], columns), names)
    for index, columns in rows_with_arm.items():
        if "step" in columns or all(len(columns.get(field, ())) == 1 for field in _PER_PERIOD):
            continue  # This is a long header that lacks a column.
        headers = []
        for above, below in _HEADER_SHAPES:
            start, end = index - above, index + below + 1
            if start >= 0 and end <= len(head):
                headers.append(_wide_header(head[start:end], above, end, names))
        if usable := [header for header in headers if header]:
            return _checked(max(usable, key=lambda header: "action" in header.columns), names)
    return None


def _wide_header(rows: Rows, arm_row: int, end: int, names: FieldNames) -> Header | None:
    """Read these rows as a wide header, in which `rows[arm_row]` names the column of arms."""
    columns, candidates = _split_columns(rows, arm_row, names)
    words = _family_words([candidate.period for candidate in candidates])
    family_of = {
        candidate: _Family(bool(candidate.field), word)
        for candidate, word in zip(candidates, words, strict=True)
    }
    sizes = Counter(family for family in family_of.values() if family.word is not None)
    if not sizes:
        return None
    family = max(sizes, key=lambda family: (family.names_field, sizes[family]))
    members = [candidate for candidate in candidates if family_of[candidate] == family]
    baselines = [
        candidate
        for candidate in candidates
        if is_baseline(candidate.period) and family_of[candidate].names_field == family.names_field
    ]
    chosen = members + baselines
    if len(chosen) < 2 and not family.names_field and family.word not in (_BARE_NUMBERS, _DATES):
        return None  # One heading such as "Phone 1" does not make a log.

    def looks_like_period(other: _Candidate) -> bool:
        is_numeric = family_of[other].word in (_BARE_NUMBERS, _DATES) or re.search(
            r"\d", other.period
        )
        is_among_members = members[0].column < other.column < members[-1].column
        if is_numeric and (is_among_members or _resembles(other.period, members[0].period)):
            return True
        return _has_partner(other, candidates)

    period_like = [
        candidate.column
        for candidate in candidates
        if family_of[candidate] != family
        and candidate not in baselines
        and looks_like_period(candidate)
    ]
    notes: list[str] = []
    if family.names_field and family.word == _BARE_NUMBERS:
        chosen = _with_signs(chosen, rows[0], notes)
    signals = [candidate for candidate in chosen if candidate.field != "action"]
    columns["signal"] = [candidate.column for candidate in signals]
    if actions := [candidate for candidate in chosen if candidate.field == "action"]:
        columns["action"] = _action_columns(actions, signals, end)
    periods = [candidate.period for candidate in signals]
    return Header(end, list(map(list, rows)), columns, periods, period_like, notes)


def _split_columns(
    rows: Rows, arm_row: int, names: FieldNames
) -> tuple[dict[str, list[int]], list[_Candidate]]:
    """Return the columns of arms and groups, and the others that may belong to periods."""
    columns: dict[str, list[int]] = {}
    candidates: list[_Candidate] = []
    upper = ""
    for column, cells in enumerate(itertools.zip_longest(*rows, fillvalue="")):
        upper = cells[0] or upper  # A merged cell has its text in the first of its columns.
        fields = set(map(names.field, cells))
        if "arm" in fields or "group" in fields:
            columns.setdefault("arm" if "arm" in fields else "group", []).append(column)
        elif len(rows) == 1:
            candidates.append(names.candidate(column, cells[0]))
        else:
            lower = cells[1]
            upper_field, lower_field = names.field(upper), names.field(lower)
            if upper_field in _PER_PERIOD and lower_field not in _PER_PERIOD:
                candidates.append(_Candidate(column, upper_field, lower))
            elif lower_field in _PER_PERIOD and upper_field not in _PER_PERIOD:
                candidates.append(_Candidate(column, lower_field, upper))
            elif arm_row == 1 and not lower and not fields & set(_PER_PERIOD):
                candidates.append(_Candidate(column, None, cells[0]))
    return columns, candidates


def _family_words(labels: Sequence[str]) -> list[str | None]:
    """Return for each label the word before its number, `_DATES`, or None if it is no period."""
    numerals = list(map(numeral_of, labels))
    has_digits = any(re.search(r"\d", label) for label in labels)
    is_date = are_dates(labels) if has_digits else [False] * len(labels)
    fractions = [
        index
        for index, numeral in enumerate(numerals)
        if numeral and numeral.has_fraction and not numeral.word
    ]
    if all(is_date[index] for index in fractions):  # A label such as 2026.01 is then a month.
        for index in fractions:
            numerals[index] = None
    return [
        numeral.word if numeral else _DATES if is_date[index] else None
        for index, numeral in enumerate(numerals)
    ]


def _has_partner(candidate: _Candidate, candidates: Sequence[_Candidate]) -> bool:
    """Return whether a candidate's period has both a column of actions and one of signals."""
    return candidate.field is not None and any(
        other.period == candidate.period and other.field not in (None, candidate.field)
        for other in candidates
    )


def _resembles(text: str, period: str) -> bool:
    """Return whether a heading starts as a period does or with a digit, or names a month."""
    starts_alike = text[:2].casefold() == period[:2].casefold()
    return starts_alike or bool(MONTH.search(text.casefold())) or text[:1].isdigit()


def _with_signs(
    candidates: list[_Candidate], headings: Sequence[str], notes: list[str]
) -> list[_Candidate]:
    """Move the hyphen of a heading such as `signal-1` into its period, if it is a minus."""
    numbered = [candidate for candidate in candidates if not is_baseline(candidate.period)]
    written_signs = {"+": "+", "-": "-", "\u2212": "-"}
    signs = [written_signs.get(candidate.period[0], candidate.sign) for candidate in numbered]
    heading_of = dict(enumerate(headings))
    labels = [heading_of.get(candidate.column, "") for candidate in numbered]

    def locate(index: int) -> str:
        return f"column {numbered[index].column + 1}"

    if not hyphen_is_minus(signs, labels, locate, notes):
        return candidates
    return [
        candidate._replace(period=f"-{candidate.period}")
        if candidate.sign == HYPHEN and candidate.period[0].isdigit()
        else candidate
        for candidate in candidates
    ]


def _action_columns(
    actions: Sequence[_Candidate], signals: Sequence[_Candidate], header_end: int
) -> list[int]:
    """Return the columns of actions in the order of the signals. A baseline needs none."""
    if signals and is_baseline(signals[-1].period) and not is_baseline(actions[-1].period):
        signals = signals[:-1]
    surplus = Counter(candidate.period for candidate in actions)
    surplus.subtract(candidate.period for candidate in signals)
    for period, count in surplus.items():
        if count:
            raise PormabError(
                f"row {header_end}: period {period!r} needs one column of actions and one of "
                "signals; add the missing one, even if it is blank"
            )
    columns_of_period: dict[str, list[int]] = {}
    for candidate in actions:
        columns_of_period.setdefault(candidate.period, []).append(candidate.column)
    return [columns_of_period[candidate.period].pop(0) for candidate in signals]


def _checked(header: Header, names: FieldNames) -> Header:
    """Refuse a header that has a field twice, or lacks a heading that the user gave."""
    for field, columns in header.columns.items():
        if len(columns) > 1 and not (header.periods and field in _PER_PERIOD):
            raise PormabError(
                f"row {header.end}: columns {columns[0] + 1} and {columns[1] + 1} are both headed "
                f"{names.heading(field)!r}; rename one"
            )
    for field, heading in names.overrides.items():
        if heading is not None and field not in header.columns:
            raise PormabError(
                f"there is no column {heading!r} for {field}; the header has "
                + _listed(header.headings)
            )
    return header


def report_unused(
    header: Header, head: Rows, unheaded: Collection[int], labels: Collection[str], notes: list[str]
) -> None:
    """Note the titles and columns that are not used, and warn of a column that may be a period.

    `unheaded` has the columns with text but no heading, and `labels` the log's actions and signals.
    """
    notes.extend(header.notes)
    above = head[: header.end - len(header.rows)]
    if titles := [text for row in above if (text := cleaned(" ".join(filter(None, row))))]:
        notes.append(f"The text above the header is not used: {listed(titles, 3)}.")
    headings = header.headings
    used = header.used_columns
    unused = [column for column, heading in enumerate(headings) if heading and column not in used]
    if unused:
        subject = "column is" if len(unused) == 1 else "columns are"
        names = listed([headings[column] for column in unused], 8)
        notes.append(f"{len(unused):,} {subject} not used: {names}.")
    if unheaded:
        notes.append(
            f"Column {min(unheaded) + 1}{and_more(len(unheaded))} has no heading, and is not used."
        )
    if header.periods is None:
        return
    for column in sorted({*unused, *unheaded}):
        if column in header.period_like or _holds_log_values(column, header, head, labels):
            name = repr(headings[column][:40]) if column in unused else column + 1
            warn(
                f"column {name} is left out, though it looks like a period; if it is one, write "
                "it as the others are"
            )
            return


def _holds_log_values(column: int, header: Header, head: Rows, labels: Collection[str]) -> bool:
    """Return whether an unused column's first rows hold only the log's actions and signals."""
    texts = {cleaned(row[column]) for row in head[header.end :] if column < len(row)} - {""}
    periods = header.columns["signal"]
    # Values such as 0 and 1, or yes and no, are evidence only in a column among the periods.
    is_evidence = min(periods) < column < max(periods) or not all(
        map(_COMMON_VALUE.fullmatch, texts)
    )
    return bool(texts) and is_evidence and texts.issubset(labels)


def describe_missing_header(heads: Sequence[Rows], names: FieldNames) -> str:
    """Say what is missing from the row that is most like a header.

    `heads` has the first rows of each sheet, or of a text file under each separator.
    """
    rows = [list(map(cleaned, row)) for head in heads for row in head]
    rows = [row for row in rows if any(row)]
    if not rows:
        return "is empty; a log has the columns arm, step, action and signal"
    best: Sequence[str] = max(rows, key=lambda row: len(names.columns(row)))
    if not names.columns(best):
        fullest = [max(head, key=lambda row: sum(map(bool, row)), default=[]) for head in heads]
        # The last separator is the space, which would split any sentence into many cells.
        best = max(fullest[:-1] or fullest, key=len)
    needed = ("arm", "step", "action", "signal")
    missing = [field for field in needed if field not in names.columns(best)] or ["step"]
    headings = ", ".join(repr(names.heading(field)) for field in missing)
    fix = f"--column {missing[0]}=HEADING (columns={{{missing[0]!r}: ...}} in Python)"
    if missing == ["action"]:
        fix += ", or name the one action of all rows with --default-action"
    return f"found no column {headings} among {_listed(best)}; say which it is with {fix}"


def _listed(cells: Sequence[str]) -> str:
    return listed([cell for cell in cells if cell])
