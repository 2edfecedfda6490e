"""From numbers or evenly spaced dates to steps that count from 0."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats, Ints
from ..._util.errors import PormabError, ignored, warn
from . import dates
from .cells import Codes
from .dates import DAY, MONDAY, Moments, Where
from .numerals import Spelling, is_baseline, numeral_of, read_numbers, without_study_arm

_EVERY = "--every {} (every= in Python)"
_UNITS = {
    **{"year": ("M", 12), "quarter": ("M", 3), "month": ("M", 1), "week": ("D", 7)},
    **{"day": ("D", 1), "hour": ("s", 3600), "minute": ("s", 60), "second": ("s", 1)},
}
_A_MONDAY = 4  # days since 1970


class Calendar(NamedTuple):
    """Step `t` starts at `origin + spacing * t`. Both are whole unless the numbers are not."""

    unit: str | None  # NumPy's, for dates
    origin: float
    spacing: float
    nearest: bool = False  # whether a number counts for the nearest step, not the one it falls in
    spelling: Spelling = Spelling()
    week_start: int = MONDAY
    spacing_is_known: bool = True  # a single date does not show it

    def label(self, step: int) -> str:
        count = self.origin + self.spacing * int(step)
        if self.unit:
            return str(np.array(count, f"datetime64[{self.unit}]"))
        return str(round(count, 9) + 0).removesuffix(".0")

    def steps(self, counts: Ints | Floats) -> Ints:
        """For numbers, or for dates in the calendar's unit."""
        # The allowance keeps 0.3 in the fourth step of 0.1, despite rounding.
        allowance = self.spacing * (0.5 if self.nearest else 1e-9 * (self.spacing % 1 > 0))
        steps = (counts - self.origin + allowance) // self.spacing
        return np.clip(steps, -(2**61), 2**61).astype(np.int64)

    @property
    def length(self) -> str:
        """Of a step, in words."""
        for word, (unit, size) in _UNITS.items():
            if unit == self.unit and self.spacing % size == 0:
                one = "an hour" if word == "hour" else f"a {word}"
                return one if self.spacing == size else f"{self.spacing // size} {word}s"
        return str(self.spacing)


class Timeline(NamedTuple):
    steps: Ints  # [label]
    times: Floats  # [label], which order the labels within a step
    calendar: Calendar

    def of(self, labels: Ints | Codes) -> "Timeline":
        return Timeline(self.steps[labels], self.times[labels], self.calendar)


def steps_of(
    labels: Sequence[str],
    where: Where,
    date_format: str | None,
    every: float | str | None,
    notes: list[str],
) -> Timeline:
    """Each label's step. `Baseline` is the step before all others."""
    suffixed = [label for label in labels if without_study_arm(label) != label]
    if suffixed:
        notes.append(f"The study arm that ends a step such as {suffixed[0]!r} is not used.")
    baselines = np.array([label[:1] in "bB" and is_baseline(label) for label in labels])
    if not baselines.any():
        return _timeline(labels, where, date_format, every, notes)
    # The time of -1 shows that the numbers count from a baseline, and so cannot wrap round a year.
    steps, times = np.zeros(len(labels), np.int64), np.full(len(labels), -1.0)
    if not (others := np.flatnonzero(~baselines).tolist()):
        return Timeline(steps, times, Calendar(None, 0, 1))
    later = _timeline(
        [labels[at] for at in others], lambda at: where(others[at]), date_format, every, notes
    )
    calendar, before = later.calendar, 1
    if not calendar.spacing_is_known:
        raise PormabError(
            f"{where(int(baselines.argmax()))}: one date does not show how long before it the "
            f"baseline was; say what a step is, as in {_EVERY.format('week')}"
        )
    since_zero = round(calendar.origin / calendar.spacing, 6)
    if calendar.unit is None and 0 < calendar.origin < 1000 and since_zero % 1 == 0:
        before = max(int(since_zero), 1)
    calendar = calendar._replace(origin=calendar.origin - before * calendar.spacing)
    steps[others], times[others] = later.steps + before, later.times
    notes.append(f"{labels[int(baselines.argmax())]!r} is read as step {calendar.label(0)}.")
    return Timeline(steps, times, calendar)


def _timeline(
    labels: Sequence[str],
    where: Where,
    date_format: str | None,
    every: float | str | None,
    notes: list[str],
) -> Timeline:
    numbers = None if date_format is not None else read_numbers(labels, where, _size(every), notes)
    if numbers is not None and not _are_packed_dates(*numbers, labels, where):
        times, spelling = numbers
        calendar = _counted(times, labels, where, every, notes)._replace(spelling=spelling)
        steps = calendar.steps(times)
    else:
        moments = dates.read_dates(labels, where, date_format, notes)
        if not moments.fits_format:
            ignored("date_format", "no date in the log is written so")
        calendar = _dated(moments, labels, where, date_format, every)
        steps, times = (
            calendar.steps(_by_unit(moments)[calendar.unit]),
            moments.seconds.astype(float),
        )
    distinct, first = np.unique(steps, return_index=True)
    gaps = np.diff(distinct)
    if len(gaps) > 2 and gaps.max() > max(5 * np.sort(gaps)[-2], 10):
        index = first[gaps.argmax() + (2 * gaps.argmax() + 1 >= len(gaps))]
        warn(
            f"{where(index)}: step {labels[index]!r} is {gaps.max():,} steps from the rest of "
            "the log, and all between count as passive; check it for a slip"
        )
    return Timeline(steps, times, calendar)


def step_at(label: str, calendar: Calendar, date_format: str | None) -> int:
    """The step in which a user's `today` falls."""
    if calendar.unit is None:
        return int(calendar.steps(np.array([_number_today(label, calendar)]))[0])
    try:
        moments = dates.read_dates([label], lambda _: "today", date_format, [], calendar.week_start)
    except PormabError:
        fault = "may be more than one date" if dates.is_ambiguous(label) else "is not a date"
        if date_format is not None:
            fault = f"does not fit the date format {date_format!r}"
        raise PormabError(
            f"today is {label[:40]!r}, which {fault}; write it year first, as in 2026-01-31"
        ) from None
    step = int(calendar.steps(_by_unit(moments)[calendar.unit])[0])
    if step and not calendar.spacing_is_known:
        raise PormabError(
            f"today is {label[:40]!r}, but the log's one date does not show how long a step is; "
            f"say so, as in {_EVERY.format('week')}"
        )
    return step


def _number_today(label: str, calendar: Calendar) -> float:
    numeral, spelling = numeral_of(label), calendar.spelling
    is_other_word = numeral and numeral.word and spelling.word not in ("", numeral.word)
    if numeral is None or is_other_word:
        example = f"{spelling.word} {calendar.label(0)}".strip()
        raise PormabError(
            f"today is {label[:40]!r}, but the log's steps are numbers; give one such as "
            f"{example!r}"
        )
    if "," in numeral.digits and not calendar.nearest:
        spelling = spelling._replace(has_thousands=True)
    return spelling.value(numeral)


def _size(every: float | str | None) -> float | None:
    """The length of a numbered step, if `every` is one."""
    if not re.fullmatch(r"\d{1,15}(?:\.\d*)?|\.\d+", text := str(every)):
        return None
    return _whole_if_so(float(text)) if float(text) >= 1e-6 else None


def _whole_if_so(number: float) -> float:
    return int(number) if number % 1 == 0 else float(number)


def _are_packed_dates(
    values: Floats, spelling: Spelling, labels: Sequence[str], where: Where
) -> bool:
    """Such as 20260131 and 202601."""
    if spelling.word or (values % 1).any():
        return False
    counts = values.astype(np.int64)
    if ((counts >= 19000101) & (counts <= 21001231)).all():
        return True
    if ((counts >= 190001) & (counts <= 210053) & (counts % 100 <= 53)).all():
        if (counts % 100).max() <= 12 and (counts % 100).min() > 0:
            return True
        if np.ptp(counts // 100) and (counts % 100).min() > 0:
            raise PormabError(
                f"{where(0)}: step {labels[0]!r} looks like a year and a week; write it as "
                f'{counts[0] // 100}-W{counts[0] % 100:02}, or give --date-format "%G%V" '
                "(date_format= in Python)"
            )
    return False


def _rounded(values: Floats, spacing: float) -> Calendar:
    """Steps at the multiples of `spacing`, or from the least value if that fits far better."""
    least = float(values.min())
    multiple = spacing * math.floor(least / spacing + 0.5)
    misses = [
        np.abs(((values - origin) / spacing + 0.5) % 1 - 0.5).mean() for origin in (multiple, least)
    ]
    origin = least if misses[0] > 0.1 and misses[1] < misses[0] / 2 else multiple
    return Calendar(None, _whole_if_so(origin), spacing, nearest=True)


def _counted(
    values: Floats, labels: Sequence[str], where: Where, every: float | str | None, notes: list[str]
) -> Calendar:
    if every is not None:
        if (spacing := _size(every)) is None:
            raise PormabError(
                f"every is {every!r}, but the steps are numbers; give a number above 0, such as 7"
            )
        if not (values % 1).any():
            return Calendar(None, int(values.min()), spacing)
        calendar = _rounded(values, spacing)
        steps = calendar.steps(values)
        index = int(np.abs(values - calendar.origin - spacing * steps.astype(float)).argmax())
        notes.append(
            f"Each row counts for the nearest step. The furthest from it is {labels[index]!r}, "
            f"which counts for {calendar.label(steps[index])}."
        )
        return calendar
    counts = values.astype(np.int64)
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


def _by_unit(moments: Moments) -> dict[str | None, Ints]:
    months = moments.days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    return {"s": moments.seconds, "D": moments.days, "M": months}


def _dated(
    moments: Moments,
    labels: Sequence[str],
    where: Where,
    date_format: str | None,
    every: float | str | None,
) -> Calendar:
    by_unit, week_start = _by_unit(moments), moments.week_start
    days, months = by_unit["D"], by_unit["M"]
    if every is not None:
        unit, size, spacing = _span(every)
        least, start = int(by_unit[unit].min()), (_A_MONDAY + week_start) * (unit == "D")
        return Calendar(unit, least - (least - start) % size, spacing, week_start=week_start)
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
            return Calendar(
                unit,
                int(distinct[0]),
                apart,
                week_start=week_start,
                spacing_is_known=len(distinct) > 1,
            )
    raise PormabError(_uneven(days, months, labels, where))


def _span(every: float | str) -> tuple[str, int, int]:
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
