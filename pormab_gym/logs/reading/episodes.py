"""Writing played episodes as a log, and recognising such a log later."""

import itertools
from collections.abc import Iterator
from io import BufferedReader

import numpy as np
from numpy.typing import NDArray

from ...files import limits
from ...files.output import OutputKind
from ...files.text import PathLike, errors_at
from ...model.problem import Problem
from .labels import action_labels, distinct_arms, signal_labels
from .writer import Row, check_table, write_table, written_rows

_COLUMNS = ["arm", "step", "action", "signal"]


def empty_record(problem: Problem, episodes: int, path: PathLike) -> NDArray[np.int32]:
    """Return zeros `[episode, step, action or signal, arm]`, in which to record episodes.

    It raises an error first if a log of that size cannot be written to `path`.
    """
    rows = episodes * problem.horizon * problem.n_arms
    with errors_at(path):
        limits.check_log("rows", rows, limits.LOG_ROWS)
    check_table(path, rows)
    return np.zeros((episodes, problem.horizon, 2, problem.n_arms), np.int32)


def write_episodes(path: PathLike, problem: Problem, record: NDArray[np.int32]) -> None:
    """Write a filled `empty_record` as a log. Each episode's arms are units of their own."""
    distinct = distinct_arms(problem)
    has_groups = len(distinct.arms) > 1
    action_names = [action_labels(arm).written for arm in distinct.arms]
    signal_names = [signal_labels(arm).written for arm in distinct.arms]

    def rows() -> Iterator[Row]:
        for episode, played in enumerate(record):
            for arm, group in enumerate(distinct.index_of_arm):
                unit = f"e{episode}-a{arm}" if len(record) > 1 else arm
                actions, signals = action_names[group], signal_names[group]
                group_cell = [distinct.labels.written[group]] if has_groups else []
                for step, (action, signal) in enumerate(played[:, :, arm].tolist()):
                    yield unit, step, actions[action], signals[signal], *group_cell

    header = [*_COLUMNS, "group"] if has_groups else _COLUMNS
    texts = itertools.chain(*action_names, *signal_names, distinct.labels.written)
    write_table(path, header, rows(), texts, SIMULATED_LOG)


def _is_simulated(file: BufferedReader) -> bool:
    """Return whether a file is exactly as `write_episodes` would write it.

    A real log may have the same headings, so every row is checked. It must have its text in quotes
    and no blank cell. The IDs must be ours and in our order, each with the same steps.
    """
    rows = written_rows(file, quoted=True)
    header = list(next(rows, ()))
    if header not in (_COLUMNS, [*_COLUMNS, "group"]):
        return False
    units = []
    horizons = set()
    for unit, unit_rows in itertools.groupby(rows, lambda row: row[0] if row else None):
        for step, row in enumerate(unit_rows):
            if len(row) != len(header):
                return False
            _, written_step, *labels = row
            if written_step != step or not all(labels):
                return False
        units.append(unit)
        horizons.add(step + 1)
    if n_arms := sum(str(unit).startswith("e0-") for unit in units):
        expected = [f"e{index // n_arms}-a{index % n_arms}" for index in range(len(units))]
        return len(horizons) == 1 and units == expected
    return len(horizons) == 1 and units == list(range(len(units)))


SIMULATED_LOG = OutputKind("simulated log", _is_simulated)
