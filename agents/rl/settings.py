"""The learners' settings: the defaults in `hyperparameters.toml`, and checks of the user's."""

import math
import tomllib
from importlib.resources import files
from typing import Any

from pormab_gym import PormabError
from pormab_gym._util.errors import check_choice, check_flag, check_integer, check_real

# Advantages are normalised over a batch, which takes at least two. Other counts start at 1.
_MINIMUM_COUNTS = {"batch_size": 2, "n_steps": 2}

# These settings lie between 0 and 1. Other real numbers have no upper limit.
_FRACTIONS = ("gae_lambda", "exploration", "clip_range", "cooling")


def resolve_settings(agent_name: str, overrides: dict[str, Any]) -> dict[str, Any]:
    """Return the agent's defaults, with the overrides checked and applied."""
    text = files(__package__).joinpath("hyperparameters.toml").read_text("utf-8")
    settings: dict[str, Any] = tomllib.loads(text)[agent_name]
    for name, value in overrides.items():
        check_choice(f"option of agent {agent_name!r}", name, settings)
        settings[name] = _check_setting(name, value, default=settings[name])
    return settings


def _check_setting(name: str, value: object, default: object) -> object:
    """Return the value, if it has the type of the default and lies in the setting's range."""
    if isinstance(default, bool):
        return check_flag(name, value, strict=True)
    if isinstance(default, int):
        if isinstance(value, float) and value.is_integer():  # as in steps=1e6
            value = int(value)
        return check_integer(name, value, _MINIMUM_COUNTS.get(name, 1))
    if isinstance(default, float):
        return check_real(name, value, 0, 1 if name in _FRACTIONS else math.inf)
    if not isinstance(value, str):
        raise PormabError(f"{name} must be a text, not {value!r}")
    return value
