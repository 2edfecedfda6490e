"""The table of families, and building a problem from one."""

import importlib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import check_choice, check_integer, check_real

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
    """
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
