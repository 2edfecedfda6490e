"""Steps written as numbers, such as `3`, `Week -2`, `week-2`, `1,000` and `2019.125`.

A hyphen may be a minus or a separator, and a point may start a fraction or a group of thousands.
One label cannot tell which, so all of a log's labels decide together.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats
from ..._util.errors import PormabError, warn
from . import dates
from .dates import Where

HYPHEN = "hyphen"  # in place of a sign: it joins a word to its number, and so may be no minus
_DASHES = str.maketrans("\u2010\u2011\u2013", "---")
_MINUS = "\u2212"
_PARTS = re.compile(r"(\D*+)(\d[\d.,' ]*+)")
_WHOLE = re.compile(r"\d+(?:[.,]0+)?")
_LEADING_POINT = re.compile(rf"(?:^|[ _+{_MINUS}-])[.,]$")
_DECIMAL = re.compile(r"\d{1,15}(?:[.,]\d{1,20})?")
_EXPONENT = re.compile(r"([+-]?)(\d(?:\.\d+)?[eE][+-]\d\d)")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[,. ']\d{3}){1,4}")
_STUDY_ARM = re.compile(r"(?i)(.*\d.*|baseline)(_arm_\d+)")  # REDCap ends its events' names so


class Numeral(NamedTuple):
    word: str  # before the number, in lower case
    sign: str  # "", "+", "-" or `HYPHEN`
    digits: str  # with their points, commas and spaces

    @property
    def has_fraction(self) -> bool:
        """Whether the digits can only be read as a fraction."""
        return not (_WHOLE.fullmatch(self.digits) or self.may_be_grouped)

    @property
    def may_be_grouped(self) -> bool:
        return len(self.digits) > 4 and bool(_GROUPED.fullmatch(self.digits))


class Spelling(NamedTuple):
    """How one log writes its numbers."""

    word: str = ""
    hyphen_is_minus: bool = False
    has_thousands: bool = False

    def value(self, numeral: Numeral) -> float:
        digits = numeral.digits
        if numeral.may_be_grouped and (self.has_thousands or not _DECIMAL.fullmatch(digits)):
            digits = re.sub(r"\D", "", digits)
        is_negative = numeral.sign == "-" or (numeral.sign == HYPHEN and self.hyphen_is_minus)
        return float(digits.replace(",", ".")) * (-1 if is_negative else 1)


def without_study_arm(label: str) -> str:
    match = "_" in label and len(label) < 60 and _STUDY_ARM.fullmatch(label)
    return match[1] if match else label


def is_baseline(label: str) -> bool:
    return without_study_arm(label).casefold() == "baseline"


def numeral_of(label: str) -> Numeral | None:
    if exponent := _EXPONENT.fullmatch(label):
        size = float(exponent[2])
        return Numeral("", exponent[1], f"{size:.20f}") if size < 1e15 else None
    if not (parts := len(label) < 60 and _PARTS.fullmatch(without_study_arm(label))):
        return None
    before, digits = parts[1].translate(_DASHES), parts[2]
    if _LEADING_POINT.search(before):
        before, digits = before[:-1], f"0.{digits}"
    word = before.rstrip(f" _#.+-{_MINUS}")
    gap = before[len(word) :]
    if not (_DECIMAL.fullmatch(digits) or _GROUPED.fullmatch(digits)):
        return None
    if word and (not word[0].isalpha() or dates.MONTH.search(word.casefold())):
        return None
    if _MINUS in gap or (gap.endswith("-") and (gap != "-" or word[-1:] in ":=")):
        sign = "-"
    else:
        sign = "+" if "+" in gap else HYPHEN if "-" in gap else ""
    return None if sign == HYPHEN and not word else Numeral(word.casefold(), sign, digits)


def read_numbers(
    labels: Sequence[str], where: Where, spacing: float | None, notes: list[str]
) -> tuple[Floats, Spelling] | None:
    """None if the labels are dates. `spacing` is a step's length, if the user gave a number."""
    if all(label.isdecimal() and len(label) <= 15 for label in labels):  # the usual case, quickly
        return np.array(list(map(float, labels))), Spelling()
    candidates = list(map(numeral_of, labels))
    numerals = [numeral for numeral in candidates if numeral]
    if 2 * len(numerals) <= len(labels):
        return None
    fractions = [
        index for index, numeral in enumerate(candidates) if numeral and numeral.has_fraction
    ]
    if spacing is None and 2 * len(fractions) >= len(labels) and all(dates.are_dates(labels)):
        _check_dotted_months(labels, where)
        return None
    word = Counter(numeral.word for numeral in numerals).most_common(1)[0][0]
    for index, numeral in enumerate(candidates):
        if numeral is None or numeral.word != word:
            raise PormabError(
                f"{where(index)}: step {labels[index][:40]!r} is not a whole number written as "
                "the others are; correct it, or delete the row"
            )
    spelling = Spelling(
        word,
        hyphen_is_minus([numeral.sign for numeral in numerals], labels, where, notes),
        _has_thousands(numerals, spacing),
    )
    values = np.array(list(map(spelling.value, numerals)))
    if word and all(numeral.sign == "-" for numeral in numerals):
        warn(
            f"{where(0)}: step {labels[0]!r} and all the others are read as negative; if the "
            "hyphen is no minus, remove it"
        )
    if spacing is None and (values % 1).any():
        raise PormabError(_fraction_fault(labels, numerals, values, where))
    _say_grouping(numerals, values, labels, where, spacing, notes)
    return values, spelling


def hyphen_is_minus(
    signs: Sequence[str], labels: Sequence[str], where: Where, notes: list[str]
) -> bool:
    """A hyphen after a word is a separator, unless other labels have a plus in its place."""
    if HYPHEN not in signs or "+" in signs:
        return "+" in signs
    index = signs.index(HYPHEN)
    notes.append(f"The hyphen in {labels[index][:40]!r} is read as a separator, not as a minus.")
    if "" in signs:
        warn(
            f"{where(index)}: the hyphen in {labels[index][:40]!r} is read as a separator, though "
            f"{labels[signs.index('')][:40]!r} has none; if it is a minus, put a space before it "
            "and none after it"
        )
    return False


def _has_thousands(numerals: Sequence[Numeral], spacing: float | None) -> bool:
    """Whether `1,016` and `1.016` are a thousand and sixteen."""
    grouped = [numeral.digits for numeral in numerals if numeral.may_be_grouped]
    others = [numeral for numeral in numerals if not numeral.may_be_grouped]
    if not grouped or not all(numeral.digits.isdecimal() for numeral in others):
        return False
    if not all(map(_DECIMAL.fullmatch, grouped)):
        return True
    counts = np.unique([int(re.sub(r"\D", "", digits)) for digits in grouped])
    if spacing is not None and counts[-1] / 1000 < spacing / 2:  # As fractions, they would vanish.
        return True
    if not (counts % 1000).any():  # Beside 0 or 500, but not alone, 1.000 is a thousand.
        return bool(others)
    if others:  # Steps that reach a thousand pass through the hundreds, and then start with a 1.
        return int(counts[0]) < 2000 and max(int(numeral.digits) for numeral in others) >= 100
    # Fractions that cluster round whole numbers would leave gaps of nearly a thousand.
    gaps = np.diff(counts)
    return not len(gaps) or bool(np.median(gaps) <= 31 and gaps.max() < 500)


def _say_grouping(
    numerals: Sequence[Numeral],
    values: Floats,
    labels: Sequence[str],
    where: Where,
    spacing: float | None,
    notes: list[str],
) -> None:
    """Name the reading of a label such as 1.016, and warn where the other one is plausible."""
    grouped = [index for index, numeral in enumerate(numerals) if numeral.may_be_grouped]
    if not grouped or any(numeral.has_fraction for numeral in numerals):
        return
    index = max(grouped, key=lambda at: values[at] % 1 > 0)
    digits = numerals[index].digits
    reading = f"{labels[index]!r} is read as {values[index]:.15g}"
    if abs(values[index]) >= 1000:
        notes.append(f"Step {reading}.")
        all_grouped = len(grouped) == len(numerals)
        is_doubtful = all_grouped and digits.count(".") == 1 and float(np.ptp(values)) >= 1000
    else:
        is_doubtful = values[index] % 1 > 0 and ("," in digits or (spacing or 0) > 1)
    if is_doubtful:
        warn(
            f"{where(index)}: step {reading}; if that is wrong, write thousands without a "
            "separator, and fractions with two or four digits"
        )


def _fraction_fault(
    labels: Sequence[str], numerals: Sequence[Numeral], values: Floats, where: Where
) -> str:
    """Blames a label that cannot be a month either, if there is one."""
    fractional = np.flatnonzero(values % 1).tolist()[:1000]
    index = fractional[int(np.argmin(dates.are_dates([labels[at] for at in fractional])))]
    fraction = re.split("[.,]", numerals[index].digits)[1].rstrip("0")
    return (
        f"{where(index)}: step {labels[index][:40]!r} is not a whole number, since it has the "
        f"fraction .{fraction}; correct it, or give a step's length with --every (every= in "
        "Python), such as 1 or 0.25, and each row counts for the nearest step"
    ) + ". Write thousands without a separator" * numerals[index].may_be_grouped


def _check_dotted_months(labels: Sequence[str], where: Where) -> None:
    """`2026.1` is read as January, but may be a quarter, or October without its last zero."""
    parts = [label.partition(".") for label in labels]
    months = [month for _, _, month in parts]
    if "1" not in months:
        return
    index = months.index("1")
    if "10" not in months and any(len(month) == 2 for month in months):
        other = "October, which a spreadsheet writes so, write months as 2026-10"
    elif set(months) <= set("1234") and len({year for year, _, _ in parts}) > 1:
        other = "a quarter, write quarters as 2026 Q1"
    else:
        return
    warn(f"{where(index)}: step {labels[index]!r} is read as January; if it is {other}")
