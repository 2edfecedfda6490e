"""What an env is given: its problem, and arguments that come too late to count."""

import inspect
import os
import traceback
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._util.errors import PormabError, check_choice, ignored, warn
from ..model.problem import Problem
from ..model.random_streams import INSTANCE, substreams
from ..scenarios.families import (
    OVERRIDES,
    argument_names,
    build_problem,
    has_one_instance,
    make_problem,
)

_FIXED = ("observation", "parameters", "arm_rewards", "on_overspend")
_OWN = ("problem", *_FIXED, "render_mode")
_ARGUMENTS = {"arms", "noise", "instance_seed", *OVERRIDES, *_FIXED}  # no attributes of an env
FRESH = "fresh"
_FIRST_FRESH = 2**32  # no suite or page uses a seed from here on
_TRIES = 60
ProblemSource = Problem | str | os.PathLike[str] | None


class UnknownArgument(PormabError, TypeError):
    """TorchRL tries arguments of its own, and goes on only after Python's `TypeError`."""


class Instances:
    """A scenario's problems, by their instance seeds."""

    def __init__(self, scenario: str, arguments: dict[str, Any]) -> None:
        self._scenario, self._arguments = scenario, arguments
        self.held_out = ""  # the fingerprint of a problem that is never drawn
        self.fresh = isinstance(seed := arguments.get("instance_seed"), str)
        if self.fresh and seed != FRESH:
            raise PormabError(f"instance_seed must be a whole number or {FRESH!r}, not {seed!r}")

    def first(self) -> Problem:
        if not self.fresh:
            return make_problem(self._scenario, **self._arguments)
        problem = self._fresh_instance(_FIRST_FRESH)
        if has_one_instance(self._scenario, self._arguments):
            ignored(
                "instance_seed",
                f"with arms={problem.n_arms}, {self._scenario} has one instance, so none is fresh",
            )
        return problem

    def of(self, seed: int) -> Problem:
        return make_problem(self._scenario, **self._arguments | {"instance_seed": seed})

    def _fresh_instance(self, seed: int) -> Problem:
        return build_problem(self._scenario, self._arguments | {"instance_seed": seed})

    def drawn(self, key: np.uint64) -> Problem:
        """For the episode of this key."""
        first = int(substreams(np.array([key]), INSTANCE)[0]) % 2**48
        for seed in range(_FIRST_FRESH + first, _FIRST_FRESH + first + _TRIES):
            problem = self._fresh_instance(seed)
            if not self.held_out or problem.fingerprint != self.held_out:
                return problem
        raise PormabError(f"{self._scenario} has no other instance to train on than this one")


def resolve_problem(
    problem: ProblemSource, scenario: str, arguments: dict[str, Any]
) -> tuple[Problem, Instances | None]:
    known = argument_names(scenario)
    for name in arguments:
        try:
            check_choice(f"argument of {scenario}", name, [*known, *_OWN])
        except PormabError as error:
            raise UnknownArgument(
                f"{error} (it got an unexpected keyword argument {name!r})"
            ) from None
    if problem is None:
        instances = Instances(scenario, arguments)
        return instances.first(), instances
    if arguments:
        raise PormabError(
            f"{', '.join(arguments)} cannot be given together with problem=; "
            "change the problem itself, as in problem.replace(budget=2)"
        )
    if isinstance(problem, Problem):
        return problem, None
    if not isinstance(problem, str | os.PathLike):
        raise PormabError(f"problem must be a Problem or a file's path, not {problem!r}")
    from ..files.problem_file import load_problem

    return load_problem(problem), None


def warn_if_argument(name: str) -> None:
    if name in _ARGUMENTS:
        ignored(f"setting {name} on an env", "give it to gym.make")


def warn_if_cut_short(horizon: int) -> None:
    """If `gym.make(spec, horizon=...)` or `make_vec` is about to apply the spec's old horizon.

    Gymnasium tells an env neither of the spec nor of the limit, so they are read from its call.
    """
    call: dict[str, Any] = {}
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__") == "gymnasium.envs.registration":
            call = frame.f_locals  # the outermost, since `make_vec` calls `make`
    given, limit = call.get("kwargs", {}), getattr(call.get("id"), "max_episode_steps", None)
    chosen = call.get("max_episode_steps") or "max_episode_steps" in given
    changed = given.keys() & {"horizon", "problem", "scenario"}
    if limit and limit < horizon and changed and not chosen:
        warn(
            f"the spec's max_episode_steps ends each episode after {limit} steps, before the "
            f"horizon of {horizon}; give max_episode_steps=-1 too"
        )


def instance_option(options: Mapping[str, Any] | None, known: Collection[str] = ()) -> int | None:
    """The `instance_seed` among `reset`'s options."""
    for key in options or ():
        if key != "instance_seed" and key not in known:
            ignored(f"reset(options={{{key!r}: ...}})", "give the problem's arguments to gym.make")
    return (options or {}).get("instance_seed")
