"""Scenarios and agents as text: a name, then `,option=value` pairs."""

import math
import os
import re
from collections.abc import Iterable
from typing import Any

from .._util.errors import PormabError, check_choice, warn_ignored
from ..files.text import errors_at
from ..model.problem import Problem
from ..scenarios.families import ENV_IDS, OVERRIDES, make_problem, scenario_name
from ..scenarios.suites import SUITES

# These options stay text, since a folder named 007 is not the number 7.
_PATH_OPTIONS = ("checkpoint", "out")


def named_options(texts: Iterable[str]) -> list[tuple[str, dict[str, Any]]]:
    """Parse names and their options: `a,x=1,b` gives `[("a", {"x": 1}), ("b", {})]`."""
    parsed: list[tuple[str, dict[str, Any]]] = []
    options: dict[str, Any] = {}
    for text in texts:
        for word in filter(None, (part.strip() for part in text.split(","))):
            key, equals, value = word.partition("=")
            if not equals:
                options = {}
                parsed.append((word, options))
            elif parsed and key.isidentifier():
                set_option(options, key, value if key in _PATH_OPTIONS else _parse_value(value))
            else:
                raise PormabError(f"{word!r} must follow a name, as in name,option=value")
    return parsed


def set_option(options: dict[str, Any], key: str, value: object) -> None:
    if options.get(key, value) != value:
        warn_ignored(f"{key}={options[key]}", f"{key} is given again, as {value}")
    options[key] = value


def parse_name(text: str) -> tuple[str, dict[str, Any]]:
    parsed = named_options([text])
    if len(parsed) != 1:
        raise PormabError(f"{text!r} must be one name, followed by any ,option=value")
    return parsed[0]


def _parse_value(text: str) -> bool | int | float | str:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        number = float(text)
    except ValueError:
        return text
    if not math.isfinite(number):
        return text
    if "e" in text.lower() and number.is_integer():  # As in steps=1e6.
        return int(number)
    try:
        return int(text)
    except ValueError:
        return number


def read_problem(text: str) -> Problem:
    """Return the problem that an env ID or a path names, with any options. It has a name."""
    name = text.partition(",")[0]
    if re.search(r",budget=(\[|by-step)", text) and not os.path.exists(text):
        raise PormabError(f"{text}: a budget for each step goes in a problem file, as a list")
    if name in ENV_IDS:
        name, arguments = parse_name(text)
        return make_problem(name, **arguments)
    path = path_in(text)
    if not os.path.exists(path) and not any(mark in name for mark in "./\\"):
        if text in SUITES:
            raise PormabError(f"{text!r} is a suite; give one of its scenarios (see pormab list)")
        check_choice("env ID or file", name, [*ENV_IDS, *SUITES])
    from ..files.problem_file import load_problem

    (_, changes), *others = named_options([f"file{text[len(path) :]}"])
    if others:
        word, _ = others[0]
        raise PormabError(f"{text}: {word!r} must be an option with a value, as in budget=5")
    problem = load_problem(path)
    with errors_at(text):
        for key in changes:
            check_choice("option of a file", key, OVERRIDES)
        name = scenario_name(problem.name or os.path.basename(path), changes)
        return problem.replace(name=name, **changes)


def path_in(text: str) -> str:
    """Return the part of `text` before its options. A file's own name may hold commas too."""
    ends = [*(match.start() for match in re.finditer(",", text)), len(text)]
    default = ends[0] if "=" in text[ends[0] :] else len(text)
    return text[: max((end for end in ends if os.path.exists(text[:end])), default=default)]
