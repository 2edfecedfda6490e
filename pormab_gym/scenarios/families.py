"""The table of scenario families, and `make_problem`, which builds a problem from one of them."""

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._util.errors import check_choice, check_integer, check_real, warn_ignored

if TYPE_CHECKING:
    from ..model.problem import Problem

# Each env ID maps to a module of this package, which holds a function of the same name. An ID's
# numbers never change: new dynamics get a new module and a new version beside the old one.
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

# A family has this many arms unless its function has a default of its own.
DEFAULT_ARMS = 10
# A mistyped number of arms gets an error instead of exhausting the memory.
MAX_ARMS = 5_000_000
# Every family accepts these arguments. They replace the values in the problem that it builds.
OVERRIDES = ("budget", "discount", "horizon")

# The first uniform draws from one of these seeds are near 0, and those from the other are near 1.
# They therefore round a family's shares to whole arms as differently as any two seeds can.
_OPPOSITE_SEEDS = (24634, 14019)


def make_problem(env_id: str = "PORMAB-v0", /, **arguments: Any) -> "Problem":
    """Build the problem behind `gym.make(env_id, **arguments)`.

    It warns if an `instance_seed` other than 0 gives the same problem as 0 does.

    Args:
        env_id: The ID of a scenario family. `pormab list` shows them all.
        **arguments: Every family takes `arms` (usually 10), `budget` (by default in proportion to
            the arms), `noise` (the probability that a signal is replaced by a random one),
            `instance_seed` (0), `discount` and `horizon`. Some take more, such as `types`, the
            number of different arms.

    Returns:
        The problem, named as the command line would name it, such as `PORMAB-v0,arms=100`.

    Raises:
        PormabError: If the ID or an argument is unknown, or a value is out of range.
    """
    problem = build_problem(env_id, arguments)
    may_equal_default = arguments.get("instance_seed") and not _draws_types(env_id)
    if may_equal_default and problem.fingerprint == _fingerprint(env_id, arguments, 0):
        # The message leaves out the seed, so that Python shows it only once in a loop over seeds.
        warn_ignored(
            "instance_seed",
            f"with arms={problem.n_arms}, {env_id} is the same problem as with the default, 0",
        )
    return problem


def build_problem(env_id: str, arguments: dict[str, Any]) -> "Problem":
    """`make_problem` without its warning, for instance seeds that the user did not choose."""
    build = family(env_id)
    for name in arguments:
        check_choice(f"argument of {env_id}", name, argument_names(env_id))
    values = {name: value for name, value in arguments.items() if value is not None}
    overrides = {name: values.pop(name) for name in OVERRIDES if name in values}
    default_arms = inspect.signature(build).parameters["arms"].default
    if default_arms is inspect.Parameter.empty:
        default_arms = DEFAULT_ARMS
    values["arms"] = check_integer("arms", values.get("arms", default_arms), 1, MAX_ARMS)
    values["instance_seed"] = check_integer("instance_seed", values.get("instance_seed", 0), 0)
    if "noise" in values:
        values["noise"] = check_real("noise", values["noise"], 0, 1)
    return build(**values).replace(name=scenario_name(env_id, arguments), **overrides)


def family(env_id: str) -> Callable[..., "Problem"]:
    """The function that builds an ID's problems. Its module is imported on first use."""
    module_name = ENV_IDS[check_choice("env ID", env_id, ENV_IDS)]
    module = importlib.import_module(f".{module_name}", __package__)
    build: Callable[..., Problem] = getattr(module, module_name.rpartition(".")[2])
    return build


def argument_names(env_id: str) -> list[str]:
    """The names of all the arguments that `make_problem` accepts for an ID."""
    return [*inspect.signature(family(env_id)).parameters, *OVERRIDES]


def scenario_name(env_id: str, arguments: dict[str, Any]) -> str:
    """The name by which the command line knows a scenario, such as `PORMAB-v0,arms=100`."""
    values = {name: value for name, value in sorted(arguments.items()) if value is not None}
    if np.iterable(values.get("budget")):
        values["budget"] = "by-step"
    return ",".join([env_id, *(f"{name}={value}" for name, value in values.items())])


def has_one_instance(env_id: str, arguments: dict[str, Any]) -> bool:
    """Whether every `instance_seed` gives the same problem, with these other arguments."""
    if _draws_types(env_id):
        return False
    return len({_fingerprint(env_id, arguments, seed) for seed in _OPPOSITE_SEEDS}) == 1


def _draws_types(env_id: str) -> bool:
    """Whether a family draws its arms' parameters, so that every seed gives a new problem."""
    return "types" in argument_names(env_id)


def _fingerprint(env_id: str, arguments: dict[str, Any], instance_seed: int) -> str:
    """The fingerprint of another instance. It is cached, so a loop over seeds builds it once."""
    budget = np.asarray(arguments.get("budget")).tolist()
    if isinstance(budget, list):
        budget = tuple(budget)  # The cache needs hashable arguments.
    changes = {"instance_seed": instance_seed, "budget": budget}
    return _cached_fingerprint(env_id, **arguments | changes)


@functools.lru_cache(maxsize=64)
def _cached_fingerprint(env_id: str, **arguments: Any) -> str:
    return build_problem(env_id, arguments).fingerprint
