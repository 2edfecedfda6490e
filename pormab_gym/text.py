"""Users' text, made safe to show."""

import unicodedata

_JOINERS = "\u200c\u200d"  # invisible, but part of the spelling in Persian and Indic scripts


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
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def means_off(setting: str) -> bool:
    """For an environment variable's value."""
    return setting.lower() in ("off", "0", "no", "false")
