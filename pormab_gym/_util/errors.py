"""The one exception for bad input, checks of single arguments, and warnings."""

import contextlib
import difflib
import math
import numbers
import os
import sys
import traceback
import warnings
from collections.abc import Iterable

from .installed import LIBRARY_PACKAGES

# For each of our names, the other words that the field uses for it, in lower case and without
# underscores. An error message suggests our name when it meets one of them.
_SYNONYMS = {
    "signals": "observations observation obs emissions emission observationmatrix o z",
    "observations": "signals emissions obs",
    "transitions": "p t transitionmatrix transitionprobabilities kernel dynamics",
    "rewards": "r payoffs utilities utility",
    "final_rewards": "terminalrewards terminal salvage salvagevalue",
    "costs": "c",
    "belief": "start prior b0 initial init initialbelief initialstate startprob",
    "discount": "gamma beta discountfactor",
    "horizon": "t h steps periods maxsteps",
    "budget": "b capacity",
    "count": "n number copies",
    "arms": "n narms numarms",
    "state_names": "states",
    "action_names": "actions",
    "signal_names": "observationnames",
    "signal_from": "timing",
}


class PormabError(ValueError):
    """The error that all bad input raises.

    Its message names the place of the fault and how to correct it, and is fit to show to a user.
    """


def check_integer(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return `value` as an int if it is a whole number in the range, which includes its ends."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if least <= number and (most is None or number <= most):
            return number
    span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise PormabError(f"{name} must be a whole number {span}, not {_short_repr(value)}")


def check_real(name: str, value: object, least: float = -math.inf, most: float = math.inf) -> float:
    """Return `value` as a float if it is a finite number in the range, which includes its ends."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
        if math.isfinite(number) and least <= number <= most:
            return number
    if math.isfinite(most):
        span = f" from {least:g} to {most:g}"
    elif math.isfinite(least):
        span = f" of at least {least:g}"
    else:
        span = ""
    raise PormabError(f"{name} must be a finite number{span}, not {_short_repr(value)}")


def check_flag(name: str, value: object, strict: bool = False) -> bool:
    """Return `value` as a bool.

    Text is refused, since `"false"` would count as true. With `strict`, so is a number such as 2.
    """
    if isinstance(value, str | bytes) or (strict and value not in (True, False, None)):
        raise PormabError(f"{name} must be true or false, not {_short_repr(value)}")
    return bool(value)


def check_choice(what: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`. The error otherwise suggests the nearest one."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return value
    word = str(value).lower().replace("_", "")
    nearest = [choice for choice in choices if word in _SYNONYMS.get(choice, "").split()]
    nearest = nearest or difflib.get_close_matches(str(value), choices, n=1)
    hint = f"did you mean {nearest[0]!r}? Choose" if nearest else "choose"
    raise PormabError(f"unknown {what} {_short_repr(value)}: {hint} from {', '.join(choices)}")


def _short_repr(value: object) -> str:
    text = str(value) if isinstance(value, numbers.Number) else repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def warn_ignored(what: str, why: str) -> None:
    """Warn that an argument or a setting has no effect."""
    warn(f"{what} has no effect: {why}")


def warn(message: str) -> None:
    """Issue a `UserWarning` at the line of the user's code that led to it.

    Python shows a given text only once for each location. A warning that was attributed to a line
    of this package would therefore be lost for all of the user's calls but the first.
    """
    prefixes = _library_paths()
    if sys.version_info >= (3, 12):
        warnings.warn(message, stacklevel=2, skip_file_prefixes=prefixes)
    else:
        # This is a back-port of `skip_file_prefixes`, and can go with the support for Python 3.11.
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_code.co_filename.startswith(prefixes):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, stacklevel=level)


def _library_paths() -> tuple[str, ...]:
    """How the paths start of the source files that a warning should not be attributed to."""
    folders = [
        os.path.join(folder, "")
        for package in LIBRARY_PACKAGES
        for folder in getattr(sys.modules.get(package), "__path__", ())
    ]
    # A context manager that warns as it exits is called by `contextlib`.
    return (*folders, os.path.splitext(contextlib.__file__)[0])


def describe_error(error: BaseException) -> str:
    """Describe an error in a user's code on one line, with the place where it was raised."""
    text = f"{type(error).__name__}: {str(error)[:500]}"
    if isinstance(error, SyntaxError):  # Its message already names the place.
        return text
    origin = traceback.extract_tb(error.__traceback__)[-1]
    return f"{text} ({os.path.basename(origin.filename)}, line {origin.lineno})"
