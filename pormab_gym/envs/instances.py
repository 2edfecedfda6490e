"""The instances of a scenario, between which an env can change at a reset.

An *instance* is one draw of a scenario's arms, and is named by its instance seed.
"""

from typing import Any

import numpy as np

from .._util.errors import PormabError, warn_ignored
from ..model.problem import Problem
from ..model.random_streams import INSTANCE, substreams
from ..scenarios.families import build_problem, has_one_instance, make_problem

# This value of `instance_seed` asks for a new instance in each episode.
FRESH = "fresh"

# No suite or page uses an instance seed this high, so fresh instances start here.
_FIRST_FRESH_SEED = 2**32

# Fresh instances are drawn from this many seeds, so that a seed all but never recurs.
_FRESH_SEED_COUNT = 2**48

# If this many seeds in a row give the held-out problem, the scenario has no other instance.
_MAX_DRAWS = 60


class Instances:
    """Builds the instances of one scenario, with all its other arguments fixed.

    Attributes:
        fresh: whether each episode gets a new instance.
        held_out: the fingerprint of a problem that `draw` never returns, or `None`.
    """

    def __init__(self, scenario: str, arguments: dict[str, Any]) -> None:
        self._scenario = scenario
        self._arguments = arguments
        self.held_out: str | None = None
        seed = arguments.get("instance_seed")
        self.fresh = isinstance(seed, str)
        if self.fresh and seed != FRESH:
            raise PormabError(f"instance_seed must be a whole number or {FRESH!r}, not {seed!r}")

    def initial(self) -> Problem:
        """Return the problem that the env has before its first reset."""
        if not self.fresh:
            return make_problem(self._scenario, **self._arguments)
        problem = self._build_quietly(_FIRST_FRESH_SEED)
        if has_one_instance(self._scenario, self._arguments):
            warn_ignored(
                "instance_seed",
                f"with arms={problem.n_arms}, {self._scenario} has one instance, so none is fresh",
            )
        return problem

    def with_seed(self, instance_seed: int) -> Problem:
        """Return the instance that the user has asked for."""
        return make_problem(self._scenario, **self._arguments | {"instance_seed": instance_seed})

    def draw(self, episode_key: np.uint64) -> Problem:
        """Return a fresh instance, which depends only on the key of the episode."""
        offset = int(substreams(np.array([episode_key]), INSTANCE)[0]) % _FRESH_SEED_COUNT
        for attempt in range(_MAX_DRAWS):
            problem = self._build_quietly(_FIRST_FRESH_SEED + offset + attempt)
            if self.held_out is None or problem.fingerprint != self.held_out:
                return problem
        raise PormabError(f"{self._scenario} has no other instance to train on than this one")

    def _build_quietly(self, instance_seed: int) -> Problem:
        """Unlike `make_problem`, this does not warn of a seed that repeats the default instance."""
        return build_problem(self._scenario, self._arguments | {"instance_seed": instance_seed})
