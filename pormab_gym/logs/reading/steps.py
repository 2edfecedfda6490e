"""From the labels of a log's steps, which are numbers or dates, to steps that count from 0.

A `Calendar` holds the start of step 0 and the length of a step. The user may give that length as
`every`. Otherwise it is 1 for numbers, and for dates it is inferred from their spacing.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats, Ints
from ..._util.errors import PormabError, warn, warn_ignored
from . import dates
from .cells import Codes
from .dates import MONDAY, SECONDS_PER_DAY, Dates, Locate
from .numerals import Spelling, is_baseline, numeral_of, read_numbers, without_study_arm

_EVERY = "--every {} (every= in Python)"
# This is 5 January 1970, in days since the start of that year.
_FIRST_MONDAY = 4


class _Duration(NamedTuple):
    unit: str  # NumPy's code for months, days or seconds
    size: int


_DURATIONS = {
    "year": _Duration("M", 12),
    "quarter": _Duration("M", 3),
    "month": _Duration("M", 1),
    "week": _Duration("D", 7),
    "day": _Duration("D", 1),
    "hour": _Duration("s", 3600),
    "minute": _Duration("s", 60),
    "second": _Duration("s", 1),
}


class Calendar(NamedTuple):
    """Where the steps lie: step `t` starts at `origin + spacing * t`.

    For dates, both count whole units since 1970. For numbers, they may have fractions.
    """

    unit: str | None  # NumPy's code for months, days or seconds; None if the steps are numbers
    origin: float
    spacing: float
    nearest: bool = False  # whether a number counts for the nearest step, not the one it falls in
    spelling: Spelling = Spelling()
    week_start: int = MONDAY
    spacing_is_known: bool = True  # It is not if the log has a single date.

    def label(self, step: int) -> str:
        """Return a step's number or date, as the user would write it."""
        start = self.origin + self.spacing * int(step)
        if self.unit:
            return str(np.array(start, f"datetime64[{self.unit}]"))
        return str(round(start, 9) + 0).removesuffix(".0")  # Adding 0 turns -0.0 into 0.0.

    def steps(self, values: Ints | Floats) -> Ints:
        """Return the step of each number, or of each date in the calendar's unit."""
        if self.nearest:
            allowance = 0.5 * self.spacing
        elif self.spacing % 1 > 0:
            allowance = 1e-9 * self.spacing  # Despite rounding, 0.3 is in step 3 of length 0.1.
        else:
            allowance = 0.0
        steps = (values - self.origin + allowance) // self.spacing
        return np.clip(steps, -(2**61), 2**61).astype(np.int64)

    @property
    def length(self) -> str:
        """The length of a step in words, such as "a week" or "2 months"."""
        for word, (unit, size) in _DURATIONS.items():
            if unit == self.unit and self.spacing % size == 0:
                singular = "an hour" if word == "hour" else f"a {word}"
                return singular if self.spacing == size else f"{self.spacing // size} {word}s"
        return str(self.spacing)


class Timeline(NamedTuple):
    """Where some labels fall in time."""

    steps: Ints  # [label]
    times: Floats  # [label]: its number or its second, which orders the labels within a step
    calendar: Calendar

    def select(self, labels: Ints | Codes) -> "Timeline":
        return Timeline(self.steps[labels], self.times[labels], self.calendar)


def timeline_of(
    labels: Sequence[str],
    locate: Locate,
    date_format: str | None,
    every: float | str | None,
    notes: list[str],
) -> Timeline:
    """Find the step of each distinct label. `Baseline` is a step before all the others."""
    suffixed = [label for label in labels if without_study_arm(label) != label]
    if suffixed:
        notes.append(f"The study arm that ends a step such as {suffixed[0]!r} is not used.")
    baselines = np.array([label[:1] in "bB" and is_baseline(label) for label in labels])
    if not baselines.any():
        return _timeline_without_baseline(labels, locate, date_format, every, notes)
    # The time of -1 shows that the numbers count from a baseline, and so cannot wrap round a year.
    steps = np.zeros(len(labels), np.int64)
    times = np.full(len(labels), -1.0)
    if not (others := np.flatnonzero(~baselines).tolist()):
        return Timeline(steps, times, Calendar(None, 0, 1))
    later = _timeline_without_baseline(
        [labels[index] for index in others],
        lambda index: locate(others[index]),
        date_format,
        every,
        notes,
    )
    calendar = later.calendar
    if not calendar.spacing_is_known:
        raise PormabError(
            f"{locate(int(baselines.argmax()))}: one date does not show how long before it the "
            f"baseline was; say what a step is, as in {_EVERY.format('week')}"
        )
    # If the other steps count from 1, or from a little more, the baseline is their step 0.
    steps_before = 1
    since_zero = round(calendar.origin / calendar.spacing, 6)
    if calendar.unit is None and 0 < calendar.origin < 1000 and since_zero % 1 == 0:
        steps_before = max(int(since_zero), 1)
    calendar = calendar._replace(origin=calendar.origin - steps_before * calendar.spacing)
    steps[others] = later.steps + steps_before
    times[others] = later.times
    notes.append(f"{labels[int(baselines.argmax())]!r} is read as step {calendar.label(0)}.")
    return Timeline(steps, times, calendar)


def _timeline_without_baseline(
    labels: Sequence[str],
    locate: Locate,
    date_format: str | None,
    every: float | str | None,
    notes: list[str],
) -> Timeline:
    """Read labels, none of which is a baseline, as numbers or else as dates."""
    numbers = None
    if date_format is None:
        numbers = read_numbers(labels, locate, _numeric_spacing(every), notes)
    if numbers is not None and not _are_packed_dates(*numbers, labels, locate):
        times, spelling = numbers
        calendar = _number_calendar(times, labels, locate, every, notes)._replace(spelling=spelling)
        steps = calendar.steps(times)
    else:
        parsed = dates.read_dates(labels, locate, date_format, notes)
        if not parsed.fits_format:
            warn_ignored("date_format", "no date in the log is written so")
        calendar = _date_calendar(parsed, labels, locate, date_format, every)
        steps = calendar.steps(_by_unit(parsed)[calendar.unit])
        times = parsed.seconds.astype(float)
    _warn_of_outlier(steps, labels, locate)
    return Timeline(steps, times, calendar)


def _warn_of_outlier(steps: Ints, labels: Sequence[str], locate: Locate) -> None:
    """Warn if one gap between steps is far wider than all others, as after a mistyped year."""
    distinct, first_labels = np.unique(steps, return_index=True)
    gaps = np.diff(distinct)
    if len(gaps) > 2 and gaps.max() > max(5 * np.sort(gaps)[-2], 10):
        widest = gaps.argmax()
        # The label to blame is on the side of the gap that has fewer steps.
        index = first_labels[widest + 1 if 2 * widest + 1 >= len(gaps) else widest]
        warn(
            f"{locate(index)}: step {labels[index]!r} is {gaps.max():,} steps from the rest of "
            "the log, and all between count as passive; check it for a slip"
        )


def step_at(label: str, calendar: Calendar, date_format: str | None) -> int:
    """Return the step in which a user's `today` falls."""
    if calendar.unit is None:
        return int(calendar.steps(np.array([_number_today(label, calendar)]))[0])
    try:
        parsed = dates.read_dates([label], lambda _: "today", date_format, [], calendar.week_start)
    except PormabError:
        fault = "may be more than one date" if dates.is_ambiguous(label) else "is not a date"
        if date_format is not None:
            fault = f"does not fit the date format {date_format!r}"
        raise PormabError(
            f"today is {label[:40]!r}, which {fault}; write it year first, as in 2026-01-31"
        ) from None
    step = int(calendar.steps(_by_unit(parsed)[calendar.unit])[0])
    if step and not calendar.spacing_is_known:
        raise PormabError(
            f"today is {label[:40]!r}, but the log's one date does not show how long a step is; "
            f"say so, as in {_EVERY.format('week')}"
        )
    return step


def _number_today(label: str, calendar: Calendar) -> float:
    """Read a user's `today` as a number that is spelled as the log's steps are."""
    numeral = numeral_of(label)
    spelling = calendar.spelling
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


def _numeric_spacing(every: float | str | None) -> float | None:
    """Return `every` as the length of a numbered step, or None if it is no positive number."""
    if not re.fullmatch(r"\d{1,15}(?:\.\d*)?|\.\d+", text := str(every)):
        return None
    return _int_if_whole(float(text)) if float(text) >= 1e-6 else None


def _int_if_whole(number: float) -> float:
    return int(number) if number % 1 == 0 else float(number)


def _are_packed_dates(
    values: Floats, spelling: Spelling, labels: Sequence[str], locate: Locate
) -> bool:
    """Return whether the numbers are dates without separators, such as 20260131 and 202601."""
    if spelling.word or (values % 1).any():
        return False
    numbers = values.astype(np.int64)
    if ((numbers >= 19000101) & (numbers <= 21001231)).all():
        return True
    if ((numbers >= 190001) & (numbers <= 210053) & (numbers % 100 <= 53)).all():
        if (numbers % 100).max() <= 12 and (numbers % 100).min() > 0:
            return True
        if np.ptp(numbers // 100) and (numbers % 100).min() > 0:
            raise PormabError(
                f"{locate(0)}: step {labels[0]!r} looks like a year and a week; write it as "
                f'{numbers[0] // 100}-W{numbers[0] % 100:02}, or give --date-format "%G%V" '
                "(date_format= in Python)"
            )
    return False


def _rounding_calendar(values: Floats, spacing: float) -> Calendar:
    """Put steps at multiples of `spacing`, or from the smallest value if that fits far better."""

    def mean_distance(origin: float) -> float:
        """Return how far the values lie from their nearest steps, in steps."""
        return float(np.abs(((values - origin) / spacing + 0.5) % 1 - 0.5).mean())

    smallest = float(values.min())
    origin = spacing * math.floor(smallest / spacing + 0.5)
    if mean_distance(origin) > max(0.1, 2 * mean_distance(smallest)):
        origin = smallest
    return Calendar(None, _int_if_whole(origin), spacing, nearest=True)


def _number_calendar(
    values: Floats,
    labels: Sequence[str],
    locate: Locate,
    every: float | str | None,
    notes: list[str],
) -> Calendar:
    """Return the calendar of numbered steps. A step is 1 long, unless `every` says otherwise."""
    if every is not None:
        if (spacing := _numeric_spacing(every)) is None:
            raise PormabError(
                f"every is {every!r}, but the steps are numbers; give a number above 0, such as 7"
            )
        if not (values % 1).any():
            return Calendar(None, int(values.min()), spacing)
        calendar = _rounding_calendar(values, spacing)
        steps = calendar.steps(values)
        index = int(np.abs(values - calendar.origin - spacing * steps.astype(float)).argmax())
        notes.append(
            f"Each row counts for the nearest step. The furthest from it is {labels[index]!r}, "
            f"which counts for {calendar.label(steps[index])}."
        )
        return calendar
    numbers = values.astype(np.int64)
    apart = int(np.gcd.reduce(numbers - numbers.min()))
    if apart > 1:
        fix = f"give {_EVERY.format(apart)} if that is one step, or 1 if it is {apart:,}"
        if numbers.min() > 20_000:
            raise PormabError(
                f"{locate(0)}: step {labels[0]!r} may be a date that a program stored as a number, "
                f"since all are {apart:,} apart; {fix}"
            )
        if len(numbers) > 3:
            warn(f"{locate(0)}: all steps are {apart:,} apart, with passive ones between; {fix}")
    return Calendar(None, int(numbers.min()), 1)


def _by_unit(parsed: Dates) -> dict[str | None, Ints]:
    """Return the dates in seconds, days and months since 1970, by NumPy's code for each."""
    months = parsed.days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    return {"s": parsed.seconds, "D": parsed.days, "M": months}


def _date_calendar(
    parsed: Dates,
    labels: Sequence[str],
    locate: Locate,
    date_format: str | None,
    every: float | str | None,
) -> Calendar:
    """Return the calendar of dates: the one that `every` gives, or the first that fits evenly."""
    by_unit = _by_unit(parsed)
    week_start = parsed.week_start
    if every is not None:
        # Step 0 starts at the start of the week, month or other duration that has the first date.
        count, (unit, size) = _parse_every(every)
        earliest = int(by_unit[unit].min())
        phase = _FIRST_MONDAY + week_start if unit == "D" else 0
        origin = earliest - (earliest - phase) % size
        return Calendar(unit, origin, count * size, week_start=week_start)
    for unit in ("s", "M", "D"):
        if unit == "M" and not _are_monthly(by_unit["D"], by_unit["M"]):
            continue
        distinct = np.unique(by_unit[unit])
        if (spacing := _even_spacing(distinct, unit)) is None:
            continue
        if unit == "M" and date_format is None:
            _check_long_months(spacing, labels[0], locate(0))
        return Calendar(
            unit,
            int(distinct[0]),
            spacing,
            week_start=week_start,
            spacing_is_known=len(distinct) > 1,
        )
    raise PormabError(_describe_uneven(by_unit["D"], by_unit["M"], labels, locate))


def _even_spacing(distinct: Ints, unit: str) -> int | None:
    """Return the greatest common divisor of the gaps between dates, if it is a plausible step."""
    gaps = np.diff(distinct) if len(distinct) > 1 else np.ones(1, np.int64)
    spacing = int(np.gcd.reduce(gaps))
    share_of_steps_with_dates = len(gaps) * spacing / gaps.sum()
    share_of_single_gaps = (gaps == spacing).mean()
    if unit == "s":
        is_even = (
            len(distinct) > 2 and spacing < SECONDS_PER_DAY and share_of_steps_with_dates >= 0.8
        )
    else:
        is_weekly = unit == "D" and spacing % 7 == 0 and share_of_single_gaps > 0
        is_even = share_of_steps_with_dates > 0.5 or share_of_single_gaps > 0.6 or is_weekly
    return spacing if is_even else None


def _check_long_months(spacing: int, label: str, location: str) -> None:
    """Refuse labels that read as months over a year apart, since they are probably no months."""
    lacks_day = len(re.findall(r"\d+|[^\W\d]+", label)) < 3
    is_whole_years = spacing % 12 == 0 and re.search(r"\d{4}", label)
    if spacing > 12 and lacks_day and not is_whole_years:
        raise PormabError(
            f"{location}: step {label!r} reads as a month, and the steps as {spacing} "
            "months apart; write whole dates, or just the years"
        )


def _parse_every(every: float | str) -> tuple[int, _Duration]:
    """Read a length such as "2 weeks" as a count and a duration."""
    words = "|".join(_DURATIONS)
    match = re.fullmatch(
        rf"(?P<count>[1-9]\d{{0,5}})? *(?P<word>{words})s?", str(every).strip().lower()
    )
    if not match:
        raise PormabError(
            f"every is {every!r}, but the steps are dates; give day, week, month, quarter, year "
            "or hour, or a number of them such as '2 weeks'"
        )
    return int(match["count"] or 1), _DURATIONS[match["word"]]


def _are_monthly(days: Ints, months: Ints) -> bool:
    """Return whether all dates are the same day of their months, or the last of a shorter month."""
    first_days = months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    last_days = (months + 1).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) - 1
    expected = np.minimum(first_days + (days - first_days).max(), last_days)
    return bool((days == expected).all() and np.ptp(days) > 0)


def _describe_uneven(days: Ints, months: Ints, labels: Sequence[str], locate: Locate) -> str:
    """Name a date that is off the commonest spacing, or else the one after the widest gap."""
    distinct, first_labels = np.unique(days, return_index=True)
    gaps = np.diff(distinct)
    sizes, counts = np.unique(gaps, return_counts=True)
    usual_gap = int(sizes[counts.argmax()])
    is_monthly = 28 <= usual_gap <= 31 and len(np.unique(months)) > 2
    if is_monthly:
        month_starts = months[first_labels].astype("datetime64[M]")
        phases = (distinct.astype("datetime64[D]") - month_starts).astype(int)
    else:
        phases = distinct % usual_gap
    out_of_phase = np.flatnonzero(phases != np.bincount(phases).argmax())
    rank = int(out_of_phase[0]) if len(out_of_phase) else int(gaps.argmax()) + 1
    blamed = first_labels[rank]
    neighbour = first_labels[rank - 1 if rank else 1]
    return (
        f"{locate(blamed)}: the dates are not evenly spaced: {labels[blamed]!r} is "
        f"{abs(days[blamed] - days[neighbour]):,} days from {labels[neighbour]!r}, where most are "
        f"{usual_gap:,} apart; correct it, or say what a step is, as in "
        + _EVERY.format("month" if is_monthly else "week")
    )
