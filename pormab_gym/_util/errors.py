"""The one exception for bad input, checks of single arguments, and warnings."""

import difflib
import math
import numbers
import os
import sys
import traceback
import warnings
from collections.abc import Iterable

from .installed import LIBRARIES

# Our words, and the field's others for them, in lower case and without underscores.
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
    """Bad input. The message names the place and the fix, and is fit to show to a user."""


def check_integer(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return `value` as an int, if it is a whole number in the range."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if least <= number and (most is None or number <= most):
            return number
    span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise PormabError(f"{name} must be a whole number {span}, not {_shown(value)}")


def check_real(name: str, value: object, least: float = -math.inf, most: float = math.inf) -> float:
    """Return `value` as a float, if it is a finite number in the range."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
        if math.isfinite(number) and least <= number <= most:
            return number
    if math.isfinite(most):
        span = f" from {least:g} to {most:g}"
    else:
        span = f" of at least {least:g}" if math.isfinite(least) else ""
    raise PormabError(f"{name} must be a finite number{span}, not {_shown(value)}")


def check_flag(name: str, value: object, strict: bool = False) -> bool:
    """Text is refused, since `"false"` would count as true; if `strict`, so is a number like 2."""
    if isinstance(value, str | bytes) or (strict and value not in (True, False, None)):
        raise PormabError(f"{name} must be true or false, not {_shown(value)}")
    return bool(value)


def check_choice(what: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`; otherwise name the nearest one."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return value
    word = str(value).lower().replace("_", "")
    nearest = [ours for ours in known if word in _SYNONYMS.get(ours, "").split()]
    nearest = nearest or difflib.get_close_matches(str(value), known, n=1)
    hint = f"did you mean {nearest[0]!r}? Choose" if nearest else "choose"
    raise PormabError(f"unknown {what} {_shown(value)}: {hint} from {', '.join(known)}")


def ignored(what: str, why: str) -> None:
    warn(f"{what} has no effect: {why}")


def warn(message: str) -> None:
    """Warn at the user's own line, however many libraries lie between."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _shown(value: object) -> str:
    text = str(value) if isinstance(value, numbers.Number) else repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def one_line(error: BaseException) -> str:
    """An error in a user's code, and where it was raised."""
    text = f"{type(error).__name__}: {str(error)[:500]}"
    if isinstance(error, SyntaxError):  # it names its own place
        return text
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{text} ({os.path.basename(frame.filename)}, line {frame.lineno})"
