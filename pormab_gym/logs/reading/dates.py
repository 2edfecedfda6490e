"""Reading dates as people write them.

Each distinct label loses its time of day, and is reduced to numbers and short month names. Weeks,
quarters and ranges become their first days. The result is then tried against a list of formats.
Whether the day or the month comes first is decided for all labels together, and if the labels do
not settle it, that is an error.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Ints
from ..._util.errors import PormabError, warn

# Given a label's index, this says where it stands, such as "row 7", for a message.
Locate = Callable[[int], str]
SECONDS_PER_DAY = 86_400
NO_DATE = np.iinfo(np.int64).min
# The weekdays are numbered as in `datetime`.
MONDAY = 0
SUNDAY = 6
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_EPOCH = datetime.date(1970, 1, 1)
# A year outside this range shows that a label is no date.
_MIN_YEAR = 1700
_MAX_YEAR = 2200

# This matches a time of day at the end of a label, with any time zone or offset.
_TIME = re.compile(
    r"(?i)(?:t|,? +(?:at +)?)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r" *(?:(?P<half>[ap])\.?m\.?)? *(?:z|utc|gmt|[a-z]{1,3}t)?"
    r" *(?:(?P<offset_sign>[+-])(?P<offset_hours>\d\d):?(?P<offset_minutes>\d\d)?)?$"
)
_MONTHS = "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|"
_MONTHS += "sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
MONTH = re.compile(rf"(?<![a-z])(?:{_MONTHS})(?![a-z])")
# Weekdays, "of" and the endings of ordinals add nothing to a date.
_FILLER_WORDS = re.compile(
    r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b|\bof\b"
    r"|(?<=\d)(?:st|nd|rd|th)\b"
)
# pandas writes a week as its first and last days.
_RANGE = re.compile(r"(\d{4}-\d\d-\d\d) *(?:/|--?|\u2013|to) *\d{4}-\d\d-\d\d")
# DHIS2 names the day on which a week starts, as in 2024SunW1.
_WEEK_NUMBER = rf"(?P<start>{'|'.join(_WEEKDAYS)})?(?:w|wk|week) (?P<number>\d\d?)"
_WEEKS = [
    re.compile(form)
    for form in (rf"(?P<year>\d{{4}}) {_WEEK_NUMBER}", rf"{_WEEK_NUMBER} (?P<year>\d{{4}})")
]
# The formats apply to normalised labels. These cannot be read in more than one order.
_UNAMBIGUOUS_FORMATS = (
    *("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y"),
    *("%Y %m", "%Y m %m", "%m %Y", "%b %Y", "%Y %b", "%b %y"),
)
# These formats can be confused, and are listed by what comes first in them.
_FORMATS_BY_ORDER = {
    "day": ("%d %m %Y", "%d %m %y"),
    "month": ("%m %d %Y", "%m %d %y"),
    "year": ("%y %m %d",),
}


class Dates(NamedTuple):
    """Parsed labels. The arrays count from the start of 1970."""

    days: Ints  # [label]: the local day that it shows
    seconds: Ints  # [label], in UTC if the label has an offset
    week_start: int = MONDAY  # It is another weekday only if the labels are weeks that start there.
    fits_format: bool = True  # whether any label is written as the user's `date_format` says


class _Week(NamedTuple):
    year: int
    number: int
    start: int | None = None  # the weekday on which it starts, if its label says so


def _without_time(label: str) -> str:
    time = ":" in label and _TIME.search(label)
    return label[: time.start()] if time else label


def _seconds_into_day(label: str) -> int:
    """Return a label's time in UTC, as seconds after the UTC midnight of the date that it shows."""
    if not (time := _TIME.search(label)):
        return 0
    hour = int(time["hour"])
    if time["half"]:
        hour = hour % 12 + (12 if time["half"].lower() == "p" else 0)
    offset = 60 * int(time["offset_hours"] or 0) + int(time["offset_minutes"] or 0)
    if time["offset_sign"] == "-":
        offset = -offset
    return 60 * (60 * hour + int(time["minute"]) - offset) + int(time["second"] or 0)


def _first_day(week: _Week, start: int) -> datetime.date | None:
    """Return a week's first day, or None if its year has no such week.

    Week 1 is the one that holds 4 January, for ISO, the CDC and DHIS2 alike.
    """
    if not _MIN_YEAR <= week.year <= _MAX_YEAR:
        return None
    fourth = datetime.date(week.year, 1, 4)
    first = fourth + datetime.timedelta(7 * (week.number - 1) - (fourth.weekday() - start) % 7)
    return first if (first + datetime.timedelta(3)).year == week.year else None


def _tokens(label: str) -> str:
    """Return a label's numbers, words and short month names, joined by single spaces."""
    text = MONTH.sub(lambda name: name[0][:3], _FILLER_WORDS.sub(" ", label.casefold()))
    return " ".join(re.findall(r"\d+|[^\W\d_年月日]+", text))


def _week_of(label: str) -> _Week | None:
    """Read a label such as `2026-W02`, or return None if it names no week."""
    if "w" not in label.lower():
        return None
    for pattern in _WEEKS:
        if match := pattern.fullmatch(_tokens(label)):
            start = _WEEKDAYS.index(match["start"]) if match["start"] else None
            return _Week(int(match["year"]), int(match["number"]), start)
    return None


def _normalised(label: str, week_start: int = MONDAY) -> str:
    """Return a label's tokens, in which a week, a quarter or a range has become its start."""
    if week := _week_of(label):
        first = _first_day(week, week_start if week.start is None else week.start)
        return first.strftime("%Y %m %d") if first else ""
    text = _tokens(span[1] if (span := _RANGE.fullmatch(label)) else label)
    if packed := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", text):
        return " ".join(filter(None, packed.groups()))
    if quarter := re.fullmatch(r"(\d{4}) q (\d\d?)|q (\d\d?) (\d{4})", text):
        year = int(quarter[1] or quarter[4])
        first_month = 3 * int(quarter[2] or quarter[3]) - 2
        return f"{year} {first_month}"
    # Jan-24 is a month, as spreadsheets write one. Jan 24 is a day without its year.
    lacks_year = re.fullmatch(r"[a-z]+ \d\d?", text) and not re.search("[-'\u2019]", label)
    return "" if lacks_year else text


def _parsed(texts: Sequence[str], formats: Sequence[str], exact: bool = True) -> Ints:
    """Return each text as seconds since 1970, by the first format that fits, or as `NO_DATE`."""
    import pandas as pd

    seconds = np.full(len(texts), NO_DATE)
    candidates = np.array([text if re.search(r"\d", text) else "" for text in texts], object)
    for date_format in formats:
        if len(unparsed := np.flatnonzero(seconds == NO_DATE)):
            times = pd.to_datetime(
                candidates[unparsed], format=date_format, exact=exact, errors="coerce", utc=True
            )
            fits = np.asarray((times.year >= _MIN_YEAR) & (times.year <= _MAX_YEAR))
            seconds[unparsed[fits]] = times[fits].as_unit("s").astype("int64")
    return seconds


def are_dates(labels: Sequence[str]) -> list[bool]:
    """Say for each label whether it is a date in any format.

    A week counts even if its year has none of that number, so that it gets an error later.
    """
    days = list(map(_without_time, labels))
    formats = [
        *_UNAMBIGUOUS_FORMATS,
        *(date_format for order in _FORMATS_BY_ORDER.values() for date_format in order),
    ]
    fits = _parsed(list(map(_normalised, days)), formats) != NO_DATE
    return [bool(fit or _week_of(day)) for fit, day in zip(fits, days, strict=True)]


def is_ambiguous(label: str) -> bool:
    """Return whether a label is one date with its day first, and another with its month first."""
    words = [_normalised(_without_time(label))]
    readings = {int(_parsed(words, _FORMATS_BY_ORDER[first])[0]) for first in ("day", "month")}
    return len(readings - {NO_DATE}) > 1


def read_dates(
    labels: Sequence[str],
    locate: Locate,
    date_format: str | None,
    notes: list[str],
    week_start: int | None = None,
) -> Dates:
    """Parse a log's distinct labels, or raise an error that names one which is no date.

    `week_start` is the weekday on which numbered weeks start. By default the labels decide it.
    """
    if date_format is not None:
        return _by_format(labels, date_format, locate, week_start)
    # Many labels may differ only in their time, so each date is parsed once, at its first label.
    first_label_of: dict[str, int] = {}
    first_with_same_date = [
        first_label_of.setdefault(_without_time(label), index) for index, label in enumerate(labels)
    ]
    texts = list(first_label_of)
    first_labels = list(first_label_of.values())

    def locate_text(index: int) -> str:
        return locate(first_labels[index])

    weeks = list(map(_week_of, texts))
    if week_start is None:
        week_start = _infer_week_start(weeks, texts, locate_text)
    days = _days_of(texts, locate_text, week_start)
    ranges = list(filter(_RANGE.fullmatch, texts))
    if ranges:
        notes.append(f"A range such as {ranges[0][:40]!r} is read as its first day.")
    if (ranges or any(weeks)) and not np.ptp(days % 7):
        week_start = (int(days[0]) + _EPOCH.weekday()) % 7
    days = days[np.searchsorted(first_labels, first_with_same_date)]
    return Dates(
        days, SECONDS_PER_DAY * days + np.array(list(map(_seconds_into_day, labels))), week_start
    )


def _infer_week_start(weeks: Sequence[_Week | None], labels: Sequence[str], locate: Locate) -> int:
    """Return Monday, as for ISO weeks, unless some week exists only if weeks start on Sunday."""
    for index, week in enumerate(weeks):
        if not week or week.start is not None or _first_day(week, MONDAY):
            continue
        if _first_day(week, SUNDAY):
            warn(
                f"{locate(index)}: step {labels[index][:40]!r} is no ISO week, so all weeks are "
                "read as epidemiological ones, which start on Sunday; if they are not, write each "
                "week's first day"
            )
            return SUNDAY
    return MONDAY


def _why_no_date(label: str, labels: Sequence[str]) -> str:
    """Say why a label cannot be read with the others, and how to mend it."""
    if week := _week_of(label):
        return (
            f"is not a date, since {week.year} has no week {week.number}; correct it, or write "
            "each week's first day"
        )
    year_and_week = re.compile(r"(\d{4})([-/ _])(\d\d?)")
    others = map(year_and_week.fullmatch, labels)
    match = year_and_week.fullmatch(label)
    if match and all(other and int(other[3]) <= 53 for other in others):
        year, separator, number = match.groups()
        return (
            f"is not a date, but looks like a year and a week; write it as {year}-W{number}, "
            f'or give --date-format "%G{separator}%V" for ISO weeks or "%Y{separator}%W" for '
            "weeks from the first Monday (date_format= in Python)"
        )
    is_date = are_dates([label])[0]
    return (
        f"{'has day and month in another order than the rest' if is_date else 'is not a date'}; "
        "write whole numbers, or dates such as 2026-01-31, or give --date-format (date_format= in "
        "Python)"
    )


def _days_of(labels: Sequence[str], locate: Locate, week_start: int) -> Ints:
    """Return days since 1970 for labels without a time, in the one order that fits them all."""
    texts = [_normalised(label, week_start) for label in labels]
    unambiguous = _parsed(texts, _UNAMBIGUOUS_FORMATS)
    seconds_by_order = {
        order: np.where(unambiguous == NO_DATE, _parsed(texts, formats), unambiguous)
        for order, formats in _FORMATS_BY_ORDER.items()
    }
    days_by_order = {
        order: seconds // SECONDS_PER_DAY
        for order, seconds in seconds_by_order.items()
        if (seconds != NO_DATE).all()
    }
    if not days_by_order:
        closest = min(seconds_by_order.values(), key=lambda seconds: (seconds == NO_DATE).sum())
        index = int((closest == NO_DATE).argmax())
        fault = _why_no_date(labels[index], labels)
        raise PormabError(f"{locate(index)}: step {labels[index][:40]!r} {fault}")
    year_first = days_by_order.pop("year") if {"year"} < days_by_order.keys() else None
    days, *alternatives = days_by_order.values()

    def first_difference(alternative: Ints) -> tuple[str, str]:
        """Return the first label that the two orders read differently, and a message about it."""
        index = int((alternative != days).argmax())
        first, second = (np.datetime64(int(order[index]), "D") for order in (days, alternative))
        return labels[index], f"{locate(index)}: step {labels[index]!r} may be {first} or {second}"

    # A year of two digits is taken to come last, unless the dates lie closer with it first.
    if year_first is not None and np.ptp(year_first) < min(map(np.ptp, days_by_order.values())):
        _, message = first_difference(year_first)
        raise PormabError(
            f'{message}; write years with four digits, or give --date-format, such as "%d.%m.%y"'
        )
    if alternatives and (alternatives[0] != days).any():
        label, message = first_difference(alternatives[0])
        match = re.search(r"\d(\D+)\d+\D+(\d+)", label)
        mark, year = match.groups() if match else ("/", "2026")
        end = "%Y" if len(year) == 4 else "%y"
        raise PormabError(
            f"{message}; give --date-format "
            f'"%d{mark}%m{mark}{end}" or "%m{mark}%d{mark}{end}" (date_format= in Python)'
        )
    return days


def _by_format(
    labels: Sequence[str], date_format: str, locate: Locate, week_start: int | None
) -> Dates:
    """Parse labels by the user's format.

    A cell that a workbook or DataFrame holds as a date arrives year first, and need not fit it.
    """
    try:
        if not isinstance(date_format, str) or "%" not in date_format:
            raise ValueError
        if by_week := re.search("%[UVW]", date_format) and not re.search("%[aAuwdj]", date_format):
            seconds, week_start = _by_week_format(labels, date_format, locate, week_start)
        else:
            seconds = _parsed(labels, [date_format])
    except (ValueError, re.error):
        raise PormabError(f'date_format is {date_format!r}; give one such as "%d/%m/%Y"') from None
    days = _local_days(labels, date_format, seconds)
    for fallback in ["%Y-%m-%d"] if by_week else [date_format, "%Y-%m-%d"]:
        unparsed = np.flatnonzero(seconds == NO_DATE)
        midnights = _parsed(
            [_without_time(labels[index]) for index in unparsed.tolist()], [fallback]
        )
        fits = midnights != NO_DATE
        unparsed, midnights = unparsed[fits], midnights[fits]
        seconds[unparsed] = midnights + [
            _seconds_into_day(labels[index]) for index in unparsed.tolist()
        ]
        days[unparsed] = midnights // SECONDS_PER_DAY
    if (seconds == NO_DATE).any():
        index = int(seconds.argmin())
        raise PormabError(
            f"{locate(index)}: step {labels[index][:40]!r} does not fit the date format "
            f"{date_format!r}; correct the one or the other"
        )
    return Dates(days, seconds, week_start or MONDAY, fits_format=len(unparsed) < len(labels))


def _local_days(labels: Sequence[str], date_format: str, seconds: Ints) -> Ints:
    """Return the day that each label shows, which need not be its day in UTC."""
    import pandas as pd

    if not (zone := re.search(" *%[zZ]", date_format)):
        return seconds // SECONDS_PER_DAY
    if zone.end() == len(date_format):
        return _parsed(labels, [date_format[: zone.start()]], exact=False) // SECONDS_PER_DAY
    days = seconds // SECONDS_PER_DAY
    for index in np.flatnonzero(seconds != NO_DATE).tolist():
        days[index] = (pd.to_datetime(labels[index], format=date_format).date() - _EPOCH).days
    return days


def _by_week_format(
    labels: Sequence[str], date_format: str, locate: Locate, week_start: int | None
) -> tuple[Ints, int]:
    """Return the first second of each label's week, and the weekday on which the weeks start.

    This needs code of its own because `strptime` ignores a week's number without a weekday.
    """
    if not re.search("%[GYy]", date_format):
        raise ValueError
    # The week's number is read as if it were a second, since those run from 0 to 59.
    stamps = _parsed(labels, [re.sub("%[UVW]", "%S", date_format).replace("%G", "%Y")])
    weeks = [
        None
        if stamp == NO_DATE
        else _Week((_EPOCH + datetime.timedelta(stamp // SECONDS_PER_DAY)).year, stamp % 60)
        for stamp in stamps.tolist()
    ]
    if "%V" not in date_format:
        week_start = SUNDAY if "%U" in date_format else MONDAY
    elif week_start is None:
        week_start = _infer_week_start(weeks, labels, locate)
    first_day = _first_day if "%V" in date_format else _first_day_by_strftime
    firsts = [first_day(week, week_start) if week else None for week in weeks]
    seconds = [SECONDS_PER_DAY * (first - _EPOCH).days if first else NO_DATE for first in firsts]
    return np.array(seconds), week_start


def _first_day_by_strftime(week: _Week, start: int) -> datetime.date | None:
    """Return a week's first day for `%U` and `%W`, whose week 1 is the year's first whole one."""
    new_year = datetime.date(week.year, 1, 1)
    first = new_year + datetime.timedelta((start - new_year.weekday()) % 7 + 7 * (week.number - 1))
    return first if first.year <= week.year else None
