"""Finding a log's header, and which column holds what."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...errors import PormabError, check_choice, warn
from .cells import Places, cleaned, folded
from .dates import MONTH, are_dates
from .steps import numbered

FIELDS = ("arm", "step", "action", "signal", "group")
_PAIRED = ("action", "signal")
# The rows of a header above and below the one that names the arms. pandas writes the last.
_WINDOWS = ((0, 0), (1, 0), (0, 1), (2, 0))

Rows = Sequence[Sequence[str]]


class Header(NamedTuple):
    rows: int  # down to its end
    cells: list[str]  # of its row that names the arms
    places: Places  # with one column a period, `action` and `signal` have one for each
    periods: list[str] | None = None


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

    def split(self, cell: str) -> tuple[str | None, str]:
        """For `signal_3` or `2026-01-05 action`: the field, and the period."""
        for heading, field in self.field_of.items():
            if field in _PAIRED and heading in cell.casefold():
                own = re.escape(heading)
                if match := re.fullmatch(
                    rf"(?i){own}[\W_]*(.+?)\)?|(.+?)[\W_]*{own}\)?", cell[:200]
                ):
                    return field, match[1] or match[2]
        return None, cell


def _heading(cell: str) -> str:
    return folded(cell).lstrip("# ")


def find_header(head: Rows, names: Names, has_default: bool) -> Header | None:
    """One row a step if some row says so, since a title may look like periods."""
    head = [list(map(cleaned, row)) for row in head]
    named = [(at, own) for at, row in enumerate(head) if "arm" in (own := names.places(row))]
    wanted = {"arm", "step", "signal"} | (set() if has_default else {"action"})
    for at, places in named:
        if wanted <= places.keys():
            return _checked(Header(at + 1, list(head[at]), places), names)
    for at, places in named:
        found = [
            _by_period(head[at - above : at + below + 1], above, at + below + 1, names)
            for above, below in _WINDOWS
            if "step" not in places and not _is_long(places) and above <= at < len(head) - below
        ]
        if headers := [own for own in found if own]:
            header, doubtful = max(headers, key=lambda own: "action" in own[0].places)
            if doubtful:
                warn(
                    f"column {doubtful[0]!r} is left out, though it looks like a period; if it "
                    "is one, write it as the others are"
                )
            return _checked(header, names)
    return None


def _is_long(places: Places) -> bool:
    """Whether a header has one column of actions and one of signals, and nothing for periods."""
    return all(len(places.get(field, ())) == 1 for field in _PAIRED)


def _by_period(rows: Rows, own: int, end: int, names: Names) -> tuple[Header, list[str]] | None:
    """Also the headings that may be misspelled periods."""
    places: dict[str, list[int]] = {}
    found: list[tuple[int, str | None, str]] = []
    above = ""
    for place, cells in enumerate(itertools.zip_longest(*rows, fillvalue="")):
        above = cells[0] or above  # a merged cell has its text in the first of its columns
        fields = set(map(names.field, cells))
        if alone := [field for field in ("arm", "group") if field in fields]:
            places.setdefault(alone[0], []).append(place)
        elif len(rows) == 1:
            found.append((place, *names.split(cells[0])))
        else:
            upper, lower = names.field(above), names.field(cells[1])
            if (upper in _PAIRED) != (lower in _PAIRED):
                found.append(
                    (place, upper, cells[1]) if upper in _PAIRED else (place, lower, above)
                )
            elif own == 1 and not cells[1] and not fields & set(_PAIRED):
                found.append((place, None, cells[0]))
    families = _families([period for _, _, period in found])
    keys = [(bool(field), family) for (_, field, _), family in zip(found, families, strict=True)]
    counts = Counter(key for key in keys if key[1] is not None)
    if not counts:
        return None
    usual = max(counts, key=lambda key: (key[0], counts[key]))
    if counts[usual] < 2 and not usual[0] and usual[1] not in ("", "date"):
        return None
    chosen = [one for one, key in zip(found, keys, strict=True) if key == usual]
    doubtful = [
        period
        for (place, _, period), key in zip(found, keys, strict=True)
        if key != usual
        and (key[1] in ("", "date") or re.search(r"\d", period))
        and (chosen[0][0] < place < chosen[-1][0] or _is_like(period, chosen[0][2]))
    ]
    by_field = {
        field: [(period, place) for place, its, period in chosen if (its or "signal") == field]
        for field in _PAIRED
    }
    periods = [period for period, _ in by_field["signal"]]
    places["signal"] = [place for _, place in by_field["signal"]]
    if actions := dict(by_field["action"]):
        odd = Counter(period for period, _ in by_field["action"])
        odd.subtract(periods)
        for period in (period for period, count in odd.items() if count):
            raise PormabError(
                f"row {end}: period {period!r} needs one column of actions and one of signals; "
                "add the missing one, even if it is blank"
            )
        places["action"] = [actions[period] for period in periods]
    return Header(end, _longest(rows), places, periods), doubtful


def _is_like(text: str, period: str) -> bool:
    """Whether a heading is mostly digits, or starts as a period does."""
    start = text[:2].casefold() == period[:2].casefold()
    return start or bool(MONTH.search(text.casefold())) or text[:1].isdigit()


def _families(labels: Sequence[str]) -> list[str | None]:
    """Which may be periods of one log: all dates, or all numbers after the same word."""
    numbers = list(map(numbered, labels))
    dated = are_dates(labels) if any(re.search(r"\d", label) for label in labels) else ()
    return [
        number[0] if number else "date" if date else None
        for number, date in itertools.zip_longest(numbers, dated)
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
                + _listed(header.cells)
            )
    return header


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
    shown = [repr(cell[:30]) for cell in cells if cell]
    return ", ".join(shown[:12]) + ", ..." * (len(shown) > 12)
