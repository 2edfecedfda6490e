"""Both sides of a bundle's value, on a belief graph that grows where they disagree."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats, Ints
from ..graph import upper_bound as upper
from ..graph.alpha_vectors import Plans
from ..graph.belief_graph import Graph, squared_lengths, with_own_links
from ..graph.growth import apart, arrivals_from, grown, spreads
from ..graph.interpolation import MOST_SCANS, link_work, relink
from ..horizon import Horizon

CALL = 5e4  # the operations that a call's Python takes
_NEARNESS = 1e-4  # its weight in the links' heights: enough to break ties, and no more
_BLEND = 0.3  # of the best action's height in each one's, so that links suit the others too
_FIRST_POINTS = 24  # an arm, beside one a block
# The shares of the flow whose targets are linked afresh, and with every scan.
_RELINKED, _THOROUGH = 0.995, 0.7
_UNTAKEN = 0.12  # the flow that other actions are granted: they may be taken as links tighten


class Outcome(NamedTuple):
    """What a policy earns and spends from the start, discounted."""

    value: float  # net of the prices
    reward: float
    spend: Floats  # [step], or one total


class Survey(NamedTuple):
    """The graph's best policy at some prices, and where it goes."""

    price: float  # the first step's
    outcome: Outcome
    periods: Ints  # [step]
    flows: upper.Flows
    values: Floats  # [period, node, action]

    def mixed(self, other: "Survey", share: float) -> "Survey":
        """With the flows of a mixture, in which the other policy has that share."""
        pairs = zip(self.flows[2:], other.flows[2:], strict=True)
        arrivals, visits = (one + share * (two - one) for one, two in pairs)
        return self._replace(flows=self.flows._replace(arrivals=arrivals, visits=visits))


class Sample(NamedTuple):
    """The step that stands for a period."""

    price: float
    plans: Plans
    following: Plans  # the next step's


class Solver(ABC):
    """Arms under prices. `prices` is always `[step]`, with one entry for an infinite horizon.

    Attributes:
        work: the operations that it has taken; `pass_work` and `plan_work` are those of the last
            pass on each side.
        errors: `[target]`, the part of the gap between the sides that its links cause.
        lacks: `[node]`, the part that the plans cause there.
        points: the nodes at which plans are made, in the order chosen. There may be `capacity`.
        spends: whether plans track them. Set it before the first are made.
    """

    def __init__(self, graph: Graph, horizon: Horizon) -> None:
        self.graph, self.horizon, self.spends = graph, horizon, False
        self.work = self.pass_work = self.plan_work = 0.0
        self.errors, self.lacks, self.points = np.zeros(0), np.zeros(0), graph.centres
        self.capacity = len(graph.centres) + _FIRST_POINTS * len(graph.bundle.tables.layout)
        self._residuals = np.zeros(0)  # [node]: `lacks` for each visit

    @property
    def mass(self) -> float:
        return float(self.graph.bundle.masses.sum())

    @abstractmethod
    def survey(self, prices: Floats, accuracy: float, softness: float, most_work: float) -> Survey:
        """At softness 0, its `value` is at least the arms'. `accuracy` is for one arm."""

    @abstractmethod
    def lower_side(
        self, prices: Floats, accuracy: float, survey: Survey | None, most_work: float
    ) -> Outcome:
        """A real policy, so its `value` is at most the arms'.

        With a `survey` at these prices, it also finds the `errors` and `lacks`. The reward and the
        one total spend mean something only at a constant price, and with `spends`.
        """

    def _at_roots(self, plans: Plans, price: float) -> Outcome:
        _, blocks, _, roots, masses, _ = self.graph.bundle
        values, rows, _ = plans.best(blocks, self.graph.beliefs, self.graph.roots)
        value, spend = float((masses * values).sum()), 0.0
        if self.spends:
            spend = float((masses * (plans.spends[rows] * blocks.rows(roots)).sum(axis=1)).sum())
        return Outcome(value, value + price * spend, np.array([spend]))

    def _choose_points(self, survey: Survey) -> None:
        """Fill the capacity with the nodes whose plans are likeliest to matter."""
        visits, known = survey.flows.visits.sum(axis=0), self._residuals
        typical = float(self.lacks.sum() / visits.sum()) or 1.0
        residuals = np.append(known, np.full(len(visits) - len(known), typical))
        scores = visits * (residuals + typical / 2)
        scores[self.points] = -1.0
        added = np.argsort(-scores, kind="stable")[: max(self.capacity - len(self.points), 0)]
        self.points = np.append(self.points, added[scores[added] >= 0])

    def _find_errors(self, survey: Survey, samples: list[Sample]) -> None:
        """What a step of the MDP adds to the plans' values, times the flows, is the whole gap."""
        graph, flows, discount = self.graph, survey.flows, self.horizon.discount
        mdp, blocks, everywhere = graph.mdp, graph.bundle.blocks, np.arange(len(graph.node_of))
        self.errors, self.lacks = np.zeros(len(everywhere)), np.zeros(len(graph.nodes))
        for sample, arrivals, visits in zip(samples, flows.arrivals, flows.visits, strict=True):
            now, _, work = sample.following.best(blocks, graph.beliefs, everywhere)
            values = upper.by_action(mdp)
            upper.node_values(mdp, now, sample.price, discount, values)
            if sample.plans is not sample.following:
                used = np.flatnonzero((arrivals > 0) | (graph.node_of >= 0))
                now[used], _, more = sample.plans.best(blocks, graph.beliefs, used)
                work += more
            residuals = values.max(axis=1) - now[graph.nodes]
            excess = upper.target_values(mdp, values - residuals[:, None]) - now
            self.lacks += visits * np.maximum(residuals, 0.0)
            self.errors += arrivals * np.maximum(excess, 0.0) * (graph.node_of < 0)
            self.work += work + 4 * CALL + 2 * upper.sweep_work(mdp)
        self._residuals = self.lacks / np.maximum(flows.visits.sum(axis=0), 1e-300)
        self._heights = self._heights_of(survey)

    def blame_distance(self, survey: Survey) -> None:
        """Count distance from the nodes as the error.

        At a tie, a link can be right in value and still wrong in when it spends.
        """
        targets, arrivals = np.flatnonzero(self.graph.node_of < 0), survey.flows.arrivals
        self.errors = np.zeros(len(self.graph.node_of))
        self.errors[targets] = arrivals.sum(axis=0)[targets] * spreads(self.graph, targets)

    def _heights_of(self, survey: Survey) -> Floats:
        """What links minimise: the mean value while arms are in the block, and then distance."""
        graph, own = self.graph, self.graph.blocks_at(slice(None))
        weights = np.array([np.bincount(own, row) for row in survey.flows.visits]) + 1e-300
        shares = (weights / weights.sum(axis=0))[:, own]
        heights: Floats = np.einsum("pn,pna->na", shares, survey.values)
        heights += _BLEND * (heights.max(axis=1, keepdims=True) - heights)
        lowest, highest = np.full(len(graph.centres), np.inf), np.zeros(len(graph.centres))
        np.minimum.at(lowest, own, heights.min(axis=1))
        heights -= lowest[own, None]
        np.maximum.at(highest, own, heights.max(axis=1))
        heights /= np.where(highest > 0, highest, 1.0)[own, None]
        return heights + _NEARNESS * squared_lengths(graph.beliefs.take(graph.nodes))[:, None]

    def relink(self, survey: Survey, most_work: float) -> None:
        """Link afresh the targets where that is likeliest to pay, after a survey of these nodes."""
        graph, flows, targets = self.graph, survey.flows, np.flatnonzero(self.graph.node_of < 0)
        untaken = arrivals_from(graph.mdp, flows.visits.sum(axis=0))
        likely = flows.arrivals.sum(axis=0) + _UNTAKEN * untaken
        scores = likely[targets] * np.sqrt(spreads(graph, targets))
        ranked = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores)]
        shares = (scores[ranked].cumsum() - scores[ranked]) / (scores.sum() or 1)
        targets, scans = targets[ranked], np.where(shares < _THOROUGH, MOST_SCANS, 2)
        work = link_work(graph, targets, scans, len(graph.nodes)).cumsum()
        chosen = (shares < _RELINKED) & (work <= most_work)
        self.graph = with_own_links(graph)
        self.work += relink(self.graph, self._heights_of(survey), targets[chosen], scans[chosen])
        self.work += 6 * CALL + 100 * len(scores) + 10 * len(graph.mdp.links)

    def candidates(self) -> tuple[Ints, Floats]:
        """Targets, and about how much narrower each would make the gap as a node."""
        targets = np.flatnonzero(self.errors)
        self.work += CALL + 150 * len(targets)
        return targets, apart(self.graph, targets, self.errors[targets])

    def grow(self, targets: Ints, scores: Floats, least: float, most: int) -> None:
        """Make nodes of these targets and of what follows them, up to `most` in all."""
        if most > 0 and len(targets):
            limits = self.horizon.discount, least, most
            self.graph, work = grown(self.graph, self._heights, targets, scores, *limits)
            self.work += work
