"""Dates as people spell them. Only distinct labels are parsed."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Ints
from ..._util.errors import PormabError, warn

Where = Callable[[int], str]  # the place of a label, for messages
DAY = 86_400  # seconds
NO_DATE = np.iinfo(np.int64).min
MONDAY, SUNDAY = 0, 6  # as `datetime` numbers them
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_EPOCH = datetime.date(1970, 1, 1)

_TIME = re.compile(
    r"(?i)(?:t|,? +(?:at +)?)(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? *(?:([ap])\.?m\.?)?"
    r" *(?:z|utc|gmt|[a-z]{1,3}t)? *(?:([+-]\d\d):?(\d\d)?)?$"
)
_MONTHS = "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|"
_MONTHS += "sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
MONTH = re.compile(rf"(?<![a-z])(?:{_MONTHS})(?![a-z])")
_NOISE = re.compile(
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
# Over words that are joined by single spaces.
_PLAIN = (
    *("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y"),
    *("%Y %m", "%Y m %m", "%m %Y", "%b %Y", "%Y %b", "%b %y"),
)
_ORDERS = {
    "day": ("%d %m %Y", "%d %m %y"),
    "month": ("%m %d %Y", "%m %d %y"),
    "year": ("%y %m %d",),
}


class Moments(NamedTuple):
    """The arrays are `[label]`, and count from 1970."""

    days: Ints  # by the clock that the label shows
    seconds: Ints  # in UTC, if the label has an offset
    week_start: int = MONDAY  # another weekday only if the labels name weeks that start on it
    fits_format: bool = True  # whether any label is written as the user's `date_format` says


def without_time(label: str) -> str:
    time = ":" in label and _TIME.search(label)
    return label[: time.start()] if time else label


def seconds_of(label: str) -> int:
    """Since the midnight that starts the label's day, in UTC."""
    if not (time := _TIME.search(label)):
        return 0
    hours = int(time[1]) % 12 + 12 * (time[4].lower() == "p") if time[4] else int(time[1])
    ahead = 60 * int(time[5]) + int(time[5][0] + (time[6] or "0")) if time[5] else 0
    return 60 * (60 * hours + int(time[2]) - ahead) + int(time[3] or 0)


def _first_day(year: int, week: int, start: int) -> datetime.date | None:
    """Of a week, if the year has it. Week 1 holds 4 January, for ISO, the CDC and DHIS2 alike."""
    if not 1700 <= year <= 2200:
        return None
    fourth = datetime.date(year, 1, 4)
    first = fourth + datetime.timedelta(7 * (week - 1) - (fourth.weekday() - start) % 7)
    return first if (first + datetime.timedelta(3)).year == year else None


def _tokens(label: str) -> str:
    """Numbers, words and short month names, joined by single spaces."""
    text = MONTH.sub(lambda name: name[0][:3], _NOISE.sub(" ", label.casefold()))
    return " ".join(re.findall(r"\d+|[^\W\d_年月日]+", text))


def _week_of(label: str) -> tuple[int, int, int | None] | None:
    """The year, the week's number, and the weekday on which it starts if the label says."""
    for form in _WEEKS if "w" in label.lower() else ():
        if week := form.fullmatch(_tokens(label)):
            start = _WEEKDAYS.index(week["start"]) if week["start"] else None
            return int(week["year"]), int(week["number"]), start
    return None


def _words(label: str, week_start: int = MONDAY) -> str:
    """A label's tokens, in which a week, a quarter or a range has become its first day."""
    if week := _week_of(label):
        first = _first_day(week[0], week[1], week_start if week[2] is None else week[2])
        return first.strftime("%Y %m %d") if first else ""
    text = _tokens(span[1] if (span := _RANGE.fullmatch(label)) else label)
    if packed := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", text):
        return " ".join(filter(None, packed.groups()))
    if quarter := re.fullmatch(r"(\d{4}) q (\d\d?)|q (\d\d?) (\d{4})", text):
        return f"{int(quarter[1] or quarter[4])} {3 * int(quarter[2] or quarter[3]) - 2}"
    # Jan-24 is a month, as spreadsheets write one. Jan 24 is a day without its year.
    return (
        "" if re.fullmatch(r"[a-z]+ \d\d?", text) and not re.search("[-'\u2019]", label) else text
    )


def _parsed(texts: Sequence[str], forms: Sequence[str], exact: bool = True) -> Ints:
    """Seconds since 1970 by the first form that fits, or `NO_DATE`."""
    import pandas as pd

    seconds = np.full(len(texts), NO_DATE)
    given = np.array([text if re.search(r"\d", text) else "" for text in texts], object)
    for form in forms:
        if len(left := np.flatnonzero(seconds == NO_DATE)):
            times = pd.to_datetime(given[left], format=form, exact=exact, errors="coerce", utc=True)
            fits = np.asarray((times.year >= 1700) & (times.year <= 2200))
            seconds[left[fits]] = times[fits].as_unit("s").astype("int64")
    return seconds


def are_dates(labels: Sequence[str]) -> list[bool]:
    """A week counts even if its year has none of that number, so that it is not overlooked."""
    days = list(map(without_time, labels))
    forms = [*_PLAIN, *(form for order in _ORDERS.values() for form in order)]
    fits = _parsed(list(map(_words, days)), forms) != NO_DATE
    return [bool(fit or _week_of(day)) for fit, day in zip(fits, days, strict=True)]


def is_ambiguous(label: str) -> bool:
    """Whether a label is one date with its day first, and another with its month first."""
    words = [_words(without_time(label))]
    readings = {int(_parsed(words, _ORDERS[first])[0]) for first in ("day", "month")}
    return len(readings - {NO_DATE}) > 1


def read_dates(
    labels: Sequence[str],
    where: Where,
    date_format: str | None,
    notes: list[str],
    week_start: int | None = None,
) -> Moments:
    """`week_start` is for numbered weeks. By default the labels decide it."""
    if date_format is not None:
        return _by_format(labels, date_format, where, week_start)
    known: dict[str, int] = {}  # each date, and the first label that has it
    firsts = [known.setdefault(without_time(label), index) for index, label in enumerate(labels)]
    texts, starts = list(known), list(known.values())
    weeks = list(map(_week_of, texts))
    if week_start is None:
        week_start = _week_start(weeks, texts, lambda index: where(starts[index]))
    days = _days_of(texts, lambda index: where(starts[index]), week_start)
    ranges = list(filter(_RANGE.fullmatch, texts))
    if ranges:
        notes.append(f"A range such as {ranges[0][:40]!r} is read as its first day.")
    if (ranges or any(weeks)) and not np.ptp(days % 7):
        week_start = (int(days[0]) + _EPOCH.weekday()) % 7
    days = days[np.searchsorted(starts, firsts)]
    return Moments(days, DAY * days + np.array(list(map(seconds_of, labels))), week_start)


def _week_start(
    weeks: Sequence[tuple[int, int, int | None] | None], labels: Sequence[str], where: Where
) -> int:
    """Monday, as for ISO weeks, unless a week exists only among those that start on Sunday."""
    for index, week in enumerate(weeks):
        if not week or week[2] is not None or _first_day(week[0], week[1], MONDAY):
            continue
        if _first_day(week[0], week[1], SUNDAY):
            warn(
                f"{where(index)}: step {labels[index][:40]!r} is no ISO week, so all weeks are "
                "read as epidemiological ones, which start on Sunday; if they are not, write each "
                "week's first day"
            )
            return SUNDAY
    return MONDAY


def _no_date(label: str, labels: Sequence[str]) -> str:
    """Why a label cannot be read with the others, and the fix."""
    if week := _week_of(label):
        return (
            f"is not a date, since {week[0]} has no week {week[1]}; correct it, or write each "
            "week's first day"
        )
    pairs = [re.fullmatch(r"(\d{4})([-/ _])(\d\d?)", text) for text in [label, *labels]]
    if (pair := pairs[0]) and all(other and int(other[3]) <= 53 for other in pairs):
        return (
            f"is not a date, but looks like a year and a week; write it as {pair[1]}-W{pair[3]}, "
            f'or give --date-format "%G{pair[2]}%V" for ISO weeks or "%Y{pair[2]}%W" for weeks '
            "from the first Monday (date_format= in Python)"
        )
    is_date = are_dates([label])[0]
    return (
        f"{'has day and month in another order than the rest' if is_date else 'is not a date'}; "
        "write whole numbers, or dates such as 2026-01-31, or give --date-format (date_format= in "
        "Python)"
    )


def _days_of(labels: Sequence[str], where: Where, week_start: int) -> Ints:
    """Days since 1970, for labels without a time."""
    words = [_words(label, week_start) for label in labels]
    plain = _parsed(words, _PLAIN)
    readings = {
        first: np.where(plain == NO_DATE, _parsed(words, forms), plain)
        for first, forms in _ORDERS.items()
    }
    fitting = {first: own // DAY for first, own in readings.items() if (own != NO_DATE).all()}
    if not fitting:
        index = int(min(readings.values(), key=lambda own: (own == NO_DATE).sum()).argmin())
        fault = _no_date(labels[index], labels)
        raise PormabError(f"{where(index)}: step {labels[index][:40]!r} {fault}")
    # A year of two digits comes last, unless the dates lie closer together with it first.
    if "year" in fitting and len(fitting) > 1:
        year_first = fitting.pop("year")
        if np.ptp(year_first) < min(map(np.ptp, fitting.values())):
            day = next(iter(fitting.values()))
            index = int((day != year_first).argmax())
            one, other = (np.datetime64(int(own[index]), "D") for own in (day, year_first))
            raise PormabError(
                f"{where(index)}: step {labels[index]!r} may be {one} or {other}; write years "
                'with four digits, or give --date-format, such as "%d.%m.%y"'
            )
    days, *others = fitting.values()
    if others and (others[0] != days).any():
        index = int((others[0] != days).argmax())
        one, other = (np.datetime64(int(own[index]), "D") for own in (days, others[0]))
        mark, year = (re.findall(r"\d(\D+)\d+\D+(\d+)", labels[index]) or [("/", "2026")])[0]
        end = "%Y" if len(year) == 4 else "%y"
        raise PormabError(
            f"{where(index)}: step {labels[index]!r} may be {one} or {other}; give --date-format "
            f'"%d{mark}%m{mark}{end}" or "%m{mark}%d{mark}{end}" (date_format= in Python)'
        )
    return days


def _by_format(labels: Sequence[str], form: str, where: Where, week_start: int | None) -> Moments:
    """Cells that a workbook holds as dates need not fit the form."""
    try:
        if not isinstance(form, str) or "%" not in form:
            raise ValueError
        if by_week := re.search("%[UVW]", form) and not re.search("%[aAuwdj]", form):
            seconds, week_start = _by_week_format(labels, form, where, week_start)
        else:
            seconds = _parsed(labels, [form])
    except (ValueError, re.error):
        raise PormabError(f'date_format is {form!r}; give one such as "%d/%m/%Y"') from None
    days = _local_days(labels, form, seconds)
    for fallback in ["%Y-%m-%d"] if by_week else [form, "%Y-%m-%d"]:
        left = np.flatnonzero(seconds == NO_DATE)
        midnights = _parsed([without_time(labels[index]) for index in left.tolist()], [fallback])
        left, midnights = left[midnights != NO_DATE], midnights[midnights != NO_DATE]
        seconds[left] = midnights + [seconds_of(labels[index]) for index in left.tolist()]
        days[left] = midnights // DAY
    if (seconds == NO_DATE).any():
        index = int(seconds.argmin())
        raise PormabError(
            f"{where(index)}: step {labels[index][:40]!r} does not fit the date format {form!r}; "
            "correct the one or the other"
        )
    return Moments(days, seconds, week_start or MONDAY, len(left) < len(labels))


def _local_days(labels: Sequence[str], form: str, seconds: Ints) -> Ints:
    """The day that each label shows, which need not be its day in UTC."""
    import pandas as pd

    if not (zone := re.search(" *%[zZ]", form)):
        return seconds // DAY
    if zone.end() == len(form):
        return _parsed(labels, [form[: zone.start()]], exact=False) // DAY
    days = seconds // DAY
    for index in np.flatnonzero(seconds != NO_DATE).tolist():
        days[index] = (pd.to_datetime(labels[index], format=form).date() - _EPOCH).days
    return days


def _by_week_format(
    labels: Sequence[str], form: str, where: Where, week_start: int | None
) -> tuple[Ints, int]:
    """Each week's first second, and its weekday. `strptime` ignores a week without a weekday."""
    if not re.search("%[GYy]", form):
        raise ValueError
    # The week's number is read as if it were a second, since those run from 0 to 59.
    stamps = _parsed(labels, [re.sub("%[UVW]", "%S", form).replace("%G", "%Y")])
    weeks = [
        None
        if stamp == NO_DATE
        else ((_EPOCH + datetime.timedelta(stamp // DAY)).year, stamp % 60, None)
        for stamp in stamps.tolist()
    ]
    if "%V" not in form:
        week_start = SUNDAY if "%U" in form else MONDAY
    elif week_start is None:
        week_start = _week_start(weeks, labels, where)
    first_day = _first_day if "%V" in form else _first_day_by_strftime
    firsts = [first_day(week[0], week[1], week_start) if week else None for week in weeks]
    seconds = [DAY * (first - _EPOCH).days if first else NO_DATE for first in firsts]
    return np.array(seconds), week_start


def _first_day_by_strftime(year: int, week: int, start: int) -> datetime.date | None:
    """For `%U` and `%W`, week 1 starts on the year's first Sunday or Monday, after a week 0."""
    new_year = datetime.date(year, 1, 1)
    first = new_year + datetime.timedelta((start - new_year.weekday()) % 7 + 7 * (week - 1))
    return first if first.year <= year else None
