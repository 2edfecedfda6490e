"""Partially observable restless bandits for Gymnasium, scored against a proven upper bound."""

import importlib
from typing import TYPE_CHECKING, Any

from .envs.registration import register_envs as _register_envs
from .errors import PormabError

if TYPE_CHECKING:
    from .envs.actions import DiscreteActions, OneArmAtATime, ScoreActions
    from .envs.observations import BeliefObservation, HiddenState, TimeLeftObservation
    from .evaluation.agent import Agent, Training, View
    from .evaluation.model_agent import model_agent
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
    from .solvers.exact import exact_values
    from .solvers.horizon import passive_value
    from .solvers.indexability import check_indexability
    from .solvers.knapsack import knapsack
    from .solvers.optimal import optimal_value
    from .solvers.pbvi import pbvi
    from .solvers.rollouts import rollout_samples, rollout_values
    from .solvers.two_timescale import two_timescale
    from .solvers.value_function import ValueFunction
    from .solvers.whittle import whittle_indices

# Public names load on first use, so that stepping an env pays for neither SciPy nor pydantic.
_HOMES = {
    "DiscreteActions": "envs.actions",
    "OneArmAtATime": "envs.actions",
    "ScoreActions": "envs.actions",
    "BeliefObservation": "envs.observations",
    "HiddenState": "envs.observations",
    "TimeLeftObservation": "envs.observations",
    "Agent": "evaluation.agent",
    "Training": "evaluation.agent",
    "View": "evaluation.agent",
    "model_agent": "evaluation.model_agent",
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
    "exact_values": "solvers.exact",
    "passive_value": "solvers.horizon",
    "check_indexability": "solvers.indexability",
    "knapsack": "solvers.knapsack",
    "optimal_value": "solvers.optimal",
    "pbvi": "solvers.pbvi",
    "rollout_samples": "solvers.rollouts",
    "rollout_values": "solvers.rollouts",
    "two_timescale": "solvers.two_timescale",
    "ValueFunction": "solvers.value_function",
    "whittle_indices": "solvers.whittle",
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
    "Training",
    "ValueFunction",
    "View",
    "arm_value",
    "check_indexability",
    "evaluate",
    "exact_values",
    "knapsack",
    "lagrangian_bound",
    "load_problem",
    "make_agent",
    "make_problem",
    "model_agent",
    "optimal_value",
    "passive_value",
    "pbvi",
    "read_pomdp",
    "rollout_samples",
    "rollout_values",
    "two_timescale",
    "whittle_indices",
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
