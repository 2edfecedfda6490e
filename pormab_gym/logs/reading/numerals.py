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
from .dates import Locate

# This is the sign of a number that a hyphen joins to its word. That may or may not be a minus.
HYPHEN = "hyphen"
_DASHES = str.maketrans("\u2010\u2011\u2013", "---")
_MINUS = "\u2212"
_WORD_AND_DIGITS = re.compile(r"(\D*+)(\d[\d.,' ]*+)")
_WHOLE = re.compile(r"\d+(?:[.,]0+)?")
_LEADING_POINT = re.compile(rf"(?:^|[ _+{_MINUS}-])[.,]$")
_DECIMAL = re.compile(r"\d{1,15}(?:[.,]\d{1,20})?")
_EXPONENT = re.compile(r"([+-]?)(\d(?:\.\d+)?[eE][+-]\d\d)")
# This matches digits in groups of three, as in 1,000 and 1 000 000.
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[,. ']\d{3}){1,4}")
# REDCap ends the name of each event with the arm of the study, as in week_3_arm_1.
_STUDY_ARM = re.compile(r"(?i)(.*\d.*|baseline)(_arm_\d+)")


class Numeral(NamedTuple):
    """The parts of a label such as `Week -2`, before the other labels have settled its value."""

    word: str  # before the number, in lower case
    sign: str  # "", "+", "-" or `HYPHEN`
    digits: str  # with their points, commas and spaces

    @property
    def has_fraction(self) -> bool:
        """Whether the digits can only be read as a fraction."""
        return not (_WHOLE.fullmatch(self.digits) or self.may_be_grouped)

    @property
    def may_be_grouped(self) -> bool:
        """Whether the digits may have separators of thousands."""
        return len(self.digits) > 4 and bool(_GROUPED.fullmatch(self.digits))


class Spelling(NamedTuple):
    """How one log writes its numbers, which decides the value of each `Numeral`."""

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
    """Split a label into a word, a sign and digits, or return None if it is no number."""
    if exponent := _EXPONENT.fullmatch(label):
        size = float(exponent[2])
        return Numeral("", exponent[1], f"{size:.20f}") if size < 1e15 else None
    parts = len(label) < 60 and _WORD_AND_DIGITS.fullmatch(without_study_arm(label))
    if not parts:
        return None
    prefix, digits = parts[1].translate(_DASHES), parts[2]
    if _LEADING_POINT.search(prefix):
        prefix, digits = prefix[:-1], f"0.{digits}"
    word = prefix.rstrip(f" _#.+-{_MINUS}")
    separator = prefix[len(word) :]
    if not (_DECIMAL.fullmatch(digits) or _GROUPED.fullmatch(digits)):
        return None
    if word and (not word[0].isalpha() or dates.MONTH.search(word.casefold())):
        return None
    if _MINUS in separator or (separator.endswith("-") and (separator != "-" or word[-1:] in ":=")):
        sign = "-"
    elif "+" in separator:
        sign = "+"
    else:
        sign = HYPHEN if "-" in separator else ""
    return None if sign == HYPHEN and not word else Numeral(word.casefold(), sign, digits)


def read_numbers(
    labels: Sequence[str], locate: Locate, spacing: float | None, notes: list[str]
) -> tuple[Floats, Spelling] | None:
    """Return each label's value and the log's spelling, or None if the labels are dates.

    `spacing` is the length of a step, if the user gave one as a number. Fractions need it.
    """
    # Plain digits are the usual case, and are read quickly.
    if all(label.isdecimal() and len(label) <= 15 for label in labels):
        return np.array(list(map(float, labels))), Spelling()
    candidates = list(map(numeral_of, labels))
    numerals = [numeral for numeral in candidates if numeral]
    if 2 * len(numerals) <= len(labels):
        return None
    fractions = [
        index for index, numeral in enumerate(candidates) if numeral and numeral.has_fraction
    ]
    if spacing is None and 2 * len(fractions) >= len(labels) and all(dates.are_dates(labels)):
        _check_dotted_months(labels, locate)
        return None
    [(word, _)] = Counter(numeral.word for numeral in numerals).most_common(1)
    for index, numeral in enumerate(candidates):
        if numeral is None or numeral.word != word:
            raise PormabError(
                f"{locate(index)}: step {labels[index][:40]!r} is not a whole number written as "
                "the others are; correct it, or delete the row"
            )
    spelling = Spelling(
        word,
        hyphen_is_minus([numeral.sign for numeral in numerals], labels, locate, notes),
        _has_thousands(numerals, spacing),
    )
    values = np.array(list(map(spelling.value, numerals)))
    if word and all(numeral.sign == "-" for numeral in numerals):
        warn(
            f"{locate(0)}: step {labels[0]!r} and all the others are read as negative; if the "
            "hyphen is no minus, remove it"
        )
    if spacing is None and (values % 1).any():
        raise PormabError(_describe_fraction(labels, numerals, values, locate))
    _report_grouping(numerals, values, labels, locate, spacing, notes)
    return values, spelling


def hyphen_is_minus(
    signs: Sequence[str], labels: Sequence[str], locate: Locate, notes: list[str]
) -> bool:
    """Decide whether a hyphen after a word is a minus. It is if other labels have a plus there."""
    if HYPHEN not in signs or "+" in signs:
        return "+" in signs
    index = signs.index(HYPHEN)
    notes.append(f"The hyphen in {labels[index][:40]!r} is read as a separator, not as a minus.")
    if "" in signs:
        warn(
            f"{locate(index)}: the hyphen in {labels[index][:40]!r} is read as a separator, though "
            f"{labels[signs.index('')][:40]!r} has none; if it is a minus, put a space before it "
            "and none after it"
        )
    return False


def _has_thousands(numerals: Sequence[Numeral], spacing: float | None) -> bool:
    """Decide whether `1,016` and `1.016` are a thousand and sixteen, or fractions."""
    grouped = [numeral.digits for numeral in numerals if numeral.may_be_grouped]
    others = [numeral for numeral in numerals if not numeral.may_be_grouped]
    if not grouped or not all(numeral.digits.isdecimal() for numeral in others):
        return False
    if not all(map(_DECIMAL.fullmatch, grouped)):
        return True
    as_thousands = np.unique([int(re.sub(r"\D", "", digits)) for digits in grouped])
    # As fractions, they would all be rounded to step 0.
    if spacing is not None and as_thousands[-1] / 1000 < spacing / 2:
        return True
    # Beside 0 or 500, the label 1.000 is a thousand. Beside only 2.000, it is one.
    if not (as_thousands % 1000).any():
        return bool(others)
    # Steps that reach a thousand pass through the hundreds, and then start with a 1.
    if others:
        largest_plain = max(int(numeral.digits) for numeral in others)
        return int(as_thousands[0]) < 2000 and largest_plain >= 100
    # Fractions that cluster round whole numbers would leave gaps of nearly a thousand.
    gaps = np.diff(as_thousands)
    return not len(gaps) or bool(np.median(gaps) <= 31 and gaps.max() < 500)


def _report_grouping(
    numerals: Sequence[Numeral],
    values: Floats,
    labels: Sequence[str],
    locate: Locate,
    spacing: float | None,
    notes: list[str],
) -> None:
    """Note how a label such as 1.016 was read, and warn if the other reading is plausible."""
    grouped = [index for index, numeral in enumerate(numerals) if numeral.may_be_grouped]
    if not grouped or any(numeral.has_fraction for numeral in numerals):
        return
    index = max(grouped, key=lambda index: values[index] % 1 > 0)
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
            f"{locate(index)}: step {reading}; if that is wrong, write thousands without a "
            "separator, and fractions with two or four digits"
        )


def _describe_fraction(
    labels: Sequence[str], numerals: Sequence[Numeral], values: Floats, locate: Locate
) -> str:
    """Describe a label with a fraction, choosing if possible one that is no month either."""
    fractional = np.flatnonzero(values % 1).tolist()[:1000]
    index = fractional[int(np.argmin(dates.are_dates([labels[index] for index in fractional])))]
    fraction = re.split("[.,]", numerals[index].digits)[1].rstrip("0")
    message = (
        f"{locate(index)}: step {labels[index][:40]!r} is not a whole number, since it has the "
        f"fraction .{fraction}; correct it, or give a step's length with --every (every= in "
        "Python), such as 1 or 0.25, and each row counts for the nearest step"
    )
    if numerals[index].may_be_grouped:
        message += ". Write thousands without a separator"
    return message


def _check_dotted_months(labels: Sequence[str], locate: Locate) -> None:
    """Warn if `2026.1`, which is read as January, may be a quarter or a clipped October."""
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
    warn(f"{locate(index)}: step {labels[index]!r} is read as January; if it is {other}")
