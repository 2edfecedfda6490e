"""Played episodes as a log."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ...model.problem import Problem
from .. import limits
from ..text import PathLike, at
from .labels import action_labels, groups_of, signal_labels
from .writer import Row, check_table, write_table


def empty_record(problem: Problem, episodes: int, path: PathLike) -> NDArray[np.int32]:
    """`[episode, step, action or signal, arm]`, if so much can be written to `path`."""
    rows = episodes * problem.horizon * problem.n_arms
    with at(path):
        limits.check_log("rows", rows, limits.LOG_ROWS)
    check_table(path, rows)
    return np.zeros((episodes, problem.horizon, 2, problem.n_arms), np.int32)


def write_episodes(path: PathLike, problem: Problem, record: NDArray[np.int32]) -> None:
    """Each episode's arms are units of their own."""
    arms, group_of, groups = groups_of(problem)
    names = [(action_labels(arm).written, signal_labels(arm).written) for arm in arms]
    extra = [(name,) * (len(arms) > 1) for name in groups.written]

    def rows() -> Iterator[Row]:
        for episode, played in enumerate(record):
            for arm, group in enumerate(group_of):
                unit, (actions, signals) = (
                    f"e{episode}-a{arm}" if len(record) > 1 else arm,
                    names[group],
                )
                for step, (action, signal) in enumerate(played[:, :, arm].tolist()):
                    yield unit, step, actions[action], signals[signal], *extra[group]

    header = ["arm", "step", "action", "signal"] + ["group"] * (len(arms) > 1)
    texts = {text for pair in names for own in pair for text in own}
    write_table(path, header, rows(), [*texts, *groups.written])
