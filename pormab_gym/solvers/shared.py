"""Work that the bound, the agents and the harness share on one problem."""

import contextlib
import functools
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Concatenate, ParamSpec, TypeVar

from ..compiled import clock
from ..errors import PormabError
from ..model.problem import Problem

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


class Kept(dict[tuple[object, ...], tuple[Any, dict[object, float]]]):
    """By function and arguments: the result, and the seconds that it and each input took."""


# Each problem holds its own results. This finds those of a living problem with the same numbers.
_BY_FINGERPRINT: weakref.WeakValueDictionary[str, Kept] = weakref.WeakValueDictionary()
_local = threading.local()


def check_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise PormabError(
            f"problem must be a Problem, not {problem!r}; get one from make_problem(env_id), "
            "load_problem(path) or env.unwrapped.problem"
        )
    return problem


def kept_work(problem: Problem) -> Kept:
    """The results so far. They can be pickled, and added to another process's."""
    if "_kept" not in vars(problem):
        vars(problem)["_kept"] = _BY_FINGERPRINT.setdefault(problem.fingerprint, Kept())
    kept: Kept = vars(problem)["_kept"]
    return kept


@dataclass
class Bill:
    """What a block would have taken had nothing been solved before it."""

    own: float = 0.0
    shared: dict[object, float] = field(default_factory=dict)

    @property
    def seconds(self) -> float:
        return self.own + sum(self.shared.values())


@contextlib.contextmanager
def billed() -> Iterator[Bill]:
    outer, bill = getattr(_local, "bill", None), Bill()
    _local.bill, start = bill, clock()
    try:
        yield bill
    finally:
        _local.bill, elapsed = outer, clock() - start
        bill.own += elapsed
        if outer is not None:
            outer.own -= elapsed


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
        if getattr(_local, "bill", None) is not None:
            _local.bill.shared |= kept[key][1]
        return output

    return cached
