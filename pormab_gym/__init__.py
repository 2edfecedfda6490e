"""Partially observable restless bandits for Gymnasium, scored against a proven upper bound."""

import importlib
from typing import TYPE_CHECKING, Any

from .envs.registration import register_envs as _register_envs
from .errors import PormabError

if TYPE_CHECKING:
    from .envs.actions import DiscreteActions, OneArmAtATime, ScoreActions
    from .envs.observations import BeliefObservation, HiddenState, TimeLeftObservation
    from .evaluation.agent import Agent, View
    from .evaluation.registry import make_agent
    from .evaluation.result import Result
    from .evaluation.runner import evaluate
    from .files.pomdp_reader import read_pomdp
    from .files.pomdp_writer import write_pomdp
    from .files.problem_file import load_problem
    from .model.arm import Arm
    from .model.problem import Problem
    from .scenarios.families import make_problem
    from .solvers.arm_value import arm_value
    from .solvers.bound import Bound, lagrangian_bound
    from .solvers.horizon import passive_value
    from .solvers.knapsack import knapsack

# Public names load on first use, so that stepping an env pays for neither SciPy nor pydantic.
_HOMES = {
    "DiscreteActions": "envs.actions",
    "OneArmAtATime": "envs.actions",
    "ScoreActions": "envs.actions",
    "BeliefObservation": "envs.observations",
    "HiddenState": "envs.observations",
    "TimeLeftObservation": "envs.observations",
    "Agent": "evaluation.agent",
    "View": "evaluation.agent",
    "make_agent": "evaluation.registry",
    "Result": "evaluation.result",
    "evaluate": "evaluation.runner",
    "read_pomdp": "files.pomdp_reader",
    "write_pomdp": "files.pomdp_writer",
    "load_problem": "files.problem_file",
    "Arm": "model.arm",
    "Problem": "model.problem",
    "make_problem": "scenarios.families",
    "arm_value": "solvers.arm_value",
    "Bound": "solvers.bound",
    "lagrangian_bound": "solvers.bound",
    "passive_value": "solvers.horizon",
    "knapsack": "solvers.knapsack",
}

__all__ = [
    "Agent",
    "Arm",
    "BeliefObservation",
    "Bound",
    "DiscreteActions",
    "HiddenState",
    "OneArmAtATime",
    "PormabError",
    "Problem",
    "Result",
    "ScoreActions",
    "TimeLeftObservation",
    "View",
    "arm_value",
    "evaluate",
    "knapsack",
    "lagrangian_bound",
    "load_problem",
    "make_agent",
    "make_problem",
    "passive_value",
    "read_pomdp",
    "write_pomdp",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)


_register_envs()
