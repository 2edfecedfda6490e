"""Solves that the bound, the agents and the harness share, kept for as long as their problem."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

from ..model.problem import Problem
from ..stopwatch import billed, charge

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


class Kept(dict[tuple[object, ...], tuple[Any, dict[object, float]]]):
    """By function and arguments: the result, and the seconds that it and each input took."""


# Each problem holds its own results. This finds those of a living problem with the same numbers.
_BY_FINGERPRINT: weakref.WeakValueDictionary[str, Kept] = weakref.WeakValueDictionary()


def kept_work(problem: Problem) -> Kept:
    """The results so far. They can be pickled, and added to another process's."""
    if "_kept" not in vars(problem):
        vars(problem)["_kept"] = _BY_FINGERPRINT.setdefault(problem.fingerprint, Kept())
    kept: Kept = vars(problem)["_kept"]
    return kept


def once_per_problem(
    function: Callable[Concatenate[Problem, Arguments], Output],
) -> Callable[Concatenate[Problem, Arguments], Output]:
    """Keep each result for as long as its problem lives. It must not refer to the problem."""

    @functools.wraps(function)
    def cached(problem: Problem, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        kept = kept_work(problem)
        key = function.__module__, function.__name__, args, tuple(kwargs.items())
        if key not in kept:
            with billed() as bill:
                result = function(problem, *args, **kwargs)
            kept[key] = result, bill.shared | {key: bill.own}
        output: Output = kept[key][0]
        charge(kept[key][1])
        return output

    return cached
