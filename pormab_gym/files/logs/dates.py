"""Dates as people spell them. Only distinct labels are parsed."""

import contextlib
import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np

from ...arrays import Ints
from ...errors import PormabError, ignored

Where = Callable[[int], str]  # the place of a label, for messages
DAY = 86_400  # seconds
NO_DATE = np.iinfo(np.int64).min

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


def _words(label: str) -> str:
    """Numbers and short month names. Weeks and quarters become their first days."""
    text = MONTH.sub(lambda name: name[0][:3], _NOISE.sub(" ", label.casefold()))
    text = " ".join(re.findall(r"\d+|[^\W\d_年月日]+", text))
    if packed := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", text):
        return " ".join(filter(None, packed.groups()))
    if part := re.fullmatch(r"(\d{4}) (q|w|wk|week) (\d\d?)|(q|w|wk|week) (\d\d?) (\d{4})", text):
        year, number = int(part[1] or part[6]), int(part[3] or part[5])
        if (part[2] or part[4]) == "q":
            return f"{year} {3 * number - 2}"
        with contextlib.suppress(ValueError):
            return datetime.date.fromisocalendar(year, number, 1).strftime("%Y %m %d")
    # Jan-24 is a month, as spreadsheets write one. Jan 24 is a day without its year.
    return (
        "" if re.fullmatch(r"[a-z]+ \d\d?", text) and not re.search("[-'\u2019]", label) else text
    )


def _parsed(texts: Sequence[str], forms: Sequence[str]) -> Ints:
    """Seconds since 1970 by the first form that fits, or `NO_DATE`."""
    import pandas as pd

    seconds = np.full(len(texts), NO_DATE)
    given = np.array([text if re.search(r"\d", text) else "" for text in texts], object)
    for form in forms:
        if len(left := np.flatnonzero(seconds == NO_DATE)):
            times = pd.to_datetime(given[left], format=form, errors="coerce", utc=True)
            fits = np.asarray((times.year >= 1700) & (times.year <= 2200))
            seconds[left[fits]] = times[fits].as_unit("s").astype("int64")
    return seconds


def are_dates(labels: Sequence[str]) -> list[bool]:
    words = [_words(without_time(label)) for label in labels]
    forms = [*_PLAIN, *(form for own in _ORDERS.values() for form in own)]
    return list(_parsed(words, forms) != NO_DATE)


def days_of(labels: Sequence[str], where: Where) -> Ints:
    """Days since 1970, for labels without a time."""
    words = list(map(_words, labels))
    plain = _parsed(words, _PLAIN)
    readings = {
        first: np.where(plain == NO_DATE, _parsed(words, forms), plain)
        for first, forms in _ORDERS.items()
    }
    fitting = {first: own // DAY for first, own in readings.items() if (own != NO_DATE).all()}
    if not fitting:
        index = int(min(readings.values(), key=lambda own: (own == NO_DATE).sum()).argmin())
        alone = are_dates([labels[index]])[0]
        what = "has day and month in another order than the rest" if alone else "is not a date"
        raise PormabError(
            f"{where(index)}: step {labels[index][:40]!r} {what}; write whole numbers, or dates "
            "such as 2026-01-31, or give --date-format (date_format= in Python)"
        )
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


def by_format(labels: Sequence[str], form: str, where: Where) -> Ints:
    """Seconds since 1970. Cells that a workbook holds as dates need not fit the form."""
    try:
        if not isinstance(form, str) or "%" not in form:
            raise ValueError
        seconds = _parsed(labels, [form])
    except (ValueError, re.error):
        raise PormabError(f'date_format is {form!r}; give one such as "%d/%m/%Y"') from None
    for fallback in (form, "%Y-%m-%d"):
        left = np.flatnonzero(seconds == NO_DATE)
        days = _parsed([without_time(labels[index]) for index in left.tolist()], [fallback])
        left, days = left[days != NO_DATE], days[days != NO_DATE]
        seconds[left] = days + [seconds_of(labels[index]) % DAY for index in left.tolist()]
    if (seconds == NO_DATE).any():
        index = int(seconds.argmin())
        raise PormabError(
            f"{where(index)}: step {labels[index][:40]!r} does not fit the date format {form!r}; "
            "correct the one or the other"
        )
    if len(left) == len(labels):
        ignored("date_format", "no date in the log is written so")
    return seconds
