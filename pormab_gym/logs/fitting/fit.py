"""`fit`, which learns a problem's probabilities from a log, and the `Fit` that it returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._util.errors import PormabError, check_flag, check_integer, check_real, warn
from ..._util.progress import as_activity, report_progress
from ..._util.remarks import remark, remarks_at
from ...files import limits
from ...files.problem_file import FITTED_NAME_ENDING
from ...files.text import PathLike
from ...model.kinds import kinds_of
from ...model.problem import FitRecord, Problem, check_problem
from ..reading.ending import describe_sparse_ending
from ..reading.log import Log
from ..reading.reader import Source, as_log
from ..wording import counted
from .em import EmSettings, multistart_em
from .groups import MAX_UNITS_IN_ID_ORDER, Group, final_beliefs, split_into_groups
from .held_out import cross_validate
from .intervals import find_intervals
from .mixture_model import MixtureModel
from .report import GroupFit, report_text, table_frame, write_probabilities

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_PRIOR = 2.0
DEFAULT_STARTS = 8
# A request for more kinds than this is taken for a mistake.
_MAX_KINDS = 50


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model that was fitted to a log. Printing it gives the fit's report.

    Attributes:
        problem: The guess with the fitted probabilities, and with an arm for each of `units`.
        units: The log's IDs, in the order of the problem's arms.
        log_likelihood: The log-likelihood of all the log's signals, given its actions.
        step_length: The length of the log's steps, such as "a week", or None if they are no dates.
        arms_in_id_order: Whether `units` is in the order of the IDs. A fit of over 1,000 units in
            several groups lists them group by group instead.
    """

    problem: Problem
    units: tuple[str, ...]
    log_likelihood: float
    step_length: str | None
    arms_in_id_order: bool
    _log: Log
    _groups: list[GroupFit]

    def to_frame(self) -> "pd.DataFrame":
        """List every fitted probability with its 95% interval.

        Returns:
            A row for each probability. The columns `group`, `kind`, `table`, `action`, `state` and
            `to` say which it is, `chance` is the estimate, and `low` and `high` are the interval.
            `looks` is the number of direct observations of its row that the log is worth.
        """
        return table_frame(self._groups)

    def plot(self, path: PathLike) -> None:
        """Draw the signals that the fit and the guess predict against those that were observed.

        Args:
            path: The picture to write, ending in `.png`, `.svg` or `.pdf`.
        """
        from .picture import draw

        draw(self._log, self._groups, path)

    def __repr__(self) -> str:
        return report_text(self._log, self._groups)


def save_table(fit: Fit, path: PathLike) -> None:
    """Write the rows of `fit.to_frame()` as a CSV file or a workbook."""
    write_probabilities(fit._groups, path)


@as_activity("fitting")
def fit(
    log: Source,
    guess: Problem,
    kinds: int | None = None,
    *,
    prior: float = DEFAULT_PRIOR,
    learn_signals: bool = False,
    starts: int = DEFAULT_STARTS,
    seed: int = 0,
) -> Fit:
    """Learn the transitions and the start belief from a log, by expectation maximisation.

    Args:
        log: A log from `read_log`, or a path or DataFrame that it can read without options.
        guess: A problem that gives the names, rewards, costs, budget and rough probabilities. Its
            zeros stay zero. If its arms differ, the log's `group` column picks one for each unit,
            and each group is fitted separately.
        kinds: The number of hidden kinds of unit, each with its own transitions and start belief.
            By default it is the fewest that predict held-out units about as well as any number.
        prior: The number of observed steps that the guess counts for in each row. At 0 the
            likelihood alone decides, and the kinds are not pulled towards each other either.
        learn_signals: Whether to fit the signals' probabilities too. All kinds share them.
        starts: The number of starts of EM, which stops at local optima. The best is kept.
        seed: The seed of the random starts, and of the choice of units to hold out.

    Returns:
        The fit. Its `problem` can be saved, evaluated, and given to `plan`.

    Raises:
        PormabError: If the log cannot be read, has no signal, or is impossible under the guess.
    """
    check_problem(guess)
    if kinds is not None:
        kinds = check_integer("kinds", kinds, 1, _MAX_KINDS)
    settings = EmSettings(
        prior=check_real("prior", prior, 0, 1e9),
        learn_signals=check_flag("learn_signals", learn_signals),
        starts=check_integer("starts", starts, 1, 1000),
        seed=check_integer("seed", seed, 0),
    )
    _, n_states = guess.belief_shape
    limits.check_limit("states", (kinds or 1) * n_states, limits.STATES)
    log = as_log(log)
    groups = split_into_groups(log, guess)
    _check_can_be_fitted(log, groups)
    group_fits = []
    with remarks_at(log.source):
        for index, group in enumerate(groups):
            if len(group.units):
                report_progress(index / len(groups) if len(groups) > 1 else None)
                group_fits.append(_fit_group(_without_unknown_starts(log, group), kinds, settings))
            else:
                remark(f"no unit is in group {group.name!r}", "the fitted problem leaves it out")
    return _assemble(log, guess, group_fits)


def _check_can_be_fitted(log: Log, groups: list[Group]) -> None:
    for group in groups:
        # This raises an error for a signal that the guess rules out, as every fit would too.
        final_beliefs(log, group)
    if not any(group.histories.has_signals(group.arm) for group in groups):
        raise PormabError(f"{log.source}: every signal is blank, so there is nothing to fit")
    if log.default_signal is not None and (ending := describe_sparse_ending(log)):
        warn(f"{ending}. Every unit shows the default signal there; delete rows that are to come")


def _without_unknown_starts(log: Log, group: Group) -> Group:
    """Drop the histories that begin with an event which the start belief rules out.

    A log of events shows such a unit only because of its event, and not since when it was at risk.
    """
    if count := group.timing.n_entering_at_event:
        remark(
            f"{count:,} of the units start at an event, and none at a row that shows no event",
            "the fitted start belief is therefore of units at their first rows, and overstates "
            "events. To learn the true one, give each unit a row at its start",
        )
    ruled_out = group.timing.baseline_ruled_out
    if log.default_signal is None or not ruled_out.any():
        return group
    remark(
        f"unit {log.units[group.units[ruled_out.argmax()]]!r} starts with a signal that the start "
        "belief rules out",
        "such units are left out of the fit, since the log does not say for how long they were "
        "there before. To use them, give each unit a row at its start",
        int(ruled_out.sum()),
    )
    return group._replace(histories=group.histories.select(np.flatnonzero(~ruled_out)))


def _fit_group(group: Group, n_kinds: int | None, settings: EmSettings) -> GroupFit:
    """Choose the number of kinds if it is None, fit them to all units, and find the intervals."""
    guess = group.arm
    histories = group.histories.up_to_last_signal(guess)
    if n_kinds is None:
        guess_has_kinds = kinds_of(guess).max() > 0
        if guess_has_kinds or 2 * guess.n_states > limits.STATES:
            n_kinds = 1
    held_out = cross_validate(guess, histories, n_kinds, settings)
    if n_kinds is None:
        n_kinds = held_out.chosen_kinds() if held_out else 1
    report_progress(note=f"{counted(n_kinds, 'kind')}, on all units")
    model = MixtureModel(guess, 1, settings.learn_signals)
    run = multistart_em(model, histories, settings)
    if n_kinds > 1:
        model = MixtureModel(guess, n_kinds, settings.learn_signals)
        run = multistart_em(model, histories, settings, pooled=run.probabilities)
    if not run.converged:
        in_group = f" in group {group.name!r}" if group.name else ""
        remark(
            f"the fit was still creeping when it stopped{in_group}",
            "the log can hardly tell some chances apart, so try fewer kinds or a stronger prior",
        )
    probabilities = model.sorted_by_share(run.probabilities)
    report_progress(note="finding the intervals")
    return GroupFit(
        group=group,
        model=model,
        probabilities=probabilities,
        arm=model.to_arm(probabilities, group.name),
        log_likelihood=float(model.log_likelihoods(probabilities, histories).sum()),
        intervals=find_intervals(model, probabilities, histories, settings.prior, settings.rng(1)),
        held_out=held_out,
    )


def _assemble(log: Log, guess: Problem, group_fits: list[GroupFit]) -> Fit:
    """Give each unit its group's fitted arm, in one problem."""
    units = np.concatenate([group_fit.group.units for group_fit in group_fits])
    arms = [group_fit.arm for group_fit in group_fits for _ in group_fit.group.units]
    if log.groups is None or len(units) <= MAX_UNITS_IN_ID_ORDER:
        arms = [arms[index] for index in np.argsort(units)]
        units = np.sort(units)
    record = FitRecord(log.step_length, arms_in_id_order=bool((np.diff(units) > 0).all()))
    may_be_by_group = len(group_fits) > 1 and len(units) > MAX_UNITS_IN_ID_ORDER
    name = _fitted_name(guess, record, may_be_by_group)
    return Fit(
        problem=guess.replace(arms=arms, name=name, fit=record),
        units=tuple(log.units[unit] for unit in units),
        log_likelihood=sum(group_fit.log_likelihood for group_fit in group_fits),
        step_length=record.step_length,
        arms_in_id_order=record.arms_in_id_order,
        _log=log,
        _groups=group_fits,
    )


def _fitted_name(guess: Problem, record: FitRecord, may_be_by_group: bool) -> str:
    """Describe the fit after the guess's name. This is for people, and `plan` does not read it."""
    name = FITTED_NAME_ENDING.sub("", guess.name or "")
    name = f"{name}, fitted" if name else "fitted"
    if record.step_length:
        name += f" to steps of {record.step_length}"
    if may_be_by_group and record.arms_in_id_order:
        name += ", in the order of the IDs"
    return name
