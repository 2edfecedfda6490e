"""Played episodes as a log."""

import itertools
from collections.abc import Iterator
from io import BufferedReader

import numpy as np
from numpy.typing import NDArray

from ...files import limits
from ...files.output import OutputKind
from ...files.text import PathLike, at
from ...model.problem import Problem
from .labels import action_labels, groups_of, signal_labels
from .writer import Row, check_table, write_table, written_rows

_COLUMNS = ["arm", "step", "action", "signal"]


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

    header = _COLUMNS + ["group"] * (len(arms) > 1)
    texts = {text for pair in names for own in pair for text in own}
    write_table(path, header, rows(), [*texts, *groups.written], SIMULATED_LOG)


def _is_simulated(file: BufferedReader) -> bool:
    """A real log may have the same headings, so every row must be as `write_episodes` puts it.

    That is: text in quotes, no blank cell, our IDs in our order, and the same steps for each unit.
    """
    rows = written_rows(file, quoted=True)
    header = list(next(rows, ()))
    if header not in (_COLUMNS, [*_COLUMNS, "group"]):
        return False
    units, horizons = [], set()
    for unit, unit_rows in itertools.groupby(rows, lambda row: row[0] if row else None):
        for step, row in enumerate(unit_rows):
            if len(row) != len(header) or row[1] != step or not all(row[2:]):
                return False
        units.append(unit)
        horizons.add(step + 1)
    if n_arms := sum(str(unit).startswith("e0-") for unit in units):
        expected = [f"e{index // n_arms}-a{index % n_arms}" for index in range(len(units))]
        return len(horizons) == 1 and units == expected
    return len(horizons) == 1 and units == list(range(len(units)))


SIMULATED_LOG = OutputKind("simulated log", _is_simulated)
