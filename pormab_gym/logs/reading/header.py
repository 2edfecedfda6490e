"""Finding a log's header, and which column holds what."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from ..._util.errors import PormabError, check_choice, warn
from .cells import Places, and_more, cleaned, folded, listed
from .dates import MONTH, are_dates
from .numerals import HYPHEN, hyphen_is_minus, is_baseline, numeral_of

FIELDS = ("arm", "step", "action", "signal", "group")
_PAIRED = ("action", "signal")
_COMMON = re.compile(r"(?i)[\W\d]*|y|n|yes|no|true|false|n/?a|none")
# The rows of a header above and below the one that names the arms. pandas writes the last.
_WINDOWS = ((0, 0), (1, 0), (0, 1), (2, 0))
# What stands between `signal` and its period. A hyphen or a point just before the number belongs
# to that, unless it is all that stands there.
_JOINT = r"[\W_]+?(?=[-\u2013]\.?\d)|[\W_]*?[ _](?=\.\d)|(?:_|[^\w+\u2212])*"

Rows = Sequence[Sequence[str]]


class Header(NamedTuple):
    rows: int  # down to its end
    lines: list[list[str]]  # its rows
    places: Places  # with one column a period, `action` and `signal` have one for each
    # A baseline comes last among them, since it alone may lack a column of actions.
    periods: list[str] | None = None
    doubtful: Sequence[int] = ()  # the unused columns whose headings look like periods
    notes: Sequence[str] = ()

    @property
    def headings(self) -> list[str]:
        """Of each column, with the rows' texts joined."""
        columns = itertools.zip_longest(*self.lines, fillvalue="")
        return [" ".join(filter(None, cells)) for cells in columns]

    @property
    def used(self) -> set[int]:
        return {place for places in self.places.values() for place in places}


class _Candidate(NamedTuple):
    """A column that may belong to a period."""

    place: int
    field: str | None
    period: str
    sign: str = ""  # `HYPHEN` for `signal-1`


class Names:
    """The heading of each field: its own name, unless the user gives another."""

    def __init__(self, columns: Mapping[str, str | None] | None) -> None:
        if not isinstance(columns, Mapping | None):
            raise PormabError(f"columns is {columns!r}; give a dict such as {{'arm': 'Patient'}}")
        self.given = {
            check_choice("column", key, FIELDS): own for key, own in (columns or {}).items()
        }
        taken = {_heading(str(own)): key for key, own in self.given.items() if own is not None}
        if len(taken) < sum(own is not None for own in self.given.values()):
            raise PormabError(f"columns gives two fields the same heading: {self.given}")
        self.field_of = {field: field for field in FIELDS if field not in self.given} | taken

    def field(self, cell: str) -> str | None:
        return self.field_of.get(_heading(cell))

    def places(self, row: Sequence[str]) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for place, cell in enumerate(row):
            if field := self.field(cell):
                found.setdefault(field, []).append(place)
        return found

    def split(self, cell: str) -> tuple[str | None, str, str]:
        """For `signal_-1` or `2026-01-05 action`: the field, the period, and what joins them."""
        for heading, field in self.field_of.items():
            if field in _PAIRED and heading in cell.casefold():
                name = re.escape(heading)
                if match := re.fullmatch(rf"(?i){name}({_JOINT})(.+?)\)?", cell[:200]):
                    return field, match[2], match[1]
                if match := re.fullmatch(rf"(?i)(.+?)[\W_]*{name}\)?", cell[:200]):
                    return field, match[1], ""
        return None, cell, ""


def _heading(cell: str) -> str:
    return folded(cell).lstrip("# ")


def find_header(head: Rows, names: Names, has_default: bool) -> Header | None:
    """One row a step if some row says so, since a title may look like periods."""
    head = [list(map(cleaned, row)) for row in head]
    named = [(at, own) for at, row in enumerate(head) if "arm" in (own := names.places(row))]
    wanted = {"arm", "step", "signal"} | (set() if has_default else {"action"})
    for at, places in named:
        if wanted <= places.keys():
            return _checked(Header(at + 1, [list(head[at])], places), names)
    for at, places in named:
        found = [
            _by_period(head[at - above : at + below + 1], above, at + below + 1, names)
            for above, below in _WINDOWS
            if "step" not in places and not _is_long(places) and above <= at < len(head) - below
        ]
        if headers := [header for header in found if header]:
            return _checked(max(headers, key=lambda header: "action" in header.places), names)
    return None


def _is_long(places: Places) -> bool:
    """Whether a header has one column of actions and one of signals, and nothing for periods."""
    return all(len(places.get(field, ())) == 1 for field in _PAIRED)


def _candidates(
    rows: Rows, arm_row: int, names: Names
) -> tuple[dict[str, list[int]], list[_Candidate]]:
    """The columns of arms and groups, and the others."""
    places: dict[str, list[int]] = {}
    candidates: list[_Candidate] = []
    above = ""
    for place, cells in enumerate(itertools.zip_longest(*rows, fillvalue="")):
        above = cells[0] or above  # a merged cell has its text in the first of its columns
        fields = set(map(names.field, cells))
        if alone := [field for field in ("arm", "group") if field in fields]:
            places.setdefault(alone[0], []).append(place)
        elif len(rows) == 1:
            field, period, joint = names.split(cells[0])
            candidates.append(_Candidate(place, field, period, HYPHEN if "-" in joint else ""))
        else:
            upper, lower = names.field(above), names.field(cells[1])
            if upper in _PAIRED and lower not in _PAIRED:
                candidates.append(_Candidate(place, upper, cells[1]))
            elif lower in _PAIRED and upper not in _PAIRED:
                candidates.append(_Candidate(place, lower, above))
            elif arm_row == 1 and not cells[1] and not fields & set(_PAIRED):
                candidates.append(_Candidate(place, None, cells[0]))
    return places, candidates


def _by_period(rows: Rows, arm_row: int, end: int, names: Names) -> Header | None:
    places, candidates = _candidates(rows, arm_row, names)
    families = _families([column.period for column in candidates])
    keys = {
        column: (bool(column.field), family)
        for column, family in zip(candidates, families, strict=True)
    }
    counts = Counter(key for key in keys.values() if key[1] is not None)
    if not counts:
        return None
    usual = max(counts, key=lambda key: (key[0], counts[key]))
    baselines = [
        column
        for column in candidates
        if is_baseline(column.period) and keys[column][0] == usual[0]
    ]
    if counts[usual] + len(baselines) < 2 and not usual[0] and usual[1] not in ("", "date"):
        return None
    regular = [column for column in candidates if keys[column] == usual]
    chosen = regular + baselines
    doubtful = [
        column.place
        for column, (_, family) in keys.items()
        if keys[column] != usual
        and column not in baselines
        and (
            _is_paired(column, candidates)
            or (
                (family in ("", "date") or re.search(r"\d", column.period))
                and (
                    regular[0].place < column.place < regular[-1].place
                    or _is_like(column.period, regular[0].period)
                )
            )
        )
    ]
    notes: list[str] = []
    chosen = _with_signs(chosen, rows[0], notes) if usual == (True, "") else chosen
    signals = [column for column in chosen if column.field != "action"]
    places["signal"] = [column.place for column in signals]
    if actions := [column for column in chosen if column.field == "action"]:
        places["action"] = _action_places(actions, signals, end)
    periods = [column.period for column in signals]
    return Header(end, list(map(list, rows)), places, periods, doubtful, notes)


def _is_paired(column: _Candidate, candidates: Sequence[_Candidate]) -> bool:
    """Whether a heading has one for actions and one for signals, as a period does."""
    return column.field is not None and any(
        other.period == column.period and other.field not in (None, column.field)
        for other in candidates
    )


def _with_signs(
    columns: list[_Candidate], headings: Sequence[str], notes: list[str]
) -> list[_Candidate]:
    """The columns, with the hyphen of `signal-1` put before the period if it is a minus."""
    numbered = [column for column in columns if not is_baseline(column.period)]
    signs = [
        column.period[0].replace("\u2212", "-") if column.period[0] in "+-\u2212" else column.sign
        for column in numbered
    ]
    labels = [headings[column.place] if column.place < len(headings) else "" for column in numbered]
    if not hyphen_is_minus(signs, labels, lambda at: f"column {numbered[at].place + 1}", notes):
        return columns
    return [
        column._replace(period=f"-{column.period}")
        if column.sign == HYPHEN and column.period[0].isdigit()
        else column
        for column in columns
    ]


def _action_places(
    actions: Sequence[_Candidate], signals: Sequence[_Candidate], end: int
) -> list[int]:
    """In the order of the signals. A baseline needs no column of actions."""
    if signals and is_baseline(signals[-1].period) and not is_baseline(actions[-1].period):
        signals = signals[:-1]
    places: dict[str, list[int]] = {}
    for column in actions:
        places.setdefault(column.period, []).append(column.place)
    surplus = Counter(column.period for column in actions)
    surplus.subtract(column.period for column in signals)
    for period in (period for period, count in surplus.items() if count):
        raise PormabError(
            f"row {end}: period {period!r} needs one column of actions and one of signals; "
            "add the missing one, even if it is blank"
        )
    return [places[column.period].pop(0) for column in signals]


def _is_like(text: str, period: str) -> bool:
    """Whether a heading is mostly digits, or starts as a period does."""
    start = text[:2].casefold() == period[:2].casefold()
    return start or bool(MONTH.search(text.casefold())) or text[:1].isdigit()


def _families(labels: Sequence[str]) -> list[str | None]:
    """Which may be periods of one log: all dates, or all numbers after the same word."""
    numerals = list(map(numeral_of, labels))
    has_digits = any(re.search(r"\d", label) for label in labels)
    dated = are_dates(labels) if has_digits else [False] * len(labels)
    fractions = [
        index
        for index, numeral in enumerate(numerals)
        if numeral and numeral.has_fraction and not numeral.word
    ]
    if all(dated[index] for index in fractions):  # then 2026.01 is a month
        for index in fractions:
            numerals[index] = None
    return [
        numeral.word if numeral else "date" if is_date else None
        for numeral, is_date in zip(numerals, dated, strict=True)
    ]


def _checked(header: Header, names: Names) -> Header:
    for field, own in header.places.items():
        if len(own) > 1 and not (header.periods and field in _PAIRED):
            raise PormabError(
                f"row {header.rows}: columns {own[0] + 1} and {own[1] + 1} are both headed "
                f"{names.given.get(field) or field!r}; rename one"
            )
    for field, heading in names.given.items():
        if heading is not None and field not in header.places:
            raise PormabError(
                f"there is no column {heading!r} for {field}; the header has "
                + _listed(header.headings)
            )
    return header


def account_for_rest(
    header: Header, head: Rows, stray: Collection[int], labels: Collection[str], notes: list[str]
) -> None:
    """Name the titles and columns that are not used, and warn of one that may be a period.

    `stray` has the columns with text but no heading, and `labels` the log's actions and signals.
    """
    notes.extend(header.notes)
    above = head[: header.rows - len(header.lines)]
    if titles := [text for row in above if (text := cleaned(" ".join(filter(None, row))))]:
        notes.append(f"The text above the header is not used: {listed(titles, 3)}.")
    headings, used = header.headings, header.used
    unused = [place for place, heading in enumerate(headings) if heading and place not in used]
    if unused:
        subject = "column is" if len(unused) == 1 else "columns are"
        names = listed([headings[place] for place in unused], 8)
        notes.append(f"{len(unused):,} {subject} not used: {names}.")
    if stray:
        notes.append(
            f"Column {min(stray) + 1}{and_more(len(stray))} has no heading, and is not used."
        )
    if header.periods is None:
        return
    periods = header.places["signal"]
    for place in sorted({*unused, *stray}):
        texts = {cleaned(row[place]) for row in head[header.rows :] if place < len(row)} - {""}
        # Other columns hold 0 and 1, or yes and no, by chance.
        is_telling = min(periods) < place < max(periods) or not all(map(_COMMON.fullmatch, texts))
        if place in header.doubtful or (texts and is_telling and texts.issubset(labels)):
            name = repr(headings[place][:40]) if place in unused else place + 1
            warn(
                f"column {name} is left out, though it looks like a period; if it is one, write "
                "it as the others are"
            )
            return


def no_header(heads: Sequence[Rows], names: Names) -> str:
    """What is missing from the row that is most like a header."""
    rows = [list(map(cleaned, row)) for head in heads for row in head]
    rows = [row for row in rows if any(row)]
    if not rows:
        return "is empty; a log has the columns arm, step, action and signal"
    tops = [max(head, key=lambda row: sum(map(bool, row)), default=[]) for head in heads]
    best = max(rows, key=lambda row: len(names.places(row)))
    if not names.places(best):  # spaces are the last separator to be believed
        best = _longest(tops[:-1] or tops)
    missing = [field for field in FIELDS[:4] if field not in names.places(best)] or ["step"]
    wanted = ", ".join(repr(names.given.get(field) or field) for field in missing)
    fix = f"--column {missing[0]}=HEADING (columns={{{missing[0]!r}: ...}} in Python)"
    if missing == ["action"]:
        fix += ", or name the one action of all rows with --default-action"
    return f"found no column {wanted} among {_listed(best)}; say which it is with {fix}"


def _longest(rows: Rows) -> list[str]:
    longest = max(rows, key=len)
    return list(longest)


def _listed(cells: Sequence[str]) -> str:
    return listed([cell for cell in cells if cell])
