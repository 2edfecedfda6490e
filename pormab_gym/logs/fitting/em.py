"""Expectation maximisation from several starts.

The objective is the log-likelihood plus the prior's term. Pairs of EM steps are extrapolated
(SQUAREM: Varadhan and Roland 2008), and a leap that would lower the objective is not taken.
"""

from typing import NamedTuple

import numpy as np

from ..._jit.threads import check_stop, each
from ..._util.arrays import Floats
from .passes import Histories
from .population import MOVES, SHARES, SIGNALS, START, Population
from .prior import Prior

_CLOSE, _RELATIVE = 1e-6, 1e-9  # a climb ends when two rounds gain less; of the objective
_ROUGH = 5e-3  # the same, where only the rank of a start or a held-out likelihood is wanted
_ROUNDS, _FIRST_ROUNDS = 300, 5  # of three passes: the most, and what every start gets
_FINALISTS = 2
_FARTHEST = 4.0  # the first limit on a leap's length, and the factor by which that changes
_SPREAD = 6.0  # starts are drawn as if from so many counts in a row
_START_WORK = 2e7  # operations in a pass over the sample of units on which starts are tried


class Settings(NamedTuple):
    prior: float
    learn_signals: bool
    starts: int
    seed: int
    rough: bool = False

    def rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose])


class EmRun:
    """EM from one start. `objectives` has the value after each round."""

    def __init__(
        self, population: Population, histories: Histories, prior: Prior, start: Floats
    ) -> None:
        self.population, self.histories, self.prior = population, histories, prior
        self.chances, self.converged, self._reach = start, False, _FARTHEST
        objective, self._next = self.step(start)
        self.objectives = [objective]

    @property
    def objective(self) -> float:
        return self.objectives[-1]

    def step(self, chances: Floats) -> tuple[float, Floats]:
        """The objective at `chances`, and the chances after one EM step from there."""
        check_stop()
        likelihoods, counts = self.population.expected(chances, self.histories)
        term, added = self.prior.at(chances)
        return float(likelihoods.sum() + term), self.population.normalised(counts + added)

    def run(self, rounds: int = _ROUNDS, close: float = _CLOSE) -> "EmRun":
        self.converged = False
        while rounds > 0 and not self.converged:
            self._round()
            rounds, gain = rounds - 1, self.objective - self.objectives[-3:][0]
            self.converged = not gain > close + _RELATIVE * abs(self.objective)
        return self

    def sort_kinds(self) -> None:
        """The commonest first."""
        self.chances, self._next = (
            self.population.by_share(own, self.chances) for own in (self.chances, self._next)
        )

    def _round(self) -> None:
        best, after = self._next, self.step(self._next)
        # Square roots cannot overshoot into negative chances.
        here, once, twice = np.sqrt([self.chances, best, after[1]])
        slope, bend = once - here, twice - 2 * once + here
        length = min(np.sqrt(slope @ slope / max(bend @ bend, 1e-300)), self._reach)
        if length > 1:
            leap = self.population.normalised((here + 2 * length * slope + length**2 * bend) ** 2)
            landed = self.step(leap)[1]
            if (found := self.step(landed))[0] >= after[0]:
                best, after = landed, found
                self._reach *= _FARTHEST if length == self._reach else 1
            else:
                self._reach = max(length / _FARTHEST, 2)
        self.chances, self._next = best, after[1]
        self.objectives.append(after[0])


def sample(histories: Histories, steps: float, rng: np.random.Generator) -> Histories:
    """Random units with about so many steps together. A history that is longer is cut short."""
    if histories.steps <= steps:
        return histories
    drawn = histories.of(rng.permutation(len(histories.firsts)))
    drawn = drawn._replace(ends=np.minimum(drawn.ends, drawn.firsts + int(steps)))
    return drawn.of(slice(1 + np.searchsorted((drawn.ends - drawn.firsts).cumsum(), steps)))


def fitted(
    population: Population, histories: Histories, settings: Settings, pooled: Floats | None = None
) -> EmRun:
    """The best of starts around the guess, or around the `pooled` fit of one kind."""
    rng, starts, centre = settings.rng(2, population.kinds), settings.starts, population.guessed
    if pooled is not None:
        centre = population.normalised(0.9 * pooled[population.of_one_kind()] + 0.1 * centre)
    prior = Prior(population, settings.prior, steady=True)
    few = sample(histories, max(_START_WORK / population.work, 1000), rng)
    draws = rng.gamma(_SPREAD * centre + 0.1, size=(starts, len(centre)))
    draws[:, population.table == SHARES] = 1
    points = [0.9 * population.normalised(draw) + 0.1 * centre for draw in draws]
    points[0] = centre if population.kinds == 1 else points[0]
    work = few.steps * population.work
    climbs = each(lambda at: EmRun(population, few, prior, at).run(_FIRST_ROUNDS), points, work)
    finalists = sorted(climbs, key=lambda climb: -climb.objective)[:_FINALISTS]
    each(lambda climb: climb.run(close=_ROUGH), finalists, work)
    # Of equally good fits, that from the centre has changed least what the log cannot tell.
    best = max([climbs[0], *finalists], key=lambda c: c.objective + _ROUGH * (c is climbs[0]))
    ordered = _in_order(population, best.chances) if population.learn_signals else None
    if ordered is not None:
        other = EmRun(population, few, prior, ordered).run(close=_ROUGH)
        best = other if other.objective > best.objective - 10 * _ROUGH else best
    # What a sample never did must not be ruled out.
    start = best.chances if few is histories else 0.999 * best.chances + 0.001 * centre
    last = EmRun(population, histories, Prior(population, settings.prior), start)
    return last.run(close=_ROUGH if settings.rough else _CLOSE)


def _in_order(population: Population, chances: Floats) -> Floats | None:
    """With the states renumbered so that their signals are most like the guess's, if they are not.

    The likelihood cannot tell the orders apart, and EM does not get from one to another.
    """
    from scipy.optimize import linear_sum_assignment

    guess, table = population.guess, population.table
    action, state = np.divmod(population.row, guess.n_states)
    shown, own = np.zeros(guess.emissions.shape), table == SIGNALS
    shown[action[own], state[own], population.column[own]] = chances[own]
    likeness = np.einsum("asz,atz->st", np.sqrt(guess.signals), np.sqrt(shown))
    source = linear_sum_assignment(likeness + 1e-9 * np.eye(guess.n_states), maximize=True)[1]
    if (source == np.arange(guess.n_states)).all():
        return None
    column, between = population.column.copy(), (table == START) | (table == MOVES)
    column[between] = source[column[between]]
    row = np.where(table >= MOVES, action * guess.n_states + source[state], 0)
    places = np.array([table, population.kind, population.row, population.column]).T.tolist()
    found = dict(zip(map(tuple, places), chances.tolist(), strict=True))
    wanted = np.array([table, population.kind, row, column]).T.tolist()
    moved = np.array([found.get(tuple(place), 0.0) for place in wanted])
    return population.normalised(moved + 1e-3 * population.guessed)
