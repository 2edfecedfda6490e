"""Making text that came from a user safe to show in a terminal or a spreadsheet."""

import itertools
import unicodedata
from collections.abc import Container, Sequence

# The Unicode categories of control and format characters, surrogates, and line separators.
_UNPRINTABLE_CATEGORIES = ("Cc", "Cf", "Cs", "Zl", "Zp")
# These format characters are invisible, but are part of the spelling in Persian and Indic scripts.
_JOINERS = "\u200c\u200d"
# A spreadsheet takes a cell for a formula if it starts with such a sign, or its full-width form.
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def printable(text: str, keep: str = "") -> str:
    """Write control characters as escapes, so that they cannot steer a terminal.

    The characters in `keep` are left as they are.
    """
    return "".join(
        repr(character)[1:-1]
        if unicodedata.category(character) in _UNPRINTABLE_CATEGORIES
        and character not in keep + _JOINERS
        else character
        for character in text
    )


def escape_formula(text: str) -> str:
    """Make text safe for a CSV cell, where a spreadsheet would run what starts like a formula."""
    text = printable(text)
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text


def aligned(rows: Sequence[Sequence[str]], words: Container[int] | None = None) -> str:
    """Lay a table out as plain text.

    The columns whose indices are in `words` are aligned to the left, and the others to the right.
    By default all are aligned to the left.
    """
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, cells)) for cells in itertools.zip_longest(*rows, fillvalue="")]

    def padded(cell: str, column: int) -> str:
        if words is None or column in words:
            return cell.ljust(widths[column])
        return cell.rjust(widths[column])

    lines = ("  ".join(padded(cell, column) for column, cell in enumerate(row)) for row in rows)
    return "\n".join(f"  {line}".rstrip() for line in lines)


def means_off(setting: str) -> bool:
    """Whether this value of an environment variable switches its feature off."""
    return setting.lower() in ("off", "0", "no", "false")
