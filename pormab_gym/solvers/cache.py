"""Solves that the bound, the agents and the harness share: made once for a problem, and kept."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from .._util.progress import activity
from .._util.stopwatch import billed, charge
from ..model.problem import Problem
from . import store

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Solve = Callable[Concatenate[Problem, Arguments], Output]

_WORTH_A_FILE = 0.02  # seconds


class Solved(NamedTuple):
    result: Any
    seconds: dict[str, float]  # that it and each of its inputs took
    portable: bool


class Kept(dict[str, Solved]):
    """By function and arguments."""


# Each problem holds its own results. This finds those of a living problem with the same numbers.
_BY_FINGERPRINT: weakref.WeakValueDictionary[str, Kept] = weakref.WeakValueDictionary()


def kept_work(problem: Problem) -> Kept:
    """The results so far."""
    if "_kept" not in vars(problem):
        vars(problem)["_kept"] = _BY_FINGERPRINT.setdefault(problem.fingerprint, Kept())
    kept: Kept = vars(problem)["_kept"]
    return kept


def portable_work(problem: Problem) -> dict[str, Solved]:
    """Those that are worth adding to another process's."""
    return {key: solved for key, solved in kept_work(problem).items() if solved.portable}


def once_per_problem(
    doing: str, on_disk: bool = True
) -> Callable[[Solve[Arguments, Output]], Solve[Arguments, Output]]:
    """Keep each result for as long as its problem lives. It must not refer to the problem.

    Args:
        doing: what the user is told during a long wait.
        on_disk: also keep it for other processes. `store.save` says what it may consist of.
    """

    def decorate(function: Solve[Arguments, Output]) -> Solve[Arguments, Output]:
        @functools.wraps(function)
        def cached(
            problem: Problem, /, *args: Arguments.args, **kwargs: Arguments.kwargs
        ) -> Output:
            kept = kept_work(problem)
            key = repr((function.__module__, function.__name__, args, kwargs))
            if key not in kept and on_disk and (found := store.load(problem.fingerprint + key)):
                kept[key] = Solved(found[0], dict(found[1]), True)
            if key not in kept:
                with activity(doing), billed() as bill:
                    result = function(problem, *args, **kwargs)
                kept[key] = Solved(result, bill.shared | {key: bill.own}, on_disk)
                if on_disk and bill.seconds > _WORTH_A_FILE:
                    store.save(problem.fingerprint + key, (result, list(kept[key].seconds.items())))
            charge(kept[key].seconds)
            output: Output = kept[key].result
            return output

        return cached

    return decorate
