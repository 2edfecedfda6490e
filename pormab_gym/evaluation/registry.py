"""Finding and building agents by name. Built-in agents are found as anyone else's are."""

import contextlib
import functools
import importlib
import inspect
import os
import sys
from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from .._util.errors import PormabError, check_choice
from ..model.problem import Problem, check_problem
from .agent import Agent, FunctionAgent

_RL_MODULES = ("torch", "stable_baselines3", "sb3_contrib")


@functools.cache
def registered_agents() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group="pormab.agents")}


def locate(name: str) -> tuple[str, str]:
    """Return the module and attribute behind a registered name or `module:attribute`."""
    if isinstance(name, str) and ":" in name:
        module, _, attribute = name.partition(":")
        module = module.removesuffix(".py")
        if not all(part.isidentifier() for part in [*module.split("."), *attribute.split(".")]):
            raise PormabError(
                f"agent {name!r} must be a name or module:Class, with the module installed or in "
                "the current folder"
            )
        if not {"", os.getcwd()} & set(sys.path):
            sys.path.append(os.getcwd())
        return module, attribute
    point = registered_agents()[check_choice("agent", name, sorted(registered_agents()))]
    return point.module, point.attr


def load_factory(name: str) -> Callable[..., Any]:
    module, attribute = locate(name)
    try:
        factory: Any = importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] in _RL_MODULES:
            raise PormabError(
                f"agent {name!r} needs the rl extra: in the project's folder, run "
                'pip install ".[rl]"'
            ) from None
        raise PormabError(f"agent {name!r}: {error}; install it or run from its folder") from None
    for part in attribute.split("."):
        if not hasattr(factory, part):
            public = [key for key in vars(factory) if not key.startswith("_")]
            check_choice(f"name in {module}", part, public)
        factory = getattr(factory, part)
    if not callable(factory):
        raise PormabError(f"agent {name!r} must be a class or function that takes the problem")
    return factory  # type: ignore[no-any-return]


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """Return the signature of a user's code, whose annotations may hold undefined names.

    From Python 3.14, an annotation is evaluated when it is read, so `inspect.signature` by default
    raises for a name that is imported only for type checking.
    """
    if sys.version_info >= (3, 14):
        import annotationlib

        return inspect.signature(function, annotation_format=annotationlib.Format.FORWARDREF)
    return inspect.signature(function)


def takes_option(factory: Callable[..., Any], option: str) -> bool:
    parameters = list(signature_of(factory).parameters.values())[1:]
    return any(p.name == option or p.kind is p.VAR_KEYWORD for p in parameters)


def check_options(name: str, factory: Callable[..., Any], options: dict[str, Any]) -> None:
    first_parameter, *known_options = [*signature_of(factory).parameters] or [""]
    if first_parameter in ("belief", "beliefs"):
        raise PormabError(
            f"agent {name!r} takes beliefs, and must take the problem; name a function such as "
            f"`def make(problem): return {name.rpartition(':')[2]}`"
        )
    for option in options:
        if not takes_option(factory, option):
            if not known_options:
                raise PormabError(f"agent {name!r} takes no options; remove {option!r}")
            check_choice(f"option of agent {name!r}", option, known_options)


def make_agent(name: str, problem: Problem, /, **options: Any) -> Agent:
    """Build an agent for a problem. A planner solves it here, and a learner trains here.

    Args:
        name: A name in the entry-point group `pormab.agents`, or `module:attribute`. Either must
            lead to a class or function that takes the problem and the options.
        problem: The problem that the agent will play.
        **options: The agent's options.

    Returns:
        The agent, whose `name` attribute is set to `name`.
    """
    return build_agent(name, load_factory(name), problem, options)


def build_agent(
    name: str, factory: Callable[..., Any], problem: Problem, options: dict[str, Any]
) -> Agent:
    check_options(name, factory, options)
    arguments = [check_problem(problem)] if signature_of(factory).parameters else []
    agent = as_agent(factory(*arguments, **options))
    with contextlib.suppress(AttributeError):
        agent.name = name  # type: ignore[attr-defined]
    return agent


def as_agent(candidate: object) -> Agent:
    if isinstance(candidate, type):
        raise PormabError(f"pass an agent, as in {candidate.__name__}(problem), not its class")
    if isinstance(candidate, Agent):
        return candidate
    if callable(candidate) and not hasattr(candidate, "act"):
        return FunctionAgent(candidate)
    raise PormabError(
        f"a {type(candidate).__name__} is not an agent: it needs the methods reset(episodes, rng) "
        "and act(view), or to be a function of the beliefs. For a trained model, see model_agent"
    )
