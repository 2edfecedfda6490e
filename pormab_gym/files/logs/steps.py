"""From whole numbers or evenly spaced dates to steps that count from 0."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...errors import PormabError, warn
from . import dates
from .dates import DAY, Where

_EVERY = "--every {} (every= in Python)"
_UNITS = {
    **{"year": ("M", 12), "quarter": ("M", 3), "month": ("M", 1), "week": ("D", 7)},
    **{"day": ("D", 1), "hour": ("s", 3600), "minute": ("s", 60), "second": ("s", 1)},
}
_A_MONDAY = 4  # days since 1970
_NUMBERED = re.compile(r"([^\W\d][\D]*?)?[ _#.-]*?([+-]?\d{1,15})(?:[.,]0+)?")
_EXPONENT = re.compile(r"[+-]?\d(?:\.\d+)?[eE][+-]\d\d")
_GROUPED = re.compile(r"\d{1,3}(?:[,. '\u202f]\d{3}){1,4}")


class Calendar(NamedTuple):
    unit: str | None  # NumPy's, for dates
    origin: int
    spacing: int

    def label(self, step: int) -> str:
        count = self.origin + self.spacing * int(step)
        return str(np.array(count, f"datetime64[{self.unit}]") if self.unit else count)

    @property
    def length(self) -> str:
        """Of a step, in words."""
        for word, (unit, size) in _UNITS.items():
            if unit == self.unit and self.spacing % size == 0:
                one = "an hour" if word == "hour" else f"a {word}"
                return one if self.spacing == size else f"{self.spacing // size} {word}s"
        return str(self.spacing)


def numbered(label: str) -> tuple[str, int] | None:
    """For `3`, `3.0` and `Week 3`: the word before the number, and that."""
    if _EXPONENT.fullmatch(label) and float(label).is_integer() and abs(float(label)) < 1e15:
        return "", int(float(label))
    match = len(label) < 60 and _NUMBERED.fullmatch(label.replace("\u2212", "-"))
    if not match or dates.MONTH.search(word := (match[1] or "").casefold()):
        return None
    return word, abs(int(match[2])) if word else int(match[2])


def steps_of(
    labels: Sequence[str], where: Where, date_format: str | None, every: int | str | None
) -> tuple[Ints, Floats, Calendar]:
    """Each label's step, and its time, which orders the labels within a step."""
    counts = None if date_format is not None else _numbers(labels, where)
    if counts is not None:
        times, calendar = counts, _counted(counts, labels, where, every)
    else:
        counts, times, calendar = _dated(labels, where, date_format, every)
    steps = (counts - calendar.origin) // calendar.spacing
    distinct, first = np.unique(steps, return_index=True)
    gaps = np.diff(distinct)
    if len(gaps) > 2 and gaps.max() > max(5 * np.sort(gaps)[-2], 10):
        index = first[gaps.argmax() + (2 * gaps.argmax() + 1 >= len(gaps))]
        warn(
            f"{where(index)}: step {labels[index]!r} is {gaps.max():,} steps from the rest of "
            "the log, and all between count as passive; check it for a slip"
        )
    return steps, times.astype(float), calendar


def step_at(label: str, calendar: Calendar, date_format: str | None) -> int:
    """The step in which a user's `today` falls."""
    number = numbered(label)
    if calendar.unit is None:
        if number is None:
            raise PormabError(
                f"today is {label[:40]!r}, but the log's steps are numbers; give one such as "
                + calendar.label(0)
            )
        return (number[1] - calendar.origin) // calendar.spacing
    if date_format is None or re.match(r"\d{4}-\d\d-\d\d", label):
        day = dates.days_of([dates.without_time(label)], lambda _: "today")[0]
        second = DAY * day + dates.seconds_of(label)
    else:
        second = dates.by_format([label], date_format, lambda _: "today")[0]
        day = second // DAY
    month = np.datetime64(int(day), "D").astype("datetime64[M]").astype(np.int64)
    count = {"s": second, "D": day, "M": month}[calendar.unit]
    return int(count - calendar.origin) // calendar.spacing


def _numbers(labels: Sequence[str], where: Where) -> Ints | None:
    """None for dates."""
    if not all(re.search(r"[.,]0+$", label) for label in labels):  # then 1,000 is a thousand
        labels = [re.sub(r"\D", "", own) if _GROUPED.fullmatch(own) else own for own in labels]
    found = [numbered(label) for label in labels]
    words = [own[0] for own in found if own]
    if 2 * len(words) <= len(labels):
        return None
    usual = Counter(words).most_common(1)[0][0]
    for index, own in enumerate(found):
        if own is None or own[0] != usual:
            raise PormabError(
                f"{where(index)}: step {labels[index][:40]!r} is not a whole number written as "
                "the others are; correct it, or delete the row"
            )
    counts = np.array([own[1] for own in found if own])
    if not usual and ((counts >= 19000101) & (counts <= 21001231)).all():
        return None
    if not usual and ((counts >= 190001) & (counts <= 210053) & (counts % 100 <= 53)).all():
        if (counts % 100).max() <= 12 and (counts % 100).min() > 0:
            return None
        if np.ptp(counts // 100) and (counts % 100).min() > 0:
            raise PormabError(
                f"{where(0)}: step {labels[0]!r} looks like a year and a week; write it as "
                f"{counts[0] // 100}-W{counts[0] % 100:02}"
            )
    return counts


def _counted(
    counts: Ints, labels: Sequence[str], where: Where, every: int | str | None
) -> Calendar:
    if every is not None:
        if not re.fullmatch(r"[1-9]\d{0,14}", str(every)):
            raise PormabError(f"every is {every!r}, but the steps are numbers; give a whole number")
        return Calendar(None, int(counts.min()), int(every))
    apart = int(np.gcd.reduce(counts - counts.min()))
    if apart > 1:
        fix = f"give {_EVERY.format(apart)} if that is one step, or 1 if it is {apart:,}"
        if counts.min() > 20_000:
            raise PormabError(
                f"{where(0)}: step {labels[0]!r} may be a date that a program stored as a number, "
                f"since all are {apart:,} apart; {fix}"
            )
        if len(counts) > 3:
            warn(f"{where(0)}: all steps are {apart:,} apart, with passive ones between; {fix}")
    return Calendar(None, int(counts.min()), 1)


def _dated(
    labels: Sequence[str], where: Where, date_format: str | None, every: int | str | None
) -> tuple[Ints, Ints, Calendar]:
    if date_format is None:
        known: dict[str, int] = {}  # each date, and the first label that has it
        firsts = [known.setdefault(dates.without_time(own), at) for at, own in enumerate(labels)]
        starts = list(known.values())
        days = dates.days_of(list(known), lambda index: where(starts[index]))
        days = days[np.searchsorted(starts, firsts)]
        seconds = DAY * days + np.array(list(map(dates.seconds_of, labels)))
    else:
        seconds = dates.by_format(labels, date_format, where)
        days = seconds // DAY
    months = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    by_unit = {"s": seconds, "D": days, "M": months}
    if every is not None:
        unit, size, spacing = _span(every)
        least, start = int(by_unit[unit].min()), _A_MONDAY * (unit == "D")
        return by_unit[unit], seconds, Calendar(unit, least - (least - start) % size, spacing)
    for unit, usable in (("s", True), ("M", _monthly(days, months)), ("D", True)):
        distinct = np.unique(by_unit[unit])
        gaps = np.diff(distinct) if len(distinct) > 1 else np.ones(1, np.int64)
        apart = int(np.gcd.reduce(gaps))
        filled, usual = len(gaps) * apart / gaps.sum(), (gaps == apart).mean()
        if unit == "s":
            even = len(distinct) > 2 and apart < DAY and filled >= 0.8
        else:
            weekly = unit == "D" and apart % 7 == 0 and usual > 0
            even = filled > 0.5 or usual > 0.6 or weekly
        if usable and even:
            short = date_format is None and len(re.findall(r"\d+|[^\W\d]+", labels[0])) < 3
            if (
                unit == "M"
                and apart > 12
                and short
                and (apart % 12 or not re.search(r"\d{4}", labels[0]))
            ):
                raise PormabError(
                    f"{where(0)}: step {labels[0]!r} reads as a month, and the steps as {apart} "
                    "months apart; write whole dates, or just the years"
                )
            return by_unit[unit], seconds, Calendar(unit, int(distinct[0]), apart)
    raise PormabError(_uneven(days, months, labels, where))


def _span(every: int | str) -> tuple[str, int, int]:
    """The unit, the size of the word in it, and the size of the whole."""
    match = re.fullmatch(rf"([1-9]\d{{0,5}})? *({'|'.join(_UNITS)})s?", str(every).strip().lower())
    if not match:
        raise PormabError(
            f"every is {every!r}, but the steps are dates; give day, week, month, quarter, year "
            "or hour, or a number of them such as '2 weeks'"
        )
    unit, size = _UNITS[match[2]]
    return unit, size, size * int(match[1] or 1)


def _monthly(days: Ints, months: Ints) -> bool:
    """Whether all are the same day of their months, or the last of a month that is too short."""
    first, following = (
        (months + more).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        for more in (0, 1)
    )
    same = days == np.minimum(first + (days - first).max(), following - 1)
    return bool(same.all() and np.ptp(days) > 0)


def _uneven(days: Ints, months: Ints, labels: Sequence[str], where: Where) -> str:
    """Blames a date that is off the commonest spacing, or else the one after the widest gap."""
    distinct, first = np.unique(days, return_index=True)
    gaps = np.diff(distinct)
    sizes, counts = np.unique(gaps, return_counts=True)
    usual = int(sizes[counts.argmax()])
    by_month = 28 <= usual <= 31 and len(np.unique(months)) > 2
    within = (distinct.astype("datetime64[D]") - months[first].astype("datetime64[M]")).astype(int)
    places = within if by_month else distinct % usual
    off = np.flatnonzero(places != np.bincount(places).argmax())
    at = int(off[0]) if len(off) else int(gaps.argmax()) + 1
    other = first[at - 1 if at else 1]
    return (
        f"{where(first[at])}: the dates are not evenly spaced: {labels[first[at]]!r} is "
        f"{abs(distinct[at] - days[other]):,} days from {labels[other]!r}, where most are "
        f"{usual:,} apart; correct it, or say what a step is, as in "
        + _EVERY.format("month" if by_month else "week")
    )
