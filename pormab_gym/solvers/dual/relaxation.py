"""A problem with the budget replaced by prices, which leaves the arms independent."""

import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..._util.arrays import Floats
from ..._util.progress import show
from ...model.budget import Budget, capped, first_steps
from ...model.problem import Problem, budget_of
from ...model.tables import BUDGET_TOLERANCE
from ..effort import Effort
from ..graph.belief_graph import Graph, new_graph, rounding_margins
from ..graph.envelope import search_work
from ..graph.groups import grouped
from ..horizon import Horizon, passive_value
from ..pomdp.infinite import solver_for
from ..pomdp.search import Search
from ..prices import check_price_range

# Planners get graphs of their own, since plans need far fewer nodes than proofs: so many nodes a
# block, unless a table of their values, with so many vectors a set, then takes more operations.
_PLANNING_POINTS, _PLANNING_VECTORS, _PLANNING_WORK = 100, 40, 1.6e9
_COARSE = 1.6  # a graph of up to this many times their size is taken over as it is


@dataclass(frozen=True, eq=False)
class Bound:
    """`lower <= the relaxation's exact value <= upper`, so no policy's value is above `upper`.

    Attributes:
        prices: the prices at which `upper` holds: `[1]`, or `[step]` for per-step prices.
        converged: whether the width is within `tol` an arm. The interval holds either way.
    """

    lower: float
    upper: float
    prices: Floats
    converged: bool


class Tolerance(NamedTuple):
    """The wanted width of a bound: so much an arm, plus a share of the gain over passive."""

    per_arm: float = 0.0
    share: float = 0.0
    # If positive, the search also ends when a whole default limit of further work, at the next
    # round's pace, would narrow the bound by less than this share of the gain.
    patience: float = 0.0


class Margin(NamedTuple):
    """The sum of the arms' rounding margins, and the worth of the budget's tolerance."""

    free: float
    priced: float  # for each unit of price

    @classmethod
    def of(cls, problem: Problem, budget: Budget, horizon: Horizon) -> "Margin":
        by_type = [rounding_margins(arm, horizon.length) for arm in problem.arm_types]
        free, priced = np.bincount(problem.type_of) @ np.array(by_type)
        return cls(float(free), float(priced + BUDGET_TOLERANCE * horizon.total(budget)))

    def __call__(self, prices: Floats | float) -> float:
        return self.free + self.priced * float(np.max(prices))


class Relaxation:
    """A solver for each bundle, and the tightest `lower`, `upper` and `prices` proven so far.

    It keeps no reference to the problem, so it can be cached on it. Fork a cached one to change it.

    Attributes:
        coarse: the last graphs that were small enough for planners.
        points: `[bundle]`, the nodes that planners should have beside the corners.
        spent: the operations that a cached one has taken.
        room: how many more nodes the graphs may get.
    """

    def __init__(self, problem: Problem, infinite: bool, max_points: float = np.inf) -> None:
        self.horizon = horizon = Horizon.of(problem, infinite)
        self.arms, self.passive = problem.n_arms, passive_value(problem, infinite)
        for arm in problem.arm_types:
            check_price_range(arm)
        dearest = [arm.costs.max() for arm in problem.arm_types]
        self.dearest = float(np.bincount(problem.type_of) @ dearest)
        self.groups, arms, bundles = grouped(problem, horizon.steps)
        self.spent = 0.0
        self.restart(problem, max_points)
        self.coarse = list(map(new_graph, bundles))
        self.solvers = [
            solver_for(graph, horizon, arm) for graph, arm in zip(self.coarse, arms, strict=False)
        ]
        blocks = np.array([len(graph.centres) for graph in self.coarse])
        work = blocks @ list(map(_planning_work, self.coarse)) * (horizon.steps or 1)
        self.points = (blocks * min(_PLANNING_POINTS, _PLANNING_WORK / work)).astype(int).tolist()

    def restart(self, problem: Problem, max_points: float) -> None:
        """Start on the budget of a problem with the same arms. The graphs stay."""
        self.budget = capped(first_steps(budget_of(problem), self.horizon.steps), self.dearest)
        free, priced = Margin.of(problem, self.budget, self.horizon)
        rewards, costs = (misfit * self.horizon.length for misfit in self.groups.misfit)
        self.margin = Margin(free + rewards, priced + costs)
        self.lower, self.upper, self.prices = self.passive - self.margin.free, np.inf, np.zeros(1)
        self.room = max_points * len(problem.arm_types)

    def fork(self) -> Self:
        """A copy that can be refined apart, for a finite horizon."""
        twin = copy.copy(self)
        twin.solvers = list(map(copy.copy, self.solvers))  # which change none of their arrays
        return twin

    def search(self, effort: Effort) -> Search:
        return Search(self.solvers, effort, self.room)

    def refine(
        self, search: Search, tolerance: Tolerance, gap: float, reserve: float, anyway: bool = False
    ) -> bool:
        """End a round that left the sides `gap` apart. Returns whether another is worth it.

        With `anyway`, even errors within the tolerance are removed.
        """
        corners = sum(len(graph.bundle.blocks.block_of) for graph in self.coarse)
        if search.nodes - corners <= _COARSE * sum(self.points):
            self.coarse = [solver.graph for solver in self.solvers]
        if search.pace(gap) < tolerance.patience * self.gain:
            search.ended = True
            return False
        helps = search.refine(0.0 if anyway else self.width(tolerance), reserve)
        self.room = search.room
        return helps

    @property
    def allowance(self) -> float:
        """The budget of all steps, discounted."""
        return self.horizon.total(self.budget)

    @property
    def gain(self) -> float:
        """The most that any policy adds to the passive value."""
        return self.upper - self.passive

    def width(self, tolerance: Tolerance, upper: float | None = None) -> float:
        """The wanted width, at the present upper side or another."""
        gain = max(self.gain if upper is None else upper - self.passive, 0.0)
        return float(tolerance.per_arm * self.arms + tolerance.share * gain)

    def offer_upper(self, dual: float, prices: Floats) -> None:
        """Take the dual's value at `prices` as the upper side, if that is tighter."""
        if (upper := dual + self.margin(prices)) < self.upper:
            self.upper, self.prices = upper, prices

    def offer_lower(self, value: float, prices: Floats | float) -> None:
        """The same for the value of a policy that keeps the budget on average."""
        if not self.groups.told:
            self.lower = max(self.lower, value - self.margin(prices))

    def show(self, gap: float) -> None:
        if self.gain > 0:
            show(note=f"about {100 * gap / self.gain:.2g} points wide")

    def within(self, tolerance: Tolerance) -> bool:
        return bool(self.upper - self.lower <= self.width(tolerance))


def _planning_work(graph: Graph) -> float:
    """The operations that a node takes in one step of a table."""
    centres = graph.centres
    sizes = graph.beliefs.sizes[graph.targets_of(centres)]
    return float(len(sizes) * search_work(_PLANNING_VECTORS, sizes.mean()) / len(centres))
