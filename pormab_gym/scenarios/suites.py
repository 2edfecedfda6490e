"""The suites: which scenarios make up a benchmark, and how many episodes each gets."""

from typing import TYPE_CHECKING, NamedTuple

from .families import STANDARD_FAMILIES, make_problem

if TYPE_CHECKING:
    from ..model.problem import Problem


class Entry(NamedTuple):
    """One scenario of a suite. `arguments` holds those other than `arms`, as (name, value)."""

    env_id: str
    arms: int
    episodes: int
    arguments: tuple[tuple[str, float], ...] = ()

    def problem(self) -> "Problem":
        return make_problem(self.env_id, arms=self.arms, **dict(self.arguments))


def _entry(family: str, arms: int, episodes: int, **arguments: float) -> Entry:
    return Entry(f"PORMAB-{family}-v0", arms, episodes, tuple(arguments.items()))


# A return varies less, for each arm, when there are more arms, so fewer episodes are needed.
_EPISODES_BY_ARMS = {10: 500, 100: 100, 1000: 20}

_STANDARD = tuple(
    Entry(env_id, arms, episodes)
    for env_id in STANDARD_FAMILIES
    for arms, episodes in _EPISODES_BY_ARMS.items()
)

# Sizes and budgets were chosen on instance and episode seed 1, so that the budget binds and both
# signals and foresight matter. For Fatigue, Buildings and UnknownChannels, instance seed 1 gives
# the same problems as seed 0, so only their episodes were held out.
_FRONTIER = (
    _entry("Roads", 60, 30),
    _entry("Roads", 178, 16),
    _entry("Fatigue", 30, 40),
    _entry("Fatigue", 100, 20),
    _entry("Buildings", 24, 30),
    _entry("Buildings", 120, 10),
    _entry("Outreach", 1000, 10, types=1000),
    _entry("Outreach", 100, 20, states=20, target=10),
    _entry("UnknownPatients", 300, 20),
    _entry("UnknownPatients", 300, 20, noise=0.2),
    _entry("UnknownChannels", 8, 64),
    _entry("UnknownChannels", 100, 12, budget=10, horizon=1000),
)

SUITES = {
    "quick": tuple(_entry(name, 10, 500) for name in ("Outreach", "MaternalHealth", "Bridges")),
    "standard": _STANDARD,
    **{
        f"standard-{arms}": tuple(entry for entry in _STANDARD if entry.arms == arms)
        for arms in _EPISODES_BY_ARMS
    },
    "frontier": _FRONTIER,
}
