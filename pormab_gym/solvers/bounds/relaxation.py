"""A problem with the budget replaced by prices, which leaves the arms independent."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeVar

import numpy as np

from ...arrays import Floats
from ...model.problem import Problem
from ...model.tables import BUDGET_TOLERANCE
from ...threads import each
from ..arm.graph import Graph, rounding_margins
from ..arm.interval import check_points
from ..arm.solver import ArmSolver, Outcome
from ..horizon import Horizon, passive_value
from ..prices import check_price_range

Output = TypeVar("Output")

MANY_TYPES = 300  # beyond this many arm types, the solvers save time and memory
_ENDLESS_SWEEPS = 30  # about what a solve at an infinite horizon takes, from the one before
_EDGES_AN_ARM_STEP = 5  # visited in the same time
_QUICK_CALL = 10_000  # edges; such calls of a few microseconds only fight over the interpreter lock
_WORTH_A_ROUND = 0.5  # with many types, the share of the error that growing must be able to reach
_WORTH_GROWING = 0.3  # a graph's error, as a share of the arms' mean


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


class Margin(NamedTuple):
    """The sum of the arms' rounding margins, and the worth of the budget's tolerance."""

    free: float
    priced: float  # for each unit of price

    @classmethod
    def of(cls, problem: Problem, budget: float, horizon: Horizon) -> "Margin":
        by_type = [rounding_margins(arm, horizon.length) for arm in problem.arm_types]
        free, priced = np.bincount(problem.type_of) @ np.array(by_type)
        return cls(float(free), float(priced + BUDGET_TOLERANCE * budget * horizon.length))

    def __call__(self, prices: Floats | float) -> float:
        return self.free + self.priced * float(np.max(prices))


class Relaxation:
    """One solver an arm type, and the tightest `lower`, `upper` and `prices` proven so far.

    It keeps no reference to the problem, so it can be cached on it. Fork a cached one to change it.
    """

    def __init__(self, problem: Problem, infinite: bool, max_points: int | None) -> None:
        self.horizon = horizon = Horizon.of(problem, infinite)
        self.counts = np.bincount(problem.type_of).astype(np.float64)
        self.passive = passive_value(problem, infinite)
        types = problem.arm_types
        for arm in types:
            check_price_range(arm)
        self.dearest = float(self.counts @ [arm.costs.max() for arm in types])
        self.budget = min(problem.budget, self.dearest)
        self.margin = Margin.of(problem, self.budget, horizon)
        self.lower, self.upper, self.prices = -np.inf, np.inf, np.zeros(1)
        self.solvers = [
            ArmSolver(arm, horizon, check_points(max_points, arm, len(types))) for arm in types
        ]

    def fork(self, graphs: Sequence[Graph] | None = None) -> Self:
        """A copy that can be refined apart; with `graphs`, on those in place of its own."""
        twin = copy.copy(self)
        graphs = graphs or [solver.graph for solver in self.solvers]
        twin.solvers = [s.fork(graph) for s, graph in zip(self.solvers, graphs, strict=True)]
        return twin

    @property
    def allowance(self) -> float:
        """The budget of all steps, discounted."""
        return self.budget * self.horizon.length

    @property
    def gain(self) -> float:
        """The most that any policy adds to the passive value."""
        return self.upper - self.passive

    @property
    def size(self) -> int:
        """The edges visited in one pass over every graph."""
        sweeps = self.horizon.steps or _ENDLESS_SWEEPS
        return sum(solver.graph.chances.size for solver in self.solvers) * sweeps

    def each(self, function: Callable[[ArmSolver], Output], share: float = 1.0) -> list[Output]:
        """`function` of each solver. It takes about `share` of a pass over the graph."""
        size = share * self.size
        quick = size <= _QUICK_CALL * len(self.solvers)
        return each(function, self.solvers, 0 if quick else size / _EDGES_AN_ARM_STEP)

    def total(self, function: Callable[[ArmSolver], Outcome]) -> Outcome:
        """The sum over all arms."""
        values, rewards, spends = zip(*self.each(function), strict=True)
        spend = np.einsum("k,kt->t", self.counts, np.array(spends))
        return Outcome(
            float((self.counts * values).sum()), float((self.counts * rewards).sum()), spend
        )

    def width(self, tolerance: Tolerance, upper: float | None = None) -> float:
        """The wanted width, at the present upper side or another."""
        gain = max(self.gain if upper is None else upper - self.passive, 0.0)
        return float(tolerance.per_arm * self.counts.sum() + tolerance.share * gain)

    def offer_upper(self, dual: float, prices: Floats) -> None:
        """Take the dual's value at `prices` as the upper side, if that is tighter."""
        if (upper := dual + self.margin(prices)) < self.upper:
            self.upper, self.prices = upper, prices

    def within(self, tolerance: Tolerance) -> bool:
        return bool(self.upper - self.lower <= self.width(tolerance))

    @property
    def error(self) -> float:
        """What the solvers have found their graphs to overstate."""
        return float(self.counts @ [solver.error for solver in self.solvers])

    def refine(self) -> bool:
        """Grow the graphs with the larger errors. Returns whether any grew."""
        errors = np.array([solver.error * (solver.room > 0) for solver in self.solvers])
        # Once the full graphs hold most of the error, growing the others cannot help much.
        least = _WORTH_GROWING * self.error / self.counts.sum()
        if len(self.solvers) > MANY_TYPES:  # a round is dear, so all grow together or not at all
            least = 0.0 if self.counts @ errors > _WORTH_A_ROUND * self.error else np.inf
        wanted = dict(zip(self.solvers, errors >= least, strict=True))
        return any(self.each(lambda solver: solver.refine(wanted[solver])))
