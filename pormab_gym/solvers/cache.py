"""Solves that the bound, the agents and the harness share: made once for a problem, and kept."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from .._util.progress import activity
from .._util.stopwatch import add_cached_time, time_account
from ..model.problem import Problem
from . import store

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Solve = Callable[Concatenate[Problem, Arguments], Output]

_WORTH_A_FILE = 0.02  # A solve that takes fewer seconds is not written to disk.


class Solved(NamedTuple):
    result: Any
    seconds: dict[str, float]  # what it took, and what each solve that it used took
    portable: bool  # whether it may be stored, or sent to another process


class _Solves(dict[str, Solved]):
    """One problem's solves, by function and arguments. A plain dict takes no weak reference."""


# Each problem holds its own results. This finds those of a living problem with the same numbers.
_BY_FINGERPRINT: weakref.WeakValueDictionary[str, _Solves] = weakref.WeakValueDictionary()


def kept_work(problem: Problem) -> _Solves:
    """Return the solves that have been made for this problem so far."""
    if "_kept" not in vars(problem):
        vars(problem)["_kept"] = _BY_FINGERPRINT.setdefault(problem.fingerprint, _Solves())
    solves: _Solves = vars(problem)["_kept"]
    return solves


def portable_work(problem: Problem) -> dict[str, Solved]:
    """Return those that are worth sending to another process."""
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
            solves = kept_work(problem)
            key = repr((function.__module__, function.__name__, args, kwargs))
            if key not in solves and on_disk and (stored := store.load(problem.fingerprint + key)):
                result, seconds = stored
                solves[key] = Solved(result, dict(seconds), True)
            if key not in solves:
                with activity(doing), time_account() as account:
                    result = function(problem, *args, **kwargs)
                solves[key] = Solved(
                    result, account.cached_seconds | {key: account.direct_seconds}, on_disk
                )
                if on_disk and account.seconds > _WORTH_A_FILE:
                    store.save(
                        problem.fingerprint + key, (result, list(solves[key].seconds.items()))
                    )
            add_cached_time(solves[key].seconds)
            output: Output = solves[key].result
            return output

        return cached

    return decorate
