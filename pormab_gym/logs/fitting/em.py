"""Expectation maximisation (Baum-Welch) from several starts.

EM finds a local maximum, over the probabilities `p` of a `MixtureModel`, of::

    objective(p) = sum over units of log P(signals | actions, p) + log prior(p)

One EM step is `F(p) = normalised(expected counts at p + pseudo-counts at p)`, and never lowers the
objective. `forward_backward.py` gives the expected counts, and `prior.py` the pseudo-counts.

EM converges slowly when much is hidden, so each pair of steps is extrapolated by SQUAREM (Varadhan
and Roland 2008). That is done on square roots, so that no probability can become negative::

    x0, x1, x2 = sqrt(p), sqrt(F(p)), sqrt(F(F(p)))
    r = x1 - x0       v = x2 - 2 * x1 + x0       s = |r| / |v|
    candidate = F(normalised((x0 + 2 * s * r + s**2 * v) ** 2))

The candidate is taken only if its objective is at least that of `F(p)`.
"""

from typing import NamedTuple, Self

import numpy as np

from ..._jit.threads import check_stop, parallel_map
from ..._util.arrays import Floats, Ints
from .histories import Histories
from .mixture_model import SHARES, SIGNALS, START, TRANSITIONS, MixtureModel
from .prior import Prior

# A run has converged when two iterations raise the objective by less than this.
_TOLERANCE = 1e-6
# This share of the objective is added to the tolerance, to allow for rounding in a large log.
_RELATIVE_TOLERANCE = 1e-9
# This tolerance is enough to rank the starts, or to score held-out units.
_LOOSE_TOLERANCE = 5e-3
# A run that has not converged stops after this many iterations, of up to three E steps each.
_MAX_ITERATIONS = 300
# Every start gets this many iterations, before the best are chosen.
_SCREENING_ITERATIONS = 5
# This many of the starts are then run until they converge.
_FINALISTS = 2
# This is the first limit on SQUAREM's step length, and the factor by which the limit adapts.
_STEP_LENGTH_FACTOR = 4.0
# Random starts are Dirichlet draws with this concentration, so they lie loosely around the guess.
_START_CONCENTRATION = 6.0
# Starts are compared on a sample of the units, on which an E step takes this many operations.
_SCREENING_WORK = 2e7
# That sample has at least this many steps, however large the model.
_MIN_SCREENING_STEPS = 1000


class EmSettings(NamedTuple):
    """The options of `fit`, and whether a loose tolerance is enough."""

    prior: float
    learn_signals: bool
    starts: int
    seed: int
    loose: bool = False

    def rng(self, *stream: int) -> np.random.Generator:
        """Return the seed's random stream that has these numbers."""
        return np.random.default_rng([self.seed, *stream])


class EmStep(NamedTuple):
    objective: float  # at the probabilities from which the step was taken
    updated: Floats  # [entry]: the probabilities after the step


class EmRun:
    """EM from one start.

    Attributes:
        probabilities: `[entry]`, the current estimate.
        objectives: The objective at the start, and after each iteration.
        converged: Whether the last call of `run` met its tolerance.
    """

    def __init__(
        self, model: MixtureModel, histories: Histories, prior: Prior, start: Floats
    ) -> None:
        self.model = model
        self.histories = histories
        self.prior = prior
        self.probabilities = start
        self.converged = False
        self._max_step_length = _STEP_LENGTH_FACTOR
        self._next_step = self.step(start)
        self.objectives = [self._next_step.objective]

    @property
    def objective(self) -> float:
        return self.objectives[-1]

    def step(self, probabilities: Floats) -> EmStep:
        """Take one plain EM step from `probabilities`, without changing this run."""
        check_stop()
        expectation = self.model.e_step(probabilities, self.histories)
        prior = self.prior.at(probabilities)
        return EmStep(
            objective=float(expectation.log_likelihoods.sum() + prior.log_density),
            updated=self.model.normalised(expectation.counts + prior.pseudo_counts),
        )

    def run(self, max_iterations: int = _MAX_ITERATIONS, tolerance: float = _TOLERANCE) -> Self:
        """Iterate until the objective stops rising, or the iterations run out."""
        for _ in range(max_iterations):
            self._iterate()
            two_iterations_ago = self.objectives[max(len(self.objectives) - 3, 0)]
            rise = self.objective - two_iterations_ago
            self.converged = not rise > tolerance + _RELATIVE_TOLERANCE * abs(self.objective)
            if self.converged:
                break
        return self

    def _iterate(self) -> None:
        """Move to SQUAREM's candidate, or by one plain EM step if that is better."""
        estimate = self._next_step.updated
        next_step = self.step(estimate)
        x0, x1, x2 = np.sqrt([self.probabilities, estimate, next_step.updated])
        r = x1 - x0
        v = x2 - 2 * x1 + x0
        step_length = min(np.sqrt(r @ r / max(v @ v, 1e-300)), self._max_step_length)
        if step_length > 1:
            extrapolated = (x0 + 2 * step_length * r + step_length**2 * v) ** 2
            candidate = self.step(self.model.normalised(extrapolated)).updated
            candidate_step = self.step(candidate)
            if candidate_step.objective >= next_step.objective:
                estimate = candidate
                next_step = candidate_step
                if step_length == self._max_step_length:
                    self._max_step_length *= _STEP_LENGTH_FACTOR
            else:
                self._max_step_length = max(step_length / _STEP_LENGTH_FACTOR, 2)
        self.probabilities = estimate
        self._next_step = next_step
        self.objectives.append(next_step.objective)


def multistart_em(
    model: MixtureModel, histories: Histories, settings: EmSettings, pooled: Floats | None = None
) -> EmRun:
    """Compare several starts on a sample of the units, and run the best on all of them.

    The starts lie around the guess, or around `pooled`, the probabilities of a fit of one kind.
    """
    rng = settings.rng(2, model.n_kinds)
    centre = model.guessed
    if pooled is not None:
        centre = model.normalised(0.9 * pooled[model.single_kind_entries()] + 0.1 * centre)
    sample = histories.sample(max(_SCREENING_WORK / model.step_work, _MIN_SCREENING_STEPS), rng)
    starts = _random_starts(model, centre, settings.starts, rng)
    start = _best_run(model, sample, settings.prior, starts).probabilities
    if sample is not histories:
        # EM never revives a zero, and other units may do what the sample never did.
        start = 0.999 * start + 0.001 * centre
    final_run = EmRun(model, histories, Prior(model, settings.prior), start)
    return final_run.run(tolerance=_LOOSE_TOLERANCE if settings.loose else _TOLERANCE)


def _random_starts(
    model: MixtureModel, centre: Floats, count: int, rng: np.random.Generator
) -> list[Floats]:
    """Draw starts around `centre`, in which the kinds have equal shares."""
    draws = rng.gamma(_START_CONCENTRATION * centre + 0.1, size=(count, len(centre)))
    draws[:, model.table == SHARES] = 1
    starts = [0.9 * model.normalised(draw) + 0.1 * centre for draw in draws]
    if model.n_kinds == 1:  # Several kinds that all started at the centre would stay equal.
        starts[0] = centre
    return starts


def _best_run(
    model: MixtureModel, histories: Histories, prior_weight: float, starts: list[Floats]
) -> EmRun:
    """Run every start briefly, and the most promising ones to a loose tolerance."""
    prior = Prior(model, prior_weight, constant_pull=True)
    work = histories.n_steps * model.step_work
    runs = parallel_map(
        lambda start: EmRun(model, histories, prior, start).run(_SCREENING_ITERATIONS), starts, work
    )
    finalists = sorted(runs, key=lambda run: -run.objective)[:_FINALISTS]
    parallel_map(lambda run: run.run(tolerance=_LOOSE_TOLERANCE), finalists, work)
    # The first start wins a tie. With one kind it is the guess, so it has changed least the
    # probabilities that the log cannot determine.
    best = max(finalists, key=lambda run: run.objective)
    if runs[0].objective + _LOOSE_TOLERANCE >= best.objective:
        best = runs[0]
    if model.learn_signals and (start := _relabelled(model, best.probabilities)) is not None:
        relabelled = EmRun(model, histories, prior, start).run(tolerance=_LOOSE_TOLERANCE)
        if relabelled.objective > best.objective - 10 * _LOOSE_TOLERANCE:
            best = relabelled
    return best


def _relabelled(model: MixtureModel, probabilities: Floats) -> Floats | None:
    """Renumber the states so that their signals are most like the guess's; None if they are.

    This undoes label switching. With learned signals the likelihood is the same for every order of
    the states, but the rewards are the guess's. The order that is chosen has the greatest sum of
    Bhattacharyya coefficients between the guessed and the fitted signals.
    """
    from scipy.optimize import linear_sum_assignment

    guess = model.guess
    action, state = np.divmod(model.row, guess.n_states)
    is_signal = model.table == SIGNALS
    signals = np.zeros(guess.emissions.shape)  # [action, state, signal]
    signals[action[is_signal], state[is_signal], model.column[is_signal]] = probabilities[is_signal]
    similarity = np.einsum("asz,atz->st", np.sqrt(guess.signals), np.sqrt(signals))
    _, old_state = linear_sum_assignment(similarity + 1e-9 * np.eye(guess.n_states), maximize=True)
    if (old_state == np.arange(guess.n_states)).all():
        return None

    def keys(rows: Ints, columns: Ints) -> list[tuple[int, ...]]:
        return list(map(tuple, np.array([model.table, model.kind, rows, columns]).T.tolist()))

    column_is_state = np.isin(model.table, (START, TRANSITIONS))
    old_columns = model.column.copy()
    old_columns[column_is_state] = old_state[model.column[column_is_state]]
    has_rows = np.isin(model.table, (TRANSITIONS, SIGNALS))
    old_rows = np.where(has_rows, action * guess.n_states + old_state[state], 0)
    probability_of = dict(zip(keys(model.row, model.column), probabilities.tolist(), strict=True))
    permuted = np.array([probability_of.get(key, 0.0) for key in keys(old_rows, old_columns)])
    return model.normalised(permuted + 1e-3 * model.guessed)
