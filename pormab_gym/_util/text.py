"""Users' text, made safe to show."""

import itertools
import operator
import unicodedata
from collections.abc import Container, Sequence

_JOINERS = "\u200c\u200d"  # invisible, but part of the spelling in Persian and Indic scripts
# The signs that start a formula, and their full-width forms.
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def printable(text: str, keep: str = "") -> str:
    """`text` with control characters written as escapes, so that they cannot steer a terminal."""
    return "".join(
        repr(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Cf", "Cs", "Zl", "Zp")
        and character not in keep + _JOINERS
        else character
        for character in text
    )


def inert(text: str) -> str:
    """For a CSV cell: a spreadsheet would run text that starts like a formula."""
    text = printable(text)
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text


def aligned(rows: Sequence[Sequence[str]], words: Container[int] | None = None) -> str:
    """A table as plain text. Columns but for those of `words`, if it is given, end together."""
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, cells)) for cells in itertools.zip_longest(*rows, fillvalue="")]
    sides = [str.ljust if words is None or at in words else str.rjust for at in range(len(widths))]
    lines = ("  ".join(map(operator.call, sides, row, widths)) for row in rows)
    return "\n".join(f"  {line}".rstrip() for line in lines)


def means_off(setting: str) -> bool:
    """For an environment variable's value."""
    return setting.lower() in ("off", "0", "no", "false")
