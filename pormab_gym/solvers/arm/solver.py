"""Both sides of one arm's value, on a belief graph that grows where they disagree."""

import copy
from typing import NamedTuple, Self

import numpy as np

from ...arrays import Floats
from ...model.arm import Arm
from ..horizon import Horizon, repeated_value
from . import lower
from .graph import (
    Graph,
    arrivals,
    interpolate,
    is_exact,
    new_graph,
    rounding_margins,
    squared_lengths,
    with_nodes,
)
from .growth import FIRST_POINTS, cover, pick_targets, spreads
from .links import relink
from .upper import (
    MOST_SWEEPS,
    backward_induction,
    occupancy_by_step,
    stationary_occupancy,
    value_iteration,
)

_COARSE_POINTS = 160  # the most that planners take over: plans need far fewer nodes than proofs
_ROUGHEST_OCCUPANCY = 1e-3  # relative; the price search steers by the spend that it gives
_NEARNESS = 1e-4  # its weight in the links' heights: enough to break ties, and no more


class Outcome(NamedTuple):
    """What a policy earns and spends from the start, discounted."""

    value: float  # net of the prices
    reward: float
    spend: Floats  # [step], or one total


class ArmSolver:
    """One arm under prices. `prices` is always `[step]`, with one entry for an infinite horizon.

    The value is that at the arm's start belief, or the mean over `roots[root, state]`.
    """

    def __init__(
        self, arm: Arm, horizon: Horizon, points: int, roots: Floats | None = None
    ) -> None:
        self.arm, self.horizon, self.points = arm, horizon, points
        graph, self.roots = new_graph(arm, arm.belief[None] if roots is None else roots)
        self._set_graph(cover(arm, graph, self.roots, min(points, FIRST_POINTS)))
        # Infinite horizon only: both sides at the price last used, to start the next solve from.
        self._values = np.zeros(len(self.graph.nodes))
        self._plans: lower.Plans | None = None
        self._plans_price = 0.0

    def _set_graph(self, graph: Graph) -> None:
        self.graph, self.exact = graph, is_exact(graph)
        if len(graph.nodes) <= self.arm.n_states + len(self.roots) + _COARSE_POINTS:
            self.coarse = graph  # the last small graph
        self.start = np.bincount(self.roots, minlength=len(graph.nodes)) / len(self.roots)
        self._heights = np.zeros(len(graph.nodes))
        self.forget_errors()

    def forget_errors(self) -> None:
        self._errors = np.zeros(len(self.graph.beliefs))

    def fork(self, graph: Graph) -> Self:
        """A solver of its own on `graph`, which must have grown from this one's first graph."""
        twin = copy.copy(self)
        twin._values, twin._plans = np.zeros(len(graph.nodes)), None
        twin._set_graph(graph)
        return twin

    def margin(self, prices: Floats) -> float:
        free, priced = rounding_margins(self.arm, self.horizon.length)
        return free + priced * float(np.abs(prices).max())

    def upper_side(self, prices: Floats, accuracy: float, temperature: float = 0.0) -> Outcome:
        """The graph's best policy. At temperature 0, its `value` is at least the arm's."""
        return self._relax(prices, accuracy, temperature)[0]

    def _relax(
        self, prices: Floats, accuracy: float, temperature: float, start: Floats | None = None
    ) -> tuple[Outcome, Floats, Floats]:
        """Also `values[step, node]` and `occupancy[step, node, action]`."""
        graph, discount = self.graph, self.horizon.discount
        start, price = self.start if start is None else start, prices[0]
        if self.horizon.steps is None:
            policy, self._excess = value_iteration(graph, self._values, price, discount, accuracy)
            # Net values can be near 0. The margin is about 1e-11 of what they are made of.
            share = accuracy / (np.abs(self._values).max() + self.margin(prices) * 1e11 + 1e-300)
            values, share = self._values[None], min(share, _ROUGHEST_OCCUPANCY)
            occupancy = stationary_occupancy(graph, start, policy, discount, share)[None]
            reward = float((occupancy * graph.rewards).sum())
            spend = (occupancy @ graph.costs).sum(axis=1)
        else:
            values, occupancy = backward_induction(graph, prices, discount, temperature)
            reward, spend = occupancy_by_step(graph, start, occupancy, discount)
        return Outcome(float(start @ values[0]), reward, spend), values, occupancy

    def _exact_lower_side(self, prices: Floats, accuracy: float) -> Outcome:
        graph, discount = self.graph, self.horizon.discount
        if self.horizon.steps is not None:
            outcome = self.upper_side(prices, accuracy)
            return outcome._replace(spend=outcome.spend.sum(keepdims=True))
        policy, self._excess = value_iteration(graph, self._values, prices[0], discount, accuracy)
        chosen = np.arange(len(policy)), policy.argmax(axis=1)
        moves = np.zeros((len(policy), len(policy)))
        following = graph.links[graph.successors[chosen], 0]
        # Nearer to 1 the system is singular by rounding, and the margin exceeds any value.
        flows = min(discount, 1 - 1e-14) * graph.chances[chosen]
        np.add.at(moves, (chosen[0][:, None], following), flows)
        visits = np.linalg.solve(np.eye(len(policy)) - moves.T, self.start)
        reward, spend = visits @ graph.rewards[chosen], visits @ graph.costs[chosen[1]]
        return Outcome(float(reward - prices[0] * spend), float(reward), np.array([spend]))

    def lower_side(
        self,
        prices: Floats,
        accuracy: float,
        occupancy: Floats = lower.NO_STEPS,
        most_sweeps: int = MOST_SWEEPS,
    ) -> Outcome:
        """A real policy, so its `value` is at most the arm's. `spend` is one total."""
        graph, tables, discount = self.graph, self.arm.tables, self.horizon.discount
        if self.horizon.steps is None:
            plans = self.endless_plans(prices[0])
            tolerance = accuracy * (1 - discount)
            lower.endless_backups(tables, graph, plans, prices[0], discount, tolerance, most_sweeps)
            if len(occupancy):
                lower.add_errors(graph, plans, occupancy[0], self._errors)
        else:
            plans = lower.empty_plans(graph, spends=True)
            period = lower.search_period(graph)
            lower.backups(tables, graph, plans, prices, discount, period, occupancy, self._errors)
            lower.choose_best(graph, plans)
        targets = graph.nodes[self.roots]
        value = float(plans.future[targets].mean())
        spend = (plans.spends[plans.choices[targets]] * graph.beliefs[targets]).sum(axis=1).mean()
        # With prices that vary by step, only the value means anything.
        return Outcome(value, float(value + prices[0] * spend), np.array([spend]))

    def endless_plans(self, price: float) -> lower.Plans:
        """The plans so far, valued at `price`. Nodes without one get the best known."""
        graph, known = self.graph, self._plans
        if known is None:
            actions = np.arange(self.arm.n_actions, dtype=np.uint32)
            rewards = np.array([repeated_value(self.arm, int(a), self.horizon) for a in actions])
            spends = np.outer(self.arm.costs * self.horizon.length, np.ones(self.arm.n_states))
            known = lower.Plans(rewards, spends, actions, actions[:0], np.empty(0))
            self._plans_price = 0.0
        known.values[:] += (self._plans_price - price) * known.spends
        if len(known.future) != len(graph.beliefs) or len(known.values) != len(graph.nodes):
            plans = lower.empty_plans(graph, spends=True)
            lower.choose_best(graph, plans._replace(values=known.values))
            rows = plans.choices[graph.nodes]
            known = plans._replace(
                values=known.values[rows], spends=known.spends[rows], actions=known.actions[rows]
            )
        self._plans, self._plans_price = known, price
        return known

    def assess(self, prices: Floats, accuracy: float, temperature: float = 0.0) -> Outcome:
        """Like `lower_side`, and also notes where the graph overstates, for `refine`."""
        if self.exact:
            return self._exact_lower_side(prices, accuracy)
        _, values, occupancy = self._relax(prices, accuracy, temperature)
        self._heights, self._assessed = self._heights_of(values), (prices, accuracy, temperature)
        return self.lower_side(prices, accuracy, occupancy)

    def assess_spread(self, at: tuple[Floats, float]) -> None:
        """For `refine`, count distance from the nodes as the error, at (prices, temperature)."""
        _, _, occupancy = self._relax(at[0], 0.0, at[1])
        arrivals(self.graph, occupancy.sum(axis=0), self._errors)
        self._errors *= spreads(self.graph)

    def _heights_of(self, values: Floats) -> Floats:
        """What links minimise: the mean value over time, and where that is flat, distance."""
        weights = self.horizon.weights
        heights: Floats = np.einsum("t,tn->n", weights / weights.sum(), values[: len(weights)])
        heights -= heights.min()
        heights += _NEARNESS * (heights.max() or 1) * squared_lengths(self.graph)
        return heights

    def root_bounds(self, prices: Floats) -> tuple[Floats, Floats]:
        """Both sides at each root, after `assess` at an infinite horizon."""
        high = self._values[self.roots]
        low = high - self._excess
        if not self.exact:
            low = self.endless_plans(prices[0]).future[self.graph.nodes[self.roots]]
        return low - self.margin(prices), high + self.margin(prices)

    @property
    def error(self) -> float:
        """What `assess` has found since the last `refine`."""
        return float(self._errors.sum())

    @property
    def room(self) -> int:
        return self.arm.n_states + self.points - len(self.graph.nodes)

    def refine(self, wanted: bool = True) -> bool:
        """Add nodes where the errors are, and link afresh. Returns whether the graph grew."""
        graph, errors = self.graph, self._errors
        self.forget_errors()
        if not wanted or self.room <= 0 or not errors.any():
            return False
        picked = pick_targets(graph, errors, self.room)
        if len(picked) == 0:
            return False

        grown, _ = with_nodes(self.arm, graph, graph.beliefs[picked])
        fresh = np.flatnonzero(grown.degrees > 1)
        relink(grown, self._heights, fresh[fresh >= len(graph.beliefs)])
        linked = np.empty(len(graph.beliefs))
        interpolate(graph, self._values, linked)
        self._values = np.append(self._values, linked[picked])
        self._set_graph(grown)
        # Only now are the new nodes' values known, and with them the better links.
        everywhere = np.full(len(grown.nodes), 1 / len(grown.nodes))
        _, values, occupancy = self._relax(*self._assessed, start=everywhere)
        used = np.empty(len(grown.beliefs))
        arrivals(grown, occupancy.sum(axis=0), used)
        relink(grown, self._heights_of(values), np.flatnonzero((used > 0) & (grown.degrees > 1)))
        return True
