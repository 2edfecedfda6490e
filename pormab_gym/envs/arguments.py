"""Checking what an env is given, and warning of arguments that would have no effect."""

import os
from collections.abc import Collection, Mapping
from typing import Any

from .._util.errors import PormabError, check_choice, check_integer, warn, warn_ignored
from ..model.problem import Problem
from ..scenarios.families import OVERRIDES, argument_names
from .instances import Instances

ProblemSource = Problem | str | os.PathLike[str] | None

# These arguments of the env itself are read only when it is made.
_FIXED_OPTIONS = ("observation", "parameters", "arm_rewards", "on_overspend")

# A misspelt argument is compared with these names, as well as with the scenario's.
_ENV_ARGUMENTS = ("problem", *_FIXED_OPTIONS, "render_mode")

# An env has no attributes of these names, so assigning to one would change nothing.
_NOT_ATTRIBUTES = {"arms", "noise", "instance_seed", *OVERRIDES, *_FIXED_OPTIONS}


class UnknownArgument(PormabError, TypeError):
    """An argument that the env does not take.

    It is also a `TypeError`, because TorchRL tries arguments of its own and recovers only from
    Python's usual error for an unexpected keyword.
    """


def resolve_problem(
    problem: ProblemSource, scenario: str, arguments: dict[str, Any]
) -> tuple[Problem, Instances | None]:
    """Return the env's problem and, if that comes from a scenario, the scenario's instances."""
    valid_names = [*argument_names(scenario), *_ENV_ARGUMENTS]
    for name in arguments:
        try:
            check_choice(f"argument of {scenario}", name, valid_names)
        except PormabError as error:
            raise UnknownArgument(
                f"{error} (it got an unexpected keyword argument {name!r})"
            ) from None
    if problem is None:
        instances = Instances(scenario, arguments)
        return instances.initial(), instances
    if arguments:
        raise PormabError(
            f"{', '.join(arguments)} cannot be given together with problem=; "
            "change the problem itself, as in problem.replace(budget=2)"
        )
    if isinstance(problem, Problem):
        return problem, None
    if not isinstance(problem, str | os.PathLike):
        raise PormabError(f"problem must be a Problem or a file's path, not {problem!r}")
    # The file reader needs pydantic, which most envs should not pay to import.
    from ..files.problem_file import load_problem

    return load_problem(problem), None


def warn_if_argument(name: str) -> None:
    """Warn if an attribute that is being set on an env is really an argument of `gym.make`."""
    if name in _NOT_ATTRIBUTES:
        warn_ignored(f"setting {name} on an env", "give it to gym.make")


def warn_if_horizon_grew(horizon: int, spec_horizon: int | None) -> None:
    """Warn if an env is remade from a spec that was written for a shorter horizon.

    A spec has its env's horizon as `max_episode_steps`, and `gym.make` applies that limit to the
    new env without telling it. So the spec repeats the horizon in its `kwargs`, as `spec_horizon`.
    """
    if spec_horizon is not None and check_integer("spec_horizon", spec_horizon, 1) < horizon:
        warn(
            f"the spec's max_episode_steps may end each episode after {spec_horizon} steps, before "
            f"the horizon of {horizon}; give max_episode_steps=-1 and spec_horizon=None too"
        )


def requested_instance(
    options: Mapping[str, Any] | None, other_options: Collection[str] = ()
) -> int | None:
    """Return the `instance_seed` among the options of `reset`, and warn of any unknown option."""
    if not options:
        return None
    for name in options:
        if name != "instance_seed" and name not in other_options:
            warn_ignored(
                f"reset(options={{{name!r}: ...}})", "give the problem's arguments to gym.make"
            )
    return options.get("instance_seed")
