"""`fit`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._util.errors import PormabError, check_flag, check_integer, check_real, warn
from ..._util.progress import show, shown
from ..._util.remarks import remark, remarks_at
from ...files import limits
from ...files.problem_file import BY_ID, FITTED
from ...files.text import PathLike
from ...model.kinds import kinds_of
from ...model.problem import Problem, check_problem
from ..reading.ending import thin_end
from ..reading.log import Log
from ..reading.reader import Source, as_log
from .em import Settings, fitted
from .groups import IN_ORDER, Group, beliefs_of, grouped
from .held_out import held_out
from .intervals import intervals
from .population import Population
from .report import GroupFit, frame_of, text_of

if TYPE_CHECKING:
    import pandas as pd

PRIOR, STARTS = 2.0, 8
_MOST_KINDS = 50


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` returns. Printing it gives the report.

    Attributes:
        problem: the guess with fitted chances, and an arm for each of `units`.
        log_likelihood: of all the log's signals, given its actions.
    """

    problem: Problem
    units: tuple[str, ...]
    log_likelihood: float
    _log: Log
    _groups: list[GroupFit]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each fitted chance, with its 95% interval."""
        return frame_of(self._groups)

    def plot(self, path: PathLike) -> None:
        """Draw predicted against observed signals, as .png, .svg or .pdf."""
        from .picture import draw

        draw(self._log, self._groups, path)

    def __repr__(self) -> str:
        return text_of(self._log, self._groups)


@shown("fitting")
def fit(
    log: Source,
    guess: Problem,
    kinds: int | None = None,
    *,
    prior: float = PRIOR,
    learn_signals: bool = False,
    starts: int = STARTS,
    seed: int = 0,
) -> Fit:
    """Learn the transitions and the start belief from a log.

    Args:
        log: from `read_log`, or a path or DataFrame that it reads without options.
        guess: gives the names, rewards, costs and budget. Its zeros stay zero. If its arms differ,
            the log's `group` picks one, and each is fitted apart.
        kinds: of unit, each with its own chances. Default: as many as predict held-out units best.
        prior: the guess counts for so many steps in each row. At 0 the likelihood alone decides,
            and kinds are not pulled together either.
        learn_signals: fit the signals' chances too, which all kinds share.
        starts: of EM, which stops at local optima.
        seed: for the starts, and for which units are held out.
    """
    check_problem(guess)
    kinds = None if kinds is None else check_integer("kinds", kinds, 1, _MOST_KINDS)
    settings = Settings(
        check_real("prior", prior, 0, 1e9),
        check_flag("learn_signals", learn_signals),
        check_integer("starts", starts, 1, 1000),
        check_integer("seed", seed, 0),
    )
    limits.check_limit("states", (kinds or 1) * guess.belief_shape[1], limits.STATES)
    log = as_log(log)
    groups, fits = grouped(log, guess), []
    for group in groups:
        beliefs_of(log, group)  # a fit cannot make possible what the guess rules out
    if not any(group.histories.seen(group.arm.n_signals) for group in groups):
        raise PormabError(f"{log.source}: every signal is blank, so there is nothing to fit")
    if log.default_signal is not None and (thin := thin_end(log)):
        warn(f"{thin}. Every unit shows the default signal there; delete rows that are to come")
    with remarks_at(log.source):
        for done, group in enumerate(groups):
            if len(group.units):
                show(done / len(groups) if len(groups) > 1 else None)
                fits.append(_fit_group(_with_known_entry(log, group), kinds, settings))
            else:
                remark(f"no unit is in group {group.name!r}", "the fitted problem leaves it out")
    order = np.concatenate([own.group.units for own in fits])
    arms = [own.arm for own in fits for _ in own.group.units]
    if log.groups is None or len(order) <= IN_ORDER:
        arms, order = [arms[place] for place in np.argsort(order)], np.sort(order)
    name = fitted_name(guess, log)
    if len(fits) > 1 and len(order) > IN_ORDER and (np.diff(order) > 0).all():
        name += f", {BY_ID}"
    return Fit(
        guess.replace(arms=arms, name=name),
        tuple(log.units[unit] for unit in order),
        sum(own.log_likelihood for own in fits),
        log,
        fits,
    )


def fitted_name(guess: Problem, log: Log) -> str:
    """It keeps the length of a step, by which `plan` notices a log that is read otherwise."""
    name = FITTED.sub("", guess.name or "")
    length = log.step_length
    return f"{name}, " * bool(name) + "fitted" + (f" to steps of {length}" if length else "")


def _with_known_entry(log: Log, group: Group) -> Group:
    """Without the histories of units that a log of events shows only because of an event."""
    ruled_out = group.timing.ruled_out
    if count := group.timing.entries_by_event:
        remark(
            f"{count:,} of the units start at an event, and none at a row that shows no event",
            "the fitted start belief is therefore of units at their first rows, and overstates "
            "events. To learn the true one, give each unit a row at its start",
        )
    if log.default_signal is None or not ruled_out.any():
        return group
    remark(
        f"unit {log.units[group.units[ruled_out.argmax()]]!r} starts with a signal that the start "
        "belief rules out",
        "such units are left out of the fit, since the log does not say for how long they were "
        "there before. To use them, give each unit a row at its start",
        int(ruled_out.sum()),
    )
    return group._replace(histories=group.histories.of(np.flatnonzero(~ruled_out)))


def _fit_group(group: Group, kinds: int | None, settings: Settings) -> GroupFit:
    guess, histories = group.arm, group.histories.to_last_signal(group.arm.n_signals)
    if kinds is None and (kinds_of(guess).max() > 0 or 2 * guess.n_states > limits.STATES):
        kinds = 1  # it has kinds of its own
    tested = held_out(guess, histories, kinds, settings)
    kinds = kinds or (tested.choice() if tested else 1)
    show(note=f"{kinds} kind{'s' * (kinds > 1)}, on all units")
    climb = fitted(Population(guess, 1, settings.learn_signals), histories, settings)
    if kinds > 1:
        population = Population(guess, kinds, settings.learn_signals)
        climb = fitted(population, histories, settings, climb.chances)
    if not climb.converged:
        remark(
            "the fit was still creeping when it stopped"
            + f" in group {group.name!r}" * bool(group.name),
            "the log can hardly tell some chances apart, so try fewer kinds or a stronger prior",
        )
    population = climb.population
    climb.sort_kinds()
    show(note="finding the intervals")
    return GroupFit(
        group,
        population,
        climb.chances,
        population.arm(climb.chances, group.name),
        float(population.expected(climb.chances, histories, counting=False)[0].sum()),
        intervals(climb, settings.prior, settings.rng(1)),
        tested,
    )
