"""What an env is given: its problem, and arguments that come too late to count."""

import os
from collections.abc import Collection, Mapping
from typing import Any

from ..errors import PormabError, ignored
from ..model.problem import Problem
from ..scenarios.families import make_problem

_ARGUMENTS = {"arms", "budget", "discount", "horizon", "noise", "instance_seed", "on_overspend"}
ProblemSource = Problem | str | os.PathLike[str] | None


def resolve_problem(problem: ProblemSource, scenario: str, arguments: dict[str, Any]) -> Problem:
    if problem is None:
        return make_problem(scenario, **arguments)
    if arguments:
        raise PormabError(
            f"{', '.join(arguments)} cannot be given together with problem=; "
            "change the problem itself, as in problem.replace(budget=2)"
        )
    if isinstance(problem, Problem):
        return problem
    if not isinstance(problem, str | os.PathLike):
        raise PormabError(f"problem must be a Problem or a file's path, not {problem!r}")
    from ..files.problem_file import load_problem  # pydantic is slow to import

    return load_problem(problem)


def warn_if_argument(name: str) -> None:
    if name in _ARGUMENTS:
        ignored(f"setting {name} on an env", "give it to gym.make")


def check_no_options(options: Mapping[str, Any] | None, known: Collection[str] = ()) -> None:
    for key in options or ():
        if key not in known:
            ignored(f"reset(options={{{key!r}: ...}})", "give the problem's arguments to gym.make")
