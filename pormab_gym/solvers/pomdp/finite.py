"""The solver for a finite horizon, whose prices may differ from step to step."""

import numpy as np

from ..._util.arrays import Floats, Ints
from ..graph import upper_bound as upper
from ..graph.finite_backups import Pruning, Stages
from .solver import CALL, Outcome, Sample, Solver, Survey

# Errors are measured at one step of each period: at this share of the steps if every node is a
# point, and within these limits. Links are chosen for the mean values of a few more steps.
_CHECKED_STEPS, _PERIODS, _HEIGHT_STEPS = 0.12, (3, 12), 18
_GOLDEN = 0.618034  # its multiples spread evenly, so each round looks at other steps


def pruning(accuracy: float, solver: Solver) -> Pruning:
    """That which loses at most `accuracy` over all steps."""
    return Pruning(accuracy / solver.horizon.length, noise=1e-14)


def upper_value(solver: Solver, prices: Floats) -> float:
    """A survey's value, for half of its work."""
    graph = solver.graph
    solver.work += CALL + len(prices) * upper.sweep_work(graph.mdp)
    values = upper.backward_induction(graph.mdp, prices, solver.horizon.discount, 0.0)[1]
    return float((graph.start * values).sum())


class FiniteSolver(Solver):
    _rounds = 0

    def survey(self, prices: Floats, accuracy: float, softness: float, most_work: float) -> Survey:
        mdp, start, discount = self.graph.mdp, self.graph.start, self.horizon.discount
        values, first = upper.backward_induction(mdp, prices, discount, softness)
        periods = self._periods()
        flows = upper.follow(mdp, start, values, discount, softness, periods)
        count = max(_HEIGHT_STEPS // len(flows.visits), 1)
        sampled = self._spaced(periods, (np.arange(count) + 0.5) / count)
        means = values[sampled, :, : mdp.costs.shape[1]].mean(axis=1)
        self.pass_work = 3 * CALL + 2 * len(prices) * upper.sweep_work(mdp)
        self.work += self.pass_work
        outcome = Outcome(float((start * first).sum()), flows.reward, flows.spend)
        return Survey(float(prices[0]), outcome, periods, flows, means)

    def _periods(self) -> Ints:
        """`[step]`: periods of about equal weight."""
        weights, share = self.horizon.weights, min(self.capacity / len(self.graph.nodes), 1)
        count = int(np.clip(_CHECKED_STEPS * share * len(weights), *_PERIODS))
        shares = (weights.cumsum() - weights) * count // weights.sum()
        periods: Ints = np.unique(np.minimum(shares, count - 1), return_inverse=True)[1]
        return periods

    def _spaced(self, periods: Ints, shares: Floats) -> Ints:
        """`[period, share]`: the step at which that share of the period's weight has passed."""
        sums = np.append(0.0, self.horizon.weights.cumsum())
        ends = np.searchsorted(periods, np.arange(periods[-1] + 2))
        passed = sums[ends[:-1], None] + np.outer(np.diff(sums[ends]), shares)
        steps: Ints = np.clip(
            np.searchsorted(sums, passed) - 1, ends[:-1, None], ends[1:, None] - 1
        )
        return steps

    def lower_side(
        self, prices: Floats, accuracy: float, survey: Survey | None, most_work: float
    ) -> Outcome:
        marks, samples = [], []
        if survey is not None:
            self._choose_points(survey)
            self._rounds += 1
            share = np.array([self._rounds * _GOLDEN % 1])
            marks = self._spaced(survey.periods, share)[:, 0].tolist()
        terms = self.horizon.discount, pruning(accuracy, self)
        stages = Stages(self.graph, self.points, *terms, spends=self.spends)
        for mark in reversed(marks):
            stages.advance(prices[mark + 1 : len(prices) - stages.steps])
            following = stages.plans()
            stages.advance(prices[mark : mark + 1])
            samples.append(Sample(float(prices[mark]), stages.plans(), following))
        stages.advance(prices[: len(prices) - stages.steps])
        self.plan_work = stages.work + (4 + 2 * len(marks)) * CALL
        self.work += self.plan_work
        if survey is not None:
            self._find_errors(survey, samples[::-1])
        return self._at_roots(stages.plans(), float(prices[0]))
