"""Rounds of work on some solvers: which graphs grow, by how much, and when the limit is reached."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from ..._jit.threads import each
from ..._util.arrays import Floats, Ints
from ..effort import DEFAULT_WORK, Effort, shared_work
from .solver import Outcome, Solver, Survey

Output = TypeVar("Output")

MOST_ROUNDS = 200  # a guard against graphs that gain only a node or two in each
_GROWTH, _LEAST_GROWTH = 1.6, 8  # the most by which a round multiplies the nodes, and adds an arm
_COST_POWER = 1.2  # a round's work goes with about this power of the nodes
_EARLY = 25  # rounds like the last that there must be work for, if it is to add those
_LAST_ROUND = 3  # with work for fewer rounds like the last, one larger round is better than two
_NARROWING = 0.3  # the share of the gap that a round usually removes
# The share of a round's nodes that is picked by measured errors, at first and at its limits. It
# falls by the factor while their followers take all that is left, and rises when they do not.
_FIRST_WAVE, _WAVE_LIMITS, _DEEPER = 0.6, (0.1, 0.95), 0.7
_WORTHLESS = 0.1  # a node must promise this share of the error over the nodes that may be added
_PLANS_FAULT = 0.3  # of the links' error; if the plans lack more, they get more points
_CHEAP_PLANS = 1e7  # they also do while a pass takes fewer operations, or half the upper side's
_PLANS_SHARE = 0.4  # of a round's work; beyond it they grow more slowly than the graphs
_QUICK_CALL = 5e5  # operations; shorter calls on threads only fight over the interpreter lock
_MOST_BYTES = 4e8  # of all graphs; solving them takes about as much again
_MOST_VALUES = 3e7  # of one graph, over all steps


class Search:
    """Spends an `effort`.

    Attributes:
        room: the most nodes that may still be added, to all graphs together.
        ended: whether the effort has no room for another round.
    """

    def __init__(self, solvers: list[Solver], effort: Effort, room: float = np.inf) -> None:
        self.solvers, self.effort, self.room, self.ended = solvers, effort, room, False
        self._round_work, self._mark, self._error = 0.0, effort.spent, np.inf  # of the last round
        self._wave = _FIRST_WAVE

    def each(
        self, function: Callable[..., Output], *others: Iterable[object], share: float = 1.0
    ) -> list[Output]:
        """`function` of each solver and its entry in each of `others`: about `share` of a pass."""
        before = np.array([solver.work for solver in self.solvers])
        calls = list(zip(self.solvers, *others, strict=True))
        size = share * sum(solver.pass_work for solver in self.solvers)
        worth = size > _QUICK_CALL * len(calls)
        outputs = each(lambda call: function(*call), calls, worth * size / 20)
        self.effort.spend(shared_work([solver.work for solver in self.solvers] - before))
        return outputs

    def survey(
        self, prices: Floats, accuracy: float, softness: float = 0.0
    ) -> tuple[Outcome, list[Survey]]:
        """The sum over all arms, and each solver's part."""
        most, self._surveyed = self._allowance(), (prices, accuracy, softness)
        surveys = self.each(lambda solver: solver.survey(prices, accuracy, softness, most))
        return total(survey.outcome for survey in surveys), surveys

    def lower_side(
        self, prices: Floats, accuracy: float, surveys: list[Survey] | None = None
    ) -> Outcome:
        most, given = self._allowance(), surveys if surveys else [None] * len(self.solvers)
        return total(self.each(lambda one, own: one.lower_side(prices, accuracy, own, most), given))

    def _allowance(self) -> float:
        """The work that one solver may put into values that converge slowly."""
        return max(self.effort.left / 4, self.pass_work) / max(len(self.solvers) / 2, 1)

    @property
    def pass_work(self) -> float:
        return shared_work([solver.pass_work for solver in self.solvers])

    @property
    def plan_work(self) -> float:
        return shared_work([solver.plan_work for solver in self.solvers])

    @property
    def error(self) -> float:
        """What the links were found to overstate."""
        return float(sum(solver.errors.sum() for solver in self.solvers))

    @property
    def nodes(self) -> int:
        return sum(len(solver.graph.nodes) for solver in self.solvers)

    def pace(self, gap: float) -> float:
        """By how much the default limit's work would narrow `gap`, at the next round's pace."""
        work: float = _GROWTH**_COST_POWER * (self.effort.spent - self._mark)
        return _NARROWING * gap * DEFAULT_WORK / (work + 1)

    def end_round(self, reserve: float) -> float:
        """Returns by how much the nodes may be multiplied, if `reserve` is to be left."""
        self._round_work, self._mark = self.effort.spent - self._mark, self.effort.spent
        rounds = (self.effort.left - reserve) / (self._round_work + 1)
        self.ended = rounds < 0.8
        if rounds < _LAST_ROUND:
            return float(max(0.95 * rounds, 1) ** (1 / _COST_POWER))
        step = (np.sqrt(1 + 4 * rounds) - 1) / 2  # with which two more rounds would use it all
        return float(min(step ** (1 / _COST_POWER), _GROWTH))

    def refine(self, least: float, reserve: float = 0.0) -> bool:
        """End a round, after `lower_side` with surveys. Returns whether another can help.

        Errors under `least` in all are not worth removing.
        """
        growth, error, solvers = self.end_round(reserve), self.error, self.solvers
        lack = float(sum(solver.lacks.sum() for solver in solvers))
        if self.ended:
            return False
        helped = self._add_points(growth, lack, error, least)
        if not error > least / 4:
            return helped
        grew = self._grow(growth**0.5 if lack > 3 * error else growth)
        # Only now are the new nodes' values known, and with them the better links.
        surveys = self.survey(*self._surveyed)[1]
        most = min(self._round_work * growth, (self.effort.left - reserve) / 2.5)
        each_node = most * min(len(solvers), 2) / self.nodes
        self.each(lambda one, own: one.relink(own, each_node * len(one.graph.nodes)), surveys)
        # Each round measures the error at other steps, so only a new low shows that links helped.
        helped |= error < 0.9 * self._error
        self._error = error if grew else min(error, self._error)
        return grew or helped

    def _add_points(self, growth: float, lack: float, error: float, least: float) -> bool:
        if self.plan_work < max(_CHEAP_PLANS, self.pass_work / 2):
            factor = growth**2
        elif lack > max(_PLANS_FAULT * error, least / 4):
            dear = self.plan_work > _PLANS_SHARE * self._round_work
            factor = growth ** (lack / (lack + error) if dear else 1)
        else:
            return False
        added = False
        for solver in self.solvers:
            capacity = max(int(len(solver.points) * factor), solver.capacity)
            added |= solver.capacity < min(capacity, len(solver.graph.nodes))
            solver.capacity = capacity
        return added

    def _grow(self, growth: float) -> bool:
        graphs, before = [solver.graph for solver in self.solvers], self.nodes
        arms = sum(len(graph.bundle.tables.layout) for graph in graphs)
        corners = sum(len(graph.bundle.blocks.block_of) for graph in graphs)
        early = self.effort.left > _EARLY * self._round_work
        wanted = (growth - 1) * (before - corners / 2 + early * _LEAST_GROWTH * arms)
        size = sum(graph.size for graph in graphs)
        most = int(min(wanted, self.room, before * (_MOST_BYTES / size - 1)))
        found = self.each(Solver.candidates) if most > 0 else []
        scores = -np.sort(-np.concatenate([np.zeros(0), *(own for _, own in found)]))
        if len(scores) == 0:
            return False
        least = scores[int(self._wave * most)] if len(scores) > self._wave * most else 0.0
        least = min(max(least, _WORTHLESS * self.error / most), scores[0])
        counts = np.array([np.count_nonzero(own >= least) for _, own in found])
        shares = np.diff(counts.cumsum() * most // counts.sum(), prepend=0)

        def grow(solver: Solver, own: tuple[Ints, Floats], share: int) -> None:
            values = (solver.horizon.steps or 1) * (solver.graph.mdp.costs.shape[1] + 3)
            share = min(share, int(_MOST_VALUES / values) - len(solver.graph.nodes))
            solver.grow(own[0][own[1] >= least], own[1][own[1] >= least], least, share)

        self.each(grow, found, shares.tolist())
        self.room = self.room - (self.nodes - before)
        filled = (self.nodes - before + 1) / (most + 1)
        self._wave = float(
            np.clip(self._wave * (_DEEPER if filled > 0.97 else 1 / filled), *_WAVE_LIMITS)
        )
        return self.nodes > before


def total(outcomes: Iterable[Outcome]) -> Outcome:
    values, rewards, spends = zip(*outcomes, strict=True)
    return Outcome(float(np.sum(values)), float(np.sum(rewards)), np.sum(spends, axis=0))
