"""Scenarios and agents as text: a name, then `,option=value` pairs."""

import math
import os
import re
from collections.abc import Iterable
from typing import Any

from .._util.errors import PormabError, check_choice, ignored
from ..files.text import at
from ..model.problem import Problem
from ..scenarios.families import ENV_IDS, OVERRIDES, make_problem, scenario_name
from ..scenarios.suites import SUITES

_PATHS = ("checkpoint", "out")  # a folder named 007 is not the number 7


def named_options(texts: Iterable[str]) -> list[tuple[str, dict[str, Any]]]:
    """`a,x=1,b` gives `[("a", {"x": 1}), ("b", {})]`."""
    found: list[tuple[str, dict[str, Any]]] = []
    for text in texts:
        for word in filter(None, (part.strip() for part in text.split(","))):
            key, equals, value = word.partition("=")
            if not equals:
                found.append((word, {}))
            elif found and key.isidentifier():
                set_option(found[-1][1], key, value if key in _PATHS else _value(value))
            else:
                raise PormabError(f"{word!r} must follow a name, as in name,option=value")
    return found


def set_option(options: dict[str, Any], key: str, value: object) -> None:
    if options.get(key, value) != value:
        ignored(f"{key}={options[key]}", f"{key} is given again, as {value}")
    options[key] = value


def one_named(text: str) -> tuple[str, dict[str, Any]]:
    found = named_options([text])
    if len(found) != 1:
        raise PormabError(f"{text!r} must be one name, followed by any ,option=value")
    return found[0]


def _value(text: str) -> bool | int | float | str:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        number = float(text)
        if not math.isfinite(number):
            return text
        return int(number) if "e" in text.lower() and number.is_integer() else int(text)
    except ValueError:
        try:
            return float(text)
        except ValueError:
            return text


def read_problem(text: str) -> Problem:
    """An env ID's problem or a file's. It always has a name."""
    name = text.partition(",")[0]
    if re.search(r",budget=(\[|by-step)", text) and not os.path.exists(text):
        raise PormabError(f"{text}: a budget for each step goes in a problem file, as a list")
    if name in ENV_IDS:
        name, arguments = one_named(text)
        return make_problem(name, **arguments)
    path = path_in(text)
    if not os.path.exists(path) and not any(mark in name for mark in "./\\"):
        if text in SUITES:
            raise PormabError(f"{text!r} is a suite; give one of its scenarios (see pormab list)")
        check_choice("env ID or file", name, [*ENV_IDS, *SUITES])
    from ..files.problem_file import load_problem

    (_, changes), *others = named_options([f"file{text[len(path) :]}"])
    if others:
        raise PormabError(
            f"{text}: {others[0][0]!r} must be an option with a value, as in budget=5"
        )
    problem = load_problem(path)
    with at(text):
        for key in changes:
            check_choice("option of a file", key, OVERRIDES)
        name = scenario_name(problem.name or os.path.basename(path), changes)
        return problem.replace(name=name, **changes)


def path_in(text: str) -> str:
    """What stands before the options. A file's own name may hold commas too."""
    ends = [*(match.start() for match in re.finditer(",", text)), len(text)]
    default = ends[0] if "=" in text[ends[0] :] else len(text)
    return text[: max((end for end in ends if os.path.exists(text[:end])), default=default)]
