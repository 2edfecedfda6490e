"""The suites: which scenarios make up a benchmark, and how many episodes each gets."""

from typing import NamedTuple

from .families import FAMILIES


class Entry(NamedTuple):
    env_id: str
    arms: int
    episodes: int


# More arms average out more luck, so they need fewer episodes.
_EPISODES = {10: 500, 100: 100, 1000: 20}

_STANDARD = tuple(
    Entry(env_id, arms, episodes) for env_id in FAMILIES for arms, episodes in _EPISODES.items()
)

SUITES = {
    "quick": tuple(
        Entry(f"PORMAB-{name}-v0", 10, 500) for name in ("Outreach", "MaternalHealth", "Bridges")
    ),
    "standard": _STANDARD,
    **{f"standard-{arms}": tuple(e for e in _STANDARD if e.arms == arms) for arms in _EPISODES},
}
