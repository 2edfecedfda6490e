"""The table of families, and building a problem from one."""

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._util.errors import check_choice, check_integer, check_real, ignored

if TYPE_CHECKING:
    from ..model.problem import Problem

# Env ID: the module of this package that holds a function of the same name. An ID's numbers are
# frozen: changed dynamics get a new module and a new version beside the old.
STANDARD_FAMILIES = {
    "PORMAB-Outreach-v0": "outreach",
    "PORMAB-MaternalHealth-v0": "maternal_health",
    "PORMAB-Adherence-v0": "adherence",
    "PORMAB-Channels-v0": "channels",
    "PORMAB-Machines-v0": "machines",
    "PORMAB-Bridges-v0": "bridges",
    "PORMAB-Recommendation-v0": "recommendation",
    "PORMAB-NonIndexable-v0": "non_indexable",
    "PORMAB-Cycling-v0": "cycling",
    "PORMAB-Random-v0": "random_arms",
}
FAMILIES = STANDARD_FAMILIES | {
    "PORMAB-Roads-v0": "frontier.roads",
    "PORMAB-Fatigue-v0": "frontier.fatigue",
    "PORMAB-Buildings-v0": "frontier.buildings",
    "PORMAB-UnknownPatients-v0": "frontier.unknown_patients",
    "PORMAB-UnknownChannels-v0": "frontier.unknown_channels",
}
ENV_IDS = {"PORMAB-v0": "outreach"} | FAMILIES

MOST_ARMS = 5_000_000
OVERRIDES = ("budget", "discount", "horizon")

# The first uniform draws from one of these seeds are near 0, and from the other near 1. So they
# round a family's shares to whole arms as differently as any two seeds do.
_OPPOSITE_SEEDS = (24634, 14019)


def family(env_id: str) -> Callable[..., "Problem"]:
    name = ENV_IDS[check_choice("env ID", env_id, ENV_IDS)]
    module = importlib.import_module(f".{name}", __package__)
    build: Callable[..., Problem] = getattr(module, name.rpartition(".")[2])
    return build


def argument_names(env_id: str) -> list[str]:
    return [*inspect.signature(family(env_id)).parameters, *OVERRIDES]


def make_problem(env_id: str = "PORMAB-v0", /, **arguments: Any) -> "Problem":
    """The problem behind `gym.make(env_id, **arguments)`.

    Every family takes `arms` (usually 10), `budget` (in proportion to the arms), `noise` (the
    chance that a signal is replaced by a random one), `instance_seed` (0), `discount` and
    `horizon`. Some take more, such as `types`, the number of different arms.

    It warns if an `instance_seed` other than 0 gives the same problem as 0 does.
    """
    problem = build_problem(env_id, arguments)
    may_repeat = arguments.get("instance_seed") and not _draws_types(env_id)
    if may_repeat and problem.fingerprint == _fingerprint(env_id, arguments, 0):
        # The text leaves out the seed, so that Python shows it once in a loop over seeds.
        ignored(
            "instance_seed",
            f"with arms={problem.n_arms}, {env_id} is the same problem as with the default, 0",
        )
    return problem


def has_one_instance(env_id: str, arguments: dict[str, Any]) -> bool:
    """Whether every `instance_seed` gives the same problem, with these other arguments."""
    if _draws_types(env_id):
        return False
    return len({_fingerprint(env_id, arguments, seed) for seed in _OPPOSITE_SEEDS}) == 1


def _draws_types(env_id: str) -> bool:
    """Each seed gives such a family other arms, so no second instance is built for comparison."""
    return "types" in argument_names(env_id)


def _fingerprint(env_id: str, arguments: dict[str, Any], instance_seed: int) -> str:
    """The fingerprint of another instance, which a loop over seeds builds only once."""
    hashable = {"instance_seed": instance_seed, "budget": _hashable(arguments.get("budget"))}
    return _remembered_fingerprint(env_id, **arguments | hashable)


def _hashable(budget: Any) -> Any:
    budget = np.asarray(budget).tolist()
    return tuple(budget) if isinstance(budget, list) else budget


@functools.lru_cache(maxsize=64)
def _remembered_fingerprint(env_id: str, **arguments: Any) -> str:
    return build_problem(env_id, arguments).fingerprint


def build_problem(env_id: str, arguments: dict[str, Any]) -> "Problem":
    """`make_problem` without its warning, for instance seeds that the user did not choose."""
    build = family(env_id)
    own = inspect.signature(build).parameters
    for name in arguments:
        check_choice(f"argument of {env_id}", name, argument_names(env_id))
    given = {name: value for name, value in arguments.items() if value is not None}
    overrides = {name: given.pop(name) for name in OVERRIDES if name in given}
    usual = 10 if own["arms"].default is inspect.Parameter.empty else own["arms"].default
    given["arms"] = check_integer("arms", given.get("arms", usual), 1, MOST_ARMS)
    given["instance_seed"] = check_integer("instance_seed", given.get("instance_seed", 0), 0)
    if "noise" in given:
        given["noise"] = check_real("noise", given["noise"], 0, 1)
    return build(**given).replace(name=scenario_name(env_id, arguments), **overrides)


def scenario_name(env_id: str, arguments: dict[str, Any]) -> str:
    """The name by which the command line knows a scenario: `PORMAB-v0,arms=100`."""
    given = {name: value for name, value in sorted(arguments.items()) if value is not None}
    if np.iterable(given.get("budget")):
        given["budget"] = "by-step"
    return ",".join([env_id, *(f"{name}={value}" for name, value in given.items())])
